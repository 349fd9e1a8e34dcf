"""Reads the cells of one column: as values, as timestamps, or as passing a test of `where`."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np

from sba_ray.adapters.table import clock
from sba_ray.adapters.table.cells import (
    TRUTH,
    CellError,
    Cells,
    Target,
    Truths,
    Wholes,
    each,
    folded,
    present,
    require_finite,
    text,
)
from sba_ray.adapters.table.clock import DAY, LOCAL, MICROSECONDS, TIME_OF_DAY, Times
from sba_ray.adapters.table.numbers import Numbers, looks_numeric
from sba_ray.adapters.table.options import DURATION_FORMATS, Column, Options, Pair
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import ABOVE, BELOW
from sba_ray.model.errors import ProblemError
from sba_ray.model.observations import is_ragged, ragged, side_by_side, texts

_AMOUNT = re.compile(r"[^\w\s]{0,2} ?[.,]?\d")
"""How a number starts, even behind a sign."""
_BOUND = re.compile(r"([<≤]|[>≥])=? *(.+)", re.DOTALL)
_FRACTION = re.compile(r"[.,]0{1,2}(?!\d)|\d\.0+(?![\d.,])|\d[eE]|%")
"""How a value that happens to be whole shows that its column need not be."""
_MOST_SEEN = 12


def with_32_bit_forms(values: Iterable[Any]) -> set[float]:
    """The numbers among `values`, and what each becomes on its way through a 32-bit float.

    Whole numbers stay as they are, since one identifier would become another.
    """
    numbers = {value for value in values if isinstance(value, int | float)}
    for number in list(numbers):
        if isinstance(number, float) and (not number.is_integer() or abs(number) > 2**64):
            with np.errstate(over="ignore", under="ignore"):
                narrow = np.float32(number)
            if number in (forms := (float(narrow), float(str(narrow)))):
                numbers.update(forms)
    return numbers


class Values:
    """Reads a column of observations. An empty cell gives NaN, or "" in a column of text."""

    def __init__(self, options: Options, target: Target, usual_mark: str) -> None:
        self.options, self.target = options, target
        self.numbers = Numbers(options.decimal, usual_mark)
        # A unit as the format says what the column of time= counts.
        form = None if options.time and options.time_format in MICROSECONDS else options.time_format
        self.times = Times(form, self.numbers)
        self.timed = True if options.unit or form in DURATION_FORMATS else None
        """Whether it holds durations; None until the first value tells."""
        self.first_text: str | None = None
        """The cell by which the column has shown itself to be text."""
        self.numeric = target.numeric
        self.kind: type | None = str if target.numeric is False else None
        """What all its values so far have been, if the family leaves that open."""
        self.sides: Array | None = None
        """Of the cells last read, if any was a bound."""
        self.codes = np.array(list(with_32_bit_forms(options.missing)), float)
        keys = Counter(map(folded, target.categories))
        self.spellings = {folded(c): c for c in target.categories if keys[folded(c)] == 1}

    def __call__(self, cells: Cells) -> Array:
        values = self._read(cells)
        if self.kind not in (float, str) and self.target.numeric is None:
            kind = float if self.timed else _kind_of(cells, values)
            self.kind = float if kind and self.kind and kind != self.kind else kind or self.kind
        return values

    @property
    def style(self) -> list[Any]:
        """What it has learnt of its column, as JSON can hold it."""
        kind, numbers, times = self.kind and self.kind.__name__, self.numbers, self.times
        types = [kind, sorted(numbers.signs), numbers.grouped, self.timed, self.first_text]
        return [*types, self.numeric, numbers.mark, times.day_first, times.kind]

    def recall(self, style: list[Any]) -> None:
        """An option overrules what was learnt, since it may have been added since."""
        numbers, times = self.numbers, self.times
        kind, signs, grouped, timed, self.first_text, numeric, mark, day_first, times.kind = style
        self.kind = {it.__name__: it for it in (bool, float, int, str)}.get(kind)
        self.timed, numbers.mark = self.timed or timed, numbers.mark or mark
        self.numeric = numeric if self.numeric is None else self.numeric
        numbers.signs, numbers.grouped = set(signs), numbers.given or grouped
        times.day_first = day_first if times.day_first is None else times.day_first

    def _unbounded(self, cells: Cells) -> Cells:
        """The cells without the signs of bounds, which are put in `sides`."""
        self.sides = None
        if isinstance(cells, np.ndarray):
            return cells
        written = "".join(cell for cell in cells if isinstance(cell, str))
        if not any(sign in written for sign in "<>≤≥"):
            return cells
        cells, self.sides = list(cells), np.zeros(len(cells), np.int8)
        for i, cell in enumerate(cells):
            if (bound := _BOUND.fullmatch(text(cell))) and looks_numeric(bound[2]):
                if not self.options.single:
                    reason = "is a bound, which a row of several columns or a group cannot hold"
                    raise CellError(i, f"{text(cell)!r:.60} {reason}")
                cells[i], self.sides[i] = bound[2], BELOW if bound[1] in "<≤" else ABOVE
        return cells

    def _read(self, cells: Cells) -> Array:
        missing = self.options.missing
        finite = all(isinstance(it, int | float) and abs(it) < math.inf for it in missing)
        # Among numbers, `codes` alone find what is missing, and far more quickly.
        if not (isinstance(cells, np.ndarray) and finite and self.numeric and not self.timed):
            cells = present(cells, missing)
        if self.numeric is None and (first := next(filter(text, cells), None)) is not None:
            amount = bool(_AMOUNT.match(text(first))) or looks_numeric(first)
            self.numeric = amount or not isinstance(first, str)
            self.first_text = None if self.numeric else text(first)
        if self.numeric is False:
            return texts(each(self._category, cells, ""))
        cells = self._unbounded(cells)
        if self.timed is None:
            first = next((cell for cell in cells if text(cell) not in ("", "0")), None)
            self.timed = None if first is None else clock.is_duration(first)
        if self.timed:
            values = self.times.durations(cells) / self.options.microseconds
        else:
            values = cells if isinstance(cells, np.ndarray) else self._numbers(cells)
        require_finite(values, cells)
        return np.where(np.isin(values, self.codes), math.nan, values)  # -999 written as -999.0

    def _category(self, cell: Any) -> str:
        if self.first_text is not None and not math.isnan(self.numbers.maybe(cell)):
            first = f"{self.first_text!r:.40}"
            raise ValueError(
                f"{text(cell)!r} is a number, but the column began with the text {first}. Skip "
                f"such cells with missing=[{first}], or read all as text with Empirical(text=True)"
            )
        return self.spellings.get(folded(cell), text(cell))

    def _numbers(self, cells: Sequence[Any]) -> Array:
        self.numbers.study(cells)
        values = self.numbers.all(cells)
        return np.array(each(self._number, cells, math.nan), float) if values is None else values

    def _number(self, cell: Any) -> float:
        typed = self.target.numeric is None and isinstance(cell, bool | np.bool_)
        if (self.target.truth or typed) and folded(cell) in TRUTH:
            return TRUTH[folded(cell)]
        try:
            return self.numbers.one(cell)
        except ValueError as error:
            if self.target.numeric is None and "not a number" in str(error):
                raise ValueError(f"{error}. For categories, use Empirical(text=True)") from None
            if self.target.truth and "not a number" in str(error):
                raise ValueError(
                    f"{text(cell)!r:.60} is neither a number nor yes or no. For other words, use "
                    "Categorical; or skip such cells with missing="
                ) from None
            raise


class Moments(Values):
    """Reads column `place` of a timestamp, as rows of a reading and its offset or kind."""

    def __init__(self, options: Options, usual_mark: str, place: int, dating: bool = False) -> None:
        """It is `dating` if it is a column of time=."""
        super().__init__(options, Target(), usual_mark)
        self.dating = dating
        self.split = len(options.time if dating else options.columns * options.stamped) == 2
        """Whether a date and a time have a column each."""
        self.timed, self.clock, form = True, self.split and place == 1, options.time_format
        if (self.split and (form in DURATION_FORMATS) != self.clock) or (dating and form == "m:s"):
            form = None  # it is meant for the other column
        self.times = Times(form, self.numbers, options.tzinfo)

    def __call__(self, cells: Cells) -> Array:
        return self.times.stamps(present(cells, self.options.missing), self._stamp)

    def _stamp(self, cell: Any) -> tuple[float, float]:
        if self.dating and not self.clock:
            cell = cell if "%" in self.times.form else clock.month_of(cell)
        elif self.dating and not self.times.form and (hour := self.numbers.maybe(cell)) == hour:
            if hour not in range(24):
                raise ValueError(f"{text(cell)!r} is not a whole hour from 0 to 23")
            cell = time(int(hour))
        (value, kind), times = self.times.stamp(cell), self.times
        if self.clock:
            if times.dated or not 0 <= value <= DAY:
                raise ValueError(f"{text(cell)!r} is not a time of day, from 0:00 to 24:00")
        elif times.timed_only and (self.options.period or self.split or self.dating):
            raise ValueError(
                f'{text(cell)!r} has no date; give the date\'s column first, as in ["date", "time"]'
            )
        elif self.split and value % DAY:
            raise ValueError(f"{text(cell)!r} has a time already, so give this column alone")
        elif times.timed_only:
            return value - kind * (kind < LOCAL), TIME_OF_DAY
        return value, max(kind, LOCAL) if self.split and not self.clock else kind


def _kind_of(cells: Cells, values: Array) -> type | None:
    """int, bool, float or str; or None if all the cells, which gave these `values`, are empty."""
    if values.dtype.kind in "UT":
        return str
    if not (filled := ~np.isnan(values)).any():
        return None
    if isinstance(cells, np.ndarray):
        return {Wholes: int, Truths: bool}.get(type(cells), float)
    numbers = values[filled]
    if (numbers != numbers.round()).any() or abs(numbers).max() >= 2**53:
        return float
    seen = list(compress(cells, filled.tolist()))
    if all(isinstance(cell, bool | np.bool_) for cell in seen):
        return bool
    whole = (
        not _FRACTION.search(it) if isinstance(it, str) else isinstance(it, Integral)
        for it in set(seen)
    )
    return int if all(whole) else float


def typed(values: Array, kinds: Sequence[type | None]) -> Array:
    """Observations with a kind for each column. Rows of numbers alone share the widest kind."""
    if not (len(values) and {int, bool} & set(kinds)):
        return values
    if is_ragged(values):
        return ragged(typed(group, kinds) for group in values)
    table = values.reshape(-1, len(kinds))
    columns: list[Array] = [
        texts(column) if kind is str else column.astype(kind or float)
        for column, kind in zip(table.T, kinds, strict=True)
    ]
    return side_by_side(columns).reshape(values.shape)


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
    gaps: dict[tuple[str, float], list[float]] = field(default_factory=dict)
    """By its place and row, the stamp of each row that has a time but no value."""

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
        form = (
            None if form in MICROSECONDS and column not in options.columns + options.time else form
        )
        self._times, self._options = Times(form, numbers, options.tzinfo), options
        try:
            stamps = self._stamps(Times(form, numbers, options.tzinfo), ends)
        except CellError as error:
            raise ProblemError(f"Table: in the range of {column!r}, {error.reason}") from None
        self._start, self._end = stamps[:, 0]
        self._daily = stamps[0, 1] == TIME_OF_DAY
        if not (isinstance(ends[1], datetime) or ":" in str(ends[1])):
            self._end += DAY - 1
        if self._end < self._start:
            raise ProblemError(f"Table: the range of {column!r} ends before it starts")
        if clock.has_offset(stamps).any() and not options.zone:
            raise ProblemError(f"Table: the range of {column!r} has an offset, so it needs zone=")

    def __call__(self, cells: Cells) -> Array:
        readings, kinds = self._stamps(self._times, present(cells, self._options.missing)).T
        if (undated := kinds > (TIME_OF_DAY if self._daily else LOCAL)).any():
            raise CellError(int(undated.argmax()), "it has no date to compare with the range")
        readings = readings % DAY if self._daily and self._times.dated else readings
        return (self._start <= readings) & (readings <= self._end)

    def _stamps(self, times: Times, cells: Cells) -> Array:
        stamps = clock.dated(times.stamps(cells), times.form)
        stamps[:, 0] = clock.readings(stamps, self._options.tzinfo)
        return stamps
