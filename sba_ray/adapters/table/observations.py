"""Turns blocks of cells into observations: filters rows, skips empty cells, takes gaps."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from sba_ray.adapters.table.cells import (
    BREAK,
    EMPTY,
    SUM,
    UNLABELLED,
    Block,
    Blocks,
    Cells,
    Remark,
    Target,
)
from sba_ray.adapters.table.columns import MOST_SEEN, CellError, Filter, Moments, Values, labels
from sba_ray.adapters.table.kinds import typed
from sba_ray.adapters.table.options import MICROSECONDS, PERIODS, Column, Options
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family
from sba_ray.model.source import outside_support


@dataclass(frozen=True)
class Batch:
    """Observations with shape (n, columns), and the row of each."""

    place: str
    rows: Array
    values: Array
    remarks: list[Remark]
    keys: Array | None = None
    """For each row, what tells its group."""
    kinds: tuple[type | None, ...] = ()
    """Of each column, as far as its table has been read."""

    def __getitem__(self, chosen: slice | Array) -> "Batch":
        keys = None if self.keys is None else self.keys[chosen]
        return replace(self, rows=self.rows[chosen], values=self.values[chosen], keys=keys)


Batches = Iterator[Batch | None]


def fault(place: str, row: int, columns: Sequence[Column], reason: str) -> ProblemError:
    """The error for a value, which says where it stands."""
    names = ", ".join(map(repr, columns[:9]))
    return ProblemError(f"{place}, row {row}, column{'s' * (len(columns) > 1)} {names}: {reason}")


@dataclass
class Sieve:
    """What the filters of `where` have met, over all the files of a table."""

    skipped: int = 0
    seen: dict[Column, dict[str, None]] = field(default_factory=dict)
    unmatched: dict[Column, dict[str, str]] = field(default_factory=dict)

    def filter(self, column: Column, options: Options, habit: str) -> Filter:
        made = Filter(options.where[column], options, habit)
        made.seen = self.seen.setdefault(column, made.seen)
        made.unmatched = self.unmatched.setdefault(column, made.unmatched)
        return made

    def complaint(self, options: Options, passed: bool) -> str:
        """Why the filter may hold a slip, once all rows have been through it; or nothing."""
        start = "" if passed else "no observation passes the filter given as where="
        for column, seen in self.seen.items():
            lacking = list(self.unmatched[column].values())
            if seen and (lacking or (not passed and len(options.where) == 1)):
                none = f"no row has {column} {lacking[0]!r}, and " if lacking else ""
                holds = ", ".join(map(repr, seen)) + ", …" * (len(seen) == MOST_SEEN)
                return f"{start}{': ' * bool(start)}{none}the column {column!r} holds {holds}"
        return start if options.where else ""


def observations(blocks: Blocks, options: Options, target: Target, sieve: Sieve) -> Batches:
    """The observations in `blocks`.

    A bad cell is an error only after those before it were taken, so that what a run gets does not
    depend on where blocks happen to end.
    """
    batches = _values(blocks, options, target, sieve)
    if options.interarrival:
        return _gaps(batches, options)
    return batches if options.period else _watched_for_sums(batches)


def _values(blocks: Blocks, options: Options, target: Target, sieve: Sieve) -> Batches:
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
            readers += [sieve.filter(column, options, block.habit) for column in options.where]
        yield from _converted(block, readers, options, sieve)


def _converted(
    block: Block, readers: Sequence[Callable[[Cells], Array]], options: Options, sieve: Sieve
) -> Batches:
    width, read = len(readers) - len(options.where), []
    # Filters come first: a row that is left out may hold anything.
    for i in [*range(width, len(readers)), *range(width)]:
        try:
            result = readers[i](block.columns[i])
        except CellError as error:
            row = int(block.rows[error.index])
            yield from _converted(_only(block, block.rows < row), readers, options, sieve)
            raise fault(block.place, row, [options.wanted[i]], error.reason) from None
        if i < width:
            read.append(result)
        else:
            blank = block.rows[_empty(block.columns[i]) & ~result].tolist()
            sieve.skipped += int((~result).sum()) - len(blank)
            block = _only(block, result)
            block = replace(block, remarks=block.remarks + [(row, UNLABELLED) for row in blank])
    keys = None if options.group is None else read.pop()
    values, empty = stacked([np.sum(read, axis=0)] if options.stamped else read)
    if keys is not None:
        empty |= keys == ""
    remarks = block.remarks + [(row, EMPTY) for row in block.rows[empty].tolist()]
    kinds = tuple(each.kind for each in readers if isinstance(each, Values))
    yield Batch(block.place, block.rows, values, remarks, keys, kinds)[~empty]


def stacked(columns: list[Array]) -> tuple[Array, Array]:
    """The columns side by side, and which rows have an empty cell."""
    empty = np.any([np.isnan(x) if x.dtype == float else x == "" for x in columns], axis=0)
    if len({column.dtype.kind for column in columns}) > 1:
        columns = [column.astype(object) for column in columns]
    return np.column_stack(columns), empty


def _empty(cells: Cells) -> Array:
    if isinstance(cells, np.ndarray):
        return np.isnan(cells)
    return np.array([cell == "" for cell in cells], bool)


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
            if len(options.columns) == 1 and last < PERIODS["day"]:
                reason += '. If the dates have a column of their own, give both: ["date", "time"]'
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


def checked(batch: Batch, family: Family, options: Options) -> Array:
    """The values in the form that the family takes, or an error that says where one stands."""
    values = batch.values
    if values.ndim == 2 and values.shape[1] == 1 and not family.vector:
        values = values[:, 0]
    if not (accepted := family.accepts(values)).all():
        bad = accepted.argmin()
        reason = outside_support(family, values[bad])
        if options.interarrival and values[bad] == 0:
            reason = (
                f"this row has the same time as the row before, and {family!r} takes no gap of 0. "
                "Use Empirical(), which does; or Arrivals, with period=; or record finer times"
            )
        raise fault(batch.place, batch.rows[bad], options.columns, reason)
    return typed(values, batch.kinds)


class Notes:
    """Gathers remarks into warnings, one for each kind."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._firsts: dict[str, int] = {}

    def add(self, row: int, remark: str) -> None:
        self.counts[remark] += 1
        self._firsts.setdefault(remark, row)

    def said(self, place: str, options: Options) -> list[str]:
        names, said = ", ".join(map(repr, options.columns[:9])), []
        for remark, n in self.counts.items():
            first = self._firsts[remark]
            rows = f"1 row (row {first})" if n == 1 else f"{n:,} rows (the first is row {first})"
            said.append(f"{place}, column {names}: {rows} {remark}")
        return said
