"""Shows an input not to matter, where the regressions could not.

When the inputs that matter bend the outputs, that is noise to a regression, and it lends slopes to
all the others. A pair of worlds that leaves those inputs alone has no such noise. So half the
difference of each mirrored pair is taken to be normal, with a variance that is a sum over the
inputs that it perturbed. Those variance components cap what the regressions say.
"""

import math

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.posterior import NOBODY, Posterior, contrast, contrasts
from sba_ray.method.estimate.rows import MIRRORED, Rows, span
from sba_ray.method.inputs.model import input_variances
from sba_ray.model.arrays import Array

_MOST_PAIRS, _STEPS = 48, 15
_MEASURED = 0.8
"""If its slopes have this part of an input's variance, they are known better than a few squares
could tell."""


@compiled
def variance_components(posterior: Posterior, rows: Rows, base: int, margin: float) -> Array:
    """For each design, less any `base`: what multiplies each input's variance.

    That is 1 unless the components make it smaller by more than the factor `margin`.
    """
    designs, edges = len(posterior.parents), posterior.edges
    factors, causes = np.ones((designs, len(edges) - 1)), np.zeros(len(edges))
    ends, squares = rows.sizes.cumsum(), np.zeros(_MOST_PAIRS)
    predicted = np.zeros((_MOST_PAIRS, len(edges) - 1))
    for i in range(designs):
        count = 0
        contrast(posterior, 0, i, base, causes)
        for b in np.flatnonzero(rows.kinds == MIRRORED)[::-1]:
            start, size = ends[b] - rows.sizes[b], rows.sizes[b]
            (mine, pairs), (theirs, shared) = [
                span(rows.designs[start : ends[b]], it) for it in (i, base)
            ]
            for k in range(min(pairs, pairs if base == NOBODY else shared, _MOST_PAIRS - count)):
                r, other = start + mine + k, start + theirs + k
                change = rows.values[r, 0] - rows.values[r + size, 0]
                if base != NOBODY:
                    change -= rows.values[other, 0] - rows.values[other + size, 0]
                squares[count] = change * change / 4
                for s in range(len(edges) - 1):
                    moved = _moved(rows.regressors[r], rows.regressors[r + size], posterior, s)
                    predicted[count, s] = causes[s + 1] * moved
                count += 1
        if count and i != base:
            _fit(squares[:count], predicted[:count], margin, factors[i])
    return factors


@compiled
def _moved(one: Array, other: Array, posterior: Posterior, s: int) -> float:
    """The mean square of half the way between two rows, in standard errors of input s."""
    total = count = 0.0
    for k in range(posterior.edges[s], posterior.edges[s + 1]):
        if posterior.covariance[k, k] > 0:
            total += (one[k] - other[k]) ** 2 / (4 * posterior.covariance[k, k])
            count += 1
    return total / max(count, 1.0)


@compiled
def _fit(squares: Array, predicted: Array, margin: float, factors: Array) -> None:
    """Climb the likelihood by the usual multiplicative steps, and then allow for chance."""
    # If a pair that perturbs everything can show no change at all, as with an output of 0 or 1,
    # then a small square says nothing.
    counts = (predicted > 0).sum(axis=1)
    if not squares[counts == counts.max()].all():
        return
    seen, expected, informative = np.zeros((3, len(factors)))
    for _ in range(_STEPS):
        seen[:] = expected[:] = informative[:] = 0
        for k in range(len(squares)):
            parts = predicted[k] * factors
            total, perturbed = parts.sum(), np.count_nonzero(parts)
            for s in range(len(factors) if 0 < total < math.inf else 0):
                share = parts[s] / total
                seen[s], expected[s] = seen[s] + share * squares[k] / total, expected[s] + share
                informative[s] += min(share * perturbed, 1.0)
        for s in np.flatnonzero(expected):
            # None may grow, or it would take up noise and explain the others away.
            factors[s] = min(max(factors[s] * seen[s] / expected[s], 1e-12), 1.0)
    factors /= factors[(predicted.sum(axis=0) * factors).argmax()]  # the chief input stays whole
    for s in range(len(factors)):
        # One small square may be luck, so the regression's estimate counts as one more, in logs.
        factors[s] = min(margin * factors[s] ** (informative[s] / (informative[s] + 1)), 1.0)


def screened(posterior: Posterior, base: int, factors: Array) -> Posterior:
    """With the variance that each input puts into each design's contrast with `base` multiplied."""
    apart = posterior.slopes[0] - posterior.slopes[0, base] * (base != NOBODY)
    along = input_variances(apart, posterior.covariance, posterior.edges)
    measured = along > _MEASURED * contrasts(posterior, 0, base)[0][:, 1:]
    slopes, own, loadings = _narrowed(posterior, base, np.where(measured, 1.0, factors))
    return posterior.changed(slopes=slopes, own=own, loadings=loadings)


@compiled
def _narrowed(posterior: Posterior, base: int, factors: Array) -> tuple[Array, Array, Array]:
    found = posterior.slopes.copy(), posterior.own.copy(), posterior.loadings.copy()
    slopes, own, loadings, edges = found[0][0], found[1][0], found[2][0], posterior.edges
    for i, s in np.ndindex(factors.shape):
        if factors[i, s] < 1:
            kept = math.sqrt(factors[i, s])
            rest = 0.0 if base == NOBODY else 1 - kept
            own[i, s + 1] *= factors[i, s]
            for h in range(loadings.shape[2]):
                loadings[i, s + 1, h] = (
                    kept * loadings[i, s + 1, h] + rest * loadings[base, s + 1, h]
                )
            for k in range(edges[s], edges[s + 1]):
                slopes[i, k] = kept * slopes[i, k] + rest * slopes[base, k]
    return found
