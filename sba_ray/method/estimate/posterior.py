"""What is believed of every design's true means, by cause of error.

Cause 0 is simulation, and cause s + 1 is input s. An output's true mean in design i is

    meansᵢ + slopesᵢᵀ (θ − θ̂) + Σ over causes (loadingsᵢᵀ ξ + √ownᵢ εᵢ),

where θ − θ̂ has the `covariance`, and each ξ and εᵢ is standard and independent. All have Student's
tails. This is the posterior under a flat prior; `judge.shrinkage` conditions its draws on another.
"""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.moments import NOBODY
from sba_ray.model.arrays import Array, root


class Posterior(NamedTuple):
    """The first eight begin with the axes output and design. Goals are signed to be maximised."""

    means: Array
    slopes: Array
    own: Array
    """For each cause."""
    loadings: Array
    """For each cause and hub."""
    degrees: Array
    """Of freedom, for each cause."""
    noise: Array
    """The variance of one more replication: alone, and given the parent's on the same stream."""
    missed: Array
    """For each cause, the share of the design's independent error that simulation cannot cure."""
    counts: Array
    """The effective number of replications."""
    bounds: Array
    """For each output, the least and the most that it can be."""
    covariance: Array
    """Of θ̂."""
    observations: Array
    edges: Array
    """Input s owns the elements `edges[s]:edges[s + 1]` of θ."""
    hubs: Array
    parents: Array

    @classmethod
    def empty(
        cls,
        outputs: int,
        covariance: Array,
        counts: Array,
        edges: Array,
        hubs: Array,
        parents: Array,
    ) -> "Posterior":
        known = covariance, counts, edges, hubs, parents
        return cls(*_zeros(outputs, len(parents), len(covariance), len(edges), len(hubs)), *known)

    def input_factors(self, output: int, designs: Array) -> Array:
        """What each of these means gains from independent standard errors in θ̂."""
        factors = self.slopes[output, designs]
        for first, end in zip(self.edges[:-1], self.edges[1:], strict=True):
            factors[:, first:end] @= root(self.covariance[first:end, first:end])
        return factors


@compiled
def _zeros(outputs: int, designs: int, size: int, causes: int, hubs: int) -> tuple[Array, ...]:
    each, bounds = (outputs, designs), np.full((outputs, 2), math.inf)
    bounds[:, 0] = -math.inf
    means, slopes, own = np.zeros(each), np.zeros((*each, size)), np.zeros((*each, causes))
    loadings, noise = np.zeros((*each, causes, hubs)), np.zeros((*each, 2))
    return means, slopes, own, loadings, own.copy(), noise, own.copy(), means.copy(), bounds


@compiled
def contrast(posterior: Posterior, j: int, a: int, b: int, causes: Array) -> tuple[float, float]:
    """The variance of output j in design a, less that in b unless b is NOBODY, and its degrees of
    freedom by Welch's formula. `causes` receives the variance's parts."""
    slopes, own, loadings, degrees = (
        posterior.slopes,
        posterior.own,
        posterior.loadings,
        posterior.degrees,
    )
    covariance, edges, hubs = posterior.covariance, posterior.edges, posterior.hubs
    other, total, spread = 0.0 if b == NOBODY else 1.0, 0.0, 0.0
    if a == b:
        causes[:] = 0
        return 0.0, math.inf
    for c in range(len(causes)):
        first, second = own[j, a, c], other * own[j, b, c]
        causes[c], doubt = (
            first + second,
            math.hypot(first / math.sqrt(degrees[j, a, 0]), second / math.sqrt(degrees[j, b, 0])),
        )
        for h in range(len(hubs)):
            common = (loadings[j, a, c, h] - other * loadings[j, b, c, h]) ** 2
            causes[c] += common
            doubt = math.hypot(doubt, common / math.sqrt(degrees[j, hubs[h], 0]))
        if c:
            explained = 0.0
            for m in range(edges[c - 1], edges[c]):
                inner = 0.0
                for n in range(edges[c - 1], edges[c]):
                    inner += covariance[m, n] * (slopes[j, a, n] - other * slopes[j, b, n])
                explained += inner * (slopes[j, a, m] - other * slopes[j, b, m])
            causes[c] += max(explained, 0.0)
            fewest = degrees[j, a, c] if b == NOBODY else min(degrees[j, a, c], degrees[j, b, c])
            doubt = math.hypot(doubt, causes[c] / math.sqrt(fewest))
        total, spread = total + causes[c], math.hypot(spread, doubt)
    return total, max((total / spread) ** 2, 1.0) if spread > 0 else math.inf


@compiled
def contrasts(posterior: Posterior, j: int, b: int) -> tuple[Array, Array]:
    """`contrast` for every design as a: the variances by cause, and the degrees of freedom."""
    causes, degrees = np.zeros(posterior.own.shape[1:]), np.zeros(posterior.own.shape[1])
    for a in range(len(degrees)):
        degrees[a] = contrast(posterior, j, a, b, causes[a])[1]
    return causes, degrees


@compiled
def skew(posterior: Posterior, j: int, i: int, variance: float, most: float) -> float:
    """The k for which a mean with the symmetric error e is off by expm1(k e) / k, if k e > 0.

    Near a bound an output's error shrinks with its distance from it, so an estimate that is too
    near also looks too precise. Errors towards the bound are left, since it is only supposed.
    """
    mean = posterior.means[j, i]
    below, above = mean - posterior.bounds[j, 0], posterior.bounds[j, 1] - mean
    if variance == 0 or most == 0 or min(below, above) == math.inf:
        return 0.0
    return (1 if below <= above else -1) / max(min(below, above), math.sqrt(variance) / most)


@compiled
def levels(posterior: Posterior, j: int, most: float) -> tuple[Array, Array, Array]:
    """Of each design's mean: the deviation of its error, its degrees of freedom, and its `skew`."""
    causes, degrees = contrasts(posterior, j, NOBODY)
    variances = causes.sum(axis=1)
    skews = np.array([skew(posterior, j, i, variances[i], most) for i in range(len(degrees))])
    return np.sqrt(variances), degrees, skews


def skewed(errors: Array, skews: Array) -> Array:
    bent = np.expm1((skews * errors).clip(max=50))
    return np.divide(bent, skews, out=errors.copy(), where=bent > 0)


def intervals(posterior: Posterior, j: int, most_skew: float) -> Array:
    """Three rows: each design's mean, and the ends of its 95% interval."""
    from scipy.special import stdtrit  # late, since a study never needs it

    deviations, degrees, skews = levels(posterior, j, most_skew)
    means, reach = posterior.means[j], stdtrit(degrees, 0.975) * deviations
    ends = [means, means + skewed(-reach, skews), means + skewed(reach, skews)]
    return np.clip(ends, *posterior.bounds[j])
