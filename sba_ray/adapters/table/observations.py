"""Turns blocks of cells into observations: filters rows, skips empty cells, takes gaps."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from sba_ray.adapters.table.cells import BREAK, EMPTY, SUM, Block, Blocks, Cells, Remark
from sba_ray.adapters.table.columns import CellError, Filter, Moments, Target, Values, labels
from sba_ray.adapters.table.options import MICROSECONDS, Column, Options
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError


@dataclass(frozen=True)
class Batch:
    """Observations with shape (n, columns), and the row of each."""

    place: str
    rows: Array
    values: Array
    remarks: list[Remark]
    keys: Array | None = None
    """For each row, what tells its group."""

    def __getitem__(self, chosen: slice | Array) -> "Batch":
        keys = None if self.keys is None else self.keys[chosen]
        return Batch(self.place, self.rows[chosen], self.values[chosen], self.remarks, keys)


Batches = Iterator[Batch | None]


def fault(place: str, row: int, columns: Sequence[Column], reason: str) -> ProblemError:
    """The error for a value, which says where it stands."""
    names = ", ".join(map(repr, columns))
    return ProblemError(f"{place}, row {row}, column{'s' * (len(columns) > 1)} {names}: {reason}")


def observations(blocks: Blocks, options: Options, target: Target) -> Batches:
    """The observations in `blocks`.

    A bad cell is an error only after those before it were taken, so that what a run gets does not
    depend on where blocks happen to end.
    """
    batches = _values(blocks, options, target)
    if options.interarrival:
        return _gaps(batches, options)
    return batches if options.period else _watched_for_sums(batches)


def _values(blocks: Blocks, options: Options, target: Target) -> Batches:
    readers: list[Callable[[Cells], Array]] = []
    for block in blocks:
        if block is None:
            yield None
            continue
        if not readers:
            for place in range(len(options.columns)):
                if options.stamped:
                    readers.append(Moments(options, block.habit, place))
                else:
                    readers.append(Values(options, target, block.habit))
            readers += [] if options.group is None else [labels]
            readers += [Filter(test, options, block.habit) for test in options.where.values()]
        yield from _converted(block, readers, options)


def _converted(
    block: Block, readers: Sequence[Callable[[Cells], Array]], options: Options
) -> Batches:
    width, read = len(readers) - len(options.where), []
    # Filters come first: a row that is left out may hold anything.
    for i in [*range(width, len(readers)), *range(width)]:
        try:
            result = readers[i](block.columns[i])
        except CellError as error:
            row = int(block.rows[error.index])
            yield from _converted(_only(block, block.rows < row), readers, options)
            raise fault(block.place, row, [options.wanted[i]], error.reason) from None
        if i < width:
            read.append(result)
        else:
            block = _only(block, result)
    empty = np.any([np.isnan(x) if x.dtype == float else x == "" for x in read], axis=0)
    keys = None if options.group is None else read.pop()
    if options.stamped:
        read = [np.sum(read, axis=0)]
    if len({column.dtype.kind for column in read}) > 1:
        read = [column.astype(object) for column in read]
    remarks = block.remarks + [(row, EMPTY) for row in block.rows[empty].tolist()]
    yield Batch(block.place, block.rows, np.column_stack(read), remarks, keys)[~empty]


def _only(block: Block, chosen: Array) -> Block:
    columns: list[Cells] = [
        cells[chosen] if isinstance(cells, np.ndarray) else list(compress(cells, chosen.tolist()))
        for cells in block.columns
    ]
    return replace(block, rows=block.rows[chosen], columns=columns)


def _gaps(batches: Batches, options: Options) -> Batches:
    """The time from each timestamp to the next, which counts as the later one's row."""
    unit, last = MICROSECONDS[options.unit or "seconds"], math.nan
    for batch in batches:
        if batch is None or not len(batch.rows):
            yield batch
            continue
        gaps = np.diff(batch.values[:, 0], prepend=last) / unit
        last = batch.values[-1, 0]
        long = gaps > (options.max_gap or math.inf)
        remarks = batch.remarks + [(row, BREAK) for row in batch.rows[long].tolist()]
        in_order = ~np.logical_or.accumulate(gaps < 0)
        kept = in_order & ~long & ~np.isnan(gaps)
        yield Batch(batch.place, batch.rows, gaps[:, None], remarks)[kept]
        if not in_order.all():
            reason = "this time is earlier than the one before it; sort the rows, oldest first"
            raise fault(batch.place, batch.rows[in_order.argmin()], options.columns, reason)


def _watched_for_sums(batches: Batches) -> Batches:
    """Remarks on a last row that is a total without a label, which only its size gives away."""
    count, total, largest = 0, 0.0, 0.0
    for batch in batches:
        if batch is not None and len(batch.rows) and batch.values.dtype == float:
            above, last = batch.values[:-1, 0], float(batch.values[-1, 0])
            with np.errstate(over="ignore", invalid="ignore"):
                count, total = count + len(above), total + float(above.sum())
            largest = max(largest, float(above.max(initial=0)))
            if count > 2 and last > max(largest, 10) and math.isclose(last, total, rel_tol=1e-6):
                batch.remarks.append((int(batch.rows[-1]), SUM))
            count, total, largest = count + 1, total + last, max(largest, last)
        yield batch
