"""The data allocation that maximises the rate of the probability of acceptable estimation.

It minimises maxᵢ Σₛ aᵢₛ / nₛ, where aᵢₛ = g(i, s) / δᵢ², with each group spending its budget.
In terms of xₛ, the share of its group's budget that input s gets, the problem has no units.
"""

import math
import warnings

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.model.arrays import Array

TOLERANCE = 1e-7
"""The relative duality gap at which a solution is accepted."""
_NEGLIGIBLE = 1e-14


def optimal_amounts(weights: Array, costs: Array, groups: Array, budgets: Array) -> Array:
    """The amounts nₛ, given aᵢₛ as `weights` and the index of each input's budget as `groups`."""
    most = budgets[groups] / costs
    scaled = normalised(weights, most)
    shares, gap = solve_dual(scaled, groups, len(budgets), 400)
    if not gap <= TOLERANCE:
        solved = solve_with_cvxpy(scaled, groups)
        if solved is not None and worst(scaled, solved) < worst(scaled, shares):
            shares = solved
    return shares * most


def worst(scaled: Array, shares: Array) -> float:
    """The objective."""
    return float((scaled / shares).sum(axis=1).max())


@compiled
def normalised(weights: Array, most: Array) -> Array:
    """The coefficients of the shares: at most 1, and never quite 0, so no share is either."""
    scaled = np.zeros(weights.shape)
    top = 0.0
    for i in range(len(weights)):
        for s in range(len(most)):
            if most[s] > 0:
                # An exact tie between large outputs overflows, and stays the hardest rival.
                scaled[i, s] = min(weights[i, s] / most[s], 1e300) if weights[i, s] > 0 else 0.0
                top = max(top, scaled[i, s])
    for i in range(len(weights)):
        for s in range(len(most)):
            scaled[i, s] = max(scaled[i, s] / top, _NEGLIGIBLE) if top > 0 else 1.0
    return scaled


@compiled
def _respond(mix: Array, groups: Array, totals: Array, shares: Array) -> None:
    """Set the shares that are best against one weighted mix of rivals: each ∝ its root."""
    for g in range(len(totals)):
        totals[g] = 0.0
    for s in range(len(mix)):
        shares[s] = math.sqrt(max(mix[s], _NEGLIGIBLE))
        totals[groups[s]] += shares[s]
    for s in range(len(mix)):
        shares[s] /= totals[groups[s]]


@compiled
def solve_dual(scaled: Array, groups: Array, group_count: int, steps: int) -> tuple[Array, float]:
    """The shares and their relative duality gap, by pairwise Frank–Wolfe on the rivals' weights.

    Each step moves weight from the easiest rival that has any to the hardest one. The weighted
    mean of the rivals' values bounds the optimum from below, and their maximum from above.
    """
    rivals, inputs = scaled.shape
    weight, totals = np.zeros(rivals), np.zeros(group_count)
    mix, trial, shares = np.zeros(inputs), np.zeros(inputs), np.zeros(inputs)
    _respond(mix, groups, totals, shares)
    gap = math.inf
    for step in range(steps + 1):
        hardest, easiest, high, low, bound = 0, 0, 0.0, math.inf, 0.0
        for i in range(rivals):
            value = 0.0
            for s in range(inputs):
                value += scaled[i, s] / shares[s]
            bound += weight[i] * value
            if value > high:
                hardest, high = i, value
            if weight[i] > 0 and value < low:
                easiest, low = i, value
        gap = 1 - bound / high
        if gap <= TOLERANCE or step == steps:
            break
        if step == 0:
            weight[hardest] = 1.0
            for s in range(inputs):
                mix[s] = scaled[hardest, s]
            _respond(mix, groups, totals, shares)
            continue
        # Bisect for the amount at which the two rivals are equally hard.
        least, most, moved = 0.0, weight[easiest], weight[easiest]
        for _ in range(60):
            for s in range(inputs):
                trial[s] = mix[s] + moved * (scaled[hardest, s] - scaled[easiest, s])
            _respond(trial, groups, totals, shares)
            slope = 0.0
            for s in range(inputs):
                slope += (scaled[hardest, s] - scaled[easiest, s]) / shares[s]
            least, most = (moved, most) if slope >= 0 else (least, moved)
            if least == most or abs(slope) < 0.02 * (high - low):
                break
            moved = (least + most) / 2
        weight[hardest] += moved
        weight[easiest] -= moved
        for s in range(inputs):
            mix[s] += moved * (scaled[hardest, s] - scaled[easiest, s])
        _respond(mix, groups, totals, shares)
    return shares, gap


def solve_with_cvxpy(scaled: Array, groups: Array) -> Array | None:
    """The shares according to a general solver, or None if it fails."""
    import cvxpy as cp

    members = (groups == np.unique(groups)[:, None]).astype(float)
    # Measured against this guess, variables and objective are all near 1, as the solver needs.
    guess = np.sqrt(scaled.max(axis=0))
    guess /= members.T @ (members @ guess)
    x = cp.Variable(len(groups))
    objective = cp.max((scaled / guess / worst(scaled, guess)) @ cp.inv_pos(x))
    problem = cp.Problem(cp.Minimize(objective), [(members * guess) @ x == 1])
    try:
        with warnings.catch_warnings(action="ignore"):  # the caller judges the answer itself
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    if x.value is None:
        return None
    shares = np.maximum(x.value * guess, _NEGLIGIBLE)
    return shares / (members.T @ (members @ shares))
