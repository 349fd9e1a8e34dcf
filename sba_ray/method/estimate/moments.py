"""The weighted moments of one output's rows, which are all that its regressions need.

Each design has up to two tables of the vector (z, x, y), where y is its output. The PAIRED one has
the rows whose stream its parent ran too, and x is the parent's output. The other has the rest.
"""

from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, inner, record
from sba_ray.method.estimate.posterior import NOBODY
from sba_ray.method.estimate.regressors import Regressors
from sba_ray.method.estimate.rows import MIRRORED, Rows, span
from sba_ray.model.arrays import Array

ALONE, PAIRED = 0, 1

TOTALS = record(
    "rows",
    "weight",  # Σw
    "squared_weight",  # Σw²
    "pair_weight",  # the same two for the differences of mirrored pairs
    "squared_pair_weight",
    "squares",  # Σd², for the deviations d of y − x from its mean
    "typical_square",  # Σd⁴ / Σd²
    "pair_precision",  # of a difference, over that of a row; 0 until it is estimated
)


class Moments(NamedTuple):
    """The first two axes are the table and the design. Of matrices, only the lower half is kept."""

    totals: Array
    means: Array
    centred: Array
    differences: Array
    """Not centred, since a difference has no intercept. Empty if there are none."""
    overlaps: Array
    """For each input, Σwᵢwⱼ / max(Nᵢ, Nⱼ) over all pairs of rows, which drew from N observations.
    Over (Σw)², that is the share of one observation's variance that stays in their mean."""
    signals: Array
    """The prior variance of each input's slopes, over the residual variance; 0 until estimated."""

    @classmethod
    def empty(cls, tables: int, designs: int, inputs: int, size: int, pairs: bool) -> "Moments":
        square = size + 2, size + 2
        shapes = (size + 2,), square, square if pairs else (0, 0), (inputs,), (inputs,)
        sums = (np.zeros((tables, designs, *shape)) for shape in shapes)
        return cls(np.zeros((tables, designs), TOTALS), *sums)


class _Batch(NamedTuple):
    designs: Array
    values: Array
    regressors: Array
    observations: Array
    weight: float
    differences: bool


@compiled
def accumulate(
    moments: Moments,
    rows: Rows,
    weights: Array,
    output: int,
    parents: Array,
    draws: Array,
    inputs: Regressors,
) -> None:
    """Add batches that have these weights."""
    end, pairing, row = 0, (parents, draws), np.zeros(len(inputs.used) + 2)
    for b, kind in enumerate(rows.kinds):
        first, end = end, end + rows.sizes[b]
        designs, counts = rows.designs[first:end], rows.observations[b]
        y, z = rows.values[first:end, output].copy(), rows.regressors[first:end]
        if kind < MIRRORED:
            _add(moments, _Batch(designs, y, z, counts, weights[b], False), pairing, inputs, row)
        elif kind == MIRRORED:
            opposite = slice(end, end + rows.sizes[b])
            dy, dz = (y - rows.values[opposite, output]) / 2, (z - rows.regressors[opposite]) / 2
            _add(moments, _Batch(designs, dy, dz, counts, weights[b], True), pairing, inputs, row)
            middles = _Batch(designs, y - dy, z - dz, counts, weights[b], False)
            _add(moments, middles, pairing, inputs, row)


@inner
def _add(
    moments: Moments, batch: _Batch, pairing: tuple[Array, Array], inputs: Regressors, row: Array
) -> None:
    """By Welford's update. `row` is room for one."""
    totals, means, centred, mirrored, overlaps, _ = moments
    designs, values, regressors, observations, weight, differences = batch
    (parents, draws), features, edges = pairing, inputs.used, inputs.edges
    size, first = len(features), 0
    parent, theirs, shared = NOBODY, 0, 0
    for r in range(len(designs)):
        i = designs[r]
        first = first if i == designs[first] else r
        if parents[i] != parent:
            parent = parents[i]
            theirs, shared = span(designs, parent)
        t = PAIRED if r - first < shared else ALONE
        other = theirs + r - first if t == PAIRED else r
        for s in range(len(observations)):
            # Draws are nested, so the longer run's score holds the gradient of both.
            longer = other if t == PAIRED and draws[parent, s] > draws[i, s] else r
            for j in range(edges[s], edges[s + 1]):
                row[j] = regressors[longer, features[j]]
        row[size], row[size + 1] = values[other] * t, values[r]
        total = totals[t, i]
        if differences:
            total.pair_weight += weight
            total.squared_pair_weight += weight * weight
            for j in range(size + 2):
                for k in range(j + 1):
                    mirrored[t, i, j, k] += weight * row[j] * row[k]
            continue
        for s in range(len(observations)):
            overlaps[t, i, s] += weight * (2 * total.weight + weight) / observations[s]
        total.rows += 1
        total.weight += weight
        total.squared_weight += weight * weight
        share = weight / total.weight
        for j in range(size + 2):
            row[j] -= means[t, i, j]
            means[t, i, j] += share * row[j]
            scaled = weight * (1 - share) * row[j]
            for k in range(j + 1):
                centred[t, i, j, k] += scaled * row[k]
        square = (1 - share) * (row[size + 1] - row[size]) ** 2
        if square > 0:
            total.squares += square
            total.typical_square += square / total.squares * (square - total.typical_square)


@compiled
def total_squares(totals: Array) -> float:
    return float(totals["squares"].sum())
