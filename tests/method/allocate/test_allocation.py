"""PAE and balancing, against a convex solver and a literal reading of the paper."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats
from support import drive

import sba_ray as sba
from sba_ray.method.allocate import claims, pae
from sba_ray.method.allocate.balancing import balance, classic_rates
from sba_ray.method.allocate.procedures.jba import joint_optimum


def random_pae(seed):
    rng = np.random.default_rng(seed)
    rivals, inputs = rng.integers(1, 25), rng.integers(2, 8)
    groups = np.unique(rng.integers(3, size=inputs), return_inverse=True)[1]
    weights = rng.lognormal(0, 1.5, (rivals, inputs))
    return weights, rng.uniform(1, 5, inputs), groups, rng.uniform(5, 50, groups.max() + 1)


@pytest.mark.parametrize("seed", range(25))
def test_pae_matches_cvxpy_at_any_scale(seed):
    weights, costs, groups, budgets = random_pae(seed)
    n = cp.Variable(len(costs))
    spending = [(costs * (groups == j)) @ n == budget for j, budget in enumerate(budgets)]
    best = cp.Problem(cp.Minimize(cp.max(weights @ cp.inv_pos(n))), spending).solve()
    for scale in (1, 1e9, 1e-9):
        amounts = pae.optimal_amounts(weights * scale, costs, groups, budgets)
        assert np.bincount(groups, costs * amounts) == pytest.approx(budgets)
        assert pae.worst(weights, amounts) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_the_duality_gap_bounds_the_error(seed):
    weights, costs, groups, budgets = random_pae(seed)
    scaled = pae.normalised(weights, budgets[groups] / costs)
    best = pae.worst(scaled, pae.solve_with_cvxpy(scaled, groups))
    for steps in (1, 2, 5):
        shares, gap = pae.solve_dual(scaled, groups, len(budgets), steps)
        assert pae.worst(scaled, shares) * (1 - gap) <= best * (1 + 1e-6)


def test_cvxpy_takes_over_when_the_gap_stays_open(monkeypatch):
    weights, one = np.array([[4.0, 0.1], [0.1, 1.0]]), np.zeros(2, np.int64)
    expected = pae.optimal_amounts(weights, np.ones(2), one, np.ones(1))
    monkeypatch.setattr(pae, "solve_dual", lambda *_: (np.array([0.5, 0.5]), 0.3))
    found = pae.optimal_amounts(weights, np.ones(2), one, np.ones(1))
    assert found == pytest.approx(expected, rel=1e-4)


def random_designs(seed, size=6):
    rng = np.random.default_rng(seed)
    gaps = np.append(0, rng.uniform(0.5, 2, size - 1))
    return gaps, rng.uniform(1, 9, size), rng.uniform(0, 0.1, size), rng.uniform(0.5, 4, size)


@pytest.mark.parametrize("modified", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_balancing_is_algorithm_1(seed, modified):
    gaps, variances, fixed, costs = random_designs(seed)
    counts, budget = np.full(6, 3.0), 400.0
    rates = classic_rates(gaps, variances, fixed, costs, 0, modified)
    given = balance(rates, counts, costs, 0, budget)
    while budget > 0:
        sides = costs * counts**2 / variances
        noise = variances / counts + (0 if modified else variances[0] / counts[0])
        slowest = 1 + (gaps**2 / (fixed + noise))[1:].argmin()
        chosen = 0 if sides[0] < sides[1:].sum() else slowest
        counts[chosen] += 1
        budget -= costs[chosen]
    assert (given + 3).tolist() == counts.tolist()


def independent_contest(gaps, variances, costs, counts):
    """Design 0 leads the others."""
    size, nobody = len(gaps), np.full(len(gaps), -1)
    designs = np.column_stack([0 * nobody, np.arange(size), nobody])[1:]
    terms = np.where(designs < 0, 0, (variances / counts)[designs])
    each = nobody, np.ones(size)
    contested = claims.OpenClaims(
        designs, terms, counts[designs], gaps[1:] ** 2, np.zeros(size - 1), *each
    )
    return contested, claims.Ledger(counts, np.zeros(size), costs, np.zeros(size, np.int64))


@pytest.mark.parametrize("seed", range(5))
def test_the_default_nearly_minimises_the_sum_of_the_claims_chances(seed):
    (gaps, variances, _, costs), counts = random_designs(seed), np.full(6, 10.0)
    contested, ledger = independent_contest(gaps, variances, costs, counts)
    claims.share_out(contested, ledger, 600.0, np.inf)

    def chances(more):
        noise = variances / (counts + more)
        return np.log(stats.norm.sf(gaps[1:] / np.sqrt(noise[1:] + noise[0])).sum())

    spending = optimize.LinearConstraint(costs, 600, 600)
    best = optimize.minimize(chances, 100 / costs, bounds=[(0, None)] * 6, constraints=spending)
    assert 600 <= ledger.given @ costs < 600 + costs.max()
    assert chances(ledger.given) < best.fun + 0.05 < chances(100 / costs)


@pytest.mark.parametrize("seed", range(3))
def test_once_only_data_can_help_no_design_far_behind_gets_an_equal_share(seed):
    """Even one that is the parent of others."""

    def simulate(level, rep):
        return abs(level - 7 - rep.draw("demand")) + 0.1 * rep.rng.normal(size=rep.count)

    history = np.random.default_rng(seed).normal(0.5, 0.3, 30)
    problem = sba.Problem(
        designs=range(10),
        simulate=simulate,
        vectorized=True,
        goal="min",
        inputs={"demand": sba.Input(sba.Normal(), history=history, as_given=True)},
        simulation_budget=30,
    )
    counts = drive(problem, 150, seed=seed).state.replications
    assert counts[:5].max() < 0.7 * counts.mean() < counts[7:9].min() / 2


@pytest.mark.parametrize("seed", range(5))
def test_balancing_converges_to_the_convex_optimum(seed):
    gaps, variances, fixed, costs = random_designs(seed)
    m, stages = cp.Variable(6), 5000
    noise = cp.multiply(variances, cp.inv_pos(m))
    inverse_rates = (fixed[1:] + noise[1:] + noise[0]) / gaps[1:] ** 2
    cp.Problem(cp.Minimize(cp.max(inverse_rates)), [costs @ m == 100]).solve()
    counts, rates = np.full(6, 2.0), classic_rates(gaps, variances, fixed / stages, costs, 0)
    for stage in range(1, stages + 1):
        counts += balance(rates, counts, costs, 0, 100 * stage - costs @ counts)
    assert counts / stages == pytest.approx(m.value, rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_jba_meets_its_optimality_conditions(seed):
    gaps, variances, _, design_costs = random_designs(seed)
    effects = np.random.default_rng(seed).uniform(0, 5, (6, 2)) * (gaps > 0)[:, None]
    costs = np.append([2.0, 7.0], design_costs) / 1000
    amounts = joint_optimum(gaps, effects, variances, costs, 0)
    n, m = amounts[:2], amounts[2:]
    rates = gaps[1:] ** 2 / (effects[1:] @ (1 / n) + variances[1:] / m[1:] + variances[0] / m[0])
    assert costs @ amounts == pytest.approx(1)
    assert rates == pytest.approx(rates[0], rel=1e-3)
    # Stationarity: the rivals' multipliers are in proportion to these.
    pull = design_costs * m**2 / variances
    assert pull[0] == pytest.approx(pull[1:].sum(), rel=5e-3)
    assert np.array([2, 7]) * n**2 == pytest.approx(pull[1:] @ effects[1:], rel=5e-3)
