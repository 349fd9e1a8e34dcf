"""What is believed of every design's true means, by cause of error.

Cause 0 is simulation, and cause s + 1 is input s. An output's true mean in design i is

    meansᵢ + slopesᵢᵀ (θ − θ̂) + Σ over causes (loadingsᵢᵀ ξ + √ownᵢ εᵢ),

where θ − θ̂ has the `covariance`, and each ξ and εᵢ is standard and independent. All have Student's
tails, and their sum is `skewed`. This is the posterior under a flat prior on the means;
`judge.shrinkage` conditions its draws on another.
"""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, record
from sba_ray.method.estimate.moments import NOBODY
from sba_ray.model.arrays import Array, root

LEVEL, GAP = 0, 1
SHAPE = record(
    "deviation",  # √V
    "skew",  # k √V
    "tails",  # its parts before they are capped: from the tails of the noise and of the data,
    "curvature",  # and from the curvature
    "curvature_error",  # the standard error of that
    "below",  # the k √V that reaches as far down as the rows beyond a standard error have gone
    "above",
)
_LEAST_REACH = 0.7
"""A skew is itself estimated, so it shortens an error to no less than this share."""


class Posterior(NamedTuple):
    """The first nine begin with the axes output and design. Goals are signed to be maximised."""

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
    skews: Array
    """The SHAPE of its LEVEL, and of its GAP to the root, or else its level again."""
    extents: Array
    """For each output, the least and the most that a replication has given."""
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
        return cls._make(
            _zeros(outputs, len(parents), len(covariance), len(edges), len(hubs)) + known
        )

    def input_factors(self, output: int, designs: Array) -> Array:
        """What each of these means gains from independent standard errors in θ̂."""
        factors = self.slopes[output, designs]
        for first, end in zip(self.edges[:-1], self.edges[1:], strict=True):
            factors[:, first:end] @= root(self.covariance[first:end, first:end])
        return factors


@compiled
def _zeros(outputs: int, designs: int, size: int, causes: int, hubs: int) -> tuple[Array, ...]:
    each = outputs, designs
    means, slopes, own = np.zeros(each), np.zeros((*each, size)), np.zeros((*each, causes))
    loadings, noise = np.zeros((*each, causes, hubs)), np.zeros((*each, 2))
    return (
        means,
        slopes,
        own,
        loadings,
        own.copy(),
        noise,
        own.copy(),
        means.copy(),
        np.zeros((*each, 2), SHAPE),
        np.zeros((outputs, 2)),
    )


@compiled
def contrast(posterior: Posterior, j: int, a: int, b: int, causes: Array) -> tuple[float, float]:
    """The variance of output j in design a, less that in b unless b is NOBODY, and its degrees of
    freedom by Welch's formula. `causes` receives the variance's parts."""
    slopes, own, loadings = posterior.slopes, posterior.own, posterior.loadings
    covariance, edges, hubs = posterior.covariance, posterior.edges, posterior.hubs
    other, degrees = 0.0 if b == NOBODY else 1.0, posterior.degrees
    total = 0.0
    for c in range(len(causes)):
        part = own[j, a, c] + other * own[j, b, c]
        for h in range(len(hubs)):
            part += (loadings[j, a, c, h] - other * loadings[j, b, c, h]) ** 2
        for m in range(edges[c - 1], edges[c]) if c else range(0):
            inner = 0.0
            for n in range(edges[c - 1], edges[c]):
                inner += covariance[m, n] * (slopes[j, a, n] - other * slopes[j, b, n])
            part += inner * (slopes[j, a, m] - other * slopes[j, b, m])
        causes[c] = max(part, 0.0) if a != b else 0.0
        total += causes[c]
    if not 0 < total < math.inf:
        return total, math.inf
    # A design's own variances all rest on its replications, and an input's on its observations.
    scale, first, second, spread = 1 / total, 0.0, 0.0, 0.0
    for c in range(len(causes)):
        first, second = first + own[j, a, c] * scale, second + other * own[j, b, c] * scale
        if c:
            fewest = degrees[j, a, c] if b == NOBODY else min(degrees[j, a, c], degrees[j, b, c])
            spread += (causes[c] * scale) ** 2 / fewest
    spread += first * first / degrees[j, a, 0] + second * second / degrees[j, b, 0]
    for h in range(len(hubs)):
        common = 0.0
        for c in range(len(causes)):
            common += (loadings[j, a, c, h] - other * loadings[j, b, c, h]) ** 2 * scale
        spread += common * common / degrees[j, hubs[h], 0]
    return total, max(1 / spread, 1.0)


@compiled
def contrasts(posterior: Posterior, j: int, b: int) -> tuple[Array, Array]:
    """`contrast` for every design as a: the variances by cause, and the degrees of freedom."""
    causes, degrees = np.zeros(posterior.own.shape[1:]), np.zeros(posterior.own.shape[1])
    for a in range(len(degrees)):
        degrees[a] = contrast(posterior, j, a, b, causes[a])[1]
    return causes, degrees


@compiled
def shape(posterior: Posterior, j: int, a: int, b: int) -> tuple[float, float, float, float]:
    """The skew, tails, curvature and curvature error of a `contrast`. Third cumulants add up."""
    mine, theirs = posterior.skews[j, a, LEVEL if b == NOBODY else GAP], posterior.skews[j, b, GAP]
    both = mine.deviation if b == NOBODY else math.hypot(mine.deviation, theirs.deviation)
    if not 0 < both < math.inf:
        return 0.0, 0.0, 0.0, 0.0
    one, other = (
        (mine.deviation / both) ** 3,
        0.0 if b == NOBODY else (theirs.deviation / both) ** 3,
    )
    return (
        one * mine.skew - other * theirs.skew,
        one * mine.tails - other * theirs.tails,
        one * mine.curvature - other * theirs.curvature,
        one * mine.curvature_error + other * theirs.curvature_error,
    )


@compiled
def skew(posterior: Posterior, j: int, a: int, b: int, variance: float) -> float:
    """The k with which the error in a `contrast` of this variance is `skewed`."""
    return shape(posterior, j, a, b)[0] / math.sqrt(variance) if 0 < variance < math.inf else 0.0


@compiled
def skewed(error: float, k: float) -> float:
    """About e + k e² / 2, and rising in e."""
    step = k * error
    if step > 0:
        return math.expm1(min(step, 50.0)) / k
    return error * max(math.log1p(-step) / -step, _LEAST_REACH) if step < 0 else error


@compiled
def unskewed(margin: float, k: float) -> float:
    """Minus the error that, once `skewed`, would just undo a margin."""
    step = k * margin
    if step > 0:
        return margin * min(math.expm1(min(step, 50.0)) / step, 1 / _LEAST_REACH)
    return math.log1p(-step) / -k if step < 0 else margin


@compiled
def skew_all(errors: Array, skews: Array) -> Array:
    """Rows of errors, each column with its own k."""
    found = np.empty(errors.shape)
    for r in range(len(errors)):
        for i in range(len(skews)):
            found[r, i] = skewed(errors[r, i], skews[i])
    return found


@compiled
def shapes(posterior: Posterior, j: int, b: int) -> tuple[Array, Array, Array]:
    """Of the error in each design's contrast with b: its deviation, its degrees, and its `skew`."""
    causes, degrees = contrasts(posterior, j, b)
    variances = causes.sum(axis=1)
    skews = np.array([skew(posterior, j, i, b, variances[i]) for i in range(len(degrees))])
    return np.sqrt(variances), degrees, skews


def reaches(posterior: Posterior, j: int, b: int = NOBODY) -> Array:
    """Two rows: how far each design's 95% interval for its contrast with b goes, down and up."""
    from scipy.special import stdtrit  # late, since a study never needs it

    deviations, degrees, skews = shapes(posterior, j, b)
    return skew_all(np.outer([-1, 1], stdtrit(degrees.clip(max=1e9), 0.975) * deviations), skews)
