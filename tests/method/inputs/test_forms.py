"""A run draws from the world that its data shows, or gives no confidence."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from support import drive, everything

import sba_ray as sba
from sba_ray.model.result import verdict

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
WEEK = np.array([80, 80, 85, 90, 110, 175, 80])
SERIAL = {"seed": 1, "engine": "serial"}


def correlated(count, rng, memory=0.6):
    noise = rng.normal(size=count + 99) * (1 - memory**2) ** 0.5
    return 100 + 20 * signal.lfilter([1], [1, -memory], noise)[99:]


def watched(inputs, draw, stages=0, **settings):
    """A selection whose designs all draw alike, and what each replication drew."""
    seen = []

    def simulate(design, rep):
        seen.append(draw(rep))
        return design + rep.rng.normal(size=rep.count if settings.get("vectorized") else None)

    problem = sba.Problem(
        designs=[0], simulate=simulate, goal="min", inputs=inputs, simulation_budget=4, **settings
    )
    return drive(problem, stages), seen


def said(result):
    return " ".join(verdict.sentences(result.summary))


def held(values, family=None, **options):
    return sba.Input(family or sba.Empirical(), history=values, **options)


def stock(demand, designs, window=1, **settings):
    def simulate(level, rep):
        total = np.convolve(rep.draw("demand", 1000), np.ones(window), "valid")
        return np.maximum(level - total, 9 * (total - level)).mean()

    settings = {"simulate": simulate, "simulation_budget": 10 * len(designs)} | settings
    return sba.Problem(designs=designs, goal="min", inputs={"demand": demand}, **settings)


def test_a_rejected_family_gives_way_to_the_data_and_keeps_its_type():
    history = np.random.default_rng(0).negative_binomial(20, 0.5, 800)
    selection, seen = watched({"x": held(history, sba.Poisson())}, lambda rep: rep.draw("x", 9999))
    assert (seen[0].dtype.kind, seen[0].var()) == ("i", pytest.approx(history.var(), rel=0.06))
    result = selection.result()
    assert "x is drawn from its observations in place of Poisson" in said(result)
    assert result.inputs["params"][0] == {"mean": pytest.approx(history.mean())}
    _, seen = watched(
        {"x": held(history, sba.Poisson(), as_given=True)}, lambda rep: rep.draw("x", 9999)
    )
    assert seen[0].var() == pytest.approx(history.mean(), rel=0.06)


@pytest.mark.parametrize("count", [150, 2000])
def test_successive_draws_keep_the_datas_correlation_and_its_mean(count):
    history = correlated(count, np.random.default_rng(1))
    _, (drawn, *_) = watched({"x": held(history)}, lambda rep: rep.draw("x", 200_000))
    for lag in (1, 2):
        ours, theirs = (np.corrcoef(it[lag:], it[:-lag])[0, 1] for it in (drawn, history))
        assert ours == pytest.approx(theirs, abs=0.03)
    assert drawn.mean() == pytest.approx(history.mean(), abs=0.5)


@pytest.mark.parametrize("blanks", [[], [9, 40, 41, 300]])
def test_every_drawn_week_has_one_saturday_in_every_world(blanks):
    history = np.random.default_rng(2).normal(np.resize(WEEK, 404), 5)
    history[blanks] = np.nan
    _, seen = watched({"x": held(history)}, lambda rep: rep.draw("x", 700), stages=1)
    saturdays = np.array(seen).reshape(len(seen), -1, 7) > 145
    assert (saturdays == saturdays[:, :1]).all()
    assert (saturdays.sum(axis=2) == 1).all()
    assert len(set(saturdays[:, 0].argmax(axis=1))) > 3


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_kth_draw_is_the_same_however_the_calls_are_cut(vectorized):
    inputs = {"x": held(correlated(300, np.random.default_rng(3)))}

    def in_pieces(rep):
        pieces = [rep.draw("x", 70), np.array(rep.draw("x"))[..., None], rep.draw("x", 229)]
        return np.concatenate(pieces, axis=-1)

    _, whole = watched(inputs, lambda rep: rep.draw("x", 300), vectorized=vectorized)
    _, pieces = watched(inputs, in_pieces, vectorized=vectorized)
    assert np.array_equal(whole, pieces)


@pytest.mark.parametrize("form", ["file", "frame", "series"])
def test_columns_that_move_together_are_drawn_from_one_row_despite_empty_cells(tmp_path, form):
    rng = np.random.default_rng(4)
    busy = rng.normal(size=500)
    table = pd.DataFrame(
        {name: rng.normal(busy * (name != "apart"), 0.5) for name in ("a", "apart", "b")}
    )
    table.loc[[2, 90], "a"] = table.loc[[7], "b"] = np.nan
    table.to_csv(path := tmp_path / "data.csv")
    source = {"file": path, "frame": table}.get(form)
    inputs = {it: held(table[it] if source is None else sba.Table(source, it)) for it in table}
    selection, seen = watched(
        inputs, lambda rep: [rep.draw(it, 20_000) for it in ("b", "apart", "a")]
    )
    correlations = np.corrcoef(seen[0])
    assert correlations[0, 2] == pytest.approx(table.corr().loc["a", "b"], abs=0.02)
    assert abs(correlations[0, 1]) < 0.03
    warnings = [it for it in selection.result().warnings if "skipped" not in it]
    assert [it.partition(", since")[0] for it in warnings] == [
        "input 'a' is drawn from the same rows as b",
        "input 'b' is drawn from the same rows as a",
    ]


@pytest.mark.parametrize("given", ["a", "b", None])
def test_a_partner_that_is_as_given_or_unused_leaves_the_confidence_standing(given):
    rows = np.random.default_rng(12).normal(size=(200, 2)).cumsum(axis=1)
    inputs = {
        it: held(column, as_given=it == given) for it, column in zip("ab", rows.T, strict=True)
    }
    problem = sba.Problem(
        designs=[0, 9],
        simulate=lambda design, rep: design + rep.draw("b") + (rep.draw("a") if given else 0),
        goal="min",
        inputs=inputs,
        simulation_budget=9,
    )
    result = drive(problem, 1, procedure="sba").result()
    assert result.confidence > 0.9
    assert [row["input"] for row in result.summary["inputs"] if row["findings"]] == [given] * bool(
        given
    )


def test_text_and_arrivals_keep_their_order_too():
    rng = np.random.default_rng(5)
    kinds = np.resize(["work"] * 5 + ["rest"] * 2, 140)
    kinds[rng.integers(140, size=9)] = "fair"
    days = [rng.uniform(0, 8, rng.poisson(5 if it == "rest" else 40)) for it in kinds]
    inputs = {"kind": held(list(kinds)), "calls": held(days, sba.Arrivals(8, replay=True))}
    _, seen = watched(
        inputs, lambda rep: [(rep.draw("kind"), len(rep.draw("calls"))) for _ in range(50)]
    )
    assert all((kind == "rest") == (count < 18) for each in seen for kind, count in each)


def test_the_error_of_a_total_of_dependent_inputs_is_that_of_their_rows():
    rows = np.random.default_rng(6).multivariate_normal([9, 9], [[1, 0.8], [0.8, 1]], 400)
    problem = sba.Problem(
        designs=[1, 2],
        simulate=lambda design, rep: design * (rep.draw("a", 2000) + rep.draw("b", 2000)).mean(),
        goal="min",
        inputs={"a": held(rows[:, 0]), "b": held(rows[:, 1])},
        simulation_budget=40,
    )
    result = drive(problem, 2).result()
    first, error = result.outputs.iloc[0], stats.sem(rows.sum(axis=1))
    assert (first.high - first.low) / 2 == pytest.approx(1.97 * error, rel=0.15)
    assert result.inputs["uncertainty"].tolist() == pytest.approx([0.5, 0.5], abs=0.05)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("reads", [False, True])
def test_a_step_is_dated_and_its_level_has_the_error_of_the_days_since(
    tmp_path, newest_first, reads
):
    units = np.random.default_rng(7).normal(np.where(np.arange(400) < 360, 100, 150), 10)
    table = pd.DataFrame({"date": pd.date_range("2025-01-01", periods=400), "units": units})
    table[:: -1 if newest_first else 1].to_csv(tmp_path / "sales.csv", index=False)

    def simulate(design, rep):
        return design * (rep.params["x"]["mean"] if reads else rep.draw("x", 3000).mean())

    inputs = {"x": held(sba.Table(tmp_path / "sales.csv", "units"), sba.Normal())}
    problem = sba.Problem(
        designs=[1, 2], simulate=simulate, goal="min", inputs=inputs, simulation_budget=30
    )
    result = sba.run(problem, stages=2, **SERIAL)
    first = result.outputs.iloc[0]
    assert first["mean"] == pytest.approx(units[360:].mean(), abs=0.5)
    assert (first.high - first.low) / 2 == pytest.approx(2 * 10 / 40**0.5, rel=0.3)
    assert "takes a step from about" in said(result)
    assert "at 2025-12-27" in said(result)
    assert result.confidence > 0.99


def test_a_weeks_lead_time_is_stocked_for_the_order_in_the_data():
    """The best is 1.28 deviations above a week's mean: 817, or 768 for shuffled days."""
    demand = held(correlated(2000, np.random.default_rng(8)))
    assert drive(stock(demand, [720, 770, 820, 870], 7), 2).result().best == 820
    given = replace(demand, as_given=True)
    assert drive(stock(given, [720, 770, 820, 870], 7), 2).result().best == 770


def overdispersed(**options):
    return held(np.random.default_rng(9).negative_binomial(20, 0.5, 500), sba.Poisson(), **options)


def self_sampling(level, rep):
    demand = rep.rng.poisson(rep.params["demand"]["mean"], 1000)
    return np.maximum(level - demand, 9 * (demand - level)).mean()


@pytest.mark.parametrize("target", [{"confidence": 0.6}, {"loss": 5}, {"guarantee": 0.9}])
@pytest.mark.parametrize("cause", ["read", "procedure"])
def test_what_cannot_be_mended_stops_no_run_and_gets_no_confidence(cause, target):
    settings = {"simulate": self_sampling} if cause == "read" else {}
    options = (
        SERIAL | target | {"procedure": "sba-paired" if cause == "read" else "sba", "stages": 3}
    )
    result = sba.run(stock(overdispersed(), [15, 26, 40], **settings), **options)
    assert result.status not in ("confident", "guaranteed")
    assert result.summary["unmended"] == [{"input": "demand", "cause": cause}]
    assert result.confidence <= 1 / 3
    assert "No confidence can be given" in said(result)
    assert "Confidence" not in said(result)
    given = sba.run(stock(overdispersed(as_given=True), [15, 26, 40], **settings), **options)
    assert (given.status == "confident") == ("guarantee" not in target)


def stepping(batch=60):
    values = np.random.default_rng(10).normal(np.where(np.arange(2000) < 150, 100, 200), 10)
    return sba.Input(sba.Normal(), lambda n, rng, start: values[start:][:n], batch=batch)


@pytest.mark.parametrize("lookahead", [0, 2])
@pytest.mark.parametrize("space", [False, True])
def test_data_that_changes_later_begins_the_estimates_again_and_resumes(tmp_path, space, lookahead):
    def simulate(design, rep):
        return abs(design["stock"] - rep.draw("demand", 300)).mean()

    designs = (
        sba.Space(stock=sba.Between(50, 260)) if space else sba.grid(stock=range(100, 251, 50))
    )
    problem = sba.Problem(
        designs=designs,
        simulate=simulate,
        goal="min",
        inputs={"demand": stepping()},
        simulation_budget=24,
    )
    result = sba.run(problem, stages=12, out=tmp_path, lookahead=lookahead, **SERIAL)
    assert result.best["stock"] == pytest.approx(200, abs=6)
    assert result.designs["mean"].min() == pytest.approx(10 * (2 / np.pi) ** 0.5, rel=0.25)
    assert any("replications before were set aside" in it for it in result.warnings)
    assert result.budgets["spent"][0] <= 12 * 24 + 1
    assert everything(sba.resume(tmp_path, problem, more=0)) == everything(result)


def test_a_finding_that_comes_too_late_is_mended_by_more_stages(tmp_path):
    problem = stock(stepping(100), [110, 160, 210])
    late = sba.run(problem, stages=2, out=tmp_path, **SERIAL)
    assert late.summary["unmended"] == [{"input": "demand", "cause": "stages"}]
    later = sba.resume(tmp_path, problem, more=1, engine="serial")
    assert (later.best, "unmended" in later.summary) == (210, False)


def test_a_change_of_as_given_is_another_world(tmp_path):
    first = sba.run(stock(overdispersed(as_given=True), [26, 29]), stages=1, out=tmp_path, **SERIAL)
    then = sba.resume(tmp_path, stock(overdispersed(), [26, 29]), more=2, engine="serial")
    assert (first.best, then.best) == (26, 29)
    assert then.designs["replications"].sum() == 40


def test_the_confidence_sees_a_cliff():
    """A capacity that is safe is the best only if the next lower one is fined."""
    capacities, apart = np.arange(9, 14, 0.8), []
    for seed in range(12):
        loads = np.random.default_rng(seed).normal(11, 5, 100)
        problem = sba.Problem(
            designs=capacities.tolist(),
            simulate=lambda size, rep: size + 10 * (rep.draw("x", 4000).mean() > size),
            goal="min",
            inputs={"x": held(loads, sba.Normal(), as_given=True)},
            simulation_budget=60,
        )
        result = drive(problem, 2, seed=seed).result()
        below = stats.norm.cdf([result.best - 0.8, result.best], loads.mean(), stats.sem(loads))
        apart.append(result.confidence - np.ptp(below))
    assert abs(np.mean(apart)) < 0.08


def test_a_gap_that_has_not_varied_in_a_few_draws_is_not_trusted():
    def simulate(stock, rep):
        demand = rep.draw("x")
        return max(stock - demand, 99 * (demand - stock))

    inputs = {"x": held(np.random.default_rng(11).normal(100, 10, 900), sba.Normal())}
    problem = sba.Problem(
        designs=[119, 124], simulate=simulate, goal="min", inputs=inputs, simulation_budget=9
    )
    result = drive(problem, 0, seed=2).result()
    assert result.best == 119  # where the best is 123.3
    assert result.confidence < 0.85
