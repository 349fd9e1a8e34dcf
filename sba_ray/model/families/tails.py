"""Lets draws go beyond the most extreme observations, as the truth does.

One new value in n + 1 exceeds the largest of n. So a draw of the largest is moved outwards, by an
excess whose scale is that of the spacings next to it (Rényi), and likewise one of the smallest.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.families.family import Family

_CODES = 12
"""Up to so many distinct values may be codes."""
_ATOM = 3
"""An extreme that was seen so often is a cap, or the only value of its kind."""
_HEAVY = 0.4
"""A tail index is ignored up to this, which light tails show too, and believed from twice this."""
_MOST_SPACINGS, _LEAST_SHAPE = 30, 5
_STUDIED = 5000


class End(NamedTuple):
    """Of values that are signed so that outwards is up."""

    value: float
    ties: int
    scale: float
    """0 if nothing lies beyond."""
    room: float
    """An excess stays below this."""
    inner: float
    """The least of the values that the scale comes from."""

    @classmethod
    def of(cls, values: Array, count: int, bound: float) -> "End":
        top = np.sort(np.partition(values, -count - 1)[-count - 1 :])
        ties, room = int((values == top[-1]).sum()), bound - top[-1]
        scale = (top[1:] - top[0]).mean()
        if values.min() >= 0 < top[0]:  # in a heavy tail, spacings grow with the values (Hill)
            index = min(np.log(top[1:] / top[0]).mean(), 1)
            scale = max(scale, top[-1] * index * min(index / _HEAVY - 1, 1))
        return cls(top[-1], ties, scale * (ties < _ATOM and room > 0), room, top[0])


class Tails(NamedTuple):
    low: End
    high: End
    step: float
    """Of whole numbers, their greatest common divisor, and else 0."""
    shape: float
    """An excess is exponential with an uncertain scale, which makes it Lomax with this shape."""

    @classmethod
    def of(cls, values: Array, named: Family | None = None) -> "Tails | None":
        """None unless they are quantities. Those of a `named` family stay within its support."""
        if values.ndim > 1 or values.dtype.kind not in "fi" or len(values) < 3:
            return None
        if not is_quantity(values, named):
            return None
        values, step = values.astype(float), float(step_of(values))
        least, most = bounds_of(values)
        if least == 0 < values.min():  # a count that has never been 0 may be divided by
            least = step
        count = min(math.isqrt(len(values)) + 1, _MOST_SPACINGS)
        low, high = End.of(-values, count, -least), End.of(values, count, most)
        found = cls(low, high, step, max(count, _LEAST_SHAPE))
        if named is not None:
            far = found.stretched(np.array(found.seen), np.full(2, 1e-12))
            below, above = named.accepts(far).tolist()
            low, high = (
                low._replace(scale=low.scale * below),
                high._replace(scale=high.scale * above),
            )
        return found._replace(low=low, high=high)

    @property
    def seen(self) -> tuple[float, float]:
        return -self.low.value, self.high.value

    def hold(self, new: Array) -> bool:
        """Whether more observations leave these as they are."""
        inside = (-self.low.inner <= new) & (new <= self.high.inner)
        return bool(inside.all() and not (self.step and (new % self.step).any()))

    def stretched(self, drawn: Array, uniforms: Any) -> Array:
        """`drawn` itself, with those of the extremes moved outwards by their `uniforms`."""
        for sign, end in ((-1, self.low), (1, self.high)):
            if end.scale and (at := drawn == sign * end.value).any():
                beyond = (uniforms[at] * end.ties).clip(1e-12, 1)
                excess = end.scale * self.shape * (beyond ** (-1 / self.shape) - 1)
                excess /= 1 + excess / end.room
                excess = (excess / self.step).round() * self.step if self.step else excess
                drawn[at] = sign * (end.value + excess)
        return drawn


def step_of(values: Array) -> int:
    """The greatest common divisor of whole numbers, and else 0."""
    whole = (values == values.round()).all() and np.abs(values).max() < 2**53
    return int(np.gcd.reduce(values.astype(np.int64))) if whole else 0


def bounds_of(values: Array) -> tuple[float, float]:
    """A quantity keeps its sign, and a share stays within 1."""
    least, most = values.min(), values.max()
    share = least >= 0 and most <= 1
    return 0.0 if least >= 0 else -math.inf, 1.0 if share else 0.0 if most <= 0 else math.inf


def is_quantity(values: Array, named: Family | None = None) -> bool:
    """False for numbers that may be codes: a few values, or recurring ones at uneven steps.

    Those of a `named` family are quantities if it takes others among and beyond them.
    """
    distinct = np.unique(values := values[-_STUDIED:]).astype(float)
    if named is not None:
        others = np.append((distinct[1:] + distinct[:-1]) / 2, distinct[-1] + np.array([1, 2]))
        return len(distinct) > 1 and bool(named.accepts(others).any())
    if len(distinct) <= _CODES:
        return len(distinct) == len(values) and not step_of(distinct)
    low, high = np.quantile(values, [0.25, 0.75])
    steps = np.diff(distinct[(low <= distinct) & (distinct <= high)])
    return 3 * len(distinct) > len(values) or not len(steps) or steps.max() < 3.5 * steps.min()
