"""Estimates what the part of a tail that no observation has shown may add to a gap's error.

A resampled input never goes beyond its largest observation. With a heavy tail, the samples that
mislead are those that lack a very large value, and their variance is too small as well. So Hill's
estimator is fitted to the largest effects that single observations have on a gap. It gives the mean
excess of the tail beyond the sample, which counts as one more observation.
"""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.model.arrays import Array

_KEPT = 64
_MOST_FITTED = 24
_BODY = 2.0
"""Effects within this many deviations of the other observations are no part of a tail."""


class Extremes(NamedTuple):
    """The features of an input's most unusual observations."""

    rows: Array
    sizes: Array
    """How unusual each is; −1 for a place that is still empty."""
    weights: Array
    """A size is the largest feature times its weight."""

    @classmethod
    def empty(cls, weights: Array) -> "Extremes":
        return cls(np.zeros((_KEPT, len(weights))), np.full(_KEPT, -1.0), weights)


@compiled
def keep(extremes: Extremes, rows: Array) -> None:
    least = extremes.sizes.argmin()
    for r in range(len(rows)):
        size = 0.0
        for j in range(rows.shape[1]):
            size = max(size, abs(rows[r, j]) * extremes.weights[j])
        if size > extremes.sizes[least]:
            extremes.sizes[least] = size
            for j in range(rows.shape[1]):
                extremes.rows[least, j] = rows[r, j]
            least = extremes.sizes.argmin()


@compiled
def inflation(
    extremes: Extremes, slopes: Array, sample: tuple[float, Array, Array], heaviest: float
) -> Array:
    """For each row of one input's `slopes`, what multiplies its variance. `sample` has its count,
    and its features' mean and centred products."""
    (count, mean, comoment), factors = sample, np.ones(len(slopes))
    size, fitted = len(extremes.weights), min(_MOST_FITTED, int(min(math.sqrt(count), count / 6)))
    effects = np.zeros(int(min(count, _KEPT)))
    # An effect that begins at a threshold looks heavy even where the data's own tail is light.
    sizes = np.sort(extremes.sizes)[::-1]
    if fitted and sizes[fitted] > 0:
        heaviest = min(np.log(sizes[:fitted] / sizes[fitted]).mean(), heaviest)
    for i in range(len(slopes) if fitted else 0):
        squares = 0.0
        for j in range(size):
            for k in range(size):
                squares += slopes[i, j] * comoment[j, k] * slopes[i, k]
        for e in range(len(effects)):  # an insertion sort, largest first
            effect = 0.0
            for j in range(size):
                effect += slopes[i, j] * (extremes.rows[e, j] - mean[j])
            place = e
            while place and effects[place - 1] < abs(effect):
                effects[place], place = effects[place - 1], place - 1
            effects[place] = abs(effect)
        # Rows that are unusual in one column need not be in the one that matters.
        others = squares
        for e in range(len(effects)):
            others -= effects[e] * effects[e]
        start = max(effects[fitted], _BODY * math.sqrt(max(others, 0.0) / count))
        if squares > 0 and start > 0:
            index = 0.0
            for e in range(fitted):
                index += math.log(max(effects[e] / start, 1.0)) / fitted
            index = min(index, heaviest)
            excess = start * (fitted + 1) ** index * index / (1 - index)
            factors[i] = 1 + excess * excess / squares
    return factors
