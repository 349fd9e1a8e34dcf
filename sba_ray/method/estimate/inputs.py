"""What the observations so far say about each input."""

from typing import Any

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family, Params
from sba_ray.model.jobs import Fit

_PRIOR_OBSERVATIONS = 4


class Inputs:
    """The estimates of all inputs, side by side.

    Input s owns the elements `edges[s]:edges[s + 1]` of θ, and that block of each covariance.
    """

    def __init__(self, families: dict[str, Family], initial: list[Array]) -> None:
        self.names = list(families)
        self._typicals: list[Any] = [_typical(values) for values in initial]
        self.families = [f.about(x) for f, x in zip(families.values(), self._typicals, strict=True)]
        sizes = [self._statistic(s, values[:1]).shape[1] for s, values in enumerate(initial)]
        self.edges = np.cumsum([0, *sizes])
        self.blocks = [slice(int(end - n), int(end)) for end, n in zip(self.edges[1:], sizes)]  # noqa: B905
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        """The input to which each element of θ belongs."""
        self.counts = np.zeros(len(sizes))
        self._mean = np.zeros(sum(sizes))
        self._comoment = np.zeros((sum(sizes), sum(sizes)))
        self.add(initial)

    def _statistic(self, s: int, values: Array) -> Array:
        return np.ascontiguousarray(self.families[s].statistic(values), float).reshape(
            len(values), -1
        )

    def add(self, batches: list[Any]) -> None:
        """Take in a batch, or None, for each input, and refit."""
        self.theta = np.empty(len(self._mean))
        """θ̂, moved off the boundary if it lies there. This is what gets simulated."""
        self.model_covariance = np.zeros(self._comoment.shape)
        """The inverse Fisher information at `theta`."""
        fits = []
        for s, (family, block) in enumerate(zip(self.families, self.blocks, strict=True)):
            values = batches[s]
            if values is not None and len(values):
                if family.vector and values.shape[1] != len(self._typicals[s]):
                    raise ProblemError(
                        f"input {self.names[s]!r}: observations had {len(self._typicals[s])} "
                        f"columns at first, and now have {values.shape[1]}"
                    )
                statistic = self._statistic(s, values)
                _merge(statistic, s, block.start, self.counts, self._mean, self._comoment)
            theta = family.interior(self._mean[block].copy(), int(self.counts[s]))
            self.theta[block] = theta
            self.model_covariance[block, block] = family.covariance(theta)
            fits.append(Fit(self._typicals[s], theta, family.params(theta)))
        self.fits = tuple(fits)

    def params(self, s: int) -> Params:
        """The textbook parameters at θ̂ itself."""
        return self.families[s].params(self._mean[self.blocks[s]])

    @property
    def sample_covariance(self) -> Array:
        """The sample covariance of the statistic (Σ̂)."""
        return self._comoment / (self.counts[self.owner] - 1)

    @property
    def covariance(self) -> Array:
        """The sample covariance, steadied by a few observations' worth of the family's own.

        The first stays right when the family is wrong; the second is never zero by chance.
        """
        prior = _PRIOR_OBSERVATIONS * self.model_covariance
        return (self._comoment + prior) / (self.counts[self.owner] + (_PRIOR_OBSERVATIONS - 1))


def _typical(values: Array) -> Any:
    """The observation nearest the mean, or the first if they are text or vectors."""
    numbers = values.ndim == 1 and values.dtype.kind == "f"
    return values[abs(values - values.mean()).argmin() if numbers else 0].tolist()


@compiled
def _merge(rows: Array, s: int, at: int, counts: Array, mean: Array, comoment: Array) -> None:
    """Welford's update, which keeps moments centred."""
    size = rows.shape[1]
    step = np.empty(size)
    for r in range(len(rows)):
        counts[s] += 1
        for j in range(size):
            step[j] = rows[r, j] - mean[at + j]
            mean[at + j] += step[j] / counts[s]
        keep = 1 - 1 / counts[s]
        for j in range(size):
            for k in range(size):
                comoment[at + j, at + k] += keep * (step[j] * step[k])


@compiled
def input_variances(slopes: Array, covariance: Array, edges: Array) -> Array:
    """∂ₛδᵢᵀ Σₛ ∂ₛδᵢ for each row i of `slopes` and each input s: the paper's g(i, s)."""
    result = np.zeros((len(slopes), len(edges) - 1))
    for i in range(len(slopes)):
        for s in range(len(edges) - 1):
            total = 0.0
            for j in range(edges[s], edges[s + 1]):
                for k in range(edges[s], edges[s + 1]):
                    total += slopes[i, j] * covariance[j, k] * slopes[i, k]
            result[i, s] = max(total, 0.0)
    return result
