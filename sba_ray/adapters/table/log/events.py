"""Puts a log's stamps on one axis of time, and judges which of its periods are observations."""

import math
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from sba_ray.adapters.table import clock
from sba_ray.adapters.table.clock import COUNTED, DAY, HOUR, LOCAL, TIME_OF_DAY
from sba_ray.adapters.table.options import PERIODS, Options
from sba_ray.model.arrays import Array

_FIRST_MONDAY = 4 * DAY
_CYCLES = {"hour": 24, "day": 7, "week": 1, "month": 1}
"""Periods that are so many apart are alike: the same hour of the day, or day of the week."""
BUSY = 10
"""Where periods have this many arrivals, one with none was not recorded."""
_LONGEST_LULL = 10_000
"""Periods. More than this many without a row are never taken for observations."""
_CLOSED = 0.01
"""Weekdays or hours are closed if chance would leave so many of them so empty this seldom."""
_PEERS = 3
_RARELY, _CHANCE, _SUSPECT = 0.05, 1e-3, 0.1
"""A period is partial if so few of its peers begin as late, and chance gives that so seldom. The
first of a followed log waits for peers if chance gives it less often than the last figure."""
LEAST_MISSING = 0.02


class Events(NamedTuple):
    times: Array
    """On the axis, in the order of the stamps. It is the site's clock for days and weeks, and real
    time for gaps and hours. A period begins at each multiple of its length, to which months are
    stretched."""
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
    offsets: Array = np.zeros((1, 2))
    """With no `zone`, each time at which the stamps' offset changes, and what it is from then."""

    def readings(self, times: Array, options: Options) -> Array:
        """What the site's clock showed at these places on the axis."""
        if options.period == "month":
            return clock.from_months(times / PERIODS["month"]) + self.origin
        latest = (self.offsets[:, 0].searchsorted(times, "right") - 1).clip(0)
        times = times + self.origin
        offsets = clock.offsets_at(times, self.zone) if self.zone else self.offsets[latest, 1]
        return times + offsets - offsets % HOUR * (options.period == "hour")

    def shown(self, time: float, options: Options) -> str:
        if not self.dated:
            return f"{(time + self.origin) / options.microseconds:.10g}"
        return clock.shown(self.readings(np.array([time]), options)[0])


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
    if period in ("day", "week", "month"):
        origin += _FIRST_MONDAY * (period == "week")
        times = first + offsets - origin
        times = clock.to_months(times) * PERIODS[period] if period == "month" else times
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
    found = Events(times, holes, notes, True, origin, unsettled, zone, changes, mixed_until, slack)
    if period and zone is None and aware.any():
        each = np.column_stack([times // HOUR * HOUR, offsets])[times.argsort(kind="stable")]
        return found._replace(offsets=each[np.diff(each[:, 1], prepend=np.inf) != 0])
    return found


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


class Periods(NamedTuple):
    """By their numbers on the axis, in order."""

    observed: Array
    idle: Array
    """Those among them that have no row."""
    unrecorded: Array
    """The first of each stretch with no row that is left out."""
    partial: Array
    holed: Array = np.empty(0)
    """Those whose totals lack too many of their days or hours."""


def periods(
    times: Array, numbers: Array, since: float, holes: list[tuple[float, float]], options: Options
) -> Periods:
    """Of sorted times, which lie in the periods with these `numbers`, from the number `since` on.

    The last period of a followed log is still open, and is not among them.
    """
    assert options.period
    length, cycle = PERIODS[options.period], _CYCLES[options.period]
    later = numbers[max(numbers.searchsorted(since) - 1, 0) :]
    empty, whole = _lulls(later), len(numbers) - options.follow
    quiet = np.full(len(empty), bool(options.empty_periods))
    if options.empty_periods is None and len(empty):
        counts = np.diff(times.searchsorted(numbers * length), append=len(times))
        slots = _quiet_slots(_lulls(numbers), numbers[:whole], counts[:whole], cycle)
        quiet = slots[(empty % cycle).astype(int)]
    left_out = empty[~quiet] if options.empty_periods is None else empty[:0]
    unrecorded = left_out[np.diff(left_out, prepend=-np.inf) > 1]
    if options.empty_periods is not False:
        unrecorded = np.union1d(unrecorded, later[:-1][np.diff(later) > _LONGEST_LULL + 1] + 1)

    partial = []
    for last in range(2 - options.follow) if len(numbers) > 1 else ():
        if last or since <= numbers[0] or len(numbers) == 2:
            chance, backed = _chance_of_whole(times, numbers, length, cycle, bool(last))
            if options.follow and not backed and chance < _SUSPECT:
                return Periods(*[numbers[:0]] * 4)
            partial += [numbers[-last]] * (chance < _CHANCE)
    observed = np.setdiff1d(np.union1d(later[: len(later) - options.follow], empty[quiet]), partial)
    for start, end in holes:
        if start < end:
            observed = observed[(observed * length >= end) | ((observed + 1) * length <= start)]
    told = empty[quiet] if options.empty_periods is None else empty[:0]
    return Periods(observed, told, unrecorded, np.array(partial))


def _lulls(numbers: Array) -> Array:
    """The numbers that are missing among these, but for stretches that are too long."""
    missing = np.diff(numbers) - 1
    missing = np.where(missing > _LONGEST_LULL, 0, missing).astype(int)
    return np.repeat(numbers[1:] - missing.cumsum(), missing) + np.arange(missing.sum())


def _quiet_slots(empty: Array, numbers: Array, counts: Array, cycle: int) -> Array:
    """For each weekday or hour, whether it has no row for want of arrivals, and not of a record."""
    slots = numbers.astype(int) % cycle
    filled, unfilled = (np.bincount(it, None, cycle) for it in (slots, empty.astype(int) % cycle))
    few = np.bincount(slots[counts < BUSY], None, cycle)
    busy, totals = _is_busy(few.sum(), filled.sum()), filled + unfilled
    closed = (filled <= np.maximum(totals / 10, busy)) & (totals > 0) & (cycle > 1)
    if not busy and closed.any():  # then chance may have left those slots empty
        from scipy.stats import hypergeom

        chance = hypergeom.cdf(
            filled[closed].sum(), totals.sum(), totals[closed].sum(), len(numbers)
        )
        closed &= chance * math.comb(cycle, closed.sum()) < _CLOSED
    return ~closed & ~np.where(filled > 1, _is_busy(few, filled), busy)


def _is_busy(few: Array, among: Array) -> Array:
    """By the lower quartile, which one stray row does not move. `few` periods are not busy."""
    return few <= np.minimum(np.maximum(among // 4, 1), among - 1)


def _chance_of_whole(
    times: Array, numbers: Array, length: float, cycle: int, last: bool
) -> tuple[float, bool]:
    """That a whole period would begin as late as the first, or end as early as the last. And
    whether there are whole periods to tell that by.

    It is the chance that none of its n arrivals is among the m that its peers have before then,
    if all are mixed at random. A party counts as one arrival. If most of it is missing, the share
    of periods with as few arrivals counts too.
    """
    own, inner = numbers[-last], numbers[1:-1]
    alike = inner[inner % cycle == own % cycle]
    peers = alike if len(alike) >= _PEERS else inner if len(inner) else numbers[numbers != own]
    moments = np.unique(times)
    edge = moments[-last] - own * length
    starts, ends = (moments.searchsorted((peers + it) * length) for it in (0, 1))
    cuts = moments.searchsorted(peers * length + edge, "right" if last else "left")
    beyond = ends - cuts if last else cuts - starts
    missing, total = int(beyond.sum()), int((ends - starts).sum())
    if np.mean(beyond == 0) > _RARELY or missing < LEAST_MISSING * total:
        return 1.0, bool(len(inner))
    count = int(np.diff(moments.searchsorted([own * length, (own + 1) * length]))[0])

    def ways(among: int) -> float:
        return math.lgamma(among + count + 1) - math.lgamma(among + 1)

    sizes = np.diff(moments.searchsorted(np.add.outer(inner, (0, 1)) * length))
    as_few = (1 + int((sizes <= count).sum())) / (1 + len(inner)) if 2 * missing > total else 1
    return math.exp(ways(total - missing) - ways(total)) * as_few, bool(len(inner))
