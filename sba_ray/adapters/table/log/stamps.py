"""Keeps all the timestamps of a table in memory, and up to date."""

from typing import Any

import numpy as np

from sba_ray.adapters.table.file_reader import ChangedError
from sba_ray.adapters.table.query_reader import QueryReader
from sba_ray.adapters.table.reader import Reader
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.families.continuous import MultivariateNormal

WIDTH = 4
_AT_ONCE = 1_000_000


class Stamps:
    """`rows` has each stamp in the order read, then 1 if it is its file's first, and its row."""

    def __init__(self, reader: Reader | QueryReader) -> None:
        self.reader = reader
        self.rows: Array = np.empty((0, WIDTH))
        self._cursor: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Stamps, (self.reader,)

    def update(self) -> list[str]:
        """Read what is new, and return the notes on it. `rows` is replaced if it has changed."""
        try:
            new, self._cursor, notes = self.after(self._cursor)
            self.rows = np.concatenate([self.rows, new]) if len(new) else self.rows
        except ChangedError:  # a log may be exported again in any order
            self.rows, self._cursor, notes = self.after(None)
        return notes

    def after(self, cursor: Any) -> tuple[Array, Any, list[str]]:
        """All the rows from a cursor of the reader's; where they end; and the notes on them."""
        parts: list[Array] = []
        notes: list[str] = []
        while not parts or len(parts[-1]) == _AT_ONCE:
            delivery = self.reader.read(_AT_ONCE, cursor, MultivariateNormal())
            parts.append(delivery.values.reshape(-1, WIDTH))
            cursor, notes = delivery.cursor, [*notes, *delivery.notes]
            count = sum(map(len, parts))
            checks.within(f"the number of events in {self.reader.origin}", count, limits.VALUES)
        return np.concatenate(parts), cursor, notes
