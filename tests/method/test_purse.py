"""One purse for data and simulation."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from support import depot, drive, everything, stock_space

import sba_ray as sba


def plant(paid=None, cost=1.0, **money):
    """Demand decides among the levels, and the fee does not. `paid` counts what was really used."""
    paid = Counter() if paid is None else paid

    def simulate(level, rep):
        paid["runs"] += 1
        demand, fee = rep.draw("demand", 200).mean(), rep.draw("fee", 200).mean()
        return (level - demand) ** 2 + fee + rep.rng.normal(0, 1, 3)[level - 9]

    def bought(mean, **history):
        def source(n, rng):
            paid["observations"] += n
            return rng.normal(mean, 4, n)

        return sba.Input(sba.Normal(), source, budget="purse", cost=cost, **history)

    inputs = {"demand": bought(10.4), "fee": bought(5, history=[1, 9, 4, 6])}
    settings = {"designs": [9, 10, 11], "simulate": simulate, "goal": "min", "inputs": inputs}
    return sba.Problem(**settings | money)


def run(problem, **options):
    return sba.run(problem, **{"seed": 1, "engine": "serial"} | options)


@pytest.mark.parametrize("seed", range(8))
def test_it_is_spent_and_never_overspent(seed):
    rng, paid = np.random.default_rng(seed), Counter()
    each, cost = rng.lognormal(0, 1.5, 2)
    purse = (each + cost) * rng.uniform(30, 400)
    procedure = ["sba-paired", "equal", "sba", "sba-paired"][seed % 4]
    problem = plant(paid, cost, purse=purse, simulation_cost=each)
    result = run(problem, seed=seed, procedure=procedure, lookahead=2 * (seed == 3))
    really, spent = paid["runs"] * each + paid["observations"] * cost, result.budgets["spent"].sum()
    assert 0.98 * purse - 3 * each - cost < spent <= really + 1e-9 <= purse + 2e-9
    runs = result.history["replications"].iloc[-1]
    assert spent == pytest.approx(runs * each + paid["observations"] * cost)
    assert result.status == "finished"


def test_it_goes_where_it_helps_most_for_its_price():
    def bought(**prices):
        result = run(plant(purse=2000, **prices))
        demand, fee = result.inputs["observations"]
        assert demand > 3 * fee
        return demand / result.designs["replications"].sum()

    assert bought(cost=0.5, simulation_cost=8) > 5 * bought(cost=8, simulation_cost=0.5)


def gamble(lead=2.0, **money):
    """The old design leads by two standard errors, which a few more observations cannot undo."""
    known = sba.Published(mean=-lead, sd=10, n=100)
    source = lambda n, rng: rng.normal(-lead, 10, n)  # noqa: E731
    return sba.Problem(
        designs=[0, 1],
        simulate=lambda new, rep: new * rep.params["effect"]["mean"],
        goal="max",
        inputs={"effect": sba.Input(sba.Normal(), source, budget="purse", history=known)},
        **{"purse": 1e6, "simulation_cost": 0.1} | money,
    )


def test_it_looks_past_a_small_step_that_is_worth_nothing():
    before = drive(gamble(worth=5e5, initial_replications=40), 0).result()
    assert 5e5 * before.value_of("effect", 10) < 10 < 500 < 5e5 * before.value_of("effect", 500)
    result = run(gamble(worth=5e5))
    assert result.inputs["spent"].sum() >= 100
    assert (result.status, result.budgets["spent"].sum() < 5000) == ("sufficient", True)


def test_what_is_not_worth_its_price_is_not_bought():
    result = run(gamble(worth=20, simulation_cost=3))
    assert (result.status, result.inputs["spent"].sum(), result.stages) == ("sufficient", 0, 0)
    assert "no data or simulation is worth its price" in str(result)


def test_worth_also_ends_a_run_with_budgets():
    result = run(depot(worth=30, stages=50))
    assert (result.status, result.stages < 20) == ("sufficient", True)


@pytest.mark.parametrize("worth", [None, 300])
def test_a_search_confirms_its_choice_within_the_purse(worth):
    problem = stock_space()
    inputs = {name: replace(it, budget="purse") for name, it in problem.inputs.items()}
    money = {"purse": 900, "worth": worth, "budgets": {}, "simulation_budget": None, "stages": 15}
    result = run(replace(problem, inputs=inputs, **money))
    assert result.search["fresh"] >= 4
    assert (0 if worth else 850) < result.budgets["spent"].sum() <= (700 if worth else 900)
    assert result.best["stock"] == pytest.approx(5, abs=1.5)


@pytest.mark.parametrize("goal", [{"cost": "min"}, {"cost": "min", "wait": "min"}])
def test_data_that_arrives_is_waited_for(goal):
    inputs = {**depot().inputs, "orders": replace(depot().inputs["orders"], budget="purse")}
    result = run(depot(goal=goal, inputs=inputs, budgets={}, purse=600, simulation_budget=50))
    assert result.stages == 6
    assert result.history["replications"].diff().max() <= 51
    assert result.budgets.set_index("budget")["spent"]["load"] == 0
    assert 500 < result.budgets["spent"].sum() <= 600


def test_a_run_that_is_cut_anywhere_resumes_to_the_same_result(tmp_path):
    problem, journal = plant(purse=300), tmp_path / "journal.jsonl"
    whole = run(problem, out=tmp_path)
    lines = journal.read_bytes().splitlines(keepends=True)
    for end in np.linspace(4, len(lines), 6).astype(int):
        journal.write_bytes(b"".join(lines[:end]))
        assert everything(sba.resume(tmp_path, problem, accept_changes=True)) == everything(whole)
    more = sba.resume(tmp_path, replace(problem, purse=500), extend=True, accept_changes=True)
    assert 480 < more.budgets["spent"].sum() <= 500
    added = replace(problem, purse=500, designs=[9, 10, 11, 11])
    with pytest.raises(sba.ProblemError, match="Raise it"):
        sba.resume(tmp_path, added, extend=True, accept_changes=True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "simulation_budget for each stage, or a purse"),
        ({"simulation_budget": 9}, "needs purse="),
        ({"purse": 5}, "cannot pay for the start"),
        ({"purse": 99, "initial_observations": 500}, "cannot pay for the start"),
        ({"purse": -1}, "purse must be a positive number"),
        ({"purse": 99, "worth": "a lot"}, "worth must be a positive number"),
        ({"purse": 99, "simulation_cost": "seconds"}, "in money"),
        ({"purse": 99, "budgets": {"purse": 3}}, "no other budget"),
        ({"purse": 99, "worth": 2, "goal": {"a": "min", "b": "min"}}, "single goal"),
    ],
)
def test_faults_are_named(changes, words):
    with pytest.raises(sba.ProblemError, match=words):
        plant(**changes)


def test_a_procedure_that_plans_beforehand_is_refused():
    with pytest.raises(sba.ProblemError, match="cannot spend a purse"):
        run(plant(purse=300), procedure="jba")
