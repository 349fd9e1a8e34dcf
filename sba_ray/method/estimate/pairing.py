"""Common random numbers as a tree: each design's outputs are regressed on one parent's.

The parents are a few *hubs*, the first of which is the root. A table of paired rows estimates
μᵢ − b μ_parent, and a table of lone rows estimates μᵢ. Every row is in just one table, so two
passes of belief propagation give the generalised least-squares means, in linear time.
"""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.moments import ALONE, NOBODY, PAIRED
from sba_ray.method.estimate.rows import MIRRORED, Rows, span
from sba_ray.model.arrays import Array


class Tree(NamedTuple):
    hubs: Array
    parents: Array
    order: Array
    """All the designs, the hubs first."""

    @classmethod
    def of(cls, rows: Rows, hubs: Array, designs: int, goals: int) -> "Tree":
        others = np.ones(designs, bool)
        others[hubs] = False
        order = np.concatenate([hubs, others.nonzero()[0]])
        return cls(hubs, closest_hubs(rows, hubs, designs, goals), order)


@compiled
def closest_hubs(rows: Rows, hubs: Array, designs: int, goals: int) -> Array:
    """Each design's parent: the root, unless a hub before it is clearly compared more precisely."""
    parents = np.full(designs, hubs[0] if len(hubs) else NOBODY)
    least, sums = np.full(designs, math.inf), np.zeros((designs, goals, 3))
    # The log of a ratio of variances has a deviation of about 2/√n. Designs that chose their hub
    # by luck would seem more precise, and more alike, than they are.
    chance = 2 * math.sqrt(2 * math.log(designs * len(hubs) + 1))
    for place in range(len(hubs) if len(hubs) > 1 else 0):
        sums[:] = 0
        _add_differences(sums, rows, hubs[place])
        sums[hubs[: place + 1]] = 0
        for i in range(designs):
            count, log_error = sums[i, 0, 0], 0.0
            for j in range(goals if count > 2 else 0):
                log_error += math.log(sums[i, j, 2] / (count * (count - 1)) + 1e-300)
                log_error += chance / math.sqrt(count) if place else 0.0
            if count > 2 and log_error < least[i] - 1e-6:
                parents[i], least[i] = hubs[place], log_error
    parents[hubs[:1]] = NOBODY
    return parents


@compiled
def _add_differences(sums: Array, rows: Rows, hub: int) -> None:
    """The count, mean and centred squares of each design's differences from the hub."""
    end = 0
    for b in range(len(rows.sizes)):
        start, end = end, end + rows.sizes[b]
        designs, values = rows.designs[start:end], rows.values[start:end]
        (theirs, shared), first = span(designs, hub), 0
        for r in range(len(designs) if shared and rows.kinds[b] <= MIRRORED else 0):
            first = first if designs[r] == designs[first] else r
            for j in range(sums.shape[1] if r - first < shared else 0):
                i = designs[r]
                step = values[r, j] - values[theirs + r - first, j] - sums[i, j, 1]
                sums[i, j, 0] += 1
                sums[i, j, 1] += step / sums[i, j, 0]
                sums[i, j, 2] += step * step * (1 - 1 / sums[i, j, 0])


@compiled
def _weight(mine: float, theirs: float) -> float:
    """That of an estimate with the variance `mine`, against one with `theirs`."""
    if mine == math.inf or theirs == 0:
        return 0.0
    return 1.0 if theirs == math.inf else theirs / (mine + theirs)


@compiled
def propagate(values: Array, variances: Array, loadings: Array, tree: Tree) -> tuple[Array, Array]:
    """Turn the ALONE `values` into the best estimates, from those and the PAIRED ones.

    A value is a row of numbers with one variance. Returns the weight of each design's paired
    table, and its variance given its parent's true value.
    """
    (designs, width), (hubs, parents, order) = values.shape[1:], tree
    weights, local = np.zeros(designs), variances[ALONE].copy()
    heard = np.zeros(width)
    for hub in hubs[::-1]:
        # Children may have run the same streams without their parent. So all that they say of it
        # counts for only as much as the best of them.
        total = best = 0.0
        heard[:] = 0
        for i in range(designs):
            if parents[i] == hub and loadings[i] and 0 < local[i] + variances[PAIRED, i] < math.inf:
                precision = loadings[i] ** 2 / (local[i] + variances[PAIRED, i])
                total, best = total + precision, max(best, precision)
                for j in range(width if precision else 0):
                    said = (values[ALONE, i, j] - values[PAIRED, i, j]) / loadings[i]
                    heard[j] += precision / total * (said - heard[j])
        if best > 0:
            weight = _weight(1 / best, local[hub])
            local[hub] = weight / best
            for j in range(width):
                values[ALONE, hub, j] += weight * (heard[j] - values[ALONE, hub, j])
    for i in order:
        weight = 0.0 if parents[i] == NOBODY else _weight(variances[PAIRED, i], local[i])
        if weight:
            weights[i], local[i] = weight, weight * variances[PAIRED, i]
            for j in range(width):
                said = values[PAIRED, i, j] + loadings[i] * values[ALONE, parents[i], j]
                values[ALONE, i, j] += weight * (said - values[ALONE, i, j])
    return weights, local


@compiled
def factorise(variances: Array, slopes: Array, tree: Tree, own: Array, loadings: Array) -> None:
    """Errors eᵢ = slopeᵢ e_parent + an independent one with this variance, as `loadings` on each
    hub's independent error and a variance of each other design's `own`."""
    hubs, parents, order = len(tree.hubs), tree.parents, tree.order
    for place in range(len(order)):
        i = order[place]
        for h in range(hubs if parents[i] != NOBODY else 0):
            loadings[i, h] = slopes[i] * loadings[parents[i], h]
        if place < hubs:
            loadings[i, place] = math.sqrt(variances[i])
        else:
            own[i] = variances[i]
