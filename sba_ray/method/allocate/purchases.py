"""Spends the data budgets: PAE's targets, and then whole observations."""

import math

import numpy as np

from sba_ray.method.allocate.pae import optimal_amounts
from sba_ray.method.budgets import EVERYTHING, ROUNDING, DataBudgets
from sba_ray.method.compiled import STEPS, compiled
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array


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
