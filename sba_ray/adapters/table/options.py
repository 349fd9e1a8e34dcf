"""What a table was asked to read, checked without opening anything."""

import codecs
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, time, tzinfo
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from sba_ray.adapters.table import clock
from sba_ray.adapters.table.clock import DAY, HOUR, MICROSECONDS
from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError

Column: TypeAlias = str | int
"""A name, or a position from 0."""

PERIODS = {"hour": HOUR, "day": DAY, "week": 7 * DAY, "month": 31 * DAY}
DURATION_FORMATS = ("h:m", "m:s", *MICROSECONDS)
TIME_FORMATS = ("day-first", "month-first", *DURATION_FORMATS)
_NEEDS = {"starts": "period=", "empty_periods": "period="}
_NEEDS |= {"max_gap": "interarrival=True", "as_of": "duration=True"}
_TIME = re.compile(r"\d{4}([-/.])\d\d?\1\d.*|\d\d?[-/. ]\w+[-/. ]\d{4}.*|\d\d?(/\d\d?/|:)\d\d.*")


class Pair(tuple[Any, Any]):
    """Two numbers, dates or times that were given as a tuple, as the ends of a range are."""


def is_span(test: Any) -> bool:
    """Whether a test is a range of dates or times."""
    ends = test if isinstance(test, Pair) else [0]
    return all(isinstance(end, date | time) or _TIME.fullmatch(str(end)) for end in ends)


def tests_of(option: str, given: Any) -> dict[Column, Any]:
    """For each column, a function or a tuple of values."""
    _require(isinstance(given, Mapping | None), option, given, 'like {"store": "north"}')
    tests = {name: it if callable(it) else listed(it) for name, it in (given or {}).items()}
    for name, ends in tests.items():
        if isinstance(given[name], tuple) and len(ends) == 2:
            texts = all(isinstance(end, str) and end[:1].isdigit() for end in ends)
            if texts or is_span(Pair(ends)) or all(isinstance(end, Real) for end in ends):
                tests[name] = Pair(ends)
    return tests


def listed(given: Any) -> tuple[Any, ...]:
    """One value or a collection of them, as a tuple of plain Python values."""
    several = np.iterable(given) and not isinstance(given, str | bytes)
    return tuple(map(_plain, given if several else [given]))


def _plain(value: Any) -> Any:
    if isinstance(value, np.datetime64) and value.dtype == "M8[ns]":  # or it would be a number
        value = value.astype("M8[us]")
    return value.item() if isinstance(value, np.generic) else value


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `Table`, which documents them."""

    columns: tuple[Column, ...]
    time: tuple[Column, ...] = ()
    where: Mapping[Column, Any] = field(default_factory=dict)
    """For each column, a function or a tuple of values."""
    censored: Mapping[Column, Any] = field(default_factory=dict)
    """Likewise."""
    group: Column | None = None
    period: str | None = None
    starts: Any = None
    zone: Any = None
    duration: bool = False
    as_of: Any = None
    empty_periods: bool | None = None
    interarrival: bool = False
    max_gap: float | None = None
    unit: str | None = None
    resample: bool = False
    follow: bool = False
    sheet: str | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_format: str | None = None
    missing: tuple[str | float, ...] = ()

    def __post_init__(self) -> None:
        self._check_selection()
        self._check_times()
        self._check_spelling()

    @property
    def wanted(self) -> tuple[Column, ...]:
        """The columns that a reader fetches: of the values, the time, the group and the tests."""
        group = [] if self.group is None else [self.group]
        return (*self.columns, *self.time, *group, *self.censored, *self.where)

    @property
    def words(self) -> list[str]:
        """The names and cells that it looks for."""
        tests = [*self.where.values(), *self.censored.values()]
        values = [value for test in tests if isinstance(test, tuple) for value in test]
        return [it for it in (*self.wanted, *values, *self.missing) if isinstance(it, str)]

    @property
    def microseconds(self) -> float:
        """In its unit."""
        return MICROSECONDS[self.unit or "seconds"]

    @property
    def tzinfo(self) -> tzinfo | None:
        return None if self.zone is None else clock.zone_named(self.zone)

    @property
    def stamped(self) -> bool:
        """Whether the columns hold a moment: as one timestamp, or as a date and a time."""
        return self.interarrival or (self.period is not None and not self.time)

    @property
    def in_time(self) -> bool:
        """Whether it is read in order of time, and not of its rows."""
        return self.stamped or bool(self.time)

    @property
    def grouped(self) -> bool:
        return self.group is not None or (self.period is not None and not self.time)

    @property
    def single(self) -> bool:
        """Whether an observation is one value of one row, and so may be a bound."""
        several = self.stamped or self.grouped or self.period
        return (len(self.columns) == 1 or self.duration) and not several

    def _check_selection(self) -> None:
        single = isinstance(self.group, str | Integral | None)
        _require(single, "group", self.group, "one column's name or position")
        checks.within("Table: the number of columns", len(self.columns), limits.COLUMNS)
        for column in self.wanted:
            if isinstance(column, Integral):
                checks.whole("Table: a column's position", column)
            else:
                named = isinstance(column, str) and bool(column.strip())
                _require(named, "column", column, "a name, a position or a list of them")
        for name in ("where", "censored"):
            for test in getattr(self, name).values():
                plain = callable(test) or all(isinstance(v, str | Real | date | time) for v in test)
                _require(plain and test != (), name, test, "given values, or a function of a cell")
        if self.time and (self.interarrival or self.group is not None):
            raise ProblemError(
                "Table: time dates single rows or the totals of period=, so it goes with neither "
                "group nor interarrival"
            )
        if self.time and self.duration and self.follow:
            raise ProblemError("Table: followed cases end out of order, so leave out time=")
        if self.censored and not self.single:
            raise ProblemError("Table: censored needs one column of values, or duration=True")
        for name in ("interarrival", "duration", "resample", "follow", "empty_periods"):
            flag = getattr(self, name)
            _require(isinstance(flag, Options.__annotations__[name]), name, flag, "True or False")
        if self.resample and self.follow:
            raise ProblemError("Table: resample draws from fixed data, so it cannot follow too")

    def _check_times(self) -> None:
        if self.unit not in (None, *MICROSECONDS):
            hint = checks.suggestion(self.unit, MICROSECONDS)
            raise ProblemError(f"Table: {self.unit!r} is not a unit: {hint}")
        form = self.time_format
        known = form in (None, *TIME_FORMATS) or (isinstance(form, str) and "%" in form)
        _require(known, "time_format", form, f"a strptime format or one of {TIME_FORMATS}")
        periods = '"hour", "day", "week" or "month"'
        _require(self.period in (None, *PERIODS), "period", self.period, periods)
        if len(self.columns if self.stamped else self.time) > 2:
            raise ProblemError("Table: timestamps are a single column, or a date and then a time")
        if self.interarrival + (self.period is not None) + (self.group is not None) > 1:
            raise ProblemError("Table: give only one of interarrival, period and group")
        for name, needed in _NEEDS.items():
            if getattr(self, name) is not None and not getattr(self, needed.partition("=")[0]):
                raise ProblemError(f"Table: {name} needs {needed}")
        if self.max_gap is not None:
            checks.number("Table: max_gap", self.max_gap, positive=True)
        if self.duration and (len(self.columns) != 2 or self.interarrival or self.period):
            raise ProblemError(
                'Table: duration=True takes a start and an end, as in ["in", "out"], and neither '
                "period nor interarrival"
            )
        spans = any(map(is_span, [*self.where.values(), *self.censored.values()]))
        if self.tzinfo and not (self.in_time or self.duration or spans):
            raise ProblemError(
                "Table: zone needs period=, time=, interarrival=True or duration=True"
            )
        if self.period and self.starts is not None:
            clock.start_of(self.period, self.starts)

    def _check_spelling(self) -> None:
        _require(isinstance(self.sheet, str | None), "sheet", self.sheet, "a sheet's name")
        if self.header is not None:
            checks.whole("Table: header", self.header)
        if self.header == 0 and any(isinstance(column, str) for column in self.wanted):
            raise ProblemError("Table: with header=0 there are no names, so give column positions")
        if (mark := self.delimiter) is not None:
            single = isinstance(mark, str) and len(mark) == 1 and mark not in '"\r\n'
            _require(single, "delimiter", mark, "one character")
        _require(self.decimal in (None, ".", ","), "decimal", self.decimal, '"." or ","')
        plain = all(isinstance(value, str | Real) for value in self.missing)
        _require(plain, "missing", self.missing, "texts or numbers")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError):
                _require(False, "encoding", self.encoding, 'an encoding such as "cp1251"')


def _require(holds: bool, name: str, value: Any, wanted: str) -> None:
    if not holds:
        raise ProblemError(f"Table: {name} must be {wanted}, not {value!r:.60}")
