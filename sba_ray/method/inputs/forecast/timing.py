"""Puts inputs' observations on steps that count from the first one that is drawn."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.inputs import series
from sba_ray.method.inputs.forecast.cycle import Cycle
from sba_ray.method.inputs.preparation import Member
from sba_ray.method.inputs.record import Record
from sba_ray.model.arrays import Array
from sba_ray.model.calendar import Calendar, shown
from sba_ray.model.errors import ProblemError

_LEVEL = 0.05
"""At which undated steps are tested for a cycle."""


class Timed(NamedTuple):
    """One input's observations from before the first step, in order."""

    places: Array
    values: Array
    later: int
    """How many are left out, as from that step on."""
    calendar: Calendar | None
    """Its step 0 is that one."""

    @property
    def table(self) -> Array:
        """A column of numbers for each series. That of periods has their counts."""
        values = (
            np.array(list(map(len, self.values))) if self.values.dtype == object else self.values
        )
        return values.reshape(len(values), -1).astype(float)


def calendar_of(record: Record) -> Calendar | None:
    """None unless it begins with dates that have a regular step. A run has checked those,
    and if later ones do not keep to that step, they go to the nearest."""
    if record.times is None or np.isnat(record.times[0]):
        return None
    for times in (record.times, record.times[: record.first]):
        with suppress(ValueError):
            return Calendar.of(np.unique(times[~np.isnat(times)]))
    return None


def _places(record: Record, calendar: Calendar | None) -> Array:
    """One with no date follows the one before it. A blank cell is a step too."""
    rows = record.places
    if calendar is None or record.times is None:
        return rows
    dated = np.flatnonzero(~np.isnat(record.times))
    anchors = dated[dated.searchsorted(np.arange(len(rows)), "right") - 1]
    return np.asarray(calendar.places(record.times[anchors]) + rows - rows[anchors])


def timed(members: Mapping[int, Member]) -> tuple[dict[int, Timed], Cycle]:
    """They begin together: where their forms say, or else after the last of all their rows."""
    calendars = {s: calendar_of(it.record) for s, it in members.items()}
    places = {s: _places(members[s].record, it) for s, it in calendars.items()}
    ends: list[Any] = [it.times(places[s].max() + 1) for s, it in calendars.items() if it]
    family, form, _ = members[carrier := min(members)]
    found, rows = {}, max(it.max() + 1 for it in places.values())
    for s, calendar in calendars.items():
        first = rows
        if calendar:
            begins = max(ends) if form.begins is None else np.datetime64(form.begins, "s")
            calendar = calendar.from_step(first := calendar.first_from(begins))
        # Of two for one step, the later is a correction.
        steps, last = np.unique(places[s][::-1] - first, return_index=True)
        values = members[s].record.values[::-1][last[steps < 0]]
        found[s] = Timed(steps[steps < 0], values, len(steps) - len(values), calendar)
    steps, values, _, calendar = found[carrier]
    if calendar:
        return found, Cycle.of(calendar)
    scores = series.followed(family, values)
    return found, Cycle.undated(
        series.cycle(scores, steps - steps[0], _LEVEL) if len(scores) else 1
    )


def check_begins(name: str, record: Record, begins: np.datetime64) -> None:
    said = f"begins is {shown(begins)}, but the data on {name!r}"
    if (calendar := calendar_of(record)) is None:
        raise ProblemError(
            f'{said} has no dates. Give them with time=, as in Table(..., time="date"), or as the '
            "index of a pandas Series"
        )
    places = _places(record, calendar := calendar.from_step(calendar.first_from(begins)))
    first, last = map(shown, calendar.times([places.min(), places.max()]))
    if np.count_nonzero(places < 0) < 2:
        raise ProblemError(f"{said} starts on {first}, which leaves no past to forecast from")
    if -places.max() - 1 > np.ptp(places) + 1:
        raise ProblemError(
            f"{said} runs from {first} to {last}. A forecast cannot begin further beyond its data "
            "than that is long"
        )
