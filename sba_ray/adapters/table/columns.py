"""Turns the cells of one column into values, or into a choice of rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sba_ray.adapters.table.cells import Cells, folded, text
from sba_ray.adapters.table.numbers import Numbers
from sba_ray.adapters.table.options import MICROSECONDS, Options
from sba_ray.adapters.table.times import Times, is_duration
from sba_ray.model.arrays import Array
from sba_ray.model.families.discrete import Bernoulli, Categorical
from sba_ray.model.families.family import Family

_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


@dataclass(frozen=True)
class Target:
    """All that reading depends on in a family."""

    numeric: bool = True
    truth: bool = False
    """Whether TRUE and "no" count as numbers."""
    categories: tuple[str, ...] = ()

    @classmethod
    def of(cls, family: Family) -> Self:
        if isinstance(family, Categorical) and not family.numeric:
            return cls(numeric=False, categories=family.categories)
        return cls(family.numeric, isinstance(family, Bernoulli))


class CellError(Exception):
    """Why the cell at `index` of a block cannot be read."""

    def __init__(self, index: int, reason: str) -> None:
        self.index, self.reason = index, reason


def _each(read: Callable[[Any], Any], cells: Cells, empty: Any) -> list[Any]:
    """`read` of each cell that is not empty, worked out once for each distinct text."""
    known: dict[str, Any] = {}
    values = []
    for index, cell in enumerate(cells.tolist() if isinstance(cells, np.ndarray) else cells):
        if isinstance(cell, str) and cell in known:
            values.append(known[cell])
            continue
        try:
            values.append(read(cell) if text(cell) else empty)
        except (ValueError, OverflowError) as error:
            raise CellError(index, str(error)) from None
        if isinstance(cell, str):
            known[cell] = values[-1]
    return values


class Values:
    """Reads a column of observations. An empty cell gives NaN, or "" in a column of text."""

    def __init__(self, options: Options, target: Target, habit: str) -> None:
        self.options, self.target = options, target
        self.numbers = Numbers(options.decimal, habit)
        self.times = Times(options.time_format, self.numbers)
        self.timed = True if options.interarrival or options.unit or options.time_format else None
        """Whether it holds times; None until the first value tells."""
        self.missing = {folded(value) for value in options.missing}
        keys = [folded(category) for category in target.categories]
        self.spellings = {folded(c): c for c in target.categories if keys.count(folded(c)) == 1}

    def __call__(self, cells: Cells) -> Array:
        if self.missing:
            cells = ["" if folded(cell) in self.missing else cell for cell in cells]
        if not self.target.numeric:
            return np.array(_each(self._category, cells, ""), dtype=str)
        if self.timed is None:
            first = next((cell for cell in cells if text(cell) not in ("", "0")), None)
            self.timed = None if first is None else is_duration(first)
        values = self._times(cells) if self.timed else self._numbers(cells)
        if (infinite := np.isinf(values)).any():
            index = int(infinite.argmax())
            raise CellError(index, f"{text(cells[index])!r} is not a finite number")
        if codes := [value for value in self.options.missing if not isinstance(value, str)]:
            return np.where(np.isin(values, codes), math.nan, values)  # -999 written as -999.0
        return values

    def _category(self, cell: Any) -> str:
        return self.spellings.get(folded(cell), text(cell))

    def _numbers(self, cells: Cells) -> Array:
        if isinstance(cells, np.ndarray):
            return cells
        self.numbers.study(cells)
        values = self.numbers.all(cells)
        return np.array(_each(self._number, cells, math.nan), float) if values is None else values

    def _number(self, cell: Any) -> float:
        if self.target.truth and folded(cell) in _TRUTH:
            return _TRUTH[folded(cell)]
        return self.numbers.one(cell)

    def _times(self, cells: Cells) -> Array:
        """Durations in the user's unit, but timestamps in microseconds, to be subtracted first."""
        self.times.study(list(cells))
        if self.options.interarrival:
            return np.array(_each(self.times.instant, cells, math.nan), float)
        unit = MICROSECONDS[self.options.unit or "seconds"]
        return np.array(_each(self.times.duration, cells, math.nan), float) / unit


class Filter:
    """Tells which cells of a column pass one test of `where`."""

    def __init__(self, test: Any, options: Options, habit: str) -> None:
        self.test, self.numbers = test, Numbers(options.decimal, habit)
        values = () if callable(test) else test
        self.amounts = {value for value in values if isinstance(value, int | float)}
        self.texts = {folded(value) for value in values}

    def __call__(self, cells: Cells) -> Array:
        if not isinstance(cells, np.ndarray):
            self.numbers.study(cells)
        return np.array(_each(self._passes, cells, "" in self.texts), dtype=bool)

    def _passes(self, cell: Any) -> bool:
        if not callable(self.test):
            if folded(cell) in self.texts or not self.amounts:
                return folded(cell) in self.texts
            return _TRUTH.get(folded(cell), self.numbers.maybe(cell)) in self.amounts
        number = self.numbers.maybe(cell)
        value = number if number == number else text(cell) if isinstance(cell, str) else cell
        try:
            return bool(self.test(value))
        except Exception as error:
            raise ValueError(f"the function in where failed on {value!r:.60}: {error!r}") from None
