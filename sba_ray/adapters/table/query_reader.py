"""Reads a query's rows from a cursor, which holds a key and what was read around it."""

import base64
import math
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from datetime import date, datetime
from decimal import Decimal
from itertools import pairwise, takewhile
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

from sba_ray.adapters.table.cells import Block, Blocks, Target, entered
from sba_ray.adapters.table.file_reader import changed
from sba_ray.adapters.table.formats.header import positions
from sba_ray.adapters.table.groups import Groups
from sba_ray.adapters.table.observations import Columns, FilterTally, Notes, checked, observations
from sba_ray.adapters.table.options import Options
from sba_ray.adapters.table.query import OutOfReachError, Query
from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family
from sba_ray.model.observations import joined
from sba_ray.model.source import Delivery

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
class _Place:
    """A cursor. Rows are numbered from 1 in the order of their keys."""

    key: tuple[str, str] | None = None
    """The type and the text of the key up to which all rows are settled."""
    row: int = 0
    told: int = 0
    """The last row that notes have covered."""
    recent: str = ""
    """The mark and the digest of each later row that has been taken, in Base64."""
    settled: list[int] | None = field(default_factory=lambda: [0, 0, 0])
    """The first mark, the number and the summed digests of the settled rows."""
    style: list[Any] | None = None
    """What the columns' readers have learnt."""

    @classmethod
    def of(cls, cursor: Any) -> "_Place":
        given = {
            name: it for name, it in (cursor or {}).items() if name not in ("idle", "quietest")
        }
        earlier: dict[str, Any] = {"settled": None} if cursor else {}  # as in formats 1 to 3
        return cls(**earlier | given)

    @property
    def start(self) -> Any:
        return self.key and _KEYS[self.key[0]](self.key[1])

    def taken(self) -> dict[int, int]:
        return dict(np.frombuffer(base64.b64decode(self.recent), "<u4").reshape(-1, 2).tolist())


class QueryReader:
    """A recent row that is filled in, passes the filter or is committed late is read then."""

    def __init__(self, origin: Query, key: str, options: Options) -> None:
        self.origin, self._key, self.options = origin, key, options
        self._names: list[str] = []
        self._tally, self._audit_due = FilterTally(), 0.0
        self._recent = _RECENT * (options.follow and options.group is None)

    def read(self, count: int | None, cursor: Any, family: Family) -> Delivery:
        try:
            place = _Place.of(cursor)
        except (AttributeError, TypeError):
            raise ProblemError(f"{cursor!r:.60} is not a database's cursor") from None
        begun = bool(place.key or place.recent)
        self.origin.reached |= begun
        try:
            return self._read(math.inf if count is None else count, place, family)
        except OutOfReachError as error:
            if not (self.options.follow and self.origin.reached):
                raise
            return Delivery(np.empty(0), cursor, notes=(f"{error}; the run goes on meanwhile",))

    def blocks(self, target: Target) -> Iterator[Blocks]:
        yield (self._block(page) for page in self._pages(None, 0))

    def _read(self, left: float, place: _Place, family: Family) -> Delivery:
        options, said, size = self.options, self._audit(place), 0
        columns = Columns(options, Target.of(family), self._tally)
        columns.begun, columns.waits = True, bool(self._recent)
        for reader, style in zip(columns.values, place.style or (), strict=False):
            reader.style = style
        before, seen, altered = place.taken(), list[_Row](), list[_Row]()
        taken = dict(before)

        def unread() -> Blocks:
            for page in self._pages(place.start, place.row):
                seen.extend(row for row, _ in page)
                altered.extend(r for r, _ in page if before.get(r.mark, r.digest) != r.digest)
                yield self._block([each for each in page if each[0].mark not in before])

        batches = observations(unread(), options, lambda usual_mark: columns)
        if options.group is not None:
            batches = Groups(options.group, lambda: not options.follow).of(batches)
        shape = (0, len(options.columns)) if family.vector else (0,)
        parts, remarks, last = [np.empty(shape, float if family.numeric else str)], [], place.row
        for batch in takewhile(bool, batches) if left else ():
            assert batch
            remarks += batch.remarks
            if len((batch := batch[: int(min(left, len(batch.rows)))]).rows):
                parts.append(checked(batch, family, options))
                left, last, size = left - len(batch.rows), int(batch.rows[-1]), size + batch.size
                checks.within(f"the number of values read from {self.origin}", size, limits.VALUES)
                rows = (seen[number - place.row - 1] for number in batch.rows.tolist())
                taken |= {row.mark: row.digest for row in rows} if self._recent else {}
            if not left:
                break

        notes, told = Notes(), place.told
        for row, remark in sorted(remarks):
            if row > told and (left or row <= last):
                notes.add(row, remark)
                place.told = row
        said += notes.said(str(self.origin), options) + self._about(altered)
        taken |= {row.mark: row.digest for row in altered}
        passed = bool(place.key or taken or last)
        if left and not told and (slip := self._tally.complaint(options, passed)) and not place.key:
            said += [f"{self.origin}: {slip}"] * (not before)
        if left:  # it has seen every row, so the other marks are those of deleted ones
            taken = {row.mark: taken[row.mark] for row in seen if row.mark in taken}
        whole = left and options.group is None
        self._settle(place, seen if whole else seen[: last - place.row], taken)
        place.style = [reader.style for reader in columns.values]
        return Delivery(
            joined(parts), asdict(place), bool(left) and not options.follow, tuple(said)
        )

    def _settle(self, place: _Place, passed: list[_Row], taken: dict[int, int]) -> None:
        """Move the key on, to all but the recent ones of the rows that were `passed`."""
        if rows := passed[: max(len(passed) - self._recent, 0)]:
            if (kind := type(rows[-1].key).__name__) not in _KEYS:
                raise ProblemError(
                    f"{self.origin}: the key must be a number, a text or a date, not "
                    f"{rows[-1].key!r:.60}"
                )
            place.key, place.row = (kind, str(rows[-1].key)), rows[-1].number
            place.settled = place.settled and _summed(place.settled, rows)
            for row in rows:
                taken.pop(row.mark, None)
        place.recent = base64.b64encode(np.array(list(taken.items()), "<u4").tobytes()).decode()

    def _pages(self, start: Any, number: int, end: Any = None) -> Iterator[list[tuple[_Row, Any]]]:
        """The rows after the key `start` and up to `end`, with their cells."""
        key, *columns = self._resolved()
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

    def _resolved(self) -> list[str]:
        """The key's name and the wanted columns', as the query spells them."""
        if not self._names:
            known = self.origin.names()
            *wanted, key = positions(str(self.origin), known, [*self.options.wanted, self._key])
            if lacking := self.origin.unkeyed(known[key]):
                raise ProblemError(
                    f"{self.origin}: the key {self._key!r} is NULL in {lacking:,} of its rows, "
                    "which thus have no place in the order. Leave them out in the query"
                )
            self._names = [known[i] for i in (key, *wanted)]
        return self._names

    def _about(self, altered: list[_Row]) -> list[str]:
        if not altered:
            return []
        return self._changed(
            f"{len(altered):,} rows (the first has the key {altered[0].key}) have changed since "
            "they were read, and the run keeps what it read. Leave unfinished rows out, in the "
            "query or with where=, and they are read once they are finished. If the table was "
            "emptied, it needs a key that does not start again"
        )

    def _audit(self, place: _Place) -> list[str]:
        """Whether the settled rows are still what they were, but for a purge of the oldest."""
        if place.key is None or (began := time.monotonic()) < self._audit_due:
            return []
        then, now = place.settled, [0, 0, 0]
        for page in self._pages(None, 0, place.start):
            now = _summed(now, [row for row, _ in page])
        self._audit_due = began + (time.monotonic() - began) / _AUDIT_SHARE
        place.settled, late = now, now[1] - (then[1] if then else place.row)
        if late > 0:
            return self._changed(
                f"it has {late:,} new rows with keys below those already read, and they are not "
                "read. New rows need ever higher keys"
            )
        if not then or now == then or (late and now[0] != then[0]):
            return []
        return self._changed(
            "rows with keys below those being read have been changed, replaced or removed, and "
            "the run keeps what it read. If the table was emptied, it needs a key that does not "
            "start again"
        )

    def _changed(self, what: str) -> list[str]:
        if self.options.stamped:  # a timeline reads the table again, and judges that by its times
            raise changed(self.origin, 0, what)
        return [f"{self.origin}: {what}"]


def _digest(cells: list[Any]) -> int:
    return zlib.crc32("\0".join(map(str, cells)).encode(errors="replace"))


def _summed(before: list[int], rows: list[_Row]) -> list[int]:
    first, count, total = before
    first = first if count or not rows else rows[0].mark
    return [first, count + len(rows), (total + sum(row.mark * row.digest for row in rows)) % 2**32]
