"""Estimates by how much correlation in time inflates the variance of θ̂.

That is the long-run variance of an input's statistic over its plain variance, along each gap's
slope. It comes from the means of consecutive batches, corrected for the correlation that is left
between neighbours as if they were an AR(1) process. Batches double in length as the data grows, so
memory and time stay constant. A second, coarser look finds slow waves under much noise.

A drift that is too faint to be found may still be there. So the present level also has the mean
square of its distance from the mean, over all steps and trends, each by its posterior chance.
"""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, inner
from sba_ray.model.arrays import Array

_BATCHES = 256
_MERGED = (1, 8)
"""How many batches each look takes as one."""
_DOUBTED = (1.25, 2.0)
_BELIEVED = 1.5
"""An inflation is ignored up to so many standard errors, and believed in full this far beyond."""
_FEWEST = 10
_REFRESH_GROWTH = 1.03
_MOST_DRIFT = 6.0
"""With Student's tails this reaches as far as a drift that would just escape being found."""


class Batches(NamedTuple):
    """Of all inputs side by side, as in θ. Moments are as of each input's last refresh."""

    sums: Array
    lengths: Array
    """Each input's observations in a batch."""
    refreshed: Array
    """Each input's observations at its last refresh."""
    single: Array
    """The covariance of one observation."""
    moments: Array
    """For each look, the batch means' covariance at lags 0 and 1, times their length."""
    looks: Array
    """For each look and input, how many means there were, and their length."""
    drifts: Array
    """For each input's first statistic: the Bayes factor for a drift of about one deviation, and
    that mean square if there is one, over the variance of the mean."""

    @classmethod
    def empty(cls, inputs: int, size: int) -> "Batches":
        return cls(
            np.zeros((_BATCHES, size)),
            np.ones(inputs, np.int64),
            np.zeros(inputs),
            np.zeros((size, size)),
            np.zeros((len(_MERGED), 2, size, size)),
            np.zeros((len(_MERGED), inputs, 2)),
            np.zeros((inputs, 2)),
        )

    def forget(self, s: int, block: slice) -> None:
        self.sums[:, block], self.lengths[s], self.refreshed[s] = 0, 1, 0


@inner
def record(batches: Batches, rows: Array, s: int, at: int, count: int, comoment: Array) -> None:
    """Add rows of input s, which now has `count` observations and begins at θ's element `at`."""
    sums, lengths, size = batches.sums, batches.lengths, rows.shape[1]
    for r in range(len(rows)):
        place = count - len(rows) + r
        if place == _BATCHES * lengths[s]:
            lengths[s] *= 2
            for j in range(at, at + size):
                for k in range(_BATCHES):
                    sums[k, j] = sums[2 * k, j] + sums[2 * k + 1, j] if 2 * k < _BATCHES else 0.0
        for j in range(size):
            sums[place // lengths[s], at + j] += rows[r, j]
    if count >= _REFRESH_GROWTH * batches.refreshed[s]:
        _refresh(batches, s, (at, size), count, comoment)


@compiled
def _refresh(batches: Batches, s: int, block: tuple[int, int], count: int, comoment: Array) -> None:
    sums, (at, size) = batches.sums, block
    batches.refreshed[s] = count
    for look in range(len(_MERGED)):
        length = batches.lengths[s] * _MERGED[look]
        number = count // length
        batches.looks[look, s, 0], batches.looks[look, s, 1] = number, length
        means = np.zeros((size, number))
        for j in range(size):
            total = 0.0
            for k in range(number * _MERGED[look]):
                means[j, k // _MERGED[look]] += sums[k, at + j] / length
                total += sums[k, at + j] / length
            for k in range(number):
                means[j, k] -= total / number
        if look == 0:
            # A published summary's stand-ins have no scatter, though its observations had.
            least = comoment[at, at] / (count - 1) * (number - 1) / length
            factor, square = _drift(means[0], least) if number >= _FEWEST else (0.0, 0.0)
            batches.drifts[s, 0], batches.drifts[s, 1] = factor / math.sqrt(1 + count / 12), square
        for j in range(size):
            for other in range(size):
                batches.single[at + j, at + other] = comoment[at + j, at + other] / (count - 1)
                for lag in range(2):
                    total = 0.0
                    for k in range(lag, number):
                        total += means[j, k] * means[other, k - lag]
                    batches.moments[look, lag, at + j, at + other] = total * length / (number - 1)


@compiled
def _drift(means: Array, least: float) -> tuple[float, float]:
    """From centred batch means, whose squares are taken to add up to at `least` so much.

    Half of the prior is on a trend, and half on the steps.
    """
    number, squares, lagged, trend = len(means), 1e-300, 0.0, 0.0
    for k in range(number):
        squares, trend = squares + means[k] ** 2, trend + k * means[k]
        lagged += means[k] * means[k - 1] if k else 0.0
    squares = max(squares, least)
    r = max(lagged / squares - 2 / math.sqrt(number), 0.0)
    effective, margin = (number - 2) * (1 - r) / (1 + r), max(number // 10, 2)
    total, weights, before = 0.0, 0.0, 0.0
    for k in range(number - margin + 1):
        if k:
            before += means[k - 1]
            chance = (k >= margin) / (2 * (number - 2 * margin + 1))
            explained, leverage = before**2 * number / (k * (number - k)), k / (number - k)
        else:
            chance, explained, leverage = 0.5, 12 * trend**2 / (number**3 - number), 3.0
        share = min(explained / squares, 0.999)
        weight = chance * math.exp(min(-effective / 2 * math.log1p(-share), 300.0))
        total, weights = total + weight * leverage * share * number, weights + weight
    return weights, total / weights


@compiled
def inflation(batches: Batches, slopes: Array, edges: Array, steady: float) -> Array:
    """For each row of `slopes` and each input, a factor of at least 1. `steady` is the prior odds
    against a drift."""
    factors = np.ones((len(slopes), len(edges) - 1))
    variance = batches.single
    moments = batches.moments
    for s in range(len(edges) - 1):
        drift = batches.drifts[s, 1] * batches.drifts[s, 0] / (batches.drifts[s, 0] + steady)
        for look in range(len(_MERGED)):
            number, length = batches.looks[look, s, 0], batches.looks[look, s, 1]
            if number < _FEWEST:
                continue
            chance = math.sqrt((6 - 2 / length) / number)  # the logarithm's, for independent data
            for i in range(len(slopes)):
                single, spread, lagged = 0.0, 0.0, 0.0
                for j in range(edges[s], edges[s + 1]):
                    for k in range(edges[s], edges[s + 1]):
                        weight = slopes[i, j] * slopes[i, k]
                        single += weight * variance[j, k]
                        spread += weight * moments[look, 0, j, k]
                        lagged += weight * moments[look, 1, j, k]
                if single <= 0 or spread <= 0:
                    continue
                along = 0.0
                for j in range(edges[s], edges[s + 1]):
                    along += slopes[i, j] * variance[j, edges[s]]
                if along:
                    share = along * along / (single * variance[edges[s], edges[s]])
                    factors[i, s] = max(factors[i, s], 1 + share * min(drift, _MOST_DRIFT))
                r = lagged / spread
                r = min(r + (1 + 3 * r) / number, 1 - 2 / number)  # less its bias
                factor = spread / single * (1 + r) / (1 - r)
                if factor > 1:
                    belief = min((math.log(factor) / chance - _DOUBTED[look]) / _BELIEVED, 1.0)
                    factors[i, s] = max(factors[i, s], factor**belief)
    return factors
