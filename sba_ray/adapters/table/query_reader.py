"""Reads a query's rows from a cursor, which holds the key of the last one taken."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from datetime import date, datetime
from decimal import Decimal
from itertools import pairwise, takewhile
from typing import Any
from uuid import UUID

import numpy as np

from sba_ray.adapters.table.cells import Block, Blocks, Target
from sba_ray.adapters.table.formats.header import positions
from sba_ray.adapters.table.groups import Groups
from sba_ray.adapters.table.observations import Batches, Notes, Sieve, checked, observations
from sba_ray.adapters.table.options import Options
from sba_ray.adapters.table.query import OutOfReachError, Query
from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family
from sba_ray.model.observations import joined
from sba_ray.model.source import Delivery

_FIRST_PAGE, _LARGEST_PAGE = 256, 16_384
_AUDIT_SHARE = 0.02
"""Of the time, the most that goes on counting the rows behind the cursor."""
_KEYS: dict[str, Callable[[str], Any]] = {
    "int": int,
    "float": float,
    "str": str,
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "Decimal": Decimal,
    "UUID": UUID,
}


@dataclass(frozen=True)
class _Place:
    """A cursor. Rows are numbered from 1 in the order of their keys."""

    key: tuple[str, str] | None = None
    """The type and the text of the key of the last row taken."""
    row: int = 0
    told: int = 0
    """The last row that notes have covered."""
    idle: int = 0
    """How many periods with no arrivals have been taken since that row."""
    quietest: int | None = None
    """The fewest arrivals in a period so far, but for those."""

    @property
    def start(self) -> Any:
        return self.key and _KEYS[self.key[0]](self.key[1])


class QueryReader:
    """Every read starts afresh at the last row taken, which gives a gap or a lull its start."""

    def __init__(self, origin: Query, key: str, options: Options) -> None:
        self.origin, self._key, self.options = origin, key, options
        self._names: list[str] = []
        self._sieve, self._audit_due = Sieve(), 0.0

    def read(self, count: int | None, cursor: Any, family: Family) -> Delivery:
        try:
            place = _Place(**cursor or {})
        except TypeError:
            raise ProblemError(f"{cursor!r:.60} is not a database's cursor") from None
        self.origin.reached |= place.key is not None
        try:
            return self._read(math.inf if count is None else count, place, family)
        except OutOfReachError as error:
            if not (self.options.follow and place.key):
                raise
            return Delivery(np.empty(0), cursor, notes=(f"{error}; the run goes on meanwhile",))

    def blocks(self, target: Target) -> Iterator[Blocks]:
        yield self._pages(_Place(), {})

    def _read(self, left: float, began: _Place, family: Family) -> Delivery:
        options, place, notes, size = self.options, began, Notes(), 0
        shape = (0, len(options.columns)) if family.vector else (0,)
        parts, remarks, lull = [np.empty(shape, float if family.numeric else str)], [], began.idle
        keys: dict[int, Any] = {}
        for batch in takewhile(bool, self._batches(began, Target.of(family), keys)):
            assert batch
            remarks += batch.remarks
            batch = batch[batch.rows > began.row]
            idle = bool(options.period and len(batch.rows) and not len(batch.values[0]))
            if idle:
                batch, lull = batch[lull:], 0
            if len((batch := batch[: int(min(left, len(batch.rows)))]).rows):
                parts.append(checked(batch, family, options))
                left, last = left - len(batch.rows), int(batch.rows[-1])
                size += sum(map(np.size, batch.values)) if options.grouped else batch.values.size
                checks.within(f"the number of values read from {self.origin}", size, limits.VALUES)
                if idle:
                    place = replace(place, idle=place.idle + len(batch.rows))
                else:
                    fewest = min(np.size(batch.values[0]), place.quietest or limits.COUNT)
                    place = _Place(self._stored(keys[last]), last, place.told, 0, fewest)
            if not left:
                break
            if not options.grouped:  # whose last row may lie on an earlier page
                keys.clear()
        for row, remark in sorted(remarks):
            if row > began.told and (left or row <= place.row):
                notes.add(row, remark)
                place = replace(place, told=row)
        said = notes.said(str(self.origin), options) + self._audit(place)
        if left and (slip := self._sieve.complaint(options, bool(place.key))) and not began.key:
            said.append(f"{self.origin}: {slip}")
        exhausted = bool(left) and not options.follow
        return Delivery(joined(parts), asdict(place), exhausted, tuple(said))

    def _batches(self, place: _Place, target: Target, keys: dict[int, Any]) -> Batches:
        options = self.options
        batches = observations(self._pages(place, keys), options, target, self._sieve)
        if not options.grouped:
            return batches
        return Groups(options, lambda: not options.follow, place.quietest).of(batches)

    def _pages(self, place: _Place, keys: dict[int, Any]) -> Blocks:
        """The rows from that at `place` on. Each one's key is put in `keys`."""
        key, *columns = self._resolved()
        start, row, size, again = place.start, place.row, _FIRST_PAGE, True
        while True:
            page = self.origin.page(key, columns, start, size)
            for before, after in pairwise(page):
                if before[0] == after[0]:
                    raise ProblemError(
                        f"{self.origin}: two rows have the key {after[0]!r:.60}, so a read could "
                        "not go on between them. Give a key that is unique, such as an id"
                    )
            known = bool(page) and start is not None and page[0][0] == start
            rows = page if again or not known else page[1:]
            numbers = np.arange(len(rows)) + row + 1 - (known and again)
            if rows:
                found, *cells = ([_cell(it) for it in column] for column in zip(*rows, strict=True))
                keys.update(zip(numbers.tolist(), found, strict=True))
                yield Block(str(self.origin), numbers, list(cells))
                start, row = page[-1][0], int(numbers[-1])
            if len(page) < size:
                return
            size, again = min(4 * size, _LARGEST_PAGE), False

    def _resolved(self) -> list[str]:
        """The key's name and the wanted columns', as the query spells them."""
        if not self._names:
            known = self.origin.names()
            *wanted, key = positions(str(self.origin), known, [*self.options.wanted, self._key])
            if lacking := self.origin.count(known[key], None):
                raise ProblemError(
                    f"{self.origin}: the key {self._key!r} is NULL in {lacking:,} of its rows, "
                    "which thus have no place in the order. Leave them out in the query"
                )
            self._names = [known[i] for i in (key, *wanted)]
        return self._names

    def _stored(self, key: Any) -> tuple[str, str]:
        if (kind := type(key).__name__) not in _KEYS:
            raise ProblemError(
                f"{self.origin}: the key must be a number, a text or a date, not {key!r:.60}"
            )
        return kind, str(key)

    def _audit(self, place: _Place) -> list[str]:
        """A row can appear behind the cursor, as when a slow transaction commits a low id."""
        if place.key is None or (began := time.monotonic()) < self._audit_due:
            return []
        late = self.origin.count(self._names[0], place.start) - place.row
        self._audit_due = began + (time.monotonic() - began) / _AUDIT_SHARE
        said = (
            f"{self.origin} has {late:,} new rows with keys below those already read, and they "
            "are not read. New rows need ever higher keys"
        )
        return [said] * (late > 0)


def _cell(value: Any) -> Any:
    return "" if value is None else value
