"""The paper's estimators: plain averages over all of a design's outputs, whatever their θ."""

from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.stage import Results
from sba_ray.model.arrays import Array, read_only, widened


class Averages(NamedTuple):
    """Each design's mean μᵢ, variance σᵢ² and gradient ∇μᵢ = E[output × score]."""

    counts: Array
    means: Array
    squares: Array
    """Of the deviations from the mean."""
    gradients: Array
    """In θ. It stays 0 in the elements that have no score."""

    @classmethod
    def empty(cls, designs: int, parameters: int) -> "Averages":
        shapes = designs, designs, designs, (designs, parameters)
        return cls._make(read_only(np.zeros(shape)) for shape in shapes)

    @property
    def variances(self) -> Array:
        return _variances(self.squares, self.counts)

    def widened(self, designs: int) -> "Averages":
        return Averages._make(read_only(widened(each, designs)) for each in self)

    def including(self, stage: Results, sign: float, scored: Array) -> "Averages":
        """With the stage's first output, times `sign`. `scored` lists elements of θ."""
        values = sign * stage.table[: stage.counted, 0]
        return Averages._make(
            map(read_only, _added(self, stage.owners, values, stage.scores, scored))
        )


@compiled
def _variances(squares: Array, counts: Array) -> Array:
    return squares / np.maximum(counts - 1, 1)


@compiled
def _added(
    before: Averages, owners: Array, values: Array, scores: Array, scored: Array
) -> tuple[Array, Array, Array, Array]:
    counts, means, squares = before.counts.copy(), before.means.copy(), before.squares.copy()
    gradients = before.gradients.copy()
    for r in range(len(values)):
        i, value = owners[r], values[r]
        counts[i] += 1
        step = value - means[i]
        means[i] += step / counts[i]
        squares[i] += step * (value - means[i])
        for j in scored:
            gradients[i, j] += (scores[r, j] * value - gradients[i, j]) / counts[i]
    return counts, means, squares, gradients
