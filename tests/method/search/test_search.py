"""Searches of spaces whose best designs are known in closed form."""

import tracemalloc

import numpy as np
import pytest
from support import bowl, drive, everything, off_centre, stock_space

import sba_ray as sba
from sba_ray.method.estimate.rows import MIRROR, MIRRORED
from sba_ray.method.search import process, proposal
from sba_ray.model.result import verdict


def said(result):
    return " ".join(verdict.sentences(result.summary))


def test_it_finds_the_bottom_of_a_mixed_space_within_its_budget():
    calls = []

    def simulate(design, rep):
        calls.append(design)
        return bowl().simulate(design, rep)

    result = drive(bowl(simulate=simulate), 10, seed=1).result()
    assert off_centre(result.best) < 0.1
    assert 196 <= len(calls) == result.designs["replications"].sum() <= 200
    assert result.budgets["spent"][0] == len(calls)
    assert list(result.designs["design"]) == list({repr(it): it for it in calls}.values())
    assert f"the best of the {len(result.designs)} tried" in said(result)
    assert not result.search["bounds"]


def test_random_proposals_do_worse():
    assert off_centre(drive(bowl(), 10, seed=1, procedure="equal").result().best) > 0.3


def test_the_figures_of_the_choice_are_those_of_its_fresh_replications():
    """Where all designs are alike, the luckiest of those tried looks better by two deviations."""
    outputs = []

    def simulate(design, rep):
        noise = np.random.default_rng([rep.seed, round(design["x"] * 1e6)]).normal()
        outputs.append((design, noise))
        return noise

    flat, errors, covered = bowl(designs=sba.Space(x=sba.Between(0, 1)), simulate=simulate), [], []
    for seed in range(25):
        selection = drive(flat, 4, seed=seed)
        result, searching = selection.result(), int(selection.history.column("replications")[3])
        row = result.outputs.iloc[result.summary["best_index"]]
        fresh = [value for design, value in outputs[searching:] if design == result.best]
        assert result.search["fresh"] == len(fresh)
        assert row["mean"] == pytest.approx(np.mean(fresh))
        assert result.designs["mean"][result.summary["best_index"]] == row["mean"]
        errors.append(row["mean"] * np.sqrt(len(fresh)))
        covered.append(row["low"] < 0 < row["high"])
        outputs.clear()
    assert abs(np.mean(errors)) < 0.5
    assert sum(covered) >= 22


def test_fresh_replications_overturn_a_finalist_that_the_surface_misjudged():
    selection = drive(bowl(), 10, seed=1)
    first = selection.result().best
    assert selection.problem.designs[selection.result().search["finalists"][0]] == first
    trap = bowl(simulate=lambda design, rep: bowl().simulate(design, rep) + 9 * (design == first))
    result = drive(trap, 10, seed=1).result()
    assert result.best != first
    assert off_centre(result.best) < 1


def test_a_run_that_is_cut_short_says_that_it_is_not_confirmed():
    selection, runner = sba.Selection(bowl(indifference=1e3), stages=50), sba.Runner(bowl())
    while selection.planned < 3:
        selection.tell(map(runner.run, selection.ask().jobs))
    assert "not yet confirmed" in said(selection.result())
    assert selection.judgement().uncertainty.reaches(0.9)
    assert not selection.judgement().is_sure(0.9)


def test_the_verdict_says_whether_it_draws_on_the_surface():
    result = drive(bowl(indifference=0.5), 10, seed=1).result()
    assert result.search["modelled"]
    assert result.confidence > 0.8
    assert 0 < result.expected_loss < 0.2
    few = bowl(designs=sba.Space(n=range(3)), simulate=lambda it, rep: it["n"] * rep.rng.gamma(9))
    result = drive(few, 10).result()
    assert not result.search["modelled"]
    assert result.confidence > 0.99


def test_lasting_differences_between_neighbours_are_not_smoothed_away():
    def bump(design):
        return np.random.default_rng(list(design.values())).normal()

    def simulate(design, rep):
        return bump(design) + 0.05 * np.random.default_rng([rep.seed, *design.values()]).normal()

    space = sba.Space(a=range(1000), b=range(1000))
    result = drive(bowl(designs=space, simulate=simulate, indifference=0.3), 10).result()
    assert bump(result.best) < result.designs["design"].map(bump).min() + 0.3


def test_an_option_is_tried_though_where_pins_the_other_factors():
    def simulate(design, rep):
        return (design["mode"] != "hire") + design["share"] ** 2 + rep.rng.normal(0, 0.1)

    def where(it):
        return it["mode"] == "own" or (it["mode"], it["share"], it["vans"]) == ("hire", 0, 90)

    factors = {"share": sba.Between(-1, 1), "vans": range(91)}
    space = sba.Space(mode=["own", "never", "hire"], where=where, **factors)
    assert drive(bowl(designs=space, simulate=simulate), 5).result().best["mode"] == "hire"


@pytest.mark.parametrize("sizes", [range(1, 10**6), sba.Between(0, 1e6)])
def test_a_wide_range_is_searched_at_its_low_end(sizes):
    def simulate(design, rep):
        return (900 / (design["size"] + 1) + design["size"]) * rep.rng.normal(1, 0.05)

    result = drive(bowl(designs=sba.Space(size=sizes), simulate=simulate), 10).result()
    assert result.best["size"] == pytest.approx(29, abs=4)
    assert not result.search["bounds"]


def test_thousands_of_options_take_little_memory():
    space = sba.Space(**{f"site{j}": list(range(200)) for j in range(10)})
    problem = bowl(designs=space, simulate=lambda it, rep: sum(it.values()) + rep.rng.normal())
    tracemalloc.start()
    drive(problem, 2).result()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6


def test_a_limit_that_binds_is_kept_and_nearly_reached():
    def simulate(design, rep):
        a, b = design.values()
        return {"pay": a + b, "wait": 1 / a + 4 / b + 0.1 * rep.rng.normal()}

    space, today = sba.Space(a=sba.Between(0.2, 9), b=sba.Between(0.2, 9)), {"a": 6, "b": 7}
    asked = {"goal": {"pay": "min"}, "constraints": {"wait": sba.AtMost(1.5)}, "baseline": today}
    result = drive(
        bowl(designs=space, simulate=simulate, simulation_budget=30, **asked), 12
    ).result()
    a, b = result.best.values()
    assert 1 / a + 4 / b < 1.52
    assert a + b < 6.4  # the least is 6, at 2 and 4
    pay, wait = result.gains.to_dict("records")
    assert pay["difference"] == pytest.approx(a + b - 13)
    assert wait["difference"] == pytest.approx(1 / a + 4 / b - 1 / 6 - 4 / 7, abs=0.02)
    effects = result.effects.query("factor == 'b' and output == 'wait'")
    assert list(effects["change"]) == pytest.approx(list(4 / effects["value"] - 4 / b), abs=0.1)


def test_streams_are_shared_unless_a_noisy_limit_matters_most():
    def shares(**asked):
        def simulate(design, rep):
            seeds.append(rep.seed)
            return {"cost": (design["x"] - 0.3) ** 2, "wait": design["x"] + rep.rng.normal()}

        seeds, space = [], sba.Space(x=sba.Between(0, 1))
        drive(bowl(designs=space, simulate=simulate, goal={"cost": "min"}, **asked), 10)
        return len(set(seeds)) / len(seeds)

    assert shares() < 0.35
    assert shares(constraints={"wait": sba.AtLeast(0.6)}) > 0.45


def test_no_design_is_chosen_if_none_keeps_the_limit():
    def simulate(design, rep):
        return {"cost": design["x"], "wait": 5 + design["x"] + rep.rng.normal(0, 0.1)}

    asked = {"goal": {"cost": "max"}, "constraints": {"wait": sba.AtMost(1)}}
    result = drive(
        bowl(designs=sba.Space(x=sba.Between(0, 1)), simulate=simulate, **asked), 6
    ).result()
    assert result.best is None
    assert "No design that was tried is feasible" in said(result)
    assert result.designs["x"][result.summary["best_index"]] < 0.2


def test_a_quantile_leads_elsewhere_than_the_mean():
    def simulate(design, rep):  # the 0.9 quantile is (x − 1)² + 1.28 x, which is least at 0.36
        return {"time": (design["x"] - 1) ** 2 + design["x"] * rep.rng.normal()}

    asked = {"measures": {"slow": sba.Quantile("time", 0.9)}, "goal": {"slow": "min"}}
    space = sba.Space(x=sba.Between(0, 2))
    problem = bowl(designs=space, simulate=simulate, simulation_budget=300, **asked)
    assert drive(problem, 8).result().best["x"] == pytest.approx(0.36, abs=0.17)


@pytest.mark.parametrize("family", [sba.Exponential, sba.Empirical])
def test_data_goes_to_the_input_that_moves_the_best_design_and_the_search_follows_it(family):
    selection = drive(stock_space(family), 16, seed=2)
    result, fitted = selection.result(), selection.state.inputs
    bought = dict(zip(result.inputs["input"], result.inputs["spent"], strict=True))
    assert bought["demand"] > 0.75 * sum(bought.values())
    demand = fitted.params(0)["mean"]
    assert demand > 4  # the history's mean is 3
    assert result.best["stock"] == pytest.approx(demand, abs=0.25)
    row = result.outputs.iloc[result.summary["best_index"]]
    assert row["high"] - row["low"] > 2 * 5 * 2 / np.sqrt(fitted.counts[1])  # the rent's error


def test_a_choice_on_a_bound_or_on_the_edge_of_where_is_said_to_be():
    space = sba.Space(
        a=sba.Between(0, 1), b=range(20), c=range(20), where=lambda d: d["b"] + 2 * d["c"] <= 20
    )

    def simulate(design, rep):
        assert design["b"] + 2 * design["c"] <= 20
        return design["a"] + design["b"] * design["c"] / 10 + 0.01 * rep.rng.normal()

    result = drive(bowl(designs=space, simulate=simulate, goal="max"), 10).result()
    assert result.best == {"a": 1.0, "b": 10, "c": 5}
    assert "lies on the upper bound of a" in said(result)
    assert "edge of what where allows, in b, c" in said(result)


def test_it_says_whether_the_search_was_still_improving():
    def simulate(design, rep):
        x = np.array(list(design.values())) - 0.7
        return float(np.sqrt(np.cumsum(x) ** 2 + 0.01).sum()) + rep.rng.normal()

    wide = bowl(
        designs=sba.Space(**dict.fromkeys("abcdefghij", sba.Between(0, 1))), simulate=simulate
    )
    assert "was still improving" in said(drive(wide, 8).result())
    narrow = bowl(
        designs=sba.Space(n=range(5)), simulate=lambda it, rep: it["n"] + rep.rng.normal()
    )
    assert "no longer clearly improving" in said(drive(narrow, 8).result())


def test_a_proposer_of_ones_own_decides_what_is_tried_and_chosen():
    class Tens(sba.Proposer):
        def propose(self, state, count):
            return ({"n": 10 * int(it)} for it in state.search.rng.integers(10, size=10**3))

    problem = bowl(designs=sba.Space(n=range(100)), simulate=lambda it, rep: abs(it["n"] - 43))
    result = drive(problem, 6, procedure=Tens).result()
    assert result.best == {"n": 40}
    assert not (result.designs["n"] % 10).any()

    class Astray(sba.Proposer):
        def propose(self, state, count):
            return [{"n": 100}]

    with pytest.raises(sba.ProblemError, match="what Astray proposed has n 100, outside range"):
        drive(problem, 6, procedure=Astray)


@pytest.mark.parametrize("lookahead", [0, 2])
def test_the_order_of_results_does_not_matter(lookahead):
    problem, rng = stock_space(), np.random.default_rng(0)
    selection, runner = (
        sba.Selection(problem, tracking=False, stages=8, lookahead=lookahead),
        sba.Runner(problem),
    )
    jobs = []
    while selection.finished < 8:
        if selection.ready and selection.planned < 8:
            jobs += selection.ask().jobs
        else:
            job = jobs.pop(rng.integers(len(jobs)))
            if hasattr(job, "input"):
                job = job._replace(
                    **dict(zip(("start", "cursor"), selection.position(job.input), strict=True))
                )
            selection.tell(runner.run(job))
    assert everything(selection.result()) == everything(
        drive(problem, 8, lookahead=lookahead).result()
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"simulation_budget": 2, "stages": 100},
        {"simulation_budget": 200, "stages": 1},
        {"simulation_budget": 50, "simulation_cost": 2.5, "initial_replications": 3},
        {"simulation_budget": lambda stage: 4 * stage},
        {
            "vectorized": True,
            "simulate": lambda it, rep: off_centre(it) + rep.rng.normal(size=rep.count),
        },
        {"deterministic": True, "simulate": lambda it, rep: off_centre(it)},
        {"simulate": lambda it, rep: 1e9 + 1e-3 * bowl().simulate(it, rep)},
    ],
)
def test_any_budget_is_kept_to_and_ends_confirmed(changes):
    problem = bowl(**changes)
    result = drive(problem, problem.stages).result()
    allowed, spent = result.budgets.loc[0, ["allowed", "spent"]]
    assert 0.97 * allowed <= spent <= allowed
    assert result.search["fresh"] >= 2
    assert off_centre(result.best) < 2


def test_a_space_of_one_design_and_an_output_that_never_varies():
    result = drive(
        bowl(designs=sba.Space(a=range(3, 4), b=["x"]), simulate=lambda *_: 7), 4
    ).result()
    assert result.best == {"a": 3, "b": "x"}
    assert "Confidence" not in said(result)
    assert len(drive(bowl(simulate=lambda *_: 0.0), 4).result().designs) > 10


def test_a_replay_neither_proposes_nor_fits_and_goes_on_as_the_run_did(tmp_path, monkeypatch):
    problem, settings = stock_space(), {"seed": 1, "engine": "serial", "lookahead": 1}
    whole = sba.run(problem, stages=8, out=tmp_path, **settings)
    fits = []
    fitted = process._fitted
    monkeypatch.setattr(process, "_fitted", lambda *given: fits.append(1) or fitted(*given))
    monkeypatch.setattr(proposal.Round, "promising", None)
    assert everything(sba.resume(tmp_path, problem, more=0)) == everything(whole)
    # No plan came after the last two stages, each of which has an overview and a goal.
    assert len(fits) == 2 * 2


def test_worlds_that_are_pending_when_the_features_change_keep_their_places():
    """With so many draws, their mean features show where a world lay."""
    spreading = lambda n, rng, start: rng.normal(0, 1 + start, n)  # noqa: E731
    demand = sba.Input(sba.Empirical(), spreading, batch=10, as_given=True)
    simulate = lambda design, rep: rep.draw("demand", 40_000).mean()  # noqa: E731
    problem = stock_space(simulate=simulate, inputs={"demand": demand}, budgets={})
    rows = drive(problem, 7, lookahead=2).settled().state.evidence.rows
    up, down = (rows.kinds.repeat(rows.sizes) == kind for kind in (MIRRORED, MIRROR))
    drawn = (rows.regressors[up] - rows.regressors[down]) / 2
    assert abs(rows.shifts[up] - drawn).max() < 0.05 * abs(drawn).max()
