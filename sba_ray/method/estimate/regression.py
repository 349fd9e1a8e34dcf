"""Running regressions of outputs on the inputs that were drawn, read off at the current θ̂.

A replication simulated at θ has the regressor z = θ + (its score, times the inverse Fisher
information) / (the mean number of draws). For an exponential family and a fixed number of draws,
that is the mean statistic of what was drawn. Since E[z] = θ, and the slope on z is the gradient in
θ, one regression both removes noise and moves old outputs to the current θ̂.

A table holds one regression for each design, on the vector (z, y, x). In a design's own table y
is its output and x is unused. In an anchor's table x is the anchor's output and y is x less the
design's, over the replications that they shared.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, record
from sba_ray.method.estimate.resampling import Rebasing
from sba_ray.model.arrays import Array

OWN = -1
"""In place of an anchor: the table of each design's own outputs."""
_COLLINEAR = 1e-10
"""A regressor is dropped if those before it leave less than this share of its variance."""

TOTALS = record(
    "rows",
    "weight",  # Σw
    "squared_weight",  # Σw²
    "squares",  # Σd², for y's deviations d from its mean
    "typical_square",  # Σd⁴ / Σd²
)
ESTIMATES = record(
    "y",  # the means at θ̂
    "x",
    "factor",  # their variance, over one replication's: 1 / the effective number of rows
    "yy",  # one replication's residual variances and covariance
    "xy",
    "xx",
    "raw",  # y's variance before the regression
    "freedom",
    "kurtosis",  # y's
)


class Tables(NamedTuple):
    """Weighted, centred moments. The first two axes are the table and the design."""

    totals: Array
    """Of the type TOTALS."""
    draws: Array
    """Each input's total number of draws."""
    overlaps: Array
    """For each input, Σwᵢwⱼ / max(Nᵢ, Nⱼ) over all pairs of rows, which drew from N observations.
    Over (Σw)², that is the share of one observation's variance that stays in their mean."""
    means: Array
    comoments: Array
    """Only the lower triangle is kept."""

    @classmethod
    def empty(cls, tables: int, designs: int, inputs: int, parameters: int) -> "Tables":
        size = parameters + 2
        shapes = (inputs,), (inputs,), (size,), (size, size)
        sums = (np.zeros((tables, designs, *shape)) for shape in shapes)
        return cls(np.zeros((tables, designs), TOTALS), *sums)

    def rebase(self, change: Rebasing) -> None:
        """Express every regression in an input's new features."""
        self.means[:] = change.of(self.means)
        for lower in self.comoments:
            whole = np.tril(lower) + np.tril(lower, -1).swapaxes(1, 2)
            whole[:, change.block] = change.matrix @ whole[:, change.block]
            whole[:, :, change.block] = whole[:, :, change.block] @ change.matrix.T
            lower[:] = whole


class Rows(NamedTuple):
    """A stage's replications: `counts[i]` of each design i in turn."""

    counts: Array
    values: Array
    scores: Array
    draws: Array
    theta: Array
    """At which they were simulated."""
    scale: Array
    """Turns scores into centred statistics: the inverse Fisher information there."""
    observations: Array
    """How many each input had."""


class Regressions(NamedTuple):
    """What each regression says at θ̂. The first two axes are the table and the design."""

    estimates: Array
    """Of the type ESTIMATES."""
    slopes: Array
    """y's gradient in θ."""
    vagueness: Array
    """For each input, E[eᵀΣe] for the error e in that gradient."""


@compiled
def accumulate(
    tables: Tables, anchors: Array, start: int, end: int, rows: Rows, edges: Array, weight: float
) -> None:
    """Add a stage's rows to the tables from `start` up to `end`, by Welford's update."""
    totals, draws, overlaps, means, comoments = tables
    counts, values, scores, drawn, theta, scale, observations = rows
    p, inputs = len(theta), len(edges) - 1
    first = np.zeros(len(counts), np.int64)
    for i in range(1, len(counts)):
        first[i] = first[i - 1] + counts[i - 1]
    centred = np.zeros(scores.shape)
    for r in range(len(scores)):
        for s in range(inputs):
            for j in range(edges[s], edges[s + 1]):
                for k in range(edges[s], edges[s + 1]):
                    centred[r, j] += scale[j, k] * scores[r, k]
    row = np.zeros(p + 2)
    for t in range(start, end):
        a = anchors[t]
        for i in range(len(counts)):
            if i == a:
                continue
            size = counts[i] if a == OWN else min(counts[i], counts[a])
            if not size:
                continue
            other = first[i] if a == OWN else first[a]
            for r in range(size):
                for s in range(inputs):
                    draws[t, i, s] += max(drawn[first[i] + r, s], drawn[other + r, s])
            total = totals[t, i]
            total.rows += size
            for s in range(inputs):
                overlap = size * weight * (2 * total.weight + size * weight)
                overlaps[t, i, s] += overlap / observations[s]
            for r in range(size):
                mine, its = first[i] + r, other + r
                for s in range(inputs):
                    # Draws are nested, so the longer run's score holds the gradient of both.
                    longer = mine if drawn[mine, s] >= drawn[its, s] else its
                    per_draw = total.rows / draws[t, i, s] if draws[t, i, s] > 0 else 0.0
                    for j in range(edges[s], edges[s + 1]):
                        row[j] = theta[j] + centred[longer, j] * per_draw
                row[p] = values[mine] if a == OWN else values[its] - values[mine]
                row[p + 1] = 0.0 if a == OWN else values[its]
                total.weight += weight
                total.squared_weight += weight * weight
                share = weight / total.weight
                for j in range(p + 2):
                    row[j] -= means[t, i, j]
                    means[t, i, j] += share * row[j]
                    scaled = weight * (1 - share) * row[j]
                    for k in range(j + 1):
                        comoments[t, i, j, k] += scaled * row[k]
                square = (1 - share) * row[p] * row[p]
                if square > 0:
                    total.squares += square
                    total.typical_square += square / total.squares * (square - total.typical_square)


@compiled
def solve(
    tables: Tables,
    count: int,
    theta: Array,
    covariance: Array,
    penalty: Array,
    owner: Array,
    stand_in: Array,
    weight: float,
    ridge: float,
) -> Regressions:
    """Solve the first `count` tables at `theta`.

    Slopes are shrunk as if by `ridge` rows per parameter that showed no effect, which keeps them
    sound with fewer rows than parameters. `stand_in`, where positive, replaces an input's mean
    number of draws. The newest rows have the weight `weight`, and count as one replication.
    """
    totals, draws, _, means, comoments = tables
    p, designs = len(theta), totals.shape[1]
    estimates = np.zeros((count, designs), ESTIMATES)
    slopes = np.zeros((count, designs, p))
    vagueness = np.zeros((count, designs, len(stand_in)))
    lower, mean_draws = np.zeros((p + 3, p)), np.zeros(len(stand_in))
    for t in range(count):
        for i in range(designs):
            total, moment, out = totals[t, i], comoments[t, i], estimates[t, i]
            if total.rows < 2:
                continue
            for s in range(len(stand_in)):
                mean_draws[s] = stand_in[s] if stand_in[s] else draws[t, i, s] / total.rows
            active = 0
            for j in range(p):
                active += mean_draws[owner[j]] > 0 and covariance[j, j] > 0
            prior = ridge * active * min(weight, total.weight)

            # Cholesky's factor L of zᵀz plus the ridge, written out because LAPACK's fails on a
            # collinear regressor where this drops it. Three more rows become L⁻¹ times zᵀy, zᵀx
            # and the distance to θ̂.
            fitted = 0.0
            for j in range(p):
                s, inverse = owner[j], 0.0
                for r in range(j, p + 3):
                    if r > j and inverse == 0:
                        lower[r, j] = 0.0
                        continue
                    value = moment[r, j] if r < p + 2 else theta[j] - means[t, i, j]
                    if r < p and owner[r] == s and mean_draws[s] > 0:
                        value += prior * penalty[r, j] / mean_draws[s]
                    whole = value
                    for k in range(j):
                        value -= lower[r, k] * lower[j, k]
                    usable = r == j and mean_draws[s] > 0 and covariance[j, j] > 0
                    if usable and value - _COLLINEAR * whole > 0:
                        inverse = 1 / math.sqrt(value)
                        known = moment[j, j] + prior * covariance[j, j] / mean_draws[s]
                        vagueness[t, i, s] += weight * covariance[j, j] / known
                        fitted += moment[j, j] / known
                    lower[r, j] = value * inverse

            # Move the means to θ̂, take what z explains out of the moments, and solve for slopes.
            y, x, leverage = means[t, i, p], means[t, i, p + 1], 1 / total.weight
            yy, xy, xx = moment[p, p], moment[p + 1, p], moment[p + 1, p + 1]
            for j in range(p - 1, -1, -1):
                by_y, by_x, distance = lower[p, j], lower[p + 1, j], lower[p + 2, j]
                y, x, leverage = y + by_y * distance, x + by_x * distance, leverage + distance**2
                yy, xy, xx = yy - by_y * by_y, xy - by_y * by_x, xx - by_x * by_x
                if lower[j, j] > 0:
                    for k in range(j + 1, p):
                        by_y -= lower[k, j] * slopes[t, i, k]
                    slopes[t, i, j] = by_y / lower[j, j]
            out.y, out.x, out.factor = y, x, weight * leverage
            out.yy, out.xy, out.xx, out.raw = max(yy, 0.0), xy, max(xx, 0.0), moment[p, p]
            _per_replication(out, total, fitted, active)
            for s in range(len(stand_in)):
                vagueness[t, i, s] *= out.yy
    return Regressions(estimates, slopes, vagueness)


@compiled
def _per_replication(out: Any, total: Any, fitted: float, active: int) -> None:
    """Turn sums of squares into variances. `fitted` is about the trace of the hat matrix."""
    unit = total.squared_weight / total.weight
    freedom = max(total.weight / unit - 1, 1e-9)
    fitted *= freedom / (freedom + fitted * fitted / (freedom + fitted + active))
    left = max(freedom - fitted, 0.25 * freedom)
    out.yy, out.xy, out.xx = out.yy / (unit * left), out.xy / (unit * left), out.xx / (unit * left)
    out.raw, out.freedom = out.raw / (unit * freedom), max(left, 1.0)
    if total.squares > 0:
        out.kurtosis = total.rows * (total.typical_square / total.squares)
