"""Turns blocks of cells into observations: filters rows, marks bounds and gathers groups."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, compress, pairwise, repeat

import numpy as np

from sba_ray.adapters.table import clock
from sba_ray.adapters.table.cells import (
    EMPTY,
    OPEN,
    Block,
    Blocks,
    CellError,
    Cells,
    Remark,
    Target,
    each,
    folded,
)
from sba_ray.adapters.table.columns import Filter, Moments, Span, Tally, Values
from sba_ray.adapters.table.numbers import Numbers
from sba_ray.adapters.table.options import Column, Options, is_span
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import ABOVE, EXACT
from sba_ray.model.errors import ProblemError
from sba_ray.model.observations import ragged, side_by_side, texts

_UNLABELLED = "skipped for an empty cell in a column of where="
_DOUBTFUL = "in the hour that came twice when the clocks went back, so perhaps an hour out"
_SUM = "read as an observation, but equal to the sum of the rows above; delete it if it is a total"
_TOTAL = "skipped as a total, since it is the sum of the rows above"
_TELLING = 6
"""No observation is by chance the sum of so many others that are not 0."""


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
    stamps: Array | None = None
    """For each row, its stamp; then 1 if it is its file's first, and its row."""

    def __getitem__(self, chosen: slice | Array) -> "Batch":
        keys, sides, stamps = (
            None if it is None else it[chosen] for it in (self.keys, self.sides, self.stamps)
        )
        rows, values = self.rows[chosen], self.values[chosen]
        return replace(self, rows=rows, values=values, keys=keys, sides=sides, stamps=stamps)


Batches = Iterator[Batch | None]
"""None means that there is no more for now."""


def fault(place: str, row: int, columns: Sequence[Column], reason: str) -> ProblemError:
    """The error for a value, which says where it stands."""
    names = ", ".join(map(repr, columns[:9]))
    return ProblemError(f"{place}, row {row}, column{'s' * (len(columns) > 1)} {names}: {reason}")


class Columns:
    """The readers of a table's wanted columns, which learn how each is written as they go."""

    def __init__(
        self, options: Options, target: Target, tally: Tally, usual_mark: str = ""
    ) -> None:
        self.options, self._tally = options, tally
        self._sums = None if options.stamped or options.duration or options.time else _Sums()
        self.values = [
            Moments(options, usual_mark, place)
            if options.stamped or options.duration
            else Values(options, target, usual_mark)
            for place in range(len(options.columns))
        ]
        self.learners = self.values + [
            Moments(options, usual_mark, place, dating=True) for place in range(len(options.time))
        ]
        self._readers: list[Callable[[Cells], Array]] = [*self.learners]
        self._readers += [] if options.group is None else [lambda it: texts(each(folded, it, ""))]
        for column, test in (*options.censored.items(), *options.where.items()):
            numbers = Numbers(options.decimal, usual_mark)
            if is_span(test):
                self._readers.append(Span(column, test, numbers, options))
            else:
                self._readers.append(Filter(column, test, numbers, tally))
        self.begun = False
        """Whether it has read a timestamp."""
        self.waits = False
        """Whether a case with no end is passed over, since it will be read once it has one."""

    def batches(self, block: Block) -> Iterator[Batch]:
        """A bad cell is an error only after those before it were taken, so that what a run gets
        does not depend on where blocks happen to end."""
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
            yield from self.batches(_only(block, block.rows < row))
            raise fault(block.place, row, names, error.reason) from None
        batch = self._sums.without_total(batch) if self._sums else batch
        self._tally.used += len(batch.rows)
        self._tally.skipped.update(it for _, it in batch.remarks if it.startswith("skipped"))
        yield batch

    def _passed(self, block: Block, passes: Array, cells: Cells) -> Block:
        empty = np.isnan(cells) if isinstance(cells, np.ndarray) else [it == "" for it in cells]
        blank = _remarks(block, np.array(empty, bool) & ~passes, _UNLABELLED)
        self._tally.skipped["skipped by where="] += int((~passes).sum()) - len(blank)
        return replace(_only(block, passes), remarks=block.remarks + blank)

    def _batch(self, block: Block, read: list[Array]) -> Batch:
        options, count, remarks = self.options, len(self.values), block.remarks
        columns, sides = read[:count], self.values[0].sides
        dating, rest = read[count : len(self.learners)], read[len(self.learners) :]
        keys, marks = (None, rest) if options.group is None else (rest[0], [])
        stamps = self._stamps(block, dating or columns) if dating or options.stamped else None
        if options.duration:
            lengths, unended, doubtful = _durations(columns[0], columns[1], options)
            if self.waits or not options.single:
                lengths[unended] = np.nan
            columns, sides = [lengths], np.where(unended, OPEN, EXACT)
            remarks = remarks + _remarks(block, doubtful, _DOUBTFUL)
        elif stamps is not None and not dating:
            columns = list(stamps.T)
        if marks:
            known = EXACT if sides is None else sides
            sides = np.where(np.all(marks, axis=0) & (known == EXACT), ABOVE, known)
        values, empty = stacked(columns)
        if keys is not None:
            empty |= keys == ""
        if stamps is not None and dating:
            gaps = stamps[empty & ~np.isnan(stamps[:, 0])].tolist()
            self._tally.gaps.update(((block.place, it[3]), it) for it in gaps)
            empty |= np.isnan(stamps[:, 0])
        remarks = remarks + _remarks(block, empty, EMPTY)
        types = tuple(it.kind for it in self.values if type(it) is Values)
        return Batch(block.place, block.rows, values, remarks, keys, types, sides, stamps)[~empty]

    def _stamps(self, block: Block, columns: list[Array]) -> Array:
        kinds = columns[-1][:, 1]
        reading = np.sum([column[:, 0] for column in columns], axis=0)
        first = ~np.isnan(reading) & (not self.begun)
        self.begun |= bool(first.any())
        kinds = np.where(kinds < clock.LOCAL, kinds, columns[0][:, 1])
        return np.column_stack([reading, kinds, first & (first.cumsum() == 1), block.rows])


def observations(blocks: Blocks, made: Callable[[str], Columns]) -> Batches:
    """The observations in `blocks`. `made` gives the readers, for a file's decimal habit."""
    columns = None
    for block in blocks:
        if block is None:
            yield None
        else:
            columns = columns or made(block.usual_mark)
            yield from columns.batches(block)


def stacked(columns: list[Array]) -> tuple[Array, Array]:
    """The columns side by side, and which rows have an empty cell."""
    empty = np.any([np.isnan(x) if x.dtype == float else x == "" for x in columns], axis=0)
    return side_by_side(columns), empty


def _remarks(block: Block, chosen: Array, remark: str) -> list[Remark]:
    return [(row, remark) for row in block.rows[chosen].tolist()]


def _only(block: Block, chosen: Array) -> Block:
    columns: list[Cells] = [
        cells[chosen] if isinstance(cells, np.ndarray) else list(compress(cells, chosen.tolist()))
        for cells in block.columns
    ]
    return replace(block, rows=block.rows[chosen], columns=columns)


def _durations(starts: Array, ends: Array, options: Options) -> tuple[Array, Array, Array]:
    """For each row its length, whether it is open, and whether it may be an hour out.

    An open case has the instant of its start in place of a length, since the end of the log is
    not known yet, and moves as the log grows.
    """
    (began, began_late), (ended, ended_late) = (
        clock.instants(it, options.tzinfo) for it in (starts, ends)
    )
    is_open = np.isnan(ended) & ~np.isnan(began)
    kinds = [np.maximum(it[:, 1], clock.LOCAL - (options.zone is None)) for it in (starts, ends)]
    if (unlike := np.abs(kinds[0] - kinds[1]) > 0).any():
        reason = "its start and its end are not of one kind. If only one has an offset, give zone="
        raise CellError(int(unlike.argmax()), reason)
    crossed = ended < began
    lengths = np.where(crossed, ended_late, ended) - began
    if (backwards := lengths < 0).any():
        reason = "it ends before it starts. Correct it, or leave it out with where="
        if options.zone is None:
            reason += "; if the clocks went back just then, give zone="
        raise CellError(int(backwards.argmax()), reason)
    doubtful = ((began_late > began) | (ended_late > ended)) & ~crossed
    return np.where(is_open, began, lengths / options.microseconds), is_open, doubtful


@dataclass
class _Sums:
    """Finds a last row that is a total without a label, which only its size gives away."""

    count: int = 0
    total: float = 0.0
    largest: float = 10.0

    def without_total(self, batch: Batch) -> Batch:
        if len(batch.rows) and batch.values.dtype == float:
            above, last = batch.values[:-1, 0], float(batch.values[-1, 0])
            with np.errstate(over="ignore", invalid="ignore"):
                count, total = self.count + np.count_nonzero(above), self.total + above.sum()
            largest = float(above.max(initial=self.largest))
            if count > 2 and last > largest and math.isclose(last, total, rel_tol=1e-6):
                batch.remarks.append((int(batch.rows[-1]), _TOTAL if count >= _TELLING else _SUM))
                batch = batch[:-1] if count >= _TELLING else batch
            self.count, self.total = int(count) + bool(last), float(total) + last
            self.largest = max(largest, last)
        return batch


def groups(
    batches: Batches, column: Column, is_final: Callable[[], bool], in_order: bool = False
) -> Batches:
    """Whole groups in the order in which they begin, each of which counts as its last row.

    None is whole before the rows end, since a table may be sorted by another column, and the
    last only if that end `is_final()`. If they must be `in_order`, one ends as the next begins.
    """
    waiting: dict[str, list[Batch]] = {}
    passed, latest, held, row = set[str](), "", 0, -1

    def whole(but: str | None) -> Iterator[Batch]:
        nonlocal held, row
        for key in [key for key in waiting if key != but]:
            passed.add(key)
            values = np.concatenate([part.values for part in waiting[key]])
            last = waiting.pop(key)[-1]
            held, row = held - values.size, max(row, last.rows[-1])
            group = ragged([values[:, 0] if values.shape[1] == 1 else values])
            yield Batch(last.place, np.array([row]), group, [], kinds=last.kinds)

    for batch in chain(batches, repeat(None)):
        # After any group has been handed out, time may pass and more rows may come.
        if batch is not None:
            yield replace(batch[:0], values=ragged([]))  # for its remarks
        elif waiting.keys() - {latest}:
            yield from whole(but=latest)
        else:
            yield from whole(but=None) if waiting and is_final() else [None]
        for latest, run in _runs(batch) if batch else ():
            if latest in passed:
                why = "was taken as whole, but has more rows. Sort them so that a group's are "
                why += "together, and give follow=True if they are still being written"
                raise fault(run.place, run.rows[0], [column], f"the group {latest!r} {why}")
            waiting.setdefault(latest, []).append(run)
            held += run.values.size
            checks.within(f"the number of values to group in {run.place}", held, limits.VALUES)
            yield from whole(but=latest) if in_order else ()


def _runs(batch: Batch) -> Iterator[tuple[str, Batch]]:
    """Stretches of rows that have one key."""
    assert batch.keys is not None
    starts = np.flatnonzero(batch.keys[1:] != batch.keys[:-1]) + 1
    edges = [0, *starts.tolist(), len(batch.rows)] if len(batch.rows) else []
    return ((str(batch.keys[start]), batch[start:end]) for start, end in pairwise(edges))
