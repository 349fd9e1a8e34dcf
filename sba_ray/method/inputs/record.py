"""All of an input's observations, and the row that each came from."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.bounds import is_censored
from sba_ray.model.observations import joined

_STRETCH = 504
"""Whole weeks of days or of hours."""
_MOST_STUDIED = 200 * _STRETCH
_MOST_PARTS = 200
_FEW_BLANKS = 0.1
"""Up to this share of the rows, a blank is a gap in a cycle. Beyond it, blanks are closed days."""


class Course(NamedTuple):
    """Observations in order of time: all of them or, if they are very many, evenly spaced
    stretches, since single ones would lose their serial correlation."""

    values: Array
    rows: Array
    """Of its table, from 0, with blank cells counted."""
    times: Array | None = None

    @classmethod
    def of(cls, values: Array) -> "Course":
        return cls(values, np.arange(len(values)))

    def part(self, chosen: slice | Array) -> "Course":
        times = None if self.times is None else self.times[chosen]
        return Course(self.values[chosen], self.rows[chosen], times)

    @property
    def places(self) -> Array:
        """How many steps of time each lies after the first."""
        places = np.abs(self.rows - self.rows[:1])
        regular = (np.diff(places) > 0).all() and places.max(initial=0) < (1 + _FEW_BLANKS) * len(
            places
        )
        return places if regular else np.arange(len(places))


class Record:
    def __init__(self) -> None:
        self.count, self.censored, self.first = 0, False, 0
        """The last has how many came in its first batch."""
        self._parts: list[Array] = []
        self._blanks: list[int] = []
        self._dated: list[tuple[int, Array]] = []
        """The times of each part that has any, and where it starts."""

    def __deepcopy__(self, memo: Any) -> "Record":
        twin = copy.copy(self)  # no array is ever changed
        twin._parts, twin._blanks = list(self._parts), list(self._blanks)
        twin._dated = list(self._dated)
        return twin

    def extend(self, values: Array, blanks: Sequence[int] = (), times: Array | None = None) -> None:
        if times is not None and not np.isnat(times).all():
            self._dated.append((self.count, times))
        self._blanks += [self.count + blank for blank in blanks]
        self._parts.append(values)
        self.count, self.first = self.count + len(values), self.first or len(values)
        self.censored |= is_censored(values)
        if len(self._parts) > _MOST_PARTS:
            self._parts[1:] = [joined(self._parts[1:])]

    @property
    def rows(self) -> int:
        return self.count + len(self._blanks)

    @property
    def blanks(self) -> tuple[int, ...]:
        return tuple(self._blanks)

    @property
    def places(self) -> Array:
        """The row of each observation."""
        counted = np.arange(self.count)
        return np.asarray(counted + np.searchsorted(self._blanks, counted, "right"))

    @property
    def values(self) -> Array:
        self._parts = [joined(self._parts)]
        return self._parts[0]

    @property
    def times(self) -> Array | None:
        """One for each of the `values`, which may be NaT; or None if none is dated."""
        if self._dated and len(self._dated[0][1]) < self.count:
            whole = np.full(self.count, "NaT", "M8[s]")
            for start, times in self._dated:
                whole[start : start + len(times)] = times
            self._dated = [(0, whole)]
        return self._dated[0][1] if self._dated else None

    def course(self, backwards: bool = False) -> Course:
        kept = np.arange(self.count)
        if self.count > _MOST_STUDIED:
            stride = 2 ** ((self.count - 1) // _MOST_STUDIED).bit_length()
            stretch = kept // _STRETCH
            kept = kept[(stretch % stride == 0) | (stretch == stretch[-1])]
        rows = self.places[kept]
        course = Course(self.values[kept], rows, None if self.times is None else self.times[kept])
        course = course.part(slice(None, None, -1 if backwards else 1))
        if backwards and course.times is not None and not np.isnat(course.times).any():
            return course.part(course.times.argsort(kind="stable"))  # rows were added at its top
        return course
