"""Gathers consecutive rows that have one label into an observation."""

from collections.abc import Callable, Iterator
from itertools import chain, pairwise, repeat
from typing import Any

import numpy as np

from sba_ray.adapters.table.observations import Batch, Batches, fault
from sba_ray.adapters.table.options import Column
from sba_ray.model.arrays import Array
from sba_ray.model.observations import ragged


class Groups:
    """A group is whole when the next begins, or when the rows end and `is_final()`."""

    def __init__(self, column: Column, is_final: Callable[[], bool]) -> None:
        self._column, self._is_final = column, is_final
        self._parts: list[Batch] = []
        self._key: Any = None
        self._seen: set[Any] = set()

    def of(self, batches: Batches) -> Batches:
        """Batches of whole groups, each of which counts as its last row."""
        for batch in chain(batches, repeat(None)):
            if batch is not None:
                yield Batch(batch.place, batch.rows[:0], ragged([]), batch.remarks)
                for run in _runs(batch):
                    yield from self._add(run)
            elif self._parts and self._is_final():
                yield self._closed()
            else:
                yield None

    def _add(self, run: Batch) -> Iterator[Batch]:
        assert run.keys is not None
        key = str(run.keys[0])
        if not (self._parts and key == self._key):
            if key in self._seen:
                why = "was taken as whole, but has grown; give follow=True to wait for its end"
                if self._parts:
                    why = "has been passed already; sort the rows, so that a group's are together"
                raise fault(run.place, int(run.rows[0]), [self._column], f"the group {key!r} {why}")
            if self._parts:
                yield self._closed()
            self._key = key
            self._seen.add(key)
        self._parts.append(run)

    def _closed(self) -> Batch:
        parts, self._parts = self._parts, []
        rows: Array = np.concatenate([part.values for part in parts])
        group = rows[:, 0] if rows.shape[1] == 1 else rows
        last = parts[-1]
        return Batch(last.place, last.rows[-1:], ragged([group]), [], kinds=last.kinds)


def _runs(batch: Batch) -> Iterator[Batch]:
    """Stretches of rows that have one key."""
    assert batch.keys is not None
    starts = np.flatnonzero(batch.keys[1:] != batch.keys[:-1]) + 1
    edges = [0, *starts.tolist(), len(batch.rows)] if len(batch.rows) else []
    return (batch[start:end] for start, end in pairwise(edges))
