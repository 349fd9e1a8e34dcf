"""Reads a query's rows from a cursor, which holds a key and what was read around it."""

import base64
import math
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from datetime import date, datetime
from decimal import Decimal
from itertools import pairwise, takewhile
from typing import TYPE_CHECKING, Any, NamedTuple
from uuid import UUID

import numpy as np

from sba_ray.adapters.table.cells import Block, Blocks, OutOfReachError, Target, entered
from sba_ray.adapters.table.columns import Tally
from sba_ray.adapters.table.formats.header import positions
from sba_ray.adapters.table.observations import Batches, Columns, groups, observations
from sba_ray.adapters.table.options import Options
from sba_ray.adapters.table.passes import ChangedError, Pass, Position, Taken, foreign, values_of
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family

if TYPE_CHECKING:
    from sba_ray.adapters.table.query import Query

_FIRST_PAGE, _LARGEST_PAGE = 256, 16_384
_RECENT = 500
"""So many of a followed table's last rows are looked at again in every read."""
_AUDIT_SHARE = 0.02
"""Of the time, the most that goes on reading the earlier rows again."""
_KEYS: dict[str, Callable[[str], Any]] = {
    "int": int,
    "float": float,
    "str": str,
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "Decimal": Decimal,
    "UUID": UUID,
}


class _Row(NamedTuple):
    number: int
    key: Any
    mark: int
    """A digest of its key."""
    digest: int
    """Of its wanted cells."""


@dataclass
class Place:
    """A cursor. Rows are numbered from 1 in the order of their keys."""

    key: tuple[str, str] | None = None
    """The type and the text of the key up to which all rows are settled."""
    row: int = 0
    told: int = 0
    """The last row that notes have covered."""
    recent: str = ""
    """The mark and the digest of each later row that has been taken, in Base64."""
    settled: list[int] = field(default_factory=lambda: [0, 0, 0])
    """The first mark, the number and the summed digests of the settled rows."""
    style: list[Any] | None = None
    """What the columns' readers have learnt."""

    @property
    def start(self) -> Any:
        return self.key and _KEYS[self.key[0]](self.key[1])

    def taken(self) -> dict[int, int]:
        return dict(np.frombuffer(base64.b64decode(self.recent), "<u4").reshape(-1, 2).tolist())


class QueryReader:
    """A recent row that is filled in, passes the filter or is committed late is read then."""

    def __init__(self, origin: "Query", key: str, options: Options) -> None:
        self.origin, self.key, self.options = origin, key, options
        self._names: list[str] = []
        self.tally, self._audit_due = Tally(), 0.0
        self._recent = _RECENT * (options.follow and options.group is None)

    def read(self, count: int | None, cursor: Any, family: Family) -> Taken:
        try:
            place = Place(**cursor or {})
        except TypeError:
            raise foreign(cursor) from None
        self.origin.reached |= bool(place.key or place.recent)
        try:
            return self._read(math.inf if count is None else count, place, family)
        except OutOfReachError as error:
            if not (self.options.follow and self.origin.reached):
                raise
            return Taken(np.empty(0), cursor, notes=(f"{error}; the run goes on meanwhile",))

    def _read(self, count: float, place: Place, family: Family) -> Taken:
        options, said, target = self.options, self._audit(place), Target.of(family)
        # A cursor cannot stand between groups whose rows are mixed, so only a whole read has those.
        in_order = options.follow or count < math.inf
        if options.group is not None and in_order and place.key is None:
            everything = map(self._block, self._pages(None, 0))
            trial = self._batches(everything, Columns(options, target, Tally()), in_order)
            deque(takewhile(bool, trial), 0)
        columns = Columns(options, target, self.tally)
        columns.begun, columns.waits = True, bool(self._recent)
        for reader, style in zip(columns.learners, place.style or (), strict=False):
            reader.recall(style)
        before, seen = place.taken(), list[_Row]()

        def unread() -> Blocks:
            for page in self._pages(place.start, place.row):
                seen.extend(row for row, _ in page)
                yield self._block([each for each in page if each[0].mark not in before])

        reading = Pass(self._batches(unread(), columns, in_order), str(self.origin), options)
        reading.position = Position(row=place.told)
        batches, notes = reading.take(count, family)
        ended = reading.position.taken < count
        used = [seen[number - place.row - 1] for it in batches for number in it.rows.tolist()]
        altered = [row for row in seen if before.get(row.mark, row.digest) != row.digest]
        said += notes
        if altered:
            said += self._changed(
                f"{len(altered):,} rows (the first has the key {altered[0].key}) have changed "
                "since they were read, and the run keeps what it read. Leave unfinished rows out, "
                "in the query or with where=, and they are read once they are finished. If the "
                "table was emptied, it needs a key that does not start again"
            )
        first = ended and not (place.told or place.key or before)
        if first and (slip := self.tally.complaint(options, passed=bool(used))):
            said.append(f"{self.origin}: {slip}")

        taken = before | {row.mark: row.digest for row in used + altered if self._recent}
        if ended:  # it has seen every row, so the other marks are those of deleted ones
            taken = {row.mark: taken[row.mark] for row in seen if row.mark in taken}
        passed = seen[: used[-1].number - place.row] if used else []
        self._settle(place, seen if ended and options.group is None else passed, taken)
        place.told, place.style = reading.position.row, [it.style for it in columns.learners]
        values, exhausted = values_of(batches, family, options), ended and not options.follow
        blanks = tuple(reading.blanks)
        return Taken(values, asdict(place), exhausted, tuple(said), blanks, batches=batches)

    def _batches(self, blocks: Blocks, columns: Columns, in_order: bool) -> Batches:
        batches, column = observations(blocks, lambda usual_mark: columns), self.options.group
        if column is None:
            return batches
        return groups(batches, column, lambda: not self.options.follow, in_order)

    def _settle(self, place: Place, passed: list[_Row], taken: dict[int, int]) -> None:
        """Move the key on, to all but the recent ones of the rows that were `passed`."""
        if rows := passed[: max(len(passed) - self._recent, 0)]:
            if (kind := type(rows[-1].key).__name__) not in _KEYS:
                raise ProblemError(
                    f"{self.origin}: the key must be a number, a text or a date, not "
                    f"{rows[-1].key!r:.60}"
                )
            place.key, place.row = (kind, str(rows[-1].key)), rows[-1].number
            place.settled = _summed(place.settled, rows)
            for row in rows:
                taken.pop(row.mark, None)
        place.recent = base64.b64encode(np.array(list(taken.items()), "<u4").tobytes()).decode()

    def _pages(self, start: Any, number: int, end: Any = None) -> Iterator[list[tuple[_Row, Any]]]:
        """The rows after the key `start` and up to `end`, with their cells."""
        key, *columns = self.names()
        size = _FIRST_PAGE
        while True:
            page = self.origin.page(key, columns, start, end, size + 1)
            for before, after in pairwise(page):
                if before[0] == after[0]:
                    raise ProblemError(
                        f"{self.origin}: two rows have the key {after[0]!r:.60}, so a read could "
                        "not go on between them. Give a key that is unique, such as an id"
                    )
            found = []
            for number, (start, *values) in enumerate(page[:size], number + 1):  # noqa: B020
                cells = list(map(entered, values))
                found.append((_Row(number, start, _digest([start]), _digest(cells)), cells))
            yield found
            if len(page) <= size:
                return
            size = min(4 * size, _LARGEST_PAGE)

    def _block(self, rows: list[tuple[_Row, Any]]) -> Block:
        numbers = np.array([row.number for row, _ in rows], int)
        cells: list[Any] = [[it[i] for _, it in rows] for i in range(len(self.options.wanted))]
        return Block(str(self.origin), numbers, cells)

    def names(self) -> list[str]:
        """The key's name and the wanted columns', as the query spells them."""
        if not self._names:
            known = self.origin.names()
            *wanted, key = positions(str(self.origin), known, [*self.options.wanted, self.key])
            if lacking := self.origin.unkeyed(known[key]):
                raise ProblemError(
                    f"{self.origin}: the key {self.key!r} is NULL in {lacking:,} of its rows, "
                    "which thus have no place in the order. Leave them out in the query"
                )
            self._names = [known[i] for i in (key, *wanted)]
        return self._names

    def summary(self, end: Any) -> list[int]:
        """Of the rows up to a key, as `Place.settled` has it."""
        found = [0, 0, 0]
        for page in self._pages(None, 0, end):
            found = _summed(found, [row for row, _ in page])
        return found

    def _audit(self, place: Place) -> list[str]:
        """Whether the settled rows are still what they were, but for a purge of the oldest."""
        if place.key is None or (began := time.monotonic()) < self._audit_due:
            return []
        then, now = place.settled, self.summary(place.start)
        self._audit_due = began + (time.monotonic() - began) / _AUDIT_SHARE
        place.settled, late = now, now[1] - then[1]
        if late > 0:
            return self._changed(
                f"it has {late:,} new rows with keys below those already read, and they are not "
                "read. New rows need ever higher keys"
            )
        if now == then or (late and now[0] != then[0]):
            return []
        return self._changed(
            "rows with keys below those being read have been changed, replaced or removed, and "
            "the run keeps what it read. If the table was emptied, it needs a key that does not "
            "start again"
        )

    def _changed(self, what: str) -> list[str]:
        if self.options.in_time:  # a timeline reads the table again, and judges that by its times
            raise ChangedError.of(self.origin, 0, what)
        return [f"{self.origin}: {what}"]


def _digest(cells: list[Any]) -> int:
    return zlib.crc32("\0".join(map(str, cells)).encode(errors="replace"))


def _summed(before: list[int], rows: list[_Row]) -> list[int]:
    first, count, total = before
    first = first if count or not rows else rows[0].mark
    return [first, count + len(rows), (total + sum(row.mark * row.digest for row in rows)) % 2**32]
