"""Puts a log's stamps on one axis of time."""

from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from sba_ray.adapters.table import clock
from sba_ray.adapters.table.clock import COUNTED, DAY, HOUR, LOCAL, TIME_OF_DAY
from sba_ray.adapters.table.options import PERIODS, Options
from sba_ray.model.arrays import Array

_FIRST_MONDAY = 4 * DAY


class Events(NamedTuple):
    times: Array
    """On the axis, in the order of the stamps. It is the site's clock for days and weeks, and real
    time for gaps and hours. A period begins at each multiple of its length."""
    holes: list[tuple[float, float]]
    """Stretches of the axis in which the events' places are not known."""
    notes: list[str]
    dated: bool
    origin: float = 0.0
    """The time that is 0 on the axis."""
    unsettled: float = np.inf
    """The start of a repeated hour in which the log ends."""
    zone: tzinfo | None = None
    """That of the clock, if the axis is real time."""
    changes: bool = False
    """Whether any is in an hour that the clocks skipped or repeated."""
    mixed_until: float = -np.inf
    """The latest reading whose offset or kind is not the last row's."""
    slack: float = -np.inf
    """How many more times the rows may step back, for the log to count as in order. That
    matters only where nothing else can tell a repeated hour."""

    def shown(self, time: float, options: Options) -> str:
        if not self.dated:
            return f"{(time + self.origin) / options.microseconds:.10g}"
        moment = np.array([time + self.origin])
        return clock.shown((moment + (clock.offsets_at(moment, self.zone) if self.zone else 0))[0])


def events(rows: Array, options: Options) -> Events:
    """A ValueError says what is missing, if the stamps do not fit on one axis."""
    stamps = clock.dated(rows[:, :2], options.time_format)
    period, zone = options.period, options.tzinfo
    origin = clock.start_of(period, options.starts) if period and options.starts else 0.0
    if (stamps[:, 1] > LOCAL).any():
        return _undated(stamps, rows[:, 2] > 0, origin, options)
    aware, notes = clock.has_offset(stamps), list[str]()
    if zone is None and aware.any() and not aware.all():
        raise ValueError("some times have an offset and some have none; give the site's zone=")
    first, second = clock.instants(stamps, zone)
    if (skipped := second < first).any():
        notes.append(
            f"{clock.shown(stamps[skipped.argmax(), 0])} is in an hour that the clocks skipped, "
            "and is read as if they had not. Check that zone= is the clock of the times as written"
        )
    offsets = clock.offsets_at(first, zone) if zone else stamps[:, 0] - first
    if period and zone is None and aware.any():
        notes += _one_clock(first, offsets, period)
    mixed_until = rows[rows[:, 1] != rows[-1:, 1], 0].max(initial=-np.inf)
    changes = bool(skipped.any())
    if period in ("day", "week"):
        origin += _FIRST_MONDAY * (period == "week")
        times = first + offsets - origin
        return Events(times, [], notes, True, origin, changes=changes, mixed_until=mixed_until)

    by_order = len(first) and not (zone or aware.any())
    repeated, slack = _steps_back(first) if by_order else (_repeated_hours(first, second), -np.inf)
    times, holes, unsettled = first.copy(), [], np.inf
    for start, end, members in repeated:
        if zone and (later := _second_pass(first, members)) is not None:
            times[later] = second[later]
        else:
            holes.append((start - origin, end - origin))
            notes.append(_unresolved(stamps[members[0], 0], zone is None))
        unsettled = start - origin if first.max() < end else unsettled
    # In India an hour on the clock begins at half past in UTC.
    times += offsets % HOUR * (period == "hour") - origin
    changes |= bool(repeated)
    return Events(times, holes, notes, True, origin, unsettled, zone, changes, mixed_until, slack)


def continued(known: Events, rows: Array, count: int, options: Options) -> Events | None:
    """The events of the rows after the first `count`, which gave those that are `known`.

    None if the new rows bear on how the others are read, as they may when the clocks change.
    """
    last, new = rows[count - 1], rows[count:]
    alike = (new[:, 1] == last[1]).all() and new[:, 0].min() > known.mixed_until + DAY
    newest_first = min(last[0], new[-1, 0]) < rows[0, 0]
    if not (alike or options.zone) or newest_first or known.unsettled < np.inf:
        return None
    tail = events(rows[count - 1 :], options)
    steps = (np.diff(rows[count - 1 :, 0]) < 0).any()
    slack = known.slack + tail.slack - 1  # or less, if the new rows reach back
    in_doubt = steps if known.slack >= 0 else slack >= 0
    other_file = not known.dated and (known.holes or steps or new[:, 2].any())
    if tail.changes or tail.dated != known.dated or in_doubt or other_file:
        return None
    return known._replace(times=tail.times[1:], slack=slack)


def _undated(stamps: Array, opens: Array, origin: float, options: Options) -> Events:
    """A file whose times start again is another occasion, and is put after the one before."""
    if np.ptp(stamps[:, 1]) or options.zone:
        raise ValueError("not all its times have a date, which zone= and a log of dates need")
    files, holes = np.split(stamps[:, 0] - origin, np.flatnonzero(opens[1:]) + 1), []
    length, end = PERIODS[options.period or "day"], -np.inf
    for times in files:
        if stamps[0, 1] == TIME_OF_DAY and (back := np.diff(times) < 0).any():
            raise ValueError(
                f"{clock.shown(times[back.argmax() + 1])[11:]} is earlier than the time before it, "
                "and may be of another day. If the dates have a column of their own, give both: "
                '["date", "time"]; or else sort the rows, oldest first'
            )
        if times.min() < end or (stamps[0, 1] == TIME_OF_DAY and end > -np.inf):
            times += (end // length + 1 - times.min() // length) * length
            holes.append((times.min(), times.min()))
        end = times.max()
    said = "its times have no date and start again in each file, so no gap or period spans files"
    notes = [said] * bool(holes and stamps[0, 1] == COUNTED)
    return Events(np.concatenate(files), holes, notes, False, origin)


def _one_clock(instants: Array, offsets: Array, period: str) -> list[str]:
    """Offsets can stand for the site's clock if they change as one clock's do."""
    order = instants.argsort(kind="stable")
    steps = np.diff(offsets[order])
    changes = instants[order][1:][steps != 0]
    if (np.abs(steps) > HOUR).any() or (np.diff(changes) < 7 * DAY).any():
        raise ValueError(
            "its times are on the clocks of several zones. Give the one by which periods are cut, "
            'as in zone="Europe/Berlin"'
        )
    if offsets.any() or period == "hour":
        return []
    return [
        f"its times are in UTC, so each {period} is cut by that clock. Give the site's, as in "
        'zone="Europe/Berlin", or zone="UTC"'
    ]


def _repeated_hours(first: Array, second: Array) -> list[tuple[float, float, Array]]:
    """For each: the real time that both passes span, and the rows within it."""
    rows = np.flatnonzero(second > first)
    rows = rows[first[rows].argsort(kind="stable")]
    found = []
    for some in np.split(rows, np.flatnonzero(np.diff(first[rows]) > DAY) + 1) if len(rows) else ():
        shift = second[some[0]] - first[some[0]]
        start = first[some[0]] // shift * shift
        found.append((start, max(start + 2 * shift, second[some].max() + 1), np.sort(some)))
    return found


def _second_pass(times: Array, rows: Array) -> Array | None:
    """Only the order of the rows can tell: they stand together, and step back just once."""
    if np.ptp(rows) >= len(rows):
        return None
    before, after = times[max(rows[0] - 1, 0)], times[min(rows[-1] + 1, len(times) - 1)]
    rows = rows[::-1] if before - after > HOUR / 2 and times[0] > times[-1] else rows
    back = np.flatnonzero(np.diff(times[rows]) < 0)
    return rows[back[0] + 1 :] if len(back) == 1 else None


def _steps_back(times: Array) -> tuple[list[tuple[float, float, Array]], float]:
    """Hours of the night that come twice in a log that is otherwise in order; and its `slack`."""
    rows = np.flatnonzero(np.diff(times) < 0) + 1
    slack = 1 + np.ptp(times) / (100 * DAY) - len(rows)
    hours = times[rows] // HOUR
    again = (hours == times[rows - 1] // HOUR) & ((hours + 1) % 24 <= 4) & (slack >= 0)
    pairs = zip(hours[again], rows[again], strict=True)
    return [(hour * HOUR, (hour + 1) * HOUR, np.array([row])) for hour, row in pairs], slack


def _unresolved(reading: float, lacks_zone: bool) -> str:
    hour = clock.shown(reading // HOUR * HOUR)[:16]
    if lacks_zone:
        return (
            f"the hour from {hour} comes twice, as when the clocks go back, and is left out. To "
            "read both passes, give the site's zone="
        )
    return (
        f"the clocks went back in the hour from {hour}, and the order of the rows does not tell "
        "its two passes apart, so it is left out. Times with offsets, or in UTC, would"
    )
