"""One pass through the rows of a file, a frame or a query, which hands out their observations."""

import math
import zlib
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sba_ray.adapters.table.cells import EMPTY, OPEN, Remark
from sba_ray.adapters.table.columns import typed
from sba_ray.adapters.table.observations import Batch, Batches, fault
from sba_ray.adapters.table.options import Options
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import records
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family
from sba_ray.model.observations import is_ragged, joined
from sba_ray.model.source import Delivery, accepted, outside_support


class Position(NamedTuple):
    """How far a pass has come, in terms that survive a file's being saved another way.

    Journals hold these, so their meaning and `_checksum` change only with the cursor's version.
    """

    taken: int = 0
    """Observations."""
    check: int = 0
    """Their checksum."""
    row: int = -1
    """The last row that notes have covered."""


@dataclass(frozen=True)
class Taken(Delivery):
    batches: Sequence[Batch] = ()
    """Those that the values came in."""


class ChangedError(ProblemError):
    """The rows that were taken are no longer there as they were."""

    @classmethod
    def of(cls, place: object, taken: int, how: str) -> "ChangedError":
        return cls(
            f"{place} has changed: {taken:,} observations were already taken from it, and {how}. "
            "Restore those rows and add new ones only below them, or start a new run. If it was "
            'rotated, read a pattern that matches its old files too, such as "calls*"'
        )


def foreign(cursor: object) -> ProblemError:
    return ProblemError(f"{cursor!r:.60} is not this table's cursor, or is from a later release")


def values_of(batches: list[Batch], family: Family, options: Options) -> Array:
    """What was taken, as one array. It has the family's shape even if it is empty."""
    shape = (0, len(options.columns)) if family.vector else (0,)
    nothing = np.empty(shape, float if family.numeric else str)
    return joined([nothing, *(batch.values for batch in batches)])


class Pass:
    """It stays where it stopped, so that the next read costs only its own rows."""

    def __init__(self, batches: Batches, place: str, options: Options) -> None:
        self._batches, self.place, self.options = batches, place, options
        self.position = Position()
        self._ahead: Batch | None = None
        self._remarks: deque[Remark] = deque()
        self.blanks: list[int] = []
        """For each empty cell that the last `take` passed, how many observations came before."""

    def skip(self, count: int) -> Iterator[Array]:
        """Go past up to `count` observations, and yield them unchecked."""
        end = self.position.taken + count
        while (left := end - self.position.taken) and (batch := self._next(left)):
            deque(self._due(self.position.row), 0)
            yield batch.values

    def take(self, count: float, family: Family) -> tuple[list[Batch], list[str]]:
        """Up to `count` observations as the family takes them, and notes on the rows passed."""
        taken, size, told = [], 0, self.position.row
        counts, firsts, empty = Counter[str](), dict[str, int](), list[int]()
        while count:
            batch = self._next(count)
            if batch and len(values := batch.values):
                taken.append(replace(batch, values=_checked(batch, family, self.options)))
                count -= len(values)
                size += sum(map(np.size, values)) if is_ragged(values) else values.size
                checks.within(f"the number of values read from {self.place}", size, limits.VALUES)
            for row, remark in self._due(self.position.row if batch else math.inf):
                if row > told:
                    counts[remark] += 1
                    empty += [row] * (remark == EMPTY and self.options.single)
                    firsts.setdefault(remark, row)
                    self.position = self.position._replace(row=max(row, self.position.row))
            if not batch:
                break
        rows = np.concatenate([[], *(batch.rows for batch in taken if empty)])
        self.blanks = rows.searchsorted(empty).tolist()
        return taken, [self._note(it, count, firsts[it]) for it, count in counts.items()]

    def _note(self, remark: str, count: int, first: int) -> str:
        names = ", ".join(map(repr, self.options.columns[:9]))
        rows = "1 row (" if count == 1 else f"{count:,} rows (the first is "
        return f"{self.place}, column {names}: {rows}row {first}) {remark}"

    def _next(self, most: float) -> Batch | None:
        """Up to `most` observations, possibly none; None at the end."""
        if self._ahead is None or not len(self._ahead.rows):
            self._ahead = next(self._batches, None)
            if self._ahead is None:
                return None
            self.place = self._ahead.place
            self._remarks.extend(sorted(self._ahead.remarks))
        cut = int(min(most, len(self._ahead.rows)))
        batch, self._ahead = self._ahead[:cut], self._ahead[cut:]
        if cut:
            taken, check, row = self.position
            if batch.stamps is None:
                check = _checksum(batch.values, check)
            else:  # which need all their digits, and whose check is not stored
                of_values = _checksum(batch.values, check >> 32) if self.options.time else 0
                check = of_values << 32 | zlib.crc32(batch.stamps[:, :2].tobytes(), check % 2**32)
            self.position = Position(taken + cut, check, max(row, int(batch.rows[-1])))
        return batch

    def _due(self, row: float) -> Iterator[Remark]:
        """Remove and yield the remarks up to `row`."""
        while self._remarks and self._remarks[0][0] <= row:
            yield self._remarks.popleft()


def _checksum(values: Array, before: int) -> int:
    """The CRC-32 of some observations, carried on from that of those before them."""
    if values.dtype == object:  # groups, or rows that mix numbers and text
        for each in values.flat:
            before = _checksum(np.atleast_1d(each), zlib.crc32(b";", before))
        return before
    if values.dtype != float:
        content = "".join(value + "\0" for value in values.ravel().tolist())
        return zlib.crc32(content.encode(errors="replace"), before)
    return zlib.crc32(rounded(values).astype("<u8").tobytes(), before)


def rounded(values: Array) -> Array:
    """The bits of some 7 digits, since a spreadsheet drops the last ones when it saves."""
    return (np.ascontiguousarray(values + 0.0).view(np.uint64) + (1 << 28)) >> 29


def _checked(batch: Batch, family: Family, options: Options) -> Array:
    """The values in the form that the family takes, or an error that says where one stands."""
    values = batch.values
    if values.ndim == 2 and values.shape[1] == 1 and not family.vector:
        values = values[:, 0]
    found, sides = values, batch.sides if batch.sides is not None and batch.sides.any() else None
    if sides is not None:
        if values.dtype != float or values.ndim > 1:
            row = batch.rows[sides.nonzero()[0][0]]
            raise fault(batch.place, row, options.columns, "only a number can be censored")
        found = records(np.where(sides == OPEN, 0, values), sides.clip(-1, 1))
    if not (taken := accepted(family, found)).all():
        reason = outside_support(family, found[bad := taken.argmin()])
        raise fault(batch.place, batch.rows[bad], options.columns, reason)
    return typed(values, batch.kinds) if sides is None else records(values, sides)
