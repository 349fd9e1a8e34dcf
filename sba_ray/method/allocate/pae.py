"""Spends the data budgets, so as to maximise the rate of the probability of acceptable estimation.

That minimises maxᵢ Σₛ aᵢₛ / nₛ, where aᵢₛ = g(i, s) / δᵢ², with each group spending its budget.
In terms of xₛ, the share of its group's budget that input s gets, the problem has no units.
"""

import math
import warnings

import numpy as np

from sba_ray.method.budgets import EVERYTHING, ROUNDING, DataBudgets
from sba_ray.method.compiled import STEPS, compiled
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array

TOLERANCE = 1e-7
"""The relative duality gap at which a solution is accepted."""
_NEGLIGIBLE = 1e-14


def best_amounts(data: DataBudgets, weights: Array, *, with_free: bool) -> Array:
    """How many observations each input should have by now, according to PAE.

    The paper shares out the budgets alone. `with_free` counts initial data in as well.
    An input that can get no more data enters the problem with what it has.
    """
    totals = data.allowed + data.by_group(data.free) if with_free else data.allowed
    groups = data.groups.copy()
    if np.count_nonzero(data.stopped) or np.count_nonzero(data.allowed) < len(data.allowed):
        fixed = data.stopped | (data.allowed[groups] == 0)
        taken = data.by_group(fixed * (data.held if with_free else data.bought))
        groups = np.where(fixed, len(totals) + np.arange(len(groups)), groups)
        totals = np.append(np.maximum(totals - taken, 0), data.costs * data.held)
    return optimal_amounts(weights, data.costs, groups, totals)


def buy(data: DataBudgets, targets: Array, left: Array | None = None) -> Array:
    """Whole observations that spend what is `left`, each to the input furthest below target."""
    counts, left = np.zeros(len(data.groups), np.int64), data.left if left is None else left + 0.0
    asked = _ask_dry(counts, left, data.costs, data.groups, data.latest, data.stopped)
    shortfalls = targets - data.held
    while (s := _buy(counts, left, shortfalls, data.costs, data.groups, asked)) >= 0:
        field = data.per_stage[data.groups[s]][0]
        checks.within(f"what {field} buys in a stage", counts[s], limits.OBSERVATIONS)
    for s in data.unlimited:
        counts[s] = EVERYTHING
    return counts


@compiled
def _ask_dry(
    counts: Array, left: Array, costs: Array, groups: Array, latest: Array, dry: Array
) -> Array:
    """Ask each dry source for one, to notice if it comes back. Returns who shares what is left."""
    live = np.zeros(len(left), np.bool_)
    for s in range(len(costs)):
        live[groups[s]] |= not dry[s]
    for s in range(len(costs)):
        if dry[s] and live[groups[s]] and left[groups[s]] > 0:
            counts[s] = 1
            left[groups[s]] -= costs[s]
    for group in range(len(left)):
        if not live[group]:  # do not ask a dry source for an ever-growing backlog
            left[group] = min(left[group], latest[group] * ROUNDING)
    return ~(dry & live[groups])


@compiled
def _buy(
    counts: Array, left: Array, shortfalls: Array, costs: Array, groups: Array, asked: Array
) -> int:
    """Spend `left` on `counts`. Returns −1 when done, or else pauses with the input last served."""
    members, steps = np.zeros(len(costs), np.int64), 0
    for group in range(len(left)):
        size = 0
        for s in range(len(costs)):
            if groups[s] == group and asked[s]:
                members[size] = s
                size += 1
        while size and left[group] > 0:
            best = members[0]
            for s in members[1:size]:
                if shortfalls[s] - counts[s] > shortfalls[best] - counts[best]:
                    best = s
            more = math.ceil(min(left[group] / costs[best], 1e18)) if size == 1 else 1
            counts[best] += more
            left[group] = 0.0 if size == 1 else left[group] - costs[best]
            if (steps := steps + size * more) > STEPS:
                return best
    return -1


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
