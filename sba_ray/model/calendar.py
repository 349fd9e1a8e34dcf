"""Dates as whole steps of the data's own length. All are readings of the site's clock."""

from datetime import date, datetime
from typing import Any, NamedTuple

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError

HOUR, DAY, WEEK, YEAR = 3600, 86_400, 604_800, 31_556_952
"""In seconds."""
MONTH = YEAR // 12
_NAMES = {YEAR: "year", 3 * MONTH: "quarter", MONTH: "month", WEEK: "week", DAY: "day"}
_NAMES |= {HOUR: "hour", 60: "minute", 1: "second"}
_SLACK = 0.15
"""Of a step, how far a reading may be from its place: a week's by a day, or a day's by hours."""
_REGULAR = 0.5
"""The share of the rows that must have another one step later, or one week later."""
_ANOTHER_STEP = 8
"""So many equal gaps in a row are no missing dates."""


def moment(name: str, given: Any) -> np.datetime64:
    """A date or a time that the user has given, to the second."""
    try:
        if isinstance(given, str):
            given = datetime.fromisoformat(given.strip() + "-01" * (len(given.strip()) == 7))
        if isinstance(given, datetime):
            given = given.replace(tzinfo=None)
        if isinstance(given, date | np.datetime64) and given == given:
            return np.datetime64(given).astype("M8[s]")
    except ValueError:
        pass
    raise ProblemError(
        f'{name} must be a date, as in "2026-03-02" or "2026-03-02 06:00", not {given!r:.60}'
    )


def shown(time: np.datetime64) -> str:
    return str(time.astype("M8[m]")).replace("T", " ").removesuffix(" 00:00")


def weekdays(times: Array) -> Array:
    """From 0 for Monday."""
    return np.asarray((times.astype("M8[D]").astype(np.int64) + 3) % 7)


class Calendar(NamedTuple):
    """Step 0 is at `origin`. Steps of months go by the calendar's months."""

    origin: np.datetime64
    seconds: int

    @classmethod
    def of(cls, times: Array) -> "Calendar":
        """The longest step that gives each of these a place of its own, from the first.

        A ValueError says why there is none.
        """
        times = np.sort(times.astype("M8[s]"))
        if not (gaps := np.diff(times).astype(np.int64)).all():
            raise ValueError(
                f"{shown(times[gaps.argmin()])} has several rows. Pick one with where=, or add "
                'them up with period="day" or the like'
            )
        lengths = {*_NAMES, int(np.gcd.reduce(gaps)) or DAY} if len(gaps) else {DAY}
        fitting = (cls(times[0], it) for it in sorted(lengths, reverse=True))
        found = next(it for it in fitting if it._fits(times))
        steps, places = np.diff(found.places(times)), found.places(times)
        later = (np.isin(places + it, places) for it in (1, found.steps(WEEK)))
        runs = np.split(np.arange(len(steps)), np.flatnonzero(np.diff(steps)) + 1)
        other = [it[0] for it in runs if len(it) >= _ANOTHER_STEP and steps[it[0]] > 1]
        if other or (len(times) > 3 and np.logical_or(*later).mean() < _REGULAR):
            at, usual = other[0] if other else int(gaps.argmin()), np.sort(gaps)[len(gaps) // 2]
            raise ValueError(
                f"its dates have no regular step: {shown(times[at + 1])} comes "
                f"{_span(gaps[at])} after the row before, and others "
                f"{_span(usual if usual != gaps[at] else gaps.min() if other else gaps.max())}. "
                'Keep one step with where=, or add the rows up with period="day" or the like'
            )
        return found

    def _fits(self, times: Array) -> bool:
        places = self.places(times)
        off = np.abs((times - self.times(places)).astype(np.int64))
        return bool(np.diff(places).all() and off.max() <= _SLACK * self.seconds)

    def places(self, times: Any) -> Array:
        """The nearest step to each."""
        since = (np.asarray(times, "M8[s]") - self.origin).astype(np.int64)
        return np.asarray(np.floor(since / self.seconds + 0.5).astype(np.int64))

    def times(self, places: Any) -> Array:
        places = np.asarray(places, np.int64)
        if self.seconds % MONTH:
            return np.asarray(self.origin + places * np.timedelta64(self.seconds, "s"))
        month = self.origin.astype("M8[M]")
        months = month + places * np.timedelta64(self.seconds // MONTH, "M")
        last = (months + 1).astype("M8[s]") - np.timedelta64(DAY, "s")
        return np.asarray(np.minimum(months.astype("M8[s]") + (self.origin - month), last))

    def first_from(self, time: np.datetime64) -> int:
        """The step that a period from this time begins with: the one on its date, or the next."""
        unit = "M8[M]" if self.seconds % MONTH == 0 else "M8[D]" if self.seconds >= DAY else "M8[s]"
        near = self.places(time) + np.arange(-1, 2)
        return int(near[self.times(near).astype(unit).searchsorted(time.astype(unit))])

    def from_step(self, place: int) -> "Calendar":
        return self._replace(origin=self.times([place])[0])

    def steps(self, seconds: int) -> int:
        """How many make up so long a time, or 1 if no whole number does."""
        return 1 if seconds % self.seconds else seconds // self.seconds

    @property
    def name(self) -> str:
        return step_name(self.seconds)


def step_name(seconds: int) -> str:
    return _NAMES.get(seconds, "step")


def _span(seconds: int) -> str:
    length = next(it for it in (DAY, HOUR, 60, 1) if seconds >= it)
    return f"{seconds / length:.3g} {_NAMES[length]}{'s' * bool(seconds != length)}"
