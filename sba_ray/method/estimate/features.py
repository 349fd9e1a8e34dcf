"""Which elements of θ the regressions use, and the prior on their slopes."""

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.inputs import Inputs
from sba_ray.method.estimate.regression import Regressors
from sba_ray.model.arrays import Array

_MOST, _FEWEST = 120, 2
"""Features of all resampled inputs together, and of each. A solve's time is their cube."""


class Features:
    """All of a named family's parameters, and a resampled input's most useful features."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, sizes = inputs, np.diff(inputs.edges)
        most = max(sizes, default=0)
        while most > _FEWEST and np.minimum(sizes, most)[inputs.resampled].sum() > _MOST:
            most -= 1
        self._sizes = np.where(inputs.resampled, np.minimum(sizes, most), sizes)
        self._whole, self.edges = self._sizes == sizes, np.cumsum([0, *self._sizes])
        places = np.arange(len(inputs.theta)) - inputs.edges[inputs.owner]
        self.used = np.flatnonzero(places < self._sizes[inputs.owner])
        self.refresh()

    def refresh(self) -> None:
        """Follow a change in a resampled input's features."""
        inputs, size = self._inputs, len(self.used)
        self._missed, self._signs = np.zeros(len(self._sizes)), np.zeros(len(self._sizes), np.int64)
        self._precision, self.trends = np.zeros((size, size)), np.ones(len(inputs.theta))
        for s, resampling in inputs.resamplings.items():
            kept, block = self._sizes[s], slice(self.edges[s], self.edges[s + 1])
            self._missed[s] = resampling.missed(kept)
            self._signs[s] = resampling.family.basis.features.signs * self._whole[s]
            self._precision[block, block] = resampling.facts.penalty[:kept, :kept]
            self.trends[inputs.blocks[s]] = resampling.facts.trends

    def regressors(self, covariance: Array, read: Array) -> Regressors:
        """`covariance` is that of one observation's statistic."""
        inputs, precision = self._inputs, self._precision.copy()
        whole = inputs.theta, covariance, inputs.model_covariance, inputs.resampled
        theta, covariance = _select(*whole, self.used, self.edges, precision)
        known = self.edges, inputs.counts, read, self._missed, self._signs
        return Regressors(theta, covariance, precision, *known)

    def drawn(self, covariance: Array) -> Array:
        """The variance of each in one draw, if it is a parameter or a trend, and else 0."""
        variances = np.minimum(covariance.diagonal(), self._inputs.model_covariance.diagonal())
        if self._inputs.resamplings:
            resampled = self._inputs.resampled[self._inputs.owner]
            variances[resampled] = (covariance.diagonal() * self.trends)[resampled]
        return variances[self.used]


@compiled
def _select(
    theta: Array,
    covariance: Array,
    model: Array,
    resampled: Array,
    used: Array,
    edges: Array,
    precision: Array,
) -> tuple[Array, Array]:
    """Also fills in the `precision` of named families, whose parameters share an effect evenly."""
    kept = np.zeros(precision.shape)
    for s in range(len(resampled)):
        for j in range(edges[s], edges[s + 1]):
            for k in range(edges[s], edges[s + 1]):
                kept[j, k] = covariance[used[j], used[k]]
                if not resampled[s]:
                    precision[j, k] = (edges[s + 1] - edges[s]) * model[used[j], used[k]]
    return theta[used], kept
