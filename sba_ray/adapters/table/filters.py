"""Tells which rows pass the tests of `where` and `censored`."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from sba_ray.adapters.table import clock
from sba_ray.adapters.table.cells import TRUTH, CellError, Cells, each, folded, present, text
from sba_ray.adapters.table.columns import with_32_bit_forms
from sba_ray.adapters.table.numbers import Numbers
from sba_ray.adapters.table.options import Column, Options, Pair
from sba_ray.adapters.table.times import Times
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError

_MOST_SEEN = 12


@dataclass
class Tally:
    """What has become of the rows that were read, over all the files of a table."""

    used: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    """For each reason."""
    seen: dict[Column, dict[str, None]] = field(default_factory=lambda: defaultdict(dict))
    """The first few distinct cells of each column that is tested."""
    unmatched: dict[tuple[Column, Any], dict[str, str]] = field(default_factory=dict)
    """For each column and its values, the texts among them that no cell has had."""

    def complaint(self, options: Options, passed: bool) -> str:
        """Why the filter may hold a slip, once all rows have been through it; or nothing."""
        passed = passed or not options.where
        start = "" if passed else "no observation passes the filter given as where="
        for (column, _), unmatched in self.unmatched.items():
            seen, lacking = self.seen[column], list(unmatched.values())
            if seen and (lacking or (not passed and len(options.where) == 1)):
                none = f"no row has {column} {lacking[0]!r}, and " if lacking else ""
                holds = ", ".join(map(repr, seen)) + ", …" * (len(seen) == _MOST_SEEN)
                return f"{start}{': ' * bool(start)}{none}the column {column!r} holds {holds}"
        return start


class Filter:
    """Passes the cells that equal one of some values, or that pass a function."""

    def __init__(self, column: Column, test: Any, numbers: Numbers, tally: Tally) -> None:
        self._test, self._numbers, self._seen = test, numbers, tally.seen[column]
        values = () if callable(test) else test
        self._amounts, self._texts = with_32_bit_forms(values), set(map(folded, values))
        texts = {folded(value): value for value in values if isinstance(value, str)}
        self._unmatched = tally.unmatched.setdefault((column, values), texts)

    def __call__(self, cells: Cells) -> Array:
        if not isinstance(cells, np.ndarray):
            self._numbers.study(cells)
        return np.array(each(self._passes, cells, "" in self._texts), dtype=bool)

    def _passes(self, cell: Any) -> bool:
        if len(self._seen) < _MOST_SEEN:
            self._seen[text(cell)[:40]] = None
        if callable(self._test):
            number = self._exact(cell)
            value = number if number == number else text(cell) if isinstance(cell, str) else cell
            try:
                return bool(self._test(value))
            except Exception as error:
                failure = f"the function in where failed on {value!r:.60}: {error!r}"
                raise ValueError(failure) from None
        self._unmatched.pop(key := folded(cell), None)
        if key in self._texts:
            return True
        amount = TRUTH.get(key, self._exact(cell)) if self._amounts else math.nan
        if isinstance(self._test, Pair) and amount not in self._amounts:
            low, high = self._test
            if low < (key if isinstance(low, str) else amount) < high:
                raise ValueError(
                    f"{text(cell)!r} lies within {self._test}, which may be a range or two values. "
                    f"Give lambda x: {low!r} <= x <= {high!r}, or else [{low!r}, {high!r}]"
                )
        return amount in self._amounts

    def _exact(self, cell: Any) -> float:
        """The number in a cell, or NaN. A long identifier keeps all its digits."""
        number = self._numbers.maybe(cell)
        whole = abs(number) >= 2**53 and re.fullmatch(r"[+-]?\d{1,99}", text(cell))
        return int(text(cell)) if whole else number


class Span:
    """Passes the times from one to another on the site's clock. A last day counts whole."""

    def __init__(self, column: Column, ends: Pair, numbers: Numbers, options: Options) -> None:
        form = options.time_format
        form = None if form in clock.MICROSECONDS and column not in options.columns else form
        self._times, self._options = Times(form, numbers, options.tzinfo), options
        try:
            stamps = self._stamps(Times(form, numbers, options.tzinfo), ends)
        except CellError as error:
            raise ProblemError(f"Table: in the range of {column!r}, {error.reason}") from None
        self._start, self._end = stamps[:, 0]
        self._daily = stamps[0, 1] == clock.TIME_OF_DAY
        if not (isinstance(ends[1], datetime) or ":" in str(ends[1])):
            self._end += clock.DAY - 1
        if self._end < self._start:
            raise ProblemError(f"Table: the range of {column!r} ends before it starts")
        if clock.has_offset(stamps).any() and not options.zone:
            raise ProblemError(f"Table: the range of {column!r} has an offset, so it needs zone=")

    def __call__(self, cells: Cells) -> Array:
        readings, kinds = self._stamps(self._times, present(cells, self._options.missing)).T
        if (undated := kinds > (clock.TIME_OF_DAY if self._daily else clock.LOCAL)).any():
            raise CellError(int(undated.argmax()), "it has no date to compare with the range")
        readings = readings % clock.DAY if self._daily and self._times.dated else readings
        return (self._start <= readings) & (readings <= self._end)

    def _stamps(self, times: Times, cells: Cells) -> Array:
        stamps = clock.dated(times.stamps(cells), times.form)
        if (zone := self._options.tzinfo) and (aware := clock.has_offset(stamps)).any():
            instants = stamps[aware, 0] - stamps[aware, 1]
            stamps[aware, 0] = instants + clock.offsets_at(instants, zone)
        return stamps
