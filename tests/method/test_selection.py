import random

import numpy as np
import pytest
from support import PROCEDURES, drive, everything, kiosk, poisson, shop

import sba_ray as sba
from sba_ray.method.allocate import pae


def spent(result):
    return dict(zip(result.budgets["budget"], result.budgets["spent"], strict=True))


@pytest.mark.parametrize("procedure", ["sba-paired", "sba", "sba:modified", "equal"])
def test_varying_budgets_are_spent_to_within_one_unit_at_every_stage(procedure):
    inputs = {
        "web": sba.Input(sba.Poisson(), poisson(4), budget="survey", cost=3),
        "phone": sba.Input(sba.Poisson(), poisson(1), budget="survey", cost=2),
        "store": sba.Input(sba.Poisson(), poisson(2), budget="till", cost=0.7),
        "unused": sba.Input(sba.Poisson(), poisson(2), batch=lambda stage: stage % 3),
    }
    problem = shop(
        inputs=inputs,
        budgets={"survey": lambda stage: stage % 4, "till": 1},
        simulation_budget=lambda stage: 2 * stage,
        simulation_cost=[1, 2, 3, 4, 5, 0.5],
    )
    history = drive(problem, 30, procedure=procedure).result().history
    stage, got = history["stage"], history.filter(like="_observations") - 10
    overshoots = {
        3: 3 * got["web_observations"] + 2 * got["phone_observations"] - (stage % 4).cumsum(),
        0.7: 0.7 * got["store_observations"] - stage,
        5: history["simulation_spent"] - stage * (stage + 1),
    }
    for unit, over in overshoots.items():
        assert over.between(-1e-9, unit, "left").all()
    assert (got["unused_observations"] == (stage % 3).cumsum()).all()


def constant(value):
    return sba.Input(sba.Poisson(), lambda n, rng: [value] * n, budget="survey")


DEGENERATE = {
    "tied means": {"simulate": lambda d, rep: rep.draw("web") + rep.rng.random()},
    "all the same constant": {"simulate": lambda d, rep: 1.0},
    "zero variance": {"simulate": lambda d, rep: d},
    "one without variance": {"simulate": lambda d, rep: 5 if d == 6 else rep.draw("web") + d},
    "an input with no effect": {"simulate": lambda d, rep: (d - rep.draw("web")) ** 2},
    "all zeros": {"inputs": dict.fromkeys(["web", "phone", "store"], constant(0))},
    "constant normal": {
        "simulate": lambda d, rep: d * rep.draw("web"),
        "inputs": {"web": sba.Input(sba.Normal(), lambda n, rng: [3] * n, budget="survey")},
    },
    "one design": {"designs": [8]},
    "two designs": {"designs": [8, 9]},
    "no inputs": {"inputs": {}, "budgets": {}, "simulate": lambda d, rep: d * rep.rng.random()},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("procedure", PROCEDURES)
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_problems_spend_their_budgets(case, procedure):
    problem = shop(**DEGENERATE[case])
    result = drive(problem, 8, procedure=procedure).result()
    assert np.isfinite(result.designs[["mean", "gap", "low", "high"]]).all(axis=None)
    assert 0 < result.confidence <= 1
    simulation, data = spent(result)["simulation"], spent(result).get("survey", 0)
    if procedure == "jba":  # a stage goes to one or the other
        assert simulation / 12 + data / 10 == pytest.approx(8, abs=0.5)
    else:
        assert simulation == 8 * 12
        assert not problem.budgets or 80 <= data < 83


def scaled(output, unit, family):
    def source(mean):
        return lambda n, rng: unit * rng.gamma(3, mean / 3, n)

    return shop(
        simulate=lambda d, rep: output * (d - rep.draw("web") / unit - rep.draw("phone")) ** 2,
        inputs={
            "web": sba.Input(family, source(6), budget="survey"),
            "phone": sba.Input(sba.Poisson(), poisson(2), budget="survey"),
        },
    )


@pytest.mark.parametrize("procedure", ["sba-paired", "sba", "jba"])
@pytest.mark.parametrize("family", [sba.Exponential(), sba.Normal(), sba.Gamma(), sba.LogNormal()])
def test_units_do_not_matter(family, procedure):
    usual = drive(scaled(1, 1, family), 20, procedure=procedure).result()
    for units in [(1e9, 1), (1e-9, 1), (1, 1e9), (1, 1e-9)]:
        result = drive(scaled(*units, family), 20, procedure=procedure).result()
        assert result.designs["replications"].tolist() == usual.designs["replications"].tolist()
        assert result.inputs["observations"].tolist() == usual.inputs["observations"].tolist()
        assert result.confidence == pytest.approx(usual.confidence, abs=0.001)


@pytest.mark.parametrize("procedure", PROCEDURES)
def test_maximising_mirrors_minimising(procedure):
    cost = shop().simulate
    low = drive(shop(), 10, procedure=procedure).result()
    high = drive(shop(goal="max", simulate=lambda d, r: -cost(d, r)), 10, procedure=procedure)
    mirrored = high.result().designs.assign(mean=lambda table: -table["mean"])
    assert mirrored.equals(low.designs)
    assert low.designs["mean"].min() == low.designs.set_index("design")["mean"][low.best] > 0


def test_theorem_1_variance_has_the_factor_2():
    """The gap is 2ξ plus noise, so g = 4 Var ξ; outputs are averaged over every past θ̂."""
    stages, n, m = 30, 2, 8
    problem = sba.Problem(
        designs=[3, 1],
        simulate=lambda d, rep: d * rep.draw("x"),
        vectorized=True,
        goal="max",
        inputs={"x": sba.Input(sba.Exponential(), lambda k, rng: rng.exponential(1, k), batch=n)},
        simulation_budget=2 * m,
        initial_observations=n,
        initial_replications=2,
    )
    runs = (drive(problem, stages, procedure="equal", macro=macro) for macro in range(300))
    variance = stages * np.var([np.subtract(*run.state.averages.means) for run in runs])
    from_input, from_simulation = 4 / n, (9 + 1) / m
    assert variance == pytest.approx(2 * from_input + from_simulation, rel=0.15)
    assert variance > 1.3 * (from_input + from_simulation)


def test_sba_plans_from_the_papers_formulas():
    """One stage of Algorithm 1, worked out again from the raw outputs."""
    from sba_ray.method.allocate.balancing import balance, classic_rates

    problem = shop(simulation_budget=300, initial_replications=30, initial_observations=300)
    selection, runner = sba.Selection(problem, procedure="sba"), sba.Runner(problem)
    data = [runner.run(job) for job in selection.ask().jobs]
    selection.tell(data)
    outputs = [runner.run(job) for job in selection.ask().jobs]
    selection.tell(outputs)
    selection.ask()

    values = -np.array([each.values for each in outputs])
    means, leader = values.mean(axis=1), values.mean(axis=1).argmax()
    gradients = np.array([-each.values @ each.scores / 30 for each in outputs])
    g = (gradients[leader] - gradients) ** 2 * [batch.values.var(ddof=1) for batch in data]
    fixed = (g / (300 + selection.allocation.observations)).sum(axis=1)
    ones, variances = np.ones(6), values.var(axis=1, ddof=1)

    def planned(factor):
        rates = classic_rates(means[leader] - means, variances, factor * fixed, ones, leader)
        return balance(rates, 30 * ones, ones, leader, 300).tolist()

    assert selection.state.averages.variances == pytest.approx(variances)
    assert selection.allocation.replications.tolist() == planned(2) != planned(1)


def test_data_goes_where_pae_says():
    """Gaps are linear in both inputs, so rates tend to |slope| × deviation / √cost."""
    problem = shop(
        designs=[8, 9],
        simulate=lambda d, rep: (d - 8) * (3 * rep.draw("web") + rep.draw("phone") - 12),
        vectorized=True,
        simulation_budget=200,
    )
    for procedure in ("sba", "sba-paired"):
        web, phone, _ = drive(problem, 300, procedure=procedure).result().inputs["observations"]
        assert web / phone == pytest.approx((3 * 2 / 3**0.5) / (1 / 2**0.5), rel=0.2)


def test_pae_is_skipped_where_no_group_has_a_choice(monkeypatch):
    monkeypatch.setattr(pae, "optimal_amounts", None)
    assert drive(sba.load_problem("inventory-2"), 3).result().stages == 3
    with pytest.raises(TypeError):
        drive(shop(), 1)


@pytest.mark.parametrize("lookahead", [0, 2])
def test_order_pieces_and_duplicates_do_not_matter(lookahead):
    problem, shuffler = shop(), random.Random(0)
    selection, runner, waiting = (
        sba.Selection(problem, tracking=False, lookahead=lookahead),
        sba.Runner(problem),
        [],
    )
    while selection.finished < 10:
        while selection.ready and selection.planned < 10:
            plan = selection.ask()
            waiting += [*plan.jobs, *plan.requests]
            waiting += [task.part(k, 1) for task in plan.tasks for k in range(task.size)]
        selection.tell(runner.run(waiting.pop(shuffler.randrange(len(waiting)))))
    expected = drive(problem, 10, lookahead=lookahead).result()
    assert everything(selection.result()) == everything(expected)
    assert spent(expected)["simulation"] == 120


def test_asking_too_soon_is_refused():
    selection = sba.Selection(shop())
    selection.ask()
    with pytest.raises(sba.ProblemError, match="still waits"):
        selection.ask()
    with pytest.raises(sba.ProblemError, match="no result"):
        selection.result()


def test_simulation_never_sees_data_of_its_own_stage():
    problem = shop()
    selection, seen = drive(problem, 3), []
    before = selection.result().inputs["params"].tolist()
    plan = selection.ask()
    selection.tell(request.answer([100] * request.size) for request in plan.requests)
    spy = sba.Runner(shop(simulate=lambda d, rep: seen.append(list(rep.params.values())) or 0))
    spy.run(selection.outstanding()[0].tasks[0])
    assert seen[0] == before


def test_a_dry_source_warns_and_its_budget_goes_to_the_others():
    inputs = dict(shop().inputs)
    stock = [4, 3, 5, 6] * 4
    inputs["web"] = sba.Input(
        sba.Poisson(), lambda n, rng, start: stock[start : start + n], budget="survey", cost=3
    )
    with pytest.warns(sba.SbaWarning) as caught:
        result = sba.run(shop(inputs=inputs), stages=30, seed=0, engine="serial")
    assert any("'web' has gone quiet" in str(warning.message) for warning in caught)
    assert result.inputs["observations"][0] == len(stock)
    assert 295 <= spent(result)["survey"] <= 302


def test_history_is_free():
    inputs = dict(shop().inputs)
    inputs["web"] = sba.Input(sba.Poisson(), poisson(4), budget="survey", history=[4, 5] * 100)
    result = drive(shop(inputs=inputs), 5).result()
    assert result.inputs["observations"][0] == 200 + result.inputs["spent"][0]
    assert 50 <= spent(result)["survey"] < 52


def test_history_counts_towards_the_initial_observations():
    input = sba.Input(sba.Poisson(), poisson(4), batch=1, history=[4, 5, 3])
    problem = kiosk(simulate=lambda d, rep: d * rep.draw("x"), inputs={"x": input})
    assert drive(problem, 0).result().inputs["observations"].tolist() == [10]


@pytest.mark.parametrize("family", [sba.Normal, sba.Empirical])
def test_more_history_is_taken_in_at_once_and_costs_nothing(family):
    old, new = np.random.default_rng(0).normal(10, 2, (2, 30)) + np.array([[0], [10]])
    demand = sba.Input(family(), lambda n, rng: rng.normal(15, 2, n), budget="survey", history=old)
    simulate = lambda stock, rep: abs(stock - rep.draw("demand", 5)).mean()  # noqa: E731
    problem = shop(designs=[10, 20], simulate=simulate, inputs={"demand": demand}, best=None)
    selection = drive(problem, 2)
    before = selection.result().inputs.iloc[0]
    selection.observe("demand", new)
    after = selection.result().inputs.iloc[0]
    assert (after.observations, after.spent) == (before.observations + 30, before.spent)
    total = before.params["mean"] * before.observations + new.sum()
    assert after.params["mean"] == pytest.approx(total / after.observations)
