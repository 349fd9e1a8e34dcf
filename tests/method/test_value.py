"""What data is worth, against closed forms and a literal simulation."""

import math

import numpy as np
import pytest
from scipy import stats
from support import bowl, depot, drive, shop

import sba_ray as sba
from sba_ray.method.judge.rules import Rules, chosen, is_right
from sba_ray.model.result.prospects import Prospects, filled


def shortfall(lead, deviation):
    z = abs(lead) / deviation
    return deviation * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def published(mean, sd, n=100, **supply):
    source = (lambda count, rng: rng.normal(mean, sd, count)) if supply else None
    return sba.Input(sba.Normal(), source, history=sba.Published(mean=mean, sd=sd, n=n), **supply)


def gain(**changes):
    """The example in the manual of R's voi: a gain of (1 ± 1) − (0 ± 2)."""
    settings = {
        "designs": [0, 1],
        "simulate": lambda new, rep: new * (rep.params["p1"]["mean"] - rep.params["p2"]["mean"]),
        "goal": "max",
        "inputs": {"p1": published(1, 10), "p2": published(0, 20)},
        "simulation_budget": 20,
    }
    return sba.Problem(**settings | changes)


@pytest.mark.parametrize("seed", [1, 2, 10_003, 10_034])
def test_values_are_those_of_the_normal_closed_form(seed):
    """The last two seeds once cleared an input, and moved both in step."""
    result = drive(gain(), 5, seed=seed).result()
    for names, more, deviation in [
        (["p1", "p2"], math.inf, 5**0.5),
        ("p1", math.inf, 1),
        ("p2", math.inf, 2),
        ("p2", 100, 2**0.5),
        (["p1", "p2"], [300, 25], (0.75 + 0.8) ** 0.5),
    ]:
        value = result.value_of(names, more)
        assert value == pytest.approx(shortfall(1, deviation), rel=0.1)
        assert 0 < value.error < value
    assert result.value_of("p1", 0) == 0
    assert result.value_of("simulation", 1000) < 0.01
    assert result.value_of(["p1", "p2"], math.inf) <= result.expected_loss * (1 + 1e-9)


def test_replications_are_worth_what_they_take_off_the_noise():
    def simulate(design, rep):
        return rep.rng.normal([0, 0.05], 1)[design]

    problem = sba.Problem(designs=[0, 1], simulate=simulate, goal="max", simulation_budget=200)
    result = drive(problem, 2, procedure="equal", seed=3).result()
    lead, deviation = result.designs["gap"].max(), (2 / 210) ** 0.5
    expected = shortfall(lead, deviation * 0.75**0.5)
    assert result.value_of("simulation", 3 * 420) == pytest.approx(expected, rel=0.25)


def test_at_a_limit_data_is_worth_the_saving_times_the_fall_in_the_risk():
    """The cheap design keeps its limit if the mean, 10 ± 1, is under 10.2. It saves 5."""

    def simulate(cheap, rep):
        return {"cost": 20 - 5 * cheap, "wait": rep.params["load"]["mean"] - 9 * (1 - cheap)}

    asked = {"goal": {"cost": "min"}, "constraints": {"wait": sba.AtMost(10.2)}}
    problem = gain(simulate=simulate, inputs={"load": published(10, 10)}, **asked)
    result, rng = drive(problem, 3).result(), np.random.default_rng(0)
    seen, rest = rng.normal(0, [[0.75**0.5], [0.5]], (2, 400_000))
    fall = stats.norm.sf(0.2) - np.mean((seen < 0.2) != (seen + rest < 0.2))
    assert result.value_of("load", 300) == pytest.approx(5 * fall, rel=0.1)


@pytest.mark.parametrize(("goals", "limits", "select"), [(1, 0, 1), (1, 2, 2), (2, 1, 1)])
def test_its_answers_are_those_of_the_rules(goals, limits, select):
    truths = np.random.default_rng(goals).normal(0.3, 1, (200, goals + limits, 5))
    margins = np.full(goals + limits, 0.3 * (goals == 1))
    cause = dict.fromkeys(["held", "curable", "share", "unresolved", "unseen", "price"], 1)
    cause["degrees"] = 9
    stored = {"means": truths[0].tolist(), "bends": [0] * 5, "goals": goals, "select": select}
    stored |= {"margins": margins.tolist(), "safety": [0] * limits}
    prospects = Prospects(stored | {"causes": [cause | {"carrier": 0, "own": []}]}, 1.0)
    answers, rules = prospects._answers(truths), Rules(select, margins[:goals], margins[goals:])
    full = answers.sum(axis=1) >= select
    wrong = prospects._wrong(truths, np.roll(answers, 1, axis=0), answers)
    for n, truth in enumerate(truths):
        parts = truth[:goals].copy(), truth[goals:].copy()
        assert {*np.flatnonzero(answers[n])} == {*chosen(*parts, np.ones(5, bool), select)}
        if full[n - 1]:
            assert wrong[n] != is_right(*parts, np.flatnonzero(answers[n - 1]), rules)


def test_money_is_shared_out_as_a_solver_would():
    import cvxpy as cp

    weights, held, prices = np.random.default_rng(0).lognormal([[3], [2], [0]], 1.5, (3, 6))
    more = cp.Variable(6, nonneg=True)
    cp.Problem(cp.Minimize(weights @ cp.inv_pos(held + more)), [prices @ more <= 30]).solve()
    found = filled(30, weights, held, prices)
    assert found == pytest.approx(more.value, abs=0.02)
    assert (found == 0).any()


def test_a_wild_design_promises_no_more_than_it_can_give():
    """The slow server costs e^(4 load) − 1 more, and can never save over 1."""

    def simulate(slow, rep):
        return slow * (np.exp(4 * rep.params["load"]["mean"]) - 1)

    problem = gain(simulate=simulate, goal="min", inputs={"load": published(0.3, 5)})
    loads = np.random.default_rng(0).normal(0.3, 0.5, 200_000)
    truth = (1 - np.exp(4 * loads)).clip(0).mean()
    found = [drive(problem, 3, seed=seed).result().expected_loss for seed in range(5)]
    assert np.median(found) == pytest.approx(truth, rel=0.6)


def test_every_kind_of_result_has_values_and_keeps_them(tmp_path):
    tail = {"measures": {"bad": sba.Quantile("wait", 0.8)}, "constraints": {"bad": sba.AtMost(13)}}
    days = {"web": sba.Input(sba.Series(), history=np.random.default_rng(0).poisson(4, 60))}
    problems = [depot(select=2), depot(**tail), bowl(), shop(inputs={**shop().inputs} | days)]
    for at, problem in enumerate(problems):
        result = sba.run(problem, stages=4, seed=1, engine="serial", out=tmp_path / str(at))
        names, loaded = ["simulation", *problem.inputs], sba.load(tmp_path / str(at))
        some, everything = (result.value_of(names, it) for it in (50, math.inf))
        assert 0 <= some < everything <= result.expected_loss * (1 + 1e-9)
        assert everything > result.expected_loss / 3
        assert loaded.value_of(names, 50) == some
        assert loaded.values.equals(result.values)


@pytest.mark.parametrize(
    ("changes", "arguments", "words"),
    [
        ({}, ("order", 5), "did you mean 'orders'"),
        ({}, ("orders", -5), "at least 0"),
        ({}, (["orders", "load"], [5]), "one for each"),
        ({"goal": {"cost": "min", "wait": "min"}}, ("load", 5), "Pareto set"),
        ({"constraints": {"wait": sba.AtMost(0.1)}}, ("load", 5), "no feasible design"),
    ],
)
def test_what_has_no_value_is_refused_by_name(changes, arguments, words):
    with pytest.raises(sba.ProblemError, match=words):
        drive(depot(**changes), 1).result().value_of(*arguments)


def test_a_purchase_that_is_due_is_forecast_before_anything_is_bought():
    inputs = {"p1": published(1, 10), "p2": published(0, 20, budget="trial")}
    problem = gain(inputs=inputs, budgets={"trial": lambda stage: 900 * (stage > 3)})
    result = drive(problem, 3).result()
    after = result.budgets.set_index("budget")["loss_if_doubled"]["trial"]
    assert result.expected_loss - after == pytest.approx(shortfall(1, 3.6**0.5), rel=0.1)
    assert np.isnan(drive(problem, 1).result().budgets["loss_if_doubled"].iloc[-1])


def formula(designs, **changes):
    """Of seven inputs, six move all designs alike."""
    others = [f"other {i}" for i in range(6)]

    def simulate(new, rep):
        level = np.prod([rep.params[name]["mean"] for name in others])
        return 1000 * level * (1 + 0.001 * new) + new * 10 * rep.params["effect"]["mean"]

    inputs = {name: published(1, 0.4, 25, budget="pot") for name in others}
    inputs["effect"] = published(0, 5, 25, budget="pot")
    return gain(designs=designs, simulate=simulate, inputs=inputs, **changes)


@pytest.mark.parametrize("seed", range(4))
def test_one_large_purchase_goes_to_the_input_that_matters(seed):
    at_once = drive(formula([0, 1], budgets={"pot": 700}), 0, seed=seed).result()
    assert at_once.next_observations["effect"] > 0.7 * 700
    # So many designs have a short pilot, and the pot waits for simulation to show what matters.
    pot = {"budgets": {"pot": lambda stage: 700 * (stage == 1)}, "simulation_budget": 200}
    spent = drive(formula(np.linspace(0, 1, 11), **pot), 8, seed=seed).result().inputs["spent"]
    assert spent.sum() == 700
    assert spent.iloc[-1] > 0.7 * 700


@pytest.mark.parametrize("designs", [[0, 1], np.linspace(0, 1, 11)])
def test_a_formula_is_not_blamed_on_noise(designs):
    results = [drive(formula(designs, budgets={"pot": 1}), 0, seed=it).result() for it in range(5)]
    assert np.median([it.uncertainty["share"][0] for it in results]) < 0.25
    truth, most = shortfall(1, 10), 2 if len(designs) == 2 else 4  # whose pilot has only 4 pairs
    assert truth / 2 < np.median([it.expected_loss for it in results]) < most * truth
