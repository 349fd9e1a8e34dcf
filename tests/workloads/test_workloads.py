import numpy as np
import pytest

import sba_ray as sba
from sba_ray.method.allocate.balancing import balance, classic_rates
from sba_ray.method.allocate.pae import optimal_amounts

PAPER = ["quadratic", "quadratic-given", "inventory-2", "inventory-2-uncapped", "inventory-4"]


@pytest.mark.parametrize(
    ("name", "costs"),
    [
        ("inventory-2", {7: 27.4399, 8: 26.5658, 9: 26.8660}),
        ("inventory-2-uncapped", {7: 26.8872, 8: 26.2756, 9: 26.8374}),
        ("inventory-4", {16: 48.2660, 18: 48.0392, 20: 49.9087}),
    ],
)
def test_exact_inventory_costs(name, costs):
    problem = sba.load_problem(name)
    means = dict(zip(problem.designs, problem.true_means, strict=True))
    assert {level: means[level] for level in costs} == pytest.approx(costs, abs=5e-5)
    assert problem.best == min(costs, key=costs.get)


def outputs_at_the_truth(name, count):
    """Each design's outputs, with inputs fitted to so much data that the fit is the truth."""
    from dataclasses import replace

    settings = {"initial_observations": 1_000_000, "initial_replications": count}
    problem = replace(sba.load_problem(name), **settings, call_size=count)
    selection, runner = sba.Selection(problem), sba.Runner(problem)
    selection.tell(map(runner.run, selection.ask().jobs))
    return problem, np.array([runner.run(task).values for task in selection.ask().tasks])


@pytest.mark.parametrize("name", PAPER)
def test_simulators_agree_with_their_exact_means(name):
    problem, outputs = outputs_at_the_truth(name, 40_000)
    assert outputs.mean(axis=1) == pytest.approx(problem.true_means, rel=0.03)


def test_quadratic_optimum_at_the_true_parameters():
    theta, gaps = np.array([1.0, 2, 3, 3, 2, 1]), np.arange(21.0) ** 2
    miss = np.arange(21.0)
    k2, k3, k4 = (theta**2).sum(), 2 * (theta**3).sum(), 6 * (theta**4).sum()
    variances = 4 * miss**2 * k2 - 4 * miss * k3 + k4 + 2 * k2**2 + 1
    assert variances[:3] == pytest.approx([2745, 2281, 2041])
    problem, outputs = outputs_at_the_truth("quadratic", 200_000)
    assert problem.best == 12
    assert outputs[:3].var(axis=1) == pytest.approx(variances[:3], rel=0.06)

    effects = np.outer(2 * miss, theta) ** 2
    groups, budgets = np.array([0, 0, 0, 1, 2, 3]), np.array([10.0, 20, 20, 20])
    rates = optimal_amounts(effects[1:] / gaps[1:, None] ** 2, np.ones(6), groups, budgets)
    assert rates[:3] == pytest.approx([10 / 6, 20 / 6, 30 / 6])

    stages, costs = 10_000, np.ones(21)
    fixed = 2 * (effects / (rates * stages)).sum(axis=1)
    given = balance(classic_rates(gaps, variances, fixed, costs, 0), costs, costs, 0, 100 * stages)
    assert given[:4] / stages == pytest.approx([51.6, 47.0, 1.03, 0.19], rel=0.003, abs=0.005)
