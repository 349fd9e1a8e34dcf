"""Quantiles, tail means and ratios."""

import numpy as np
import pytest
from scipy import stats
from support import drive, everything

import sba_ray as sba

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
MEASURES = {
    "high": sba.Quantile("y", 0.9),
    "low": sba.Quantile("y", 0.2),
    "worst": sba.TailMean("y", 0.9),
    "least": sba.TailMean("y", 0.1),
    "each": sba.Ratio("total", "seen"),
}


def spread(design, rep):
    """The first design has the lower mean, and the second the lower tail."""
    seen = rep.rng.integers(1, 6, size=rep.count)
    y = rep.rng.normal(design, 3 - 2 * design, rep.count)
    return {"y": y, "seen": seen, "total": seen * seen * (1 + design), "price": design}


def problem(**changes):
    settings = {"designs": [0, 1], "simulate": spread, "goal": {"high": "min"}, "vectorized": True}
    return sba.Problem(**settings | {"measures": MEASURES, "simulation_budget": 400} | changes)


@pytest.mark.parametrize("goal", [{"high": "min"}, {"y": "max"}, {"least": "max"}])
def test_estimates_are_those_of_the_stored_outputs(tmp_path, goal):
    settings = {"stages": 0, "seed": 1, "engine": "serial", "procedure": "equal"}
    result = sba.run(problem(goal=goal, initial_replications=500), out=tmp_path, **settings)
    rows = sba.load_outputs(tmp_path).query("design == 0")
    y, total, seen = (
        rows.query("name == @it")["output"].to_numpy() for it in ("y", "total", "seen")
    )
    found = result.outputs.query("design == 0").set_index("output")
    truth = [
        *stats.mstats.hdquantiles(y, [0.9, 0.2]),
        np.sort(y)[-50:].mean(),
        np.sort(y)[:50].mean(),
    ]
    assert found["mean"][list(MEASURES)].tolist() == pytest.approx(
        [*truth, total.sum() / seen.sum()]
    )
    errors = (found["high"] - found["low"]) / (2 * 1.96)
    assert errors["high"] == pytest.approx(stats.mstats.hdquantiles_sd(y, [0.9])[0], rel=0.2)
    residuals = total - total.sum() / seen.sum() * seen
    assert errors["each"] == pytest.approx(stats.sem(residuals) / seen.mean(), rel=0.1)
    assert result.best == 1


def test_a_limit_on_a_quantile_is_not_one_on_the_mean():
    asked = {"goal": {"price": "min"}}
    assert drive(problem(**asked, constraints={"y": sba.AtMost(3)}), 3).result().best == 0
    result = drive(problem(**asked, constraints={"high": sba.AtMost(3)}), 3).result()
    assert (result.best, result.confidence > 0.95) == (1, True)


@pytest.mark.parametrize("family", [sba.Normal(), sba.Empirical()])
def test_worlds_do_not_widen_a_quantile_and_the_datas_error_reaches_it(family):
    """The data's error is three times a replication's own noise."""
    data = np.random.default_rng(1).normal(10, 3, 100)
    long_runs = sba.Problem(
        designs=[1, 2],
        simulate=lambda gain, rep: gain * rep.draw("x", 900).mean(),
        measures={"high": sba.Quantile("output", 0.9)},
        goal={"high": "min"},
        inputs={"x": sba.Input(family, history=data)},
        simulation_budget=40,
    )
    selection = drive(long_runs, 6)
    assert (
        selection.state.evidence.support(0)[0] < selection.state.simulation.outputs[0]
    )  # some were in worlds
    row = selection.result().outputs.iloc[0]
    assert row["mean"] == pytest.approx(data.mean() + 1.2816 * data.std() / 30, abs=0.05)
    assert (row["high"] - row["low"]) / (2 * 1.96) == pytest.approx(stats.sem(data), rel=0.2)


def test_a_quantile_with_too_few_replications_says_so_and_holds_a_stop_back():
    thin = problem(
        simulate=lambda design, rep: {"y": 50 * design + rep.rng.normal(size=rep.count)},
        measures={"high": sba.Quantile("y", 0.99)},
        simulation_budget=100,
    )
    first = drive(thin, 0).result()
    assert "too few to support the measure 'high'" in first.warnings[0]
    assert first.confidence == pytest.approx(1 - 0.99**10 / 2)
    assert drive(thin, 8).result().warnings == []


def test_a_reported_measure_passes_over_undefined_outputs():
    def gappy(design, rep):
        y = rep.rng.random(rep.count)
        return {"price": design, "y": np.where(rep.rng.random(rep.count) < 0.3, np.nan, y)}

    measures = {"middle": sba.Quantile("y", 0.5)}
    found = drive(problem(simulate=gappy, measures=measures, goal={"price": "min"}), 3).result()
    row = found.outputs.query("output == 'middle'").iloc[0]
    assert row["low"] < 0.5 < row["high"] < row["low"] + 0.2
    assert row["missing"] > 0


def test_a_run_resumes_and_a_study_scores_it(tmp_path):
    inputs = {"x": sba.Input(sba.Empirical(), lambda n, rng: rng.normal(size=n), batch=8)}
    asked = problem(
        simulate=lambda design, rep: {"y": design + (3 - 2 * design) * rep.draw("x", 50).sum() / 7},
        measures={"high": MEASURES["high"]},
        vectorized=False,
        inputs=inputs,
        simulation_budget=20,
        true_means={"high": [3.88, 2.29]},
    )
    sba.run(asked, stages=2, seed=1, engine="serial", out=tmp_path)
    resumed = sba.resume(tmp_path, asked, stages=5)
    assert everything(resumed) == everything(sba.run(asked, stages=5, seed=1, engine="serial"))
    exact = problem(true_means={"high": [3.84, 2.28]})
    study = sba.study(exact, procedures="equal,sba-paired", reps=3, stages=2, engine="serial")
    assert study.final["pcs"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"guarantee": 0.95}, "not the Quantile 'high'"),
        ({}, {"procedure": "sba"}, "not the measure 'high'"),
        ({"measures": {"high": sba.Quantile("yy", 0.9)}}, {}, "needs the output 'yy'"),
        ({"measures": MEASURES | {"price": sba.Ratio("y", "seen")}}, {}, "name of one of the sim"),
        ({"measures": MEASURES | {"other": sba.Ratio("y", "sen")}}, {}, "did you mean 'seen'"),
        ({"measures": MEASURES | {"other": sba.Ratio("y", "high")}}, {}, "the name of a measure"),
        ({"measures": {"high": 0.9}}, {}, "must be a Quantile"),
    ],
)
def test_slips_are_named(changes, options, message):
    with pytest.raises(sba.ProblemError, match=message):
        drive(problem(**changes), 0, **options)


def test_a_level_in_per_cent_is_refused():
    with pytest.raises(sba.ProblemError, match="between 0 and 1, not 95"):
        sba.Quantile("wait", 95)


def test_a_choice_that_no_claim_turns_on_still_gets_enough_for_its_quantile():
    def simulate(design, rep):
        return {"price": design, "y": rep.rng.normal(-20 * design, 1, rep.count)}

    safe = sba.AtMost(stats.norm.ppf(0.95), chance=0.999)
    asked = {"goal": {"price": "min"}, "constraints": {"high": safe}, "simulation_budget": 40}
    measures = {"high": sba.Quantile("y", 0.95)}
    result = drive(problem(simulate=simulate, measures=measures, **asked), 6).result()
    assert (result.best, result.designs["replications"][1], result.warnings) == (1, 60, [])


def served(design, rep, chance=1.0):
    """The first design sees nobody, and the others take 3, 2 and 1 minutes for each."""
    seen = rep.rng.poisson(5, rep.count) * (design > 0) * (rep.rng.random(rep.count) < chance)
    return {
        "price": design,
        "total": seen * rep.rng.normal(4 - design, 0.3, rep.count),
        "seen": seen,
    }


@pytest.mark.parametrize(
    ("asked", "best"),
    [
        ({"goal": {"total": "min"}}, 0),
        ({"constraints": {"each": sba.AtMost(2.5)}}, 2),
        ({"constraints": {"each": sba.AtLeast(0)}}, 1),
        ({"constraints": {"each": sba.AtMost(0.5)}}, None),
        ({"constraints": {"each": sba.AtMost(9)}, "designs": [0]}, None),
        ({"goal": {"each": "min"}}, 3),
        ({"goal": {"each": "max"}}, 1),
    ],
)
def test_a_ratio_with_no_denominator_has_no_value_and_keeps_no_limit(asked, best):
    settings = {"designs": range(4), "simulate": served, "goal": {"price": "min"}} | asked
    result = drive(problem(measures={"each": MEASURES["each"]}, **settings), 2, seed=0).result()
    means = result.outputs.query("output == 'each'")["mean"].to_numpy()
    assert means == pytest.approx([np.nan, 3, 2, 1][: len(means)], abs=0.3, nan_ok=True)
    assert (result.best, result.confidence > 0.95) == (best, len(means) > 1)
    assert np.isnan(result.designs["gap"][0]) == ("each" in settings["goal"])


def test_a_design_with_no_value_is_stored_and_told(tmp_path):
    asked = problem(
        designs=range(4), simulate=served, measures={"each": MEASURES["each"]}, goal={"each": "min"}
    )
    sba.run(asked, stages=1, seed=0, engine="serial", out=tmp_path)
    stored = sba.load(tmp_path)
    assert np.isnan(stored.designs["mean"]).tolist() == [True, False, False, False]
    assert "Its each is 0.99" in stored._repr_html_()


def test_a_design_is_not_soon_ruled_out_for_lack_of_a_rare_denominator():
    rare = problem(
        designs=[0, 3],
        simulate=lambda design, rep: served(design, rep, 0.1),
        measures={"each": MEASURES["each"]},
        goal={"price": "min"},
        constraints={"each": sba.AtMost(9)},
        initial_replications=30,
    )
    early, late = (drive(rare, stages, seed=1).result() for stages in (0, 3))
    assert (early.best, late.best) == (3, 3)
    assert early.confidence < 0.95 < late.confidence


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("limit", [0, 3])
def test_a_quantile_on_an_atom_is_that_atom_and_keeps_a_limit_there(limit, side):
    rates = np.array([0.3, 0.06, 0.01] if limit == 0 else [2.4, 1.45, 0.75])
    truth = side * stats.poisson.ppf(0.9, rates)
    counts = problem(
        designs=range(3),
        simulate=lambda i, rep: {"price": i, "y": side * rep.rng.poisson(rates[i], rep.count)},
        measures={"high": sba.Quantile("y", 0.5 + 0.4 * side)},
        goal={"price": "min"},
        constraints={"high": sba.AtMost(limit) if side > 0 else sba.AtLeast(-limit)},
        initial_replications=800,
    )
    result = drive(counts, 2, seed=0).result()
    assert truth[1] == side * limit
    assert (result.best, result.confidence > 0.99) == (1, True)
    assert result.outputs.query("output == 'high'")["mean"].tolist() == truth.tolist()


def test_an_atom_stays_where_it_is_while_the_fit_moves():
    short = problem(
        designs=[11, 14],
        simulate=lambda stock, rep: {"y": (rep.draw("x") - stock).clip(0)},
        measures={"high": MEASURES["high"]},
        inputs={"x": sba.Input(sba.Normal(), lambda n, rng: rng.normal(10, 2, n), batch=50)},
    )
    result = drive(short, 5, seed=0).result()
    assert result.designs["mean"].tolist() == [pytest.approx(1.56, abs=0.5), 0]


def test_top_outputs_that_lie_close_by_chance_do_not_make_a_quantile_sure():
    outputs = stats.norm.ppf((np.arange(60) + 0.5) / 60)
    outputs[-14:] = outputs[-14] + (outputs[-14:] - outputs[-14]) / 3
    left = iter(np.random.default_rng(0).permutation(outputs))
    problem = sba.Problem(
        designs=[0],
        simulate=lambda design, rep: {"y": next(left)},
        measures={"bad": sba.Quantile("y", 0.95)},
        goal={"bad": "min"},
        initial_replications=60,
        simulation_budget=1,
    )
    selection = sba.Selection(problem, seed=0)
    while selection.stage < 0:
        selection.tell(map(sba.Runner(problem).run, selection.ask().jobs))
    row = selection.result().outputs.query("output == 'bad'").iloc[0]
    error = (0.95 * 0.05 / 60) ** 0.5 / stats.norm.pdf(stats.norm.ppf(0.95))
    assert 0.6 < (row["high"] - row["low"]) / (4 * error) < 1.2
