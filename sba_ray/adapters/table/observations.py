"""Turns blocks of cells into observations: filters rows, skips empty cells, marks bounds."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from sba_ray.adapters.table.cells import (
    DOUBTFUL,
    EMPTY,
    OPEN,
    SUM,
    UNLABELLED,
    Block,
    Blocks,
    Cells,
    Remark,
    Target,
)
from sba_ray.adapters.table.clock import LOCAL
from sba_ray.adapters.table.columns import MOST_SEEN, CellError, Filter, Moments, Values, labels
from sba_ray.adapters.table.durations import durations
from sba_ray.adapters.table.kinds import typed
from sba_ray.adapters.table.options import Column, Options
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import ABOVE, EXACT, is_censored, records
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family
from sba_ray.model.observations import is_ragged, side_by_side
from sba_ray.model.source import accepted, outside_support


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
    sides: Array | None = None
    """For each row, whether its value is a bound."""

    @property
    def size(self) -> int:
        """The number of values, in all rows and groups."""
        return sum(map(np.size, self.values)) if is_ragged(self.values) else self.values.size

    def __getitem__(self, chosen: slice | Array) -> "Batch":
        keys, sides = (None if it is None else it[chosen] for it in (self.keys, self.sides))
        rows, values = self.rows[chosen], self.values[chosen]
        return replace(self, rows=rows, values=values, keys=keys, sides=sides)


Batches = Iterator[Batch | None]


def fault(place: str, row: int, columns: Sequence[Column], reason: str) -> ProblemError:
    """The error for a value, which says where it stands."""
    names = ", ".join(map(repr, columns[:9]))
    return ProblemError(f"{place}, row {row}, column{'s' * (len(columns) > 1)} {names}: {reason}")


@dataclass
class FilterTally:
    """What the tests of `where` and `censored` have met, over all the files of a table."""

    skipped: int = 0
    seen: dict[Column, dict[str, None]] = field(default_factory=dict)
    unmatched: dict[Column, dict[str, str]] = field(default_factory=dict)

    def filter(self, column: Column, test: Any, options: Options, usual_mark: str) -> Filter:
        made = Filter(test, options, usual_mark)
        if column in options.where and test is not options.where[column]:
            return made
        made.seen = self.seen.setdefault(column, made.seen)
        made.unmatched = self.unmatched.setdefault(column, made.unmatched)
        return made

    def complaint(self, options: Options, passed: bool) -> str:
        """Why the filter may hold a slip, once all rows have been through it; or nothing."""
        passed = passed or not options.where
        start = "" if passed else "no observation passes the filter given as where="
        for column, seen in self.seen.items():
            lacking = list(self.unmatched[column].values())
            if seen and (lacking or (not passed and len(options.where) == 1)):
                none = f"no row has {column} {lacking[0]!r}, and " if lacking else ""
                holds = ", ".join(map(repr, seen)) + ", …" * (len(seen) == MOST_SEEN)
                return f"{start}{': ' * bool(start)}{none}the column {column!r} holds {holds}"
        return start


class Columns:
    """The readers of a table's wanted columns, which learn how each is written as they go."""

    def __init__(
        self, options: Options, target: Target, tally: FilterTally, usual_mark: str = ""
    ) -> None:
        self.options, self._tally = options, tally
        self.values = [
            Moments(options, usual_mark, place)
            if options.stamped or options.duration
            else Values(options, target, usual_mark)
            for place in range(len(options.columns))
        ]
        self._readers: list[Callable[[Cells], Array]] = [*self.values]
        self._readers += [] if options.group is None else [labels]
        for tests in (options.censored, options.where):
            self._readers += [tally.filter(*test, options, usual_mark) for test in tests.items()]
        self.begun = False
        self.waits = False
        """Whether a case with no end is passed over, since it will be read once it has one."""

    def batches(self, block: Block) -> Batches:
        options, read = self.options, []
        width = len(self._readers) - len(options.where)
        try:
            # Filters come first: a row that is left out may hold anything.
            for i in [*range(width, len(self._readers)), *range(width)]:
                names: Sequence[Column] = [options.wanted[i]]
                result = self._readers[i](block.columns[i])
                if i < width:
                    read.append(result)
                else:
                    block = self._passed(block, result, block.columns[i])
            names = options.columns
            batch = self._batch(block, read)
        except CellError as error:
            row = int(block.rows[error.index])
            yield from self.batches(only(block, block.rows < row))
            raise fault(block.place, row, names, error.reason) from None
        yield batch

    def _passed(self, block: Block, passes: Array, cells: Cells) -> Block:
        blank = block.rows[_empty(cells) & ~passes].tolist()
        self._tally.skipped += int((~passes).sum()) - len(blank)
        return replace(only(block, passes), remarks=block.remarks + _each(blank, UNLABELLED))

    def _batch(self, block: Block, read: list[Array]) -> Batch:
        options, count, remarks = self.options, len(self.values), block.remarks
        columns, sides = read[:count], self.values[0].sides
        keys, marks = (None, read[count:]) if options.group is None else (read[count], [])
        if options.duration:
            lengths, unended, doubtful = durations(columns[0], columns[1], options)
            if self.waits or not options.single:
                lengths[unended] = np.nan
            columns, sides = [lengths], np.where(unended, OPEN, EXACT)
            remarks = remarks + _each(block.rows[doubtful].tolist(), DOUBTFUL)
        elif options.stamped:
            kinds = columns[-1][:, 1]
            reading = np.sum([column[:, 0] for column in columns], axis=0)
            first = ~np.isnan(reading) & (not self.begun)
            self.begun |= bool(first.any())
            kinds = np.where(kinds < LOCAL, kinds, columns[0][:, 1])
            opens = first & (first.cumsum() == 1)
            columns = [reading, kinds, opens.astype(float), block.rows.astype(float)]
        if marks:
            known = EXACT if sides is None else sides
            sides = np.where(np.all(marks, axis=0) & (known == EXACT), ABOVE, known)
        values, empty = stacked(columns)
        if keys is not None:
            empty |= keys == ""
        remarks = remarks + _each(block.rows[empty].tolist(), EMPTY)
        types = tuple(each.kind for each in self.values if type(each) is Values)
        return Batch(block.place, block.rows, values, remarks, keys, types, sides)[~empty]


def observations(blocks: Blocks, options: Options, made: Callable[[str], Columns]) -> Batches:
    """The observations in `blocks`. `made` gives the readers, for a file's decimal habit.

    A bad cell is an error only after those before it were taken, so that what a run gets does not
    depend on where blocks happen to end.
    """

    def batches() -> Batches:
        columns = None
        for block in blocks:
            if block is None:
                yield None
            else:
                columns = columns or made(block.usual_mark)
                yield from columns.batches(block)

    return batches() if options.stamped or options.duration else _watched_for_sums(batches())


def _each(rows: list[int], remark: str) -> list[Remark]:
    return [(row, remark) for row in rows]


def stacked(columns: list[Array]) -> tuple[Array, Array]:
    """The columns side by side, and which rows have an empty cell."""
    empty = np.any([np.isnan(x) if x.dtype == float else x == "" for x in columns], axis=0)
    return side_by_side(columns), empty


def _empty(cells: Cells) -> Array:
    if isinstance(cells, np.ndarray):
        return np.isnan(cells)
    return np.array([cell == "" for cell in cells], bool)


def only(block: Block, chosen: Array) -> Block:
    columns: list[Cells] = [
        cells[chosen] if isinstance(cells, np.ndarray) else list(compress(cells, chosen.tolist()))
        for cells in block.columns
    ]
    return replace(block, rows=block.rows[chosen], columns=columns)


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
    found = values
    if batch.sides is not None and batch.sides.any():
        if values.dtype != float or values.ndim > 1:
            row = batch.rows[batch.sides.nonzero()[0][0]]
            raise fault(batch.place, row, options.columns, "only a number can be censored")
        values = records(values, batch.sides)
        found = records(np.where(batch.sides == OPEN, 0, values["value"]), batch.sides.clip(-1, 1))
    if not (taken := accepted(family, found)).all():
        bad = taken.argmin()
        raise fault(
            batch.place, batch.rows[bad], options.columns, outside_support(family, found[bad])
        )
    return values if is_censored(values) else typed(values, batch.kinds)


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
