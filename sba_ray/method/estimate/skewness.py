"""Estimates how lopsided each error is.

An estimate that falls on the flat side of a curve, or misses a long tail, is off and also looks too
precise. To second order the truth is then the estimate plus e + k e² / 2, for a symmetric error e
with the variance V. There are three sources of k V²: the curvature in the inputs' effect times the
square of their variance, and two thirds of the third cumulants of the noise and of the data.

A curve as steep as a busy queue's is no parabola. So each side's far rows are also looked at alone.
"""

import math

import numpy as np

from sba_ray.method.compiled import compiled, inner
from sba_ray.method.estimate.posterior import GAP, LEVEL, NOBODY, SHAPE, Posterior, contrast
from sba_ray.method.estimate.rows import Rows, span
from sba_ray.method.inputs.model import Inputs
from sba_ray.model.arrays import Array, read_only

_FAR = 2.0
"""Standard errors, beyond which a row says no more of where a test reaches."""
_MOST_PRODUCTS = 20_000_000
"""Of designs, observations and features. Beyond it, fewer observations are looked at."""


def skews(posterior: Posterior, rows: Rows, base: int, inputs: Inputs, most: float) -> Array:
    """For one output, the SHAPE of each design's LEVEL, and of its GAP to `base`."""
    level = gap = _shapes(posterior, rows, NOBODY, inputs.theta, inputs.tallies.latest, most)
    if base != NOBODY:
        gap = _shapes(posterior, rows, base, inputs.theta, inputs.tallies.latest, most)
    return read_only(np.stack([level, gap], axis=1)[None])


@compiled
def _shapes(
    posterior: Posterior, rows: Rows, base: int, theta: Array, latest: Array, most: float
) -> Array:
    """`latest` has the statistics of each input's latest observations."""
    designs, edges, counts = len(posterior.parents), posterior.edges, posterior.observations
    found, causes = np.zeros(designs, SHAPE), np.zeros((designs, len(edges)))
    for i in range(designs):
        found[i].deviation = math.sqrt(contrast(posterior, 0, i, base, causes[i])[0])
    deviations = found["deviation"]
    owners, xs, ys = _distances(posterior, rows, base, theta, deviations)
    sums, lines = _power_sums(owners, xs, ys, designs), np.zeros(designs)
    slopes, room = posterior.slopes[0], _MOST_PRODUCTS // (designs * len(theta) + 1)
    for i in np.flatnonzero((deviations > 0) & (deviations < math.inf)):
        shares, it = causes[i] / deviations[i] ** 2, found[i]
        curvature, curvature_error, variance, third = _fit_parabola(sums[i], most)
        tails = 2 / 3 * third * min(shares[0] / variance, 1.0) ** 2 if variance > 0 else 0.0
        slope = slopes[i] - (base != NOBODY) * slopes[base]
        for s in range(len(counts)):
            for m in range(edges[s], edges[s + 1]):
                for n in range(edges[s], edges[s + 1]):
                    lines[i] += (
                        slope[m] * posterior.covariance[m, n] * slope[n] / deviations[i] ** 2
                    )
            count = int(min(counts[s], len(latest), room))
            skew = _skewness_along(latest[:count], slope, theta, edges[s], edges[s + 1])
            tails += 2 / 3 * skew / math.sqrt(counts[s]) * shares[s + 1] ** 1.5
        if math.isfinite(tails + curvature + curvature_error):
            it.curvature = curvature * (1 - shares[0]) ** 2
            it.curvature_error = curvature_error * (1 - shares[0]) ** 2
            it.tails, it.skew = tails, min(max(tails + it.curvature, -most), most)
    found["below"][:] = _far_skews(owners, -xs, -ys, lines)
    found["above"][:] = _far_skews(owners, xs, ys, lines)
    return found


@compiled
def _distances(
    posterior: Posterior, rows: Rows, base: int, theta: Array, scales: Array
) -> tuple[Array, Array, Array]:
    """For the rows that count: the design, the line's distance x from its mean, and the row's y."""
    slopes, means, size = posterior.slopes[0], posterior.means[0], len(rows.designs)
    lines, xs, ys, counts = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size, np.bool_)
    for r in range(size):
        for k in range(len(theta)):
            lines[r] += slopes[rows.designs[r], k] * (rows.regressors[r, k] - theta[k])
    end = 0
    for batch in rows.sizes:
        start, end = end, end + batch
        (theirs, shared), first = span(rows.designs[start:end], base), start
        for r in range(start, end):
            i = rows.designs[r]
            first = first if i == rows.designs[first] else r
            x, y, other = lines[r], rows.values[r, 0] - means[i], start + theirs + r - first
            if scales[i] > 0 and (base == NOBODY or r - first < shared):
                if base != NOBODY:
                    x, y = x - lines[other], y - (rows.values[other, 0] - means[base])
                xs[r], ys[r], counts[r] = x / scales[i], y / scales[i], True
    return rows.designs[counts], xs[counts], ys[counts]


@compiled
def _power_sums(owners: Array, xs: Array, ys: Array, designs: int) -> Array:
    """Σ xᵃ yᵇ for each design."""
    sums = np.zeros((designs, 5, 4))
    for r, i in enumerate(owners):
        y, power = ys[r], 1.0
        for a in range(5):
            sums[i, a, 0] += power
            sums[i, a, 1] += power * y
            sums[i, a, 2] += power * y * y
            sums[i, a, 3] += power * y * y * y
            power *= xs[r]
    return sums


@compiled
def _far_skews(owners: Array, xs: Array, ys: Array, lines: Array) -> Array:
    """The k √V with which a skewed error keeps up with the rows that lie over a standard error of
    the data above the mean. The line has the share `lines` of each design's variance."""
    sums, found = np.zeros((len(lines), 5)), np.zeros(len(lines))
    for r, i in enumerate(owners):
        if xs[r] > 0 and xs[r] ** 2 > lines[i] > 0:
            distance, excess = xs[r] / math.sqrt(lines[i]), ys[r] / xs[r] - 1
            weight = min(distance, _FAR) ** 2
            for at, term in enumerate((1.0, weight, distance, excess, excess * excess)):
                sums[i, at] += weight * term
    for i in np.flatnonzero(sums[:, 3] > 0):
        _, chance, distance, excess, square = sums[i] / sums[i, 0]
        # The part of it that chance could explain is left to the slopes' own error.
        noise = (square - excess**2) * chance / max(sums[i, 0] - chance, 1e-9)
        ratio = 1 + excess**3 / (excess**2 + max(noise, 0.0))
        ratio = math.sqrt(1 + min(lines[i], 1.0) * (ratio * ratio - 1))
        step = 2 * math.log(ratio)
        for _ in range(6 if 1e-6 < step < math.inf else 0):  # until expm1(step) / step is the ratio
            grown = 1 + ratio * step
            step -= (step - math.log(grown)) / (1 - ratio / grown)
        found[i] = step / distance if step < math.inf else 0.0
    return found


@compiled
def _fit_parabola(sums: Array, prior: float) -> tuple[float, float, float, float]:
    """The k in y = α + e + k e² / 2, where e is a multiple of x, shrunk by a normal `prior`.

    Also its standard error, and the variance and the third moment about the straight line.
    """
    count = sums[0, 0]
    if count < 4:
        return 0.0, prior, 0.0, 0.0
    m = sums / count
    x, y = m[1, 0], m[0, 1]
    xx, xy = m[2, 0] - x * x, m[1, 1] - x * y
    slope = xy / xx if xx > 1e-9 * m[2, 0] else 0.0
    mean, variance = y - slope * x, m[0, 2] - y * y - slope * xy
    cubes = m[0, 3] - 3 * slope * m[1, 2] + 3 * slope**2 * m[2, 1] - slope**3 * m[3, 0]
    third = cubes - 3 * mean * variance - mean**3
    if not variance > 1e-9 * m[0, 2]:
        return 0.0, 0.0, 0.0, 0.0
    across = m[3, 0] - x * m[2, 0]
    qq = m[4, 0] - m[2, 0] ** 2 - across * across / xx if slope > 0 else 0.0
    if not qq > 1e-9 * m[4, 0]:
        return 0.0, prior, variance, third
    qy, scale = m[2, 1] - y * m[2, 0] - across * slope, 2 / slope**2
    curvature_error = scale**2 * max(variance - qy * qy / qq, 0.0) / (qq * (count - 3))
    trust = prior**2 / (prior**2 + curvature_error)
    return trust * scale * qy / qq, math.sqrt(trust * curvature_error), variance, third


@inner
def _skewness_along(rows: Array, slope: Array, theta: Array, first: int, end: int) -> float:
    squares = cubes = 0.0
    for r in range(len(rows)):
        effect = 0.0
        for k in range(first, end):
            effect += slope[k] * (rows[r, k] - theta[k])
        squares, cubes = squares + effect**2, cubes + effect**3
    return math.sqrt(len(rows)) * cubes / squares**1.5 if squares > 0 else 0.0


@inner
def far_skew(posterior: Posterior, j: int, a: int, b: int, sign: float) -> float:
    """The skew that replications have shown, in worlds that are against a contrast of this sign."""
    mine, theirs = posterior.skews[j, a, LEVEL if b == NOBODY else GAP], posterior.skews[j, b, GAP]
    if b == NOBODY:
        return mine.below if sign > 0 else mine.above
    both = mine.deviation**2 + theirs.deviation**2
    if not 0 < both < math.inf:
        return 0.0
    return (mine.below * mine.deviation**2 + theirs.above * theirs.deviation**2) / both


@inner
def tails_apart(posterior: Posterior, j: int, a: int, b: int, variance: float) -> float:
    """A gap's `tails` from those of its two levels, as far as their errors do not cancel.

    Its own come from the rows that both designs ran, which are few if one of them is steady.
    """
    mine, theirs = posterior.skews[j, a, LEVEL], posterior.skews[j, b, LEVEL]
    both = math.hypot(mine.deviation, theirs.deviation)
    if not 0 < both < math.inf:
        return 0.0
    third = (
        mine.tails * (mine.deviation / both) ** 3 - theirs.tails * (theirs.deviation / both) ** 3
    )
    return third * min(variance / both**2, 1.0) ** 1.5
