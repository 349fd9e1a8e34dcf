"""Hands out what needs the whole log: its gaps, its periods and the ages of its open cases.

The log is kept in memory and up to date, at a cost that follows its new rows and not its age.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from sba_ray.adapters.table import clock
from sba_ray.adapters.table.cells import OPEN, CellError
from sba_ray.adapters.table.columns import Moments
from sba_ray.adapters.table.log.events import Events, Periods, continued, events, periods
from sba_ray.adapters.table.options import PERIODS, Options
from sba_ray.adapters.table.passes import ChangedError, Taken, foreign
from sba_ray.adapters.table.query_reader import QueryReader
from sba_ray.adapters.table.reader import Reader
from sba_ray.model import bounds, checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.continuous import MultivariateNormal
from sba_ray.model.families.family import Family
from sba_ray.model.observations import ragged
from sba_ray.model.source import Delivery, outside_support

WIDTH = 4
_AT_ONCE = 1_000_000


def _put(array: Array, at: int, values: Array) -> Array:
    """The array with these values from `at` on. It is a view of one that has room to grow."""
    room, end = array if array.base is None else array.base, at + len(values)
    if end > len(room):
        room = np.empty((end + end // 8, *array.shape[1:]), array.dtype)
        room[:at] = array[:at]
    room[at:end] = values
    return room[:end]


class Stamps:
    """`rows` has each stamp in the order read, then 1 if it is its file's first, and its row."""

    def __init__(self, reader: Reader | QueryReader, cursor: Any = None) -> None:
        self.reader, self._cursor = reader, cursor
        self.rows: Array = np.empty((0, WIDTH))
        self.family: Family = MultivariateNormal()
        self.edition = 0
        """Goes up when the rows are replaced, and not just added to."""

    def update(self) -> list[str]:
        """Read what is new, and return the notes on it."""
        try:
            return self._read_on()
        except ChangedError:  # a log may be exported again in any order
            self._forget()
            return self._read_on()

    def _forget(self) -> None:
        self.rows, self._cursor, self.edition = self.rows[:0], None, self.edition + 1

    def _stamps_of(self, taken: Taken) -> Array:
        return taken.values.reshape(-1, WIDTH)

    def _read_on(self) -> list[str]:
        notes: list[str] = []
        while True:
            delivery = self.reader.read(_AT_ONCE, self._cursor, self.family)
            count = len(self.rows) + len(delivery.values)
            checks.within(f"the number of events in {self.reader.origin}", count, limits.VALUES)
            self.rows = _put(self.rows, len(self.rows), self._stamps_of(delivery))
            self._cursor, notes = delivery.cursor, [*notes, *delivery.notes]
            if len(delivery.values) < _AT_ONCE:
                return notes


class Axis:
    """The `times` of some stamps, in order."""

    def __init__(self, stamps: Stamps) -> None:
        self._stamps, self._options, self._edition = stamps, stamps.reader.options, stamps.edition
        self.events = Events(np.empty(0), [], [], True)
        """What is known of the axis. Its own times are only those that came last."""
        self.times: Array = np.empty(0)
        self._sums: Array = np.zeros(1, np.uint64)
        """Of the times before each, for checksums."""
        self._numbers: Array = np.empty(0)
        """Of the periods that have an event."""
        self._cut: tuple[float, Periods] | None = None

    def update(self) -> None:
        rows, options = self._stamps.rows, self._options
        known = len(self.times) if self._edition == self._stamps.edition else -1
        if known == len(rows):
            return
        try:
            more = continued(self.events, rows, known, options) if known > 0 else None
            self.events = more or events(rows, options)
        except ValueError as error:
            names = ", ".join(map(repr, options.columns))
            raise ProblemError(f"{self._stamps.reader.origin}, column {names}: {error}") from None
        earlier, new = self.times if more else self.times[:0], self.events.times + 0.0
        at = int(earlier.searchsorted(new.min(initial=np.inf)))
        end = np.sort(np.concatenate([earlier[at:], new]), kind="stable")
        self.times, self._edition, self._cut = _put(earlier, at, end), self._stamps.edition, None
        sums = self._sums[at] + (end.view(np.uint64) % 4_294_967_291).cumsum()
        self._sums = _put(self._sums, at + 1, sums)
        if options.period:
            numbers = np.unique(self.times[max(at - 1, 0) :] // PERIODS[options.period])
            kept = self._numbers.searchsorted(numbers[0]) if at else 0
            self._numbers = _put(self._numbers, kept, numbers)

    def periods(self, since: float) -> Periods:
        """At least those from that number on."""
        if self._cut is None or since < self._cut[0]:
            found = periods(self.times, self._numbers, since, self.events.holes, self._options)
            self._cut = since, found
        return self._cut[1]

    def check(self, first: float, end: int) -> list[int]:
        """The number and the checksum of the times from `first` on, among the first `end`."""
        start = min(int(self.times.searchsorted(first)), end)
        return [end - start, int(self._sums[end] - self._sums[start]) % 2**32]


@dataclass
class Place:
    """A cursor. All events before `until` have been passed, and `ties` of those at it."""

    until: float | None = None
    ties: int = 0
    taken: int = 0
    """Observations."""
    checks: list[list[float]] = field(default_factory=list)
    """The time, number and checksum of the last 1, 4, 16, … and all of the events passed. The
    longest whose start is still in the log shows any change, even once old rows are purged."""
    ahead: int = 0
    """The events that had been seen, and not passed."""
    late: int = 0
    """Those that have come after their time was passed."""
    remarked: int = 0
    """How many of the log's own notes have been given."""
    version: int = 2


class Timeline:
    """Its cursor is a time. What it remembers makes later reads quick, and changes no result."""

    def __init__(self, reader: Reader | QueryReader) -> None:
        self.origin, self.options, self._stamps = reader.origin, reader.options, Stamps(reader)
        self._axis = Axis(self._stamps)

    def read(self, count: int | None, cursor: Any, family: Family) -> Delivery:
        try:
            place = Place(**cursor or {})
        except TypeError:
            raise foreign(cursor) from None
        if place.version != Place.version:
            raise foreign(cursor)
        axis = self._axis
        fresh, read_notes = not len(axis.times), self._stamps.update()
        axis.update()
        times, passed = axis.times, self._passed(place)
        said = self._changes(place, passed)
        notes = [] if fresh and place.ahead == len(times) - passed > 0 and not said else read_notes
        said += axis.events.notes[place.remarked :]
        values = (taken := self._take(place, passed, count, family, said)).values
        passed, place.taken = self._passed(place), place.taken + len(values)
        place.ahead, place.remarked = len(times) - passed, len(axis.events.notes)
        lengths = [*(4**k for k in range(16) if 4**k < passed), passed] if passed else []
        firsts = (times[passed - length].item() for length in lengths)
        place.checks = [[first, *axis.check(first, passed)] for first in firsts]
        notes = notes + [f"{self.origin}: {each}" for each in said]
        exhausted = len(values) != count and not self.options.follow
        return replace(taken, cursor=asdict(place), exhausted=exhausted, notes=tuple(notes))

    def _take(
        self, place: Place, passed: int, count: int | None, family: Family, said: list[str]
    ) -> Delivery:
        """The next observations, past which it moves the `place`."""
        if self.options.period:
            return self._periods(place, count, family, said)
        return Delivery(self._gaps(place, passed, count, family, said))

    def _passed(self, place: Place) -> int:
        if place.until is None:
            return 0
        before, upto = (self._axis.times.searchsorted(place.until, it) for it in ("left", "right"))
        return int(min(before + place.ties, upto))

    def _changes(self, place: Place, passed: int) -> list[str]:
        """What has happened to the events that were seen before, if it is more than a purge."""
        times, said = self._axis.times, []
        if (lost := place.ahead - (len(times) - passed)) > 0 and self.options.follow:
            said.append(
                f"{lost:,} rows were removed before their time had been read. Keep old rows for "
                'longer, and follow rotated files with a pattern such as "calls*"'
            )
        if not (kept := [it for it in place.checks if len(times) and it[0] >= times[0]]):
            return said
        first, then, check = kept[-1]
        now = self._axis.check(-np.inf if len(kept) == len(place.checks) else first, passed)
        if (late := now[0] - int(then)) > 0:
            before, place.late = place.late, place.late + late
            if place.late.bit_length() > before.bit_length():  # not at every read
                said.append(
                    f"{place.late:,} late rows came after their time had been read, and are left "
                    "out. A new run would read them"
                )
        elif now != [then, check]:
            if not (self.options.follow or isinstance(self._stamps.reader, QueryReader)):
                raise ChangedError.of(self.origin, place.taken, "they are no longer the same")
            said.append("rows have been changed or removed since their time was read")
        return said

    def _gaps(
        self, place: Place, passed: int, count: int | None, family: Family, said: list[str]
    ) -> Array:
        options, times = self.options, self._axis.times
        if place.until is None and len(times):
            place.until, place.ties, passed = times[0].item(), 1, 1
        end = int(times.searchsorted(self._axis.events.unsettled)) if options.follow else len(times)
        size = end - passed if count is None else count
        while True:  # until there are enough, beside those that are skipped
            later = times[passed : min(passed + size, end)]
            earlier = np.append(place.until or 0.0, later)[:-1]
            gaps = (later - earlier) / options.microseconds
            known, long = np.ones(len(gaps), bool), gaps > (options.max_gap or np.inf)
            for start, stop in self._axis.events.holes:
                known &= (earlier >= stop) | (later < start)
            kept = np.flatnonzero(known & ~long)[:count]
            if len(kept) == count or passed + size >= end:
                break
            size *= 2
        used = len(later) if len(kept) != count else kept[-1] + 1 if count else 0
        if len(skipped := later[:used][(long & known)[:used]]):
            said.append(
                f"{self._some(skipped, 'gap', 'ends at')} skipped as longer than max_gap. If such "
                "gaps are common, the rate comes out too high: Arrivals, with period=, learns the "
                "rate of each hour"
            )
        values = gaps[kept].reshape(-1, *[1] * family.vector)
        self._require(family, values, later[kept])
        if used:
            place.until = later[used - 1].item()
            place.ties = int(passed + used - times.searchsorted(place.until))
        return values

    def _periods(
        self, place: Place, count: int | None, family: Family, said: list[str]
    ) -> Delivery:
        length, times = PERIODS[name := str(self.options.period)], self._axis.times
        since = -np.inf if place.until is None else place.until / length
        cut = self._axis.periods(since)
        numbers = cut.observed[cut.observed.searchsorted(since) :][:count]
        starts, ends = (times.searchsorted((numbers + it) * length) for it in (0, 1))
        values = self._of_periods(numbers, starts, ends, family)
        upto = numbers[-1] + 1 if len(numbers) else since
        if len(numbers):
            place.until, place.ties = float(upto * length), 0
        ended = len(numbers) != count and not self.options.follow
        nothing = "a total of 0" if self.options.time else "no arrivals"
        reasons = {
            f"with no row, read as having {nothing}; see empty_periods=": cut.idle,
            "with no row, left out as not recorded; see empty_periods=": cut.unrecorded,
            "left out as not whole, since the log begins or ends part of the way in": cut.partial,
            "left out for lack of rows that are usually there; see empty_periods=": cut.holed,
        }
        for reason, which in reasons.items():
            if len(due := which[(which >= since) & ((which < upto) | ended)]):
                noun = "stretch" if which is cut.unrecorded else name
                said.append(f"{self._some(due * length, noun, 'from')} {reason}")
        dates = self._axis.events.readings(numbers * length, self.options)
        return Delivery(values, times=clock.to_seconds(dates) if self._axis.events.dated else None)

    def _of_periods(self, numbers: Array, starts: Array, ends: Array, family: Family) -> Array:
        """The observations of these periods, whose events are those from `starts` to `ends`."""
        length = PERIODS[str(self.options.period)]
        values = ragged(
            (self._axis.times[start:end] - number * length) / self.options.microseconds
            for number, start, end in zip(numbers, starts, ends, strict=True)
        )
        self._require(family, values, numbers * length)
        return values

    def _some(self, times: Array, noun: str, word: str) -> str:
        first = f"{word} {self._axis.events.shown(times[0], self.options)}"
        if len(times) == 1:
            return f"1 {noun} ({first})"
        return f"{len(times):,} {noun}{'e' * noun.endswith('ch')}s (the first {first})"

    def _require(self, family: Family, values: Array, times: Array) -> None:
        if not len(values) or (accepted := family.accepts(values)).all():
            return
        value = values[bad := accepted.argmin()]
        reason, time = outside_support(family, value), times[bad]
        if self.options.period and len(value):
            refused = ~family.accepts(ragged(value[:, None]))
            time += value[refused.argmax()] * self.options.microseconds
        if self.options.interarrival and value == 0:
            reason = (
                f"this row has the same time as the row before, and {family!r} takes no gap of 0. "
                "Use Empirical(), which does; or Arrivals, with period=; or record finer times"
            )
        elif self.options.period and not len(value):
            reason = f"{family!r} takes no empty period. Use Arrivals, or give empty_periods=False"
        whole = events(rows := self._stamps.rows, self.options)
        row = int(rows[::-1, 3][np.abs(whole.times - time)[::-1].argmin()])
        at = f" (at {whole.shown(time, self.options)})" * whole.dated
        raise ProblemError(f"{self.origin}, row {row}{at}: {reason}")


class OpenCases:
    """Completes a reader's durations. `opened` makes another reader of the same table."""

    def __init__(
        self,
        reader: Reader | QueryReader | Timeline,
        opened: Callable[[Options], Reader | QueryReader],
    ) -> None:
        self._reader, self.origin, self.options = reader, reader.origin, (options := reader.options)
        plain: Any = {"duration": False, "as_of": None, "censored": {}, "time": ()}
        stamped = replace(options, interarrival=True, **plain)
        self._columns = [Stamps(opened(replace(stamped, columns=(it,)))) for it in options.columns]
        self._as_of = None
        if options.as_of is not None:
            try:
                self._as_of = Moments(options, ".", 0)([options.as_of])
            except CellError as error:
                raise ProblemError(f"Table: as_of must be a timestamp: {error.reason}") from None

    def read(self, count: int | None, cursor: Any, family: Family) -> Delivery:
        delivery = self._reader.read(count, cursor, family)
        values = delivery.values
        if not (bounds.is_censored(values) and (unended := values["bound"] == OPEN).any()):
            return delivery
        if (stamps := self._as_of) is None:
            for column in self._columns:
                column.update()
            stamps = np.concatenate([column.rows[:, :2] for column in self._columns])
        instants = clock.instants(stamps, self.options.tzinfo)[0]
        ages = (instants.max() - values["value"][unended]) / self.options.microseconds
        if (ages < 0).any():
            raise ProblemError(f"{self.origin} has an open case that began after as_of=")
        values["value"][unended], values["bound"][unended] = ages, bounds.ABOVE
        reading, kind = stamps[instants.argmax()]
        end = f", {clock.shown(reading)}" * bool(kind <= clock.LOCAL)
        said = (
            f"{self.origin}: cases with no end are read as still open at the log's last time{end}. "
            "If it was exported at another time, give as_of="
        )
        return replace(delivery, notes=delivery.notes + (said,) * (self._as_of is None))
