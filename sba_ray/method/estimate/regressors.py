"""Which elements of θ the regressions use, and the prior on their slopes."""

from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.posterior import InputErrors
from sba_ray.method.estimate.rows import Usage
from sba_ray.method.inputs.model import Inputs
from sba_ray.model.arrays import Array, read_only

_MOST, _FEWEST = 120, 2
"""Features of all resampled inputs together, and of each. A solve's time is their cube."""


class Regressors(NamedTuple):
    """The elements of θ that are `used`. Input s owns `edges[s]:edges[s + 1]` of those."""

    used: Array
    size: int
    """Of all θ."""
    edges: Array
    theta: Array
    covariance: Array
    """Of one observation."""
    precision: Array
    """The blocks Pₛ."""
    scatter: Array
    """The variance of each in one draw, if it is a parameter or a trend, and else 0."""
    observations: Array
    read: Array
    """Whether the simulator reads each input's parameters."""
    missed: Array
    """The most of each input's variance that its features miss, over what they explain, besides
    as much again as their bends do."""
    signs: Array
    """How many of each input's features, at the end, are random signs."""


class Features(NamedTuple):
    """All of a named family's parameters, and a resampled input's most useful features."""

    used: Array
    edges: Array
    penalty: Array
    """The blocks Pₛ of resampled inputs."""
    missed: Array
    signs: Array
    trends: Array
    """For all of θ: 1 for a parameter or a trend, and else 0."""

    @classmethod
    def of(cls, inputs: Inputs) -> "Features":
        whole = np.diff(inputs.edges)
        most = max(whole, default=0)
        while most > _FEWEST and np.minimum(whole, most)[inputs.resampled].sum() > _MOST:
            most -= 1
        sizes = np.where(inputs.resampled, np.minimum(whole, most), whole)
        places = np.arange(len(inputs.theta)) - inputs.edges[inputs.owner]
        used, edges = np.flatnonzero(places < sizes[inputs.owner]), np.cumsum([0, *sizes])
        missed, signs = np.zeros(len(sizes)), np.zeros(len(sizes), np.int64)
        penalty, trends = np.zeros((len(used), len(used))), np.ones(len(inputs.theta))
        for s, resampling in inputs.resamplings.items():
            kept, block = sizes[s], slice(edges[s], edges[s + 1])
            missed[s] = resampling.missed(kept)
            signs[s] = resampling.family.basis.features.signs * (kept == whole[s])
            penalty[block, block] = resampling.facts.penalty[:kept, :kept]
            trends[inputs.blocks[s]] = resampling.facts.trends
        return cls(used, edges, penalty, missed, signs, trends)

    def at(self, inputs: Inputs, read: Array) -> tuple[Regressors, InputErrors]:
        """For the inputs' fit: the regressors, and the error in all of θ̂."""
        covariance = inputs.covariance
        theta, kept, precision, scatter = _select(
            self, inputs.theta, covariance, inputs.model_covariance, inputs.resampled
        )
        regressors = Regressors(
            used=self.used,
            size=len(inputs.theta),
            edges=self.edges,
            theta=theta,
            covariance=kept,
            precision=precision,
            scatter=scatter,
            observations=inputs.counts,
            read=read,
            missed=self.missed,
            signs=self.signs,
        )
        errors = read_only(covariance / inputs.counts[inputs.owner])
        return regressors, InputErrors(errors, inputs.counts, inputs.edges)

    def precisions(self, inputs: Inputs, usage: Usage) -> Array:
        """One over the variance of each regressor, which worlds keep from falling below θ̂'s."""
        drawn = np.minimum(usage.draws.mean(axis=0), inputs.counts)
        each = np.where(usage.read, inputs.counts, drawn)
        variances = inputs.model_covariance.diagonal()
        found = np.divide(each[inputs.owner], variances, out=0 * self.trends, where=variances > 0)
        return np.asarray(found * self.trends)


@compiled
def _select(
    features: Features, theta: Array, covariance: Array, model: Array, resampled: Array
) -> tuple[Array, Array, Array, Array]:
    """A named family's parameters share an effect evenly."""
    used, edges, precision = features.used, features.edges, features.penalty.copy()
    kept, scatter = np.zeros(precision.shape), np.zeros(len(used))
    for s in range(len(resampled)):
        for j in range(edges[s], edges[s + 1]):
            at = used[j]
            scatter[j] = min(covariance[at, at], model[at, at])
            if resampled[s]:
                scatter[j] = covariance[at, at] * features.trends[at]
            for k in range(edges[s], edges[s + 1]):
                kept[j, k] = covariance[at, used[k]]
                if not resampled[s]:
                    precision[j, k] = (edges[s + 1] - edges[s]) * model[at, used[k]]
    return theta[used], kept, precision, scatter
