"""A run says when its inputs are doubtful."""

import re

import numpy as np
import pandas as pd
import pytest
from support import as_given, cli, drive

import sba_ray as sba

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")


def problem(**inputs):
    return sba.Problem(
        designs=[0, 1],
        simulate=lambda design, rep: design * sum(np.sum(rep.draw(name)) for name in inputs),
        goal="min",
        inputs=inputs,
        simulation_budget=4,
    )


def streamed(family, values):
    return sba.Input(family, lambda n, rng, start: values[start:][:n], batch=len(values) // 4)


def warnings(**inputs):
    return drive(as_given(problem(**inputs)), 4).result().warnings


class Own(sba.Exponential):
    """A family of the user's own."""


@pytest.mark.parametrize("family", [sba.Gamma(), Own()])
def test_a_family_that_does_not_fit_is_named_with_its_remedy(family):
    rng = np.random.default_rng(0)
    found = warnings(x=streamed(family, rng.normal(rng.choice([2, 4.3], 400), 0.3)))
    assert any(f"'x': {family.name} fits poorly" in w and "sba.Empirical()" in w for w in found)


def test_a_tail_that_is_too_heavy_is_found_although_the_body_fits():
    rng = np.random.default_rng(1)
    z = rng.normal(size=4000)
    (found,) = (
        w for w in warnings(x=streamed(sba.LogNormal(), np.exp(z + 0.06 * z * z))) if "fit" in w
    )
    assert "LogNormal fits the tails poorly" in found


@pytest.mark.parametrize("gradual", [False, True])
@pytest.mark.parametrize("count", [2000, 300_000])
def test_drift_is_named_with_where_it_begins(count, gradual):
    late = (np.arange(count) / count - 0.7).clip(0)
    values = np.random.default_rng(2).normal(8 * late if gradual else 1.0 * (late > 0))
    (message,) = (it for it in warnings(x=streamed(sba.Empirical(), values)) if "The data" in it)
    begins = int(re.search(r"row ([\d,]+)", message)[1].replace(",", ""))
    assert begins == pytest.approx(0.7 * count, rel=0.05)


@pytest.mark.parametrize("form", ["file", "frame"])
@pytest.mark.parametrize("resample", [False, True])
def test_columns_of_one_table_that_move_together_are_named(tmp_path, form, resample):
    rng = np.random.default_rng(3)
    busy = rng.normal(size=600)
    source = pd.DataFrame(
        {name: rng.normal(busy * (name != "apart")) for name in ("a", "b", "apart")}
    )
    source.loc[2, "a"] = np.nan  # from here on, the inputs' k-th observations are of different rows
    if form == "file":
        source.to_csv(tmp_path / "data.csv", index=False)
        source = tmp_path / "data.csv"
    tables = {name: sba.Table(source, name, resample=resample) for name in ("a", "b", "apart")}
    three = problem(**{name: sba.Input(sba.Normal(), t, batch=50) for name, t in tables.items()})
    for found in (sba.run(three, stages=4, seed=1, engine="serial"), sba.check(three)):
        said = (
            "'a' and 'b' each resample rows"
            if resample
            else "'b' is drawn from its observations in place of Normal, from the same rows as a,"
        )
        assert sum(said in each for each in found.warnings) == 1
        assert not any("'apart' is drawn" in each for each in found.warnings)


def test_functions_that_deliver_the_same_rows_are_named_too():
    a, b = np.random.default_rng(4).normal(size=(400, 2)).cumsum(axis=1).T
    found = warnings(a=streamed(sba.Empirical(), a), b=streamed(sba.Normal(), b))
    assert sum("moves together with 'a'" in each for each in found) == 1


def test_many_sound_inputs_raise_few_false_alarms_between_them():
    rng, alarms = np.random.default_rng(5), 0
    families = [sba.Normal(), sba.Exponential(), sba.Poisson(), sba.Empirical(), sba.Weibull()]
    for size in [40, 300] * 30:
        laws = [rng.normal, rng.exponential, rng.poisson, rng.lognormal, rng.exponential]
        data = zip("abcde", families, laws, strict=True)
        inputs = {name: sba.Input(it, history=law(2.0, size=size)) for name, it, law in data}
        alarms += any("drawn" in row for row in drive(problem(**inputs), 0).inputs())
    assert alarms <= 3


def test_a_family_that_fails_in_the_checks_costs_no_result():
    class Fragile(sba.Exponential):
        def sample(self, params, rng, size):
            return super().sample(params, rng, None) if size is None else 1 / 0

    found = warnings(x=streamed(Fragile(), np.random.default_rng(6).exponential(size=40)))
    assert any("could not be checked: ZeroDivisionError" in each for each in found)


def test_the_terminal_puts_the_doubt_beside_the_verdict(tmp_path):
    (tmp_path / "shop.py").write_text(
        "import sba_ray as sba\n"
        "x = sba.Input(sba.Poisson(), lambda n, rng: rng.negative_binomial(2, 0.1, n),\n"
        "    batch=99, as_given=True)\n"
        "problem = sba.Problem(designs=[0, 1], simulate=lambda d, rep: d * rep.draw('x'),\n"
        "    goal='min', inputs={'x': x}, simulation_budget=9)\n"
    )
    lines = cli("run", "shop.py", "--stages=3", "--engine=serial", cwd=tmp_path).stdout.split("\n")
    assert lines[3].startswith("Treat the confidence with caution: the data on x")
    assert lines[6].startswith("- input 'x': Poisson fits poorly")
