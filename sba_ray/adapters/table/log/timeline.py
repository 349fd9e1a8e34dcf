"""Hands out a log's gaps or periods, from a cursor that is a time."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from sba_ray.adapters.table.log.events import events
from sba_ray.adapters.table.log.memory import Axis, Stamps
from sba_ray.adapters.table.options import PERIODS
from sba_ray.adapters.table.passes import ChangedError, foreign
from sba_ray.adapters.table.query_reader import QueryReader
from sba_ray.adapters.table.reader import Reader
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family
from sba_ray.model.observations import ragged
from sba_ray.model.source import Delivery, outside_support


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
    """What it remembers makes later reads quick. No result depends on that."""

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
        cut = self._periods if self.options.period else self._gaps
        values = cut(place, passed, count, family, said)
        passed, place.taken = self._passed(place), place.taken + len(values)
        place.ahead, place.remarked = len(times) - passed, len(axis.events.notes)
        lengths = [*(4**k for k in range(16) if 4**k < passed), passed] if passed else []
        firsts = (times[passed - length].item() for length in lengths)
        place.checks = [[first, *axis.check(first, passed)] for first in firsts]
        notes = notes + [f"{self.origin}: {each}" for each in said]
        exhausted = len(values) != count and not self.options.follow
        return Delivery(values, asdict(place), exhausted, tuple(notes))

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
        self, place: Place, passed: int, count: int | None, family: Family, said: list[str]
    ) -> Array:
        length, times = PERIODS[name := str(self.options.period)], self._axis.times
        since = -np.inf if place.until is None else place.until / length
        cut = self._axis.periods(since)
        numbers = cut.observed[cut.observed.searchsorted(since) :][:count]
        starts, ends = (times.searchsorted((numbers + it) * length) for it in (0, 1))
        values = ragged(
            (times[start:end] - number * length) / self.options.microseconds
            for number, start, end in zip(numbers, starts, ends, strict=True)
        )
        self._require(family, values, numbers * length)
        upto = numbers[-1] + 1 if len(numbers) else since
        if len(numbers):
            place.until, place.ties = float(upto * length), 0
        ended = len(numbers) != count and not self.options.follow
        reasons = {
            "with no row, read as having no arrivals; see empty_periods=": cut.idle,
            "with no row, left out as not recorded; see empty_periods=": cut.unrecorded,
            "left out as not whole, since the log begins or ends part of the way in": cut.partial,
        }
        for reason, which in reasons.items():
            if len(due := which[(which >= since) & ((which < upto) | ended)]):
                noun = "stretch" if which is cut.unrecorded else name
                said.append(f"{self._some(due * length, noun, 'from')} {reason}")
        return values

    def _some(self, times: Array, noun: str, word: str) -> str:
        first = f"{word} {self._axis.events.shown(times[0], self.options)}"
        if len(times) == 1:
            return f"1 {noun} ({first})"
        return f"{len(times):,} {noun}{'e' * noun.endswith('h')}s (the first {first})"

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
