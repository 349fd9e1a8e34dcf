"""Common random numbers as a tree: each design's outputs are regressed on one parent's.

The parents are a few *controls*, as in control variates, and the first of those is the root. A
table of paired rows estimates μᵢ − b μ_parent, and a table of lone rows estimates μᵢ. Every row is
in just one table, so two passes of belief propagation give the generalised least-squares means, in
linear time.
"""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, inner
from sba_ray.method.estimate.moments import ALONE, PAIRED
from sba_ray.method.estimate.posterior import NOBODY
from sba_ray.method.estimate.rows import MIRRORED, Rows, span
from sba_ray.model.arrays import Array, read_only


class Tree(NamedTuple):
    controls: Array
    parents: Array
    order: Array
    """All the designs, the controls first."""

    @classmethod
    def unpaired(cls, designs: int) -> "Tree":
        nobody = read_only(np.zeros(0, np.int64)), read_only(np.full(designs, NOBODY))
        return cls(*nobody, np.arange(designs))

    @classmethod
    def of(cls, rows: Rows, controls: Array, designs: int, goals: int) -> "Tree":
        others = np.ones(designs, bool)
        others[controls] = False
        order = np.concatenate([controls, others.nonzero()[0]])
        parents = closest_controls(rows, read_only(controls), designs, goals)
        return cls(controls, read_only(parents), order)


@compiled
def closest_controls(rows: Rows, controls: Array, designs: int, goals: int) -> Array:
    """Each design's parent: the root, unless an earlier control is clearly a closer match."""
    parents = np.full(designs, controls[0] if len(controls) else NOBODY)
    least, sums = np.full(designs, math.inf), np.zeros((designs, goals, 3))
    # The log of a ratio of variances has a deviation of about 2/√n. Designs that chose their
    # parent by luck would seem more precise, and more alike, than they are.
    chance = 2 * math.sqrt(2 * math.log(designs * len(controls) + 1))
    for place in range(len(controls) if len(controls) > 1 else 0):
        sums[:] = 0
        _add_differences(sums, rows, controls[place])
        sums[controls[: place + 1]] = 0
        for i in range(designs):
            count, log_error = sums[i, 0, 0], 0.0
            for j in range(goals if count > 2 else 0):
                log_error += math.log(sums[i, j, 2] / (count * (count - 1)) + 1e-300)
                log_error += chance / math.sqrt(count) if place else 0.0
            if count > 2 and log_error < least[i] - 1e-6:
                parents[i], least[i] = controls[place], log_error
    parents[controls[:1]] = NOBODY
    return parents


@inner
def _add_differences(sums: Array, rows: Rows, control: int) -> None:
    """The count, mean and centred squares of each design's differences from the control."""
    end = 0
    for b in range(len(rows.sizes)):
        start, end = end, end + rows.sizes[b]
        designs, values = rows.designs[start:end], rows.values[start:end]
        (theirs, shared), first = span(designs, control), 0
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
    (designs, width), (controls, parents, order) = values.shape[1:], tree
    weights, local = np.zeros(designs), variances[ALONE].copy()
    heard = np.zeros(width)
    for control in controls[::-1]:
        # Children may have run the same streams without their parent. So all that they say of it
        # counts for only as much as the best of them.
        total = best = 0.0
        heard[:] = 0
        for i in range(designs):
            if (
                parents[i] == control
                and loadings[i]
                and 0 < local[i] + variances[PAIRED, i] < math.inf
            ):
                precision = loadings[i] ** 2 / (local[i] + variances[PAIRED, i])
                total, best = total + precision, max(best, precision)
                for j in range(width if precision else 0):
                    said = (values[ALONE, i, j] - values[PAIRED, i, j]) / loadings[i]
                    heard[j] += precision / total * (said - heard[j])
        if best > 0:
            weight = _weight(1 / best, local[control])
            local[control] = weight / best
            for j in range(width):
                values[ALONE, control, j] += weight * (heard[j] - values[ALONE, control, j])
    for i in order:
        weight = 0.0 if parents[i] == NOBODY else _weight(variances[PAIRED, i], local[i])
        if weight:
            weights[i], local[i] = weight, weight * variances[PAIRED, i]
            for j in range(width):
                said = values[PAIRED, i, j] + loadings[i] * values[ALONE, parents[i], j]
                values[ALONE, i, j] += weight * (said - values[ALONE, i, j])
    return weights, local


@inner
def factorise(variances: Array, slopes: Array, tree: Tree, own: Array, loadings: Array) -> None:
    """Errors eᵢ = slopeᵢ e_parent + an independent one with this variance, as `loadings` on each
    control's independent error and a variance of each other design's `own`."""
    controls, parents, order = len(tree.controls), tree.parents, tree.order
    for place in range(len(order)):
        i = order[place]
        for h in range(controls if parents[i] != NOBODY else 0):
            loadings[i, h] = slopes[i] * loadings[parents[i], h]
        if place < controls:
            loadings[i, place] = math.sqrt(variances[i])
        else:
            own[i] = variances[i]
