"""The range of one real outcome, against the laws that generated the data."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import drive

import sba_ray as sba

ENDS = ["outcome_low", "outcome_high"]


def problem(simulate, family=None, history=None, **changes):
    inputs = {"x": sba.Input(family, history=history, as_given=True)} if family else {}
    settings = {"designs": [1], "goal": "min", "inputs": inputs, "simulation_budget": 15}
    return sba.Problem(simulate=simulate, **settings | changes)


def normal(count, seed=0):
    return np.random.default_rng(seed).normal(10, 1, count)


def ends(problem, stages=2, **options):
    table = drive(problem, stages, **{"seed": 0} | options).result().outputs
    return table.set_index("output")[ENDS]


@pytest.mark.parametrize("replications", [3, 8, 40])
def test_ranges_hold_nine_outcomes_in_ten_from_any_number_of_replications(replications):
    def simulate(design, rep):
        return np.random.default_rng([design, rep.seed]).normal(design, 1 + design % 5)

    designs = np.arange(300)
    low, high = ends(
        problem(simulate, designs=range(300), initial_replications=replications), 0
    ).values.T
    law = stats.norm(designs, 1 + designs % 5)
    assert 0.86 < np.mean(law.cdf(high) - law.cdf(low)) < 0.93


@pytest.mark.parametrize("procedure", ["sba-paired", "equal"])
@pytest.mark.parametrize("family", [sba.Normal(), sba.Empirical(), "read"], ids=str)
def test_with_short_data_and_many_draws_it_is_the_datas_error_once(family, procedure):
    def simulate(design, rep):
        read = family == "read"
        return design * (rep.params["x"]["mean"] if read else rep.draw("x", 2000).mean())

    history, kind = normal(20), sba.Normal() if family == "read" else family
    found = ends(problem(simulate, kind, history, designs=[1, 2]), 4, procedure=procedure)
    low, high = stats.t.interval(0.9, 19, history.mean(), stats.sem(history))
    assert found.values[0] == pytest.approx([low, high], abs=0.15 * (high - low))


def test_a_predictive_familys_error_is_not_added_again():
    class Predictive(sba.Normal):
        predictive = True

    asked = problem(lambda _, rep: rep.draw("x", 400).mean(), Predictive(), normal(20))
    width = np.ptp(ends(asked, 10, procedure="equal").values)
    assert width == pytest.approx(3.29 * normal(20).std() / 20, rel=0.2)


def test_it_narrows_as_the_data_grows():
    source = sba.Input(sba.Normal(), lambda n, rng: rng.normal(10, 1, n), batch=200)
    asked = problem(lambda _, rep: rep.draw("x", 5000).mean(), inputs={"x": source})
    widths = [np.ptp(ends(asked, 3, seed=seed).values) for seed in range(12)]
    assert np.median(widths) == pytest.approx(3.29 * (1 / 610 + 1 / 5000) ** 0.5, rel=0.3)


def test_a_design_with_only_its_pilot_follows_the_data():
    early = 9.5 + stats.zscore(normal(10))
    x = sba.Input(sba.Normal(), lambda n, rng: rng.normal(10, 1, n), history=early, batch=500)
    changes = {"designs": [0, 0.1, 100], "inputs": {"x": x}, "initial_replications": 300}
    asked = problem(lambda design, rep: design + rep.draw("x", 4).mean(), **changes)
    result = drive(asked, 2, seed=0, procedure="sba").result()
    assert result.designs["replications"][2] == 300
    expected = stats.norm.interval(0.9, 110, 0.5)
    assert result.outputs.loc[2, ENDS].tolist() == pytest.approx(expected, abs=0.2)


def test_each_kind_of_output_keeps_its_nature():
    def simulate(design, rep):
        x = rep.draw("x")
        kinds = {"skewed": x, "profit": -x, "count": rep.rng.poisson(5 + x), "event": x > 1}
        kinds |= {"sold": min(x, 1.25), "rare": x > 6, "price": 2.5}
        return kinds | {"long": x if x > 1 else None, "never": None}

    history = stats.expon.ppf((np.arange(200) + 0.5) / 200)
    goal, measures = {"profit": "max"}, {"bad": sba.Quantile("skewed", 0.9)}
    changes = {"goal": goal, "measures": measures, "simulation_budget": 1000}
    found = ends(problem(simulate, sba.Exponential(), history, **changes)).T.to_dict("list")
    assert found["skewed"] == pytest.approx([0.051, 3.0], rel=0.25)
    assert found["profit"] == pytest.approx([-3.0, -0.051], rel=0.25)
    assert found["long"] == pytest.approx([1.051, 4.0], rel=0.1)
    assert found["count"] in ([2, 10], [2, 11])
    assert (found["event"], found["rare"], found["price"]) == ([0, 1], [0, 0], [2.5, 2.5])
    assert found["sold"][1] == 1.25
    assert np.isnan([found["never"], found["bad"]]).all()


def test_only_a_share_is_cut_off_at_one():
    def simulate(design, rep):
        x = rep.draw("x", 400).mean() - 10
        share = 1 - 0.1 * np.exp(12 * x) * rep.rng.exponential()
        return {"millions": 0.85 + x, "share": max(share, 0), "limited": max(share, 0)}

    history = 10 + stats.zscore(normal(20)) * 0.5
    changes = {"goal": {"millions": "min"}, "constraints": {"limited": sba.AtMost(1.2)}}
    selection = drive(problem(simulate, sba.Normal(), history, **changes), 4, procedure="equal")
    assert selection.state.evidence.ranges.highest.max() < 1
    found = selection.result().outputs.set_index("output")[["high", "outcome_high"]]
    reaches = 0.85 + stats.sem(history) * stats.t.ppf([0.975, 0.95], 19)
    assert found.loc["millions"].tolist() == pytest.approx(reaches, abs=0.04)
    assert (found.loc["share"] == 1).all()
    assert (found.loc["limited"] > 1).all()


def test_it_is_shown_stored_and_exported(tmp_path):
    asked = problem(
        lambda design, rep: {"cost": 7.0, "wait": design + rep.rng.normal()},
        designs=[10, 20],
        goal={"cost": "min"},
        constraints={"wait": sba.AtMost(15)},
        measures={"bad": sba.Quantile("wait", 0.9)},
        units={"wait": "minutes"},
    )
    result = sba.run(asked, stages=2, seed=0, engine="serial", out=tmp_path)
    low, high = result.outputs.query("design == 10 and output == 'wait'")[ENDS].values[0]
    said, page = f"{low:.1f} to {high:.1f}", sba.report(tmp_path).read_text()
    for text in (result._repr_html_(), page):
        assert f"<td>{said}" in text
    (bands,) = sba.plots.output(result, "wait").axes[0].collections
    assert bands.get_segments()[0][:, 0].tolist() == [low, high]
    sheet = pd.read_csv(sba.export(result, tmp_path / "designs.csv"))
    assert sheet.loc[0, ["wait outcome low", "wait outcome high"]].tolist() == pytest.approx(
        [low, high]
    )
    assert sba.load(tmp_path).outputs.equals(result.outputs)
    json.dumps(result.to_dict(), allow_nan=False)
