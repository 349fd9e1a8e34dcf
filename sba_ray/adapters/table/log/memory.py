"""Keeps a log in memory and up to date, at a cost that follows its new rows and not its age."""

from typing import Any

import numpy as np

from sba_ray.adapters.table.log.events import Events, continued, events
from sba_ray.adapters.table.log.periods import Periods, periods
from sba_ray.adapters.table.options import PERIODS
from sba_ray.adapters.table.passes import ChangedError
from sba_ray.adapters.table.query_reader import QueryReader
from sba_ray.adapters.table.reader import Reader
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.continuous import MultivariateNormal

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
        self.edition = 0
        """Goes up when the rows are replaced, and not just added to."""

    def update(self) -> list[str]:
        """Read what is new, and return the notes on it."""
        try:
            return self._read_on()
        except ChangedError:  # a log may be exported again in any order
            self.rows, self._cursor, self.edition = self.rows[:0], None, self.edition + 1
            return self._read_on()

    def _read_on(self) -> list[str]:
        notes: list[str] = []
        while True:
            delivery = self.reader.read(_AT_ONCE, self._cursor, MultivariateNormal())
            count = len(self.rows) + len(delivery.values)
            checks.within(f"the number of events in {self.reader.origin}", count, limits.VALUES)
            self.rows = _put(self.rows, len(self.rows), delivery.values.reshape(-1, WIDTH))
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
