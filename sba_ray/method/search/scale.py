"""How a search sees each factor: as it is, or by ratios at the low end of a wide range."""

from typing import NamedTuple

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.space import Space

NEAR = 0.03
"""Of a factor's range, how far from a bound a point is near it."""
_WIDE = 1000
"""Times its least value, or 1 if that is 0, the range of a factor that is wide."""


class Scale(NamedTuple):
    stretches: Array
    """How much finer each factor's steps are at its lower bound than at its upper, less 1."""

    @classmethod
    def around(cls, space: Space, point: Array) -> "Scale":
        """Even steps would pass over all that lies between 1 and 1,000 in a range of a million."""
        found = np.zeros(len(point))
        for j, factor in enumerate(space.factors.values()):
            if factor.ordered and point[j] < NEAR and not getattr(factor, "log", False):
                low, high = factor.values(np.array([0.0, 1.0]))
                found[j] = min((high - low) / (abs(low) or 1), factor.size)
        return cls(found * (found > _WIDE))

    def bent(self, points: Array) -> Array:
        """Each ordered factor still runs from 0 to 1."""
        wide, found = self.stretches > 0, points.copy()
        stretches = self.stretches[wide]
        found[..., wide] = np.log1p(stretches * points[..., wide]) / np.log1p(stretches)
        return found

    def moved(self, points: Array, steps: Array) -> Array:
        """By steps that are taken on this scale."""
        wide, found = self.stretches > 0, self.bent(points) + steps
        stretches = self.stretches[wide]
        found[..., wide] = np.expm1(np.log1p(stretches) * found[..., wide].clip(0, 1)) / stretches
        return np.asarray(found)
