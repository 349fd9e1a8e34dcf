"""Constraints, the best few and Pareto sets, against literal versions and closed forms."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from questions_suite import plain, spares
from scipy import stats
from support import Steady, depot, drive, poisson, shop

import sba_ray as sba
from sba_ray.method.judge.rules import Rules, chosen, is_right


def literal(goals, room, select):
    feasible = [i for i in range(goals.shape[1]) if all(room[:, i] >= 0)]
    if len(goals) == 1:
        return sorted(feasible, key=lambda i: -goals[0, i])[:select]
    beats = lambda a, b: all(goals[:, a] >= goals[:, b]) and any(goals[:, a] > goals[:, b])  # noqa: E731
    return [b for b in feasible if not any(beats(a, b) for a in feasible)]


@pytest.mark.parametrize("seed", range(20))
def test_the_literal_answer_is_chosen_and_no_other_is_right(seed):
    rng = np.random.default_rng(seed)
    goals, room = rng.normal(size=(rng.integers(1, 4), 6)), rng.normal(0.5, 1, (rng.integers(3), 6))
    select = int(rng.integers(1, 4)) if len(goals) == 1 else 1
    answer = chosen(goals, room, np.ones(6, bool), select).tolist()
    assert answer == sorted(literal(goals, room, select), key=lambda i: -goals[0, i])
    rules = Rules(select, np.zeros(len(goals)), np.zeros(len(room)))
    sizes = range(select + 1 if len(goals) == 1 else 7)
    sets = [each for size in sizes for each in combinations(range(6), size)]
    right = [each for each in sets if is_right(goals, room, np.array(each, int), rules)]
    assert right == [tuple(sorted(answer))]


def test_within_the_margins_either_verdict_is_right():
    goals, room = np.array([[3.0, 2.0, 1.95, 1.0]]), np.array([[-0.05, 1, 1, 1]])
    rules = Rules(1, np.array([0.1]), np.array([0.1]))
    assert [is_right(goals, room, np.array([i]), rules) for i in range(4)] == [1, 1, 1, 0]
    assert not is_right(goals, room, np.array([], int), rules)


@pytest.mark.parametrize("procedure", ["sba-paired", "equal"])
@pytest.mark.parametrize(
    ("question", "answer"),
    [
        ({}, [(3, 2)]),
        ({"select": 3}, [(3, 2), (3, 3), (4, 2)]),
        ({"constraints": {"wait": [sba.AtLeast(8.5), sba.AtMost(9.5)]}, "select": 2}, [(4, 2)]),
        ({"goal": {"wait": "max"}, "constraints": {"cost": sba.AtLeast(40)}}, [(4, 1)]),
        ({"goal": {"cost": "min", "wait": "min"}}, [(3, 2), (3, 3), (4, 2), (4, 3)]),
        ({"constraints": {"wait": sba.AtMost(5)}}, []),
    ],
)
def test_the_exact_answer_is_found(question, answer, procedure):
    settings = {"vectorized": True, "simulation_budget": 900, "budgets": {"survey": 900}}
    result = drive(depot(**settings, **question), 15, procedure=procedure).result()
    assert [tuple(design.values()) for design in result.selected] == answer
    assert result.best == (result.selected[0] if answer else None)
    assert result.confidence > 0.85


def test_intervals_cover_each_output_and_count_the_inputs():
    covered = []
    for seed in range(40):
        problem = depot(vectorized=True, initial_replications=400, initial_observations=40)
        waits = drive(problem, 0, seed=seed).result().outputs.query("output == 'wait'")
        truth = 24 / waits["vans"] + 6 / waits["docks"]
        covered.append(((waits["low"] < truth) & (truth < waits["high"])).mean())
    assert 0.88 < np.mean(covered) < 1
    deviation = np.sqrt((6**2 * 4 / waits["vans"] ** 2 + 3**2 / waits["docks"] ** 2) / 40)
    assert ((waits["high"] - waits["mean"]) / deviation).to_numpy() == pytest.approx(2.1, rel=0.35)


def test_against_a_limit_the_confidence_is_that_of_the_data_alone():
    """The output is the input, so simulation can add nothing to the t-test of the observations."""
    history = np.random.default_rng(0).normal(0, 1, 200)
    limit = history.mean() + stats.sem(history)
    problem = sba.Problem(
        designs=["only"],
        simulate=lambda _, rep: {"cost": 1, "x": rep.draw("x")},
        goal={"cost": "min"},
        constraints={"x": sba.AtMost(limit)},
        inputs={"x": sba.Input(sba.Normal(), history=history)},
        simulation_budget=2000,
        vectorized=True,
    )
    result = drive(problem, 2).result()
    assert result.confidence == pytest.approx(stats.t.cdf(1, 199), abs=0.02)
    assert result.inputs["uncertainty"][0] > 0.98


@pytest.mark.parametrize("goal", [{"cost": "min"}, {"cost": "min", "wait": "min"}])
def test_no_claim_is_listed_twice(goal):
    for seed in range(5):
        rows = drive(depot(goal=goal), 1, seed=seed).state.answer.claims.rows
        named = rows[["row", "better", "worse", "side"]].tolist()
        assert len(set(named)) == len(named) > 3


def test_a_design_that_would_stand_in_for_an_infeasible_choice_is_a_contender():
    means = {"cost": np.array([0.0, 5, 9]), "wait": np.array([9.9, 0, 0])}
    question = {"goal": {"cost": "min"}, "constraints": {"wait": sba.AtMost(10)}}
    results = (
        drive(plain(means, {"cost": 0.1, "wait": 1}, **question), 0, seed=s).result()
        for s in range(9)
    )
    unsure = [it for it in results if it.best == 0 and it.confidence < 0.9]
    assert unsure
    assert all(it.contenders == [0, 1] for it in unsure)


def test_an_input_that_is_never_drawn_is_named():
    usual = drive(shop(), 1).result().warnings
    idle = drive(shop(simulate=lambda d, rep: d + rep.draw("web") * rep.draw("store")), 1).result()
    assert not any("never been drawn" in each for each in usual)
    assert [it.split()[1] for it in idle.warnings if "never been drawn" in it] == ["'phone'"]


def test_designs_that_move_as_one_are_told_apart_among_many():
    def simulate(i, rep):
        return i // 2 + 0.01 * (i % 2) + rep.rng.normal(0, 2, (rep.count, 30))[:, i // 2]

    settings = {"simulation_budget": 400, "vectorized": True}
    problem = sba.Problem(designs=range(60), simulate=simulate, goal="min", select=3, **settings)
    result = drive(problem, 15).result()
    assert result.selected == [0, 1, 2]
    assert result.confidence > 0.9


def test_a_rival_is_shown_to_be_out_in_the_cheaper_way():
    """1 is nearly as good and far from feasible; 2 is nearly feasible and far worse."""
    means = {"cost": np.array([0, 0.01, 9, -1]), "wait": np.array([0, 19, 10.01, 10.15])}
    question = {"goal": {"cost": "min"}, "constraints": {"wait": sba.AtMost(10)}}
    counts = drive(
        plain(means, {"cost": 1, "wait": 1}, 100, **question), 20
    ).state.simulation.outputs
    assert counts[3] > 4 * max(counts[1:3])


def test_data_is_bought_for_the_limit_although_it_cancels_between_designs():
    def simulate(i, rep):
        return {"cost": i + 5 * rep.draw("price"), "wait": rep.draw("load") - i}

    inputs = {n: sba.Input(sba.Poisson(), poisson(4), budget="survey") for n in ("price", "load")}
    problem = depot(
        designs=range(4), simulate=simulate, inputs=inputs, constraints={"wait": sba.AtMost(2.1)}
    )
    price, load = drive(problem, 20).result().inputs["observations"]
    assert load > 5 * price


@pytest.mark.parametrize("seed", range(3))
def test_a_failure_that_has_not_been_seen_is_not_ruled_out(seed):
    problem = sba.Problem(
        designs=[1, 2],
        simulate=lambda d, rep: {"cost": d, "fails": rep.rng.random() < 0.004 / d**3},
        goal={"cost": "min"},
        constraints={"fails": sba.AtMost(0.002)},
        simulation_budget=10,
    )
    result = drive(problem, 3, seed=seed).result()
    assert result.confidence < 0.8
    assert result.outputs.query("output == 'fails'")["high"].min() > 0.004


def test_a_noisy_output_does_not_vouch_for_a_goal_that_has_never_varied():
    def simulate(d, rep):
        return {"cost": d + 1e4 * (d == 1 and rep.rng.random() < 1e-3), "other": rep.rng.random()}

    problem = sba.Problem(
        designs=[1, 2], simulate=simulate, goal={"cost": "min"}, simulation_budget=4
    )
    assert drive(problem, 3).result().confidence < 0.7


def test_stops_are_right_as_often_as_they_claim():
    problem = spares(goal={"price": "min"}, constraints={"fails": sba.AtMost(0.019)}, select=2)
    ends = [sba.run(problem, seed=seed, confidence=0.95, engine="serial") for seed in range(20)]
    assert {result.status for result in ends} == {"confident"}
    assert sum(result.selected == [5, 6] for result in ends) >= 18


@pytest.mark.parametrize("procedure", ["sba", "jba", "dd-ocba"])
def test_a_published_procedure_refuses_what_it_cannot_answer(procedure):
    with pytest.raises(sba.ProblemError, match=f"{procedure}.* cannot allow for constraints"):
        sba.Selection(depot(), procedure=procedure)


def test_named_outputs_change_nothing_in_the_plain_question():
    usual = shop()
    named = shop(simulate=lambda d, rep: {"y": usual.simulate(d, rep), "d": d}, goal={"y": "min"})
    before, after = (drive(problem, 8).result() for problem in (usual, named))
    assert after.designs.equals(before.designs)
    assert after.confidence == before.confidence
    assert after.outputs.query("output == 'y'")["mean"].tolist() == before.designs["mean"].tolist()


def test_a_design_that_is_given_twice_is_chosen_once():
    problem = depot(designs=depot().designs * 2, select=2, vectorized=True, budgets={"survey": 400})
    result = drive(problem, 30).result()
    assert result.selected == [{"vans": 3, "docks": 2}, {"vans": 3, "docks": 3}]
    assert result.confidence > 0.9


def test_a_lone_design_that_samples_for_itself_feels_the_error_in_its_input():
    problem = sba.Problem(
        designs=["only"],
        simulate=lambda _, rep: {"x": rep.params["x"]["mean"] + 0.01 * rep.rng.normal()},
        goal={"x": "min"},
        inputs={"x": sba.Input(sba.Poisson(), history=[2, 6] * 50)},
        simulation_budget=50,
    )
    (row,) = drive(problem, 10).result().outputs.itertuples()
    assert row.high - row.mean == pytest.approx(1.98 * np.sqrt(4 / 100), rel=0.15)


def test_an_output_that_is_always_nothing_is_not_trusted_unless_that_is_meant():
    problem = depot(
        simulate=lambda d, rep: {"cost": d["vans"] * d["docks"] + rep.draw("load"), "wait": 0}
    )
    doubted, meant = (drive(replace(problem, deterministic=it), 2).result() for it in (False, True))
    assert doubted.confidence < 0.6 < 0.99 < meant.confidence
    assert "'wait' has had one value throughout" in doubted.warnings[0]


def test_a_low_estimate_of_a_skewed_mean_is_trusted_less():
    """The exact chance that an exponential's mean is over the limit is a χ²'s, not a normal's.
    Judging it by the deviation at the limit errs on the safe side of that."""
    history = stats.expon.ppf((np.arange(50) + 0.5) / 50)
    limit = history.mean() + 2.5 * stats.sem(history)
    problem = sba.Problem(
        designs=["only"],
        simulate=lambda _, rep: {"cost": 1, "wait": rep.draw("x")},
        goal={"cost": "min"},
        constraints={"wait": sba.AtMost(limit)},
        inputs={"x": sba.Input(sba.Exponential(), history=history)},
        simulation_budget=2000,
        vectorized=True,
    )
    exact = stats.chi2.cdf(2 * history.sum() / limit, 100)
    assert exact > 3 * stats.norm.sf(2.5)
    at_the_limit = stats.t.sf(2.5 * history.mean() / limit, 49)
    assert (
        exact
        < drive(problem, 2, procedure=Steady).judgement().uncertainty.risks.item()
        == pytest.approx(at_the_limit, rel=0.25)
    )
