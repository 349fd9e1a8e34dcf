"""The paper's estimators: plain averages over all of a design's outputs, whatever their θ."""

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.model.arrays import Array, widened


class Averages:
    """Estimates each design's mean μᵢ, variance σᵢ² and gradient ∇μᵢ = E[output × score].

    The gradient stays 0 in the elements of θ that are not `scored`.
    """

    def __init__(self, alternatives: int, parameters: int, scored: Array | None = None) -> None:
        self._scored = np.arange(parameters) if scored is None else np.flatnonzero(scored)
        self.counts = np.zeros(alternatives)
        self.means = np.zeros(alternatives)
        self.gradients = np.zeros((alternatives, parameters))
        self._squares = np.zeros(alternatives)

    def add(self, owners: Array, values: Array, scores: Array) -> None:
        """Take in outputs, each of which belongs to the alternative named in `owners`."""
        moments = self.counts, self.means, self._squares, self.gradients
        _add(owners, values, scores, self._scored, *moments)

    def widen(self, alternatives: int) -> None:
        for name in ("counts", "means", "gradients", "_squares"):
            setattr(self, name, widened(getattr(self, name), alternatives))

    @property
    def variances(self) -> Array:
        return _variances(self._squares, self.counts)


@compiled
def _variances(squares: Array, counts: Array) -> Array:
    return squares / np.maximum(counts - 1, 1)


@compiled
def _add(
    owners: Array,
    values: Array,
    scores: Array,
    scored: Array,
    counts: Array,
    means: Array,
    squares: Array,
    gradients: Array,
) -> None:
    for r in range(len(values)):
        i, value = owners[r], values[r]
        counts[i] += 1
        step = value - means[i]
        means[i] += step / counts[i]
        squares[i] += step * (value - means[i])
        for j in scored:
            gradients[i, j] += (scores[r, j] * value - gradients[i, j]) / counts[i]
