"""One pass through one file, which hands out its observations from a position."""

import math
import zlib
from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sba_ray.adapters.table.cells import Remark, Target, UnreadableError
from sba_ray.adapters.table.files import Stamp
from sba_ray.adapters.table.formats.choice import opened
from sba_ray.adapters.table.frames import Frame
from sba_ray.adapters.table.groups import Groups
from sba_ray.adapters.table.observations import (
    Batch,
    Columns,
    FilterTally,
    Notes,
    checked,
    observations,
)
from sba_ray.adapters.table.options import Options
from sba_ray.model import limits
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family


class Position(NamedTuple):
    """How far a file was read, in terms that survive its being saved another way.

    Journals hold these, so their meaning and `fingerprint` change only with the cursor's version.
    """

    taken: int = 0
    """Observations."""
    check: int = 0
    """Their fingerprint."""
    row: int = -1
    """The last row that notes have covered."""


def fingerprint(values: Array, before: int) -> int:
    """The CRC-32 of some observations, carried on from that of those before them."""
    if values.dtype == object:  # groups, or rows that mix numbers and text
        for each in values.flat:
            before = fingerprint(np.atleast_1d(each), zlib.crc32(b";", before))
        return before
    if values.dtype != float:
        content = "".join(value + "\0" for value in values.ravel().tolist())
        return zlib.crc32(content.encode(errors="replace"), before)
    # Rounded to some 7 digits, since a spreadsheet drops the last ones when it saves.
    bits = np.ascontiguousarray(values + 0.0).view(np.uint64)
    return zlib.crc32(((bits + (1 << 28)) >> 29).astype("<u8").tobytes(), before)


class ChangedError(ProblemError):
    """The rows that were taken are no longer there as they were."""


def changed(place: object, taken: int, how: str) -> ChangedError:
    return ChangedError(
        f"{place} has changed: {taken:,} observations were already taken from it, and {how}. "
        "Restore those rows and add new ones only below them, or start a new run. If it was "
        'rotated, read a pattern that matches its old files too, such as "calls*"'
    )


class FileReader:
    """A reader that stays where it stopped, so that the next read costs only its own rows."""

    def __init__(
        self,
        origin: Path | Frame,
        stamp: Stamp | None,
        options: Options,
        target: Target,
        tally: FilterTally,
    ) -> None:
        self.origin, self.stamp, self.options, self.target = origin, stamp, options, target
        if isinstance(origin, Frame):
            blocks, self.text_file, self.place = origin.blocks(), None, origin.place
        else:
            (blocks, self.text_file), self.place = opened(origin, options, target), str(origin)
        self.position = Position()
        self.final = True
        """Whether the file's last group is whole."""
        self._batches = observations(blocks, options, partial(Columns, options, target, tally))
        if options.group is not None:
            self._batches = Groups(options.group, self._is_final).of(self._batches)
        self._ahead: Batch | None = None
        self._remarks: deque[Remark] = deque()

    def _is_final(self) -> bool:
        return self.final and not (self.text_file and self.text_file.holding)

    def survives(self, stamp: Stamp | None) -> bool:
        """Whether it can go on in the file as that is now."""
        # Before the first observation, what passed for a header may have been a title.
        if (
            stamp != self.stamp
            and self.position.taken
            and self.text_file
            and self.text_file.only_grew()
        ):
            self.stamp = stamp
        return stamp == self.stamp

    def seek(self, position: Position) -> None:
        """Go from the top to `position`, making sure that the observations are those taken."""
        deque(self.passed(position.taken), 0)
        if self.position.taken < position.taken:
            raise UnreadableError(f"now has {self.position.taken:,}")
        if self.position.check != position.check:
            raise changed(self.place, position.taken, "they are no longer the same")
        self.position = position

    def passed(self, count: int) -> Iterator[Array]:
        """Go past up to `count` observations, and yield them unchecked."""
        end = self.position.taken + count
        while (left := end - self.position.taken) and (batch := self._next(left)):
            self._due(self.position.row)
            yield batch.values

    def take(self, count: int | None, family: Family) -> tuple[list[Array], list[str]]:
        """Up to `count` observations in parts, and notes on the rows passed over."""
        parts, size, told = [], 0, self.position.row
        left = math.inf if count is None else count
        notes = Notes()
        while left:
            batch = self._next(left)
            if batch and len(batch.rows):
                parts.append(checked(batch, family, self.options))
                left -= len(batch.rows)
                size += batch.size
            if size > limits.VALUES:
                raise ProblemError(
                    f"{self.place} has more than {limits.VALUES:,} values, the limit for one read"
                )
            for row, remark in self._due(math.inf if left else self.position.row):
                if row > told:
                    notes.add(row, remark)
                    self.position = self.position._replace(row=max(row, self.position.row))
            if not batch:
                break
        return parts, notes.said(self.place, self.options)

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
            row = max(row, int(batch.rows[-1]))
            if self.options.stamped:  # which need all their digits, and whose check is not stored
                check = zlib.crc32(batch.values[:, :2].tobytes(), check)
            else:
                check = fingerprint(batch.values, check)
            self.position = Position(taken + cut, check, row)
        return batch

    def _due(self, row: float) -> list[Remark]:
        """Remove and return the remarks up to `row`."""
        due = []
        while self._remarks and self._remarks[0][0] <= row:
            due.append(self._remarks.popleft())
        return due
