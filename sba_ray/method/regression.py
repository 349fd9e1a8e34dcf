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
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.model.family import Array

OWN = -1
"""In place of an anchor: the table of each design's own outputs."""


class Tables(NamedTuple):
    """Weighted, centred moments. The first two axes are the table and the design."""

    weights: Array
    """The sum of the weights, the sum of their squares, and the number of rows. Then the sum of
    y's squared deviations d², and their mean weighted by themselves, Σd⁴ / Σd²."""
    draws: Array
    """Each input's total number of draws."""
    means: Array
    comoments: Array
    """Only the lower triangle is kept."""

    @classmethod
    def empty(cls, tables: int, designs: int, inputs: int, parameters: int) -> "Tables":
        size = parameters + 2
        shapes = (5,), (inputs,), (size,), (size, size)
        return cls(*(np.zeros((tables, designs, *shape)) for shape in shapes))


# What `solve` finds for each regression. Variances are those of one replication.
Y, X, FACTOR, YY, XY, XX, RAW, FREEDOM, KURTOSIS = range(9)


@compiled
def accumulate(
    weights: Array,
    draws: Array,
    means: Array,
    comoments: Array,
    anchors: Array,
    counts: Array,
    values: Array,
    scores: Array,
    drawn: Array,
    theta: Array,
    covariance: Array,
    edges: Array,
    weight: float,
) -> None:
    """Add a stage's rows, which hold `counts[i]` replications of each design i in turn."""
    p, inputs = len(theta), len(edges) - 1
    first = np.zeros(len(counts), np.int64)
    for i in range(1, len(counts)):
        first[i] = first[i - 1] + counts[i - 1]
    row = np.zeros(p + 2)
    for t in range(len(anchors)):
        a = anchors[t]
        for i in range(len(counts)):
            if i == a:
                continue
            size = counts[i] if a == OWN else min(counts[i], counts[a])
            other = first[i] if a == OWN else first[a]
            for r in range(size):
                for s in range(inputs):
                    draws[t, i, s] += max(drawn[first[i] + r, s], drawn[other + r, s])
            weights[t, i, 2] += size
            for r in range(size):
                mine, its = first[i] + r, other + r
                for s in range(inputs):
                    # Draws are nested, so the longer run's score holds the gradient of both.
                    longer = mine if drawn[mine, s] >= drawn[its, s] else its
                    for j in range(edges[s], edges[s + 1]):
                        shift = 0.0
                        if draws[t, i, s] > 0:
                            for k in range(edges[s], edges[s + 1]):
                                shift += covariance[j, k] * scores[longer, k]
                            shift *= weights[t, i, 2] / draws[t, i, s]
                        row[j] = theta[j] + shift
                row[p] = values[mine] if a == OWN else values[its] - values[mine]
                row[p + 1] = 0.0 if a == OWN else values[its]
                weights[t, i, 0] += weight
                weights[t, i, 1] += weight * weight
                share = weight / weights[t, i, 0]
                for j in range(p + 2):
                    row[j] -= means[t, i, j]
                    means[t, i, j] += share * row[j]
                    scaled = weight * (1 - share) * row[j]
                    for k in range(j + 1):
                        comoments[t, i, j, k] += scaled * row[k]
                square = (1 - share) * row[p] * row[p]
                if square > 0:
                    weights[t, i, 3] += square
                    weights[t, i, 4] += square / weights[t, i, 3] * (square - weights[t, i, 4])


@compiled
def solve(
    weights: Array,
    draws: Array,
    means: Array,
    comoments: Array,
    tables: int,
    theta: Array,
    covariance: Array,
    owner: Array,
    stand_in: Array,
    weight: float,
    ridge: float,
) -> tuple[Array, Array, Array]:
    """Each regression's summary at `theta`, its slope, and how loosely that slope is known.

    Slopes are shrunk as if by `ridge` rows per parameter that showed no effect, which keeps them
    sound with fewer rows than parameters. `stand_in`, where positive, replaces an input's mean
    number of draws. The newest rows have the weight `weight`, and count as one replication.
    """
    p, designs = len(theta), weights.shape[1]
    found = np.zeros((tables, designs, 9))
    slopes = np.zeros((tables, designs, p))
    looseness = np.zeros((tables, designs, len(stand_in)))
    lower, mean_draws = np.zeros((p + 3, p)), np.zeros(len(stand_in))
    for t in range(tables):
        for i in range(designs):
            total, moment = weights[t, i, 0], comoments[t, i]
            if weights[t, i, 2] < 2:
                continue
            for s in range(len(stand_in)):
                mean_draws[s] = stand_in[s] if stand_in[s] else draws[t, i, s] / weights[t, i, 2]
            active = 0
            for j in range(p):
                active += mean_draws[owner[j]] > 0
            prior = ridge * active * min(weight, total)
            fitted = 0.0
            # Cholesky's factor. Three more rows solve for y, x and the distance to θ̂ as it goes.
            for j in range(p):
                s, inverse = owner[j], 0.0
                for r in range(j, p + 3):
                    value = moment[r, j] if r < p + 2 else theta[j] - means[t, i, j]
                    if r < p and owner[r] == s and mean_draws[s] > 0:
                        value += prior * covariance[r, j] / mean_draws[s]
                    whole = value
                    for k in range(j):
                        value -= lower[r, k] * lower[j, k]
                    if (
                        r == j
                        and mean_draws[s] > 0
                        and covariance[j, j] > 0 < value - 1e-10 * whole
                    ):
                        inverse = 1 / math.sqrt(value)
                        looseness[t, i, s] += weight * covariance[j, j] / whole
                        fitted += moment[j, j] / whole
                    lower[r, j] = value * inverse
            y, x, leverage = means[t, i, p], means[t, i, p + 1], 1 / total
            yy, xy, xx = moment[p, p], moment[p + 1, p], moment[p + 1, p + 1]
            for j in range(p - 1, -1, -1):
                by_y, by_x, distance = lower[p, j], lower[p + 1, j], lower[p + 2, j]
                y, x, leverage = y + by_y * distance, x + by_x * distance, leverage + distance**2
                yy, xy, xx = yy - by_y * by_y, xy - by_y * by_x, xx - by_x * by_x
                if lower[j, j] > 0:
                    for k in range(j + 1, p):
                        by_y -= lower[k, j] * slopes[t, i, k]
                    slopes[t, i, j] = by_y / lower[j, j]
            # The fit uses up degrees of freedom: about the trace of its hat matrix.
            unit = weights[t, i, 1] / total
            freedom = max(total / unit - 1, 1e-9)
            fitted *= freedom / (freedom + fitted * fitted / (freedom + fitted + active))
            left = max(freedom - fitted, 0.25 * freedom)
            out, spare = found[t, i], unit * left
            out[Y], out[X], out[FACTOR] = y, x, weight * leverage
            out[YY], out[XY], out[XX] = max(yy, 0.0) / spare, xy / spare, max(xx, 0.0) / spare
            out[RAW], out[FREEDOM] = moment[p, p] / (unit * freedom), max(left, 1.0)
            if weights[t, i, 3] > 0:
                out[KURTOSIS] = weights[t, i, 2] * (weights[t, i, 4] / weights[t, i, 3])
    return found, slopes, looseness
