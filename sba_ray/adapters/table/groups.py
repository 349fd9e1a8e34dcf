"""Gathers consecutive rows into observations: a group's rows, or a period's times."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, pairwise, repeat
from typing import Any

import numpy as np

from sba_ray.adapters.table.cells import IDLE, UNLOGGED, Remark
from sba_ray.adapters.table.observations import Batch, Batches, fault
from sba_ray.adapters.table.options import MICROSECONDS, PERIODS, Options
from sba_ray.model.arrays import Array
from sba_ray.model.observations import ragged

_BUSY = 10
"""If no period so far had fewer arrivals than this, one with none was not recorded."""
_LONGEST_LULL = 10_000
"""Periods. More than this many without a row are never taken for observations."""


class Groups:
    """A group is whole when the next begins, or when the rows end and `is_final()`."""

    def __init__(
        self, options: Options, is_final: Callable[[], bool], quietest: int | None = None
    ) -> None:
        """Given the `quietest` period so far, the rows begin with the last of a period taken."""
        self._options, self._is_final = options, is_final
        self._parts: list[Batch] = []
        self._key: Any = None
        self._seen: set[Any] = set()
        self._quietest, self._midway = quietest or np.inf, quietest is not None

    def of(self, batches: Batches) -> Batches:
        """Batches of whole groups, each of which counts as its last row."""
        for batch in chain(batches, repeat(None)):
            if batch is not None:
                yield Batch(batch.place, batch.rows[:0], ragged([]), batch.remarks)
                for run in self._runs(batch):
                    yield from self._add(run)
            elif self._parts and self._is_final():
                yield self._closed()
            else:
                yield None

    def _runs(self, batch: Batch) -> Iterator[Batch]:
        """Stretches of rows that have one key."""
        if period := self._options.period:
            keys, within = np.divmod(batch.values, PERIODS[period])
            unit = MICROSECONDS[self._options.unit or "seconds"]
            batch = replace(batch, values=within / unit, keys=keys[:, 0])
        assert batch.keys is not None
        starts = np.flatnonzero(batch.keys[1:] != batch.keys[:-1]) + 1
        edges = [0, *starts.tolist(), len(batch.rows)] if len(batch.rows) else []
        return (batch[start:end] for start, end in pairwise(edges))

    def _add(self, run: Batch) -> Iterator[Batch]:
        assert run.keys is not None
        key, row, options = run.keys[0].item(), int(run.rows[0]), self._options
        if not (self._parts and key == self._key):
            if options.period and self._key is not None and key <= self._key:
                raise fault(run.place, row, options.columns, self._again(f"this {options.period}"))
            if key in self._seen:
                assert options.group is not None
                raise fault(run.place, row, [options.group], self._again(f"the group {key!r}"))
            if self._parts:
                yield self._closed()
            if options.period and self._key is not None and key > self._key + 1:
                yield self._lull(run, int(key - self._key) - 1)
            self._key = key
            self._seen.update([] if options.period else [key])
        self._parts.append(run)

    def _again(self, what: str) -> str:
        if self._parts:
            how = "oldest first" if self._options.period else "so that each group's are together"
            return f"{what} has been passed already; sort the rows, {how}"
        return f"{what} was taken as whole, but has grown; give follow=True to wait for its end"

    def _closed(self) -> Batch:
        parts, self._parts = self._parts, []
        rows: Array = np.concatenate([part.values for part in parts])
        self._quietest = min(self._quietest, np.inf if self._midway else len(rows))
        self._midway = False
        group = rows[:, 0] if rows.shape[1] == 1 else rows
        last = parts[-1]
        return Batch(last.place, last.rows[-1:], ragged([group]), [], kinds=last.kinds)

    def _lull(self, after: Batch, periods: int) -> Batch:
        """The periods with no row, which come before the rows `after`."""
        told = self._options.empty_periods
        count = periods * (self._quietest < _BUSY if told is None else told)
        count *= periods <= _LONGEST_LULL
        expected = told is not None and bool(count) == told
        remarks: list[Remark] = (
            [] if expected else [(int(after.rows[0]), IDLE if count else UNLOGGED)]
        )
        nothing = ragged(np.empty(0) for _ in range(count))
        return Batch(after.place, after.rows[:1].repeat(count), nothing, remarks)
