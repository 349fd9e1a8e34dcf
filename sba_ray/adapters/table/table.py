"""`Table` and `Database`: files, data in memory or a query as a source of observations."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import time as time_of_day
from datetime import tzinfo
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.adapters.table.clock import TIME_OF_DAY
from sba_ray.adapters.table.formats.choice import FEATHER, PARQUET
from sba_ray.adapters.table.frames import as_dataframe, frame
from sba_ray.adapters.table.log.dated import Dated
from sba_ray.adapters.table.log.timeline import OpenCases, Timeline
from sba_ray.adapters.table.options import PERIODS, Column, Options, listed, tests_of
from sba_ray.adapters.table.query_reader import QueryReader
from sba_ray.adapters.table.reader import Reader
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import is_censored
from sba_ray.model.errors import ProblemError, SbaWarning
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.continuous import MultivariateNormal, Normal
from sba_ray.model.families.empirical import Empirical, Resampled
from sba_ray.model.families.family import Family
from sba_ray.model.home import problem_folder
from sba_ray.model.input import Input
from sba_ray.model.source import Delivery, Source, converted

_IDENTITY = ["sheet", "interarrival", "max_gap", "unit", "resample", "period", "group"]
_IDENTITY += ["empty_periods", "duration", "as_of", "starts", "zone"]
"""Not the options for spelling, which may have to be added when a new row calls for them."""
_MOST_DATED = 100_000


class Table(Source):
    r"""Observations from a file, a folder of them, or data in memory.

    A file is CSV or other delimited text, JSON or JSON Lines, any of them compressed; a workbook;
    or Parquet or Feather.

    Args:
        path: A file, a folder, or a pattern such as "drops/*.csv", relative to the problem file.
            Or a DataFrame, Series or array.
        column: A name or a position from 0; a list of them for rows that stay together.
        time: The column that dates the rows, which are then read in that order; or a list of a
            date's column and a time of day's, which may be a whole hour.
        group: A column whose rows with one value are one observation, such as a day.
        period: "hour", "day" or "week". The column holds timestamps, or two hold dates and times,
            and an observation is one period's times from its start, for `Arrivals`; or their count,
            for `Series`. With `time`, it is the period's total. Those two may be of a "month" too.
        starts: When a period begins, such as "18:00" or "Sunday 18:00". Times count from then.
        zone: The site's time zone, such as "Europe/Berlin". Its clock cuts the periods, and is
            that of timestamps with no offset.
        empty_periods: Whether a period with no row had no arrivals, or was not recorded. By
            default it had none if like periods are quiet, and are not always empty.
        where: Keeps the rows whose cell in each given column equals a value, is among several,
            lies in a `(start, end)` of dates or times, or passes a function.
        interarrival: The column holds timestamps, and the observations are the gaps between them.
        max_gap: Longer gaps, such as nights, are skipped.
        duration: Two columns hold a start and an end, and the observation is the time between.
            A case with no end is still open, and its age is a lower bound.
        as_of: When the open cases were last known to be open. By default, the log's last time.
        censored: Like `where`, but marks the rows whose value is only a lower bound.
        unit: Of gaps, times and durations: "milliseconds", "seconds" (the default) up to "years".
        resample: Draw rows at random with replacement, for studies.
        follow: The data is still being written: read only complete rows, and never run dry.
        missing: Texts or numbers that stand for an empty cell.

    The other arguments settle what a file leaves ambiguous, and an error asks for them when it
    does: `sheet` (or the file in a ZIP archive), `header` (its row number, or 0 for none),
    `delimiter`, `decimal` ("." or ","), `encoding` and `time_format`.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("sales.csv").write_text("shop;units\nnorth;4,5\nsouth;9\nnorth;6\n")
        >>> sba.Table("sales.csv", "units", where={"shop": "north"})(None).tolist()
        [4.5, 6.0]
    """

    def __init__(
        self,
        path: Any,
        column: Column | Sequence[Column] | None = None,
        *,
        time: Column | Sequence[Column] | None = None,
        where: Mapping[Column, Any] | None = None,
        group: Column | None = None,
        period: str | None = None,
        starts: str | time_of_day | None = None,
        zone: str | tzinfo | None = None,
        empty_periods: bool | None = None,
        interarrival: bool = False,
        max_gap: float | None = None,
        duration: bool = False,
        as_of: Any = None,
        censored: Mapping[Column, Any] | None = None,
        unit: str | None = None,
        resample: bool = False,
        follow: bool = False,
        missing: str | float | Iterable[str | float] = (),
        sheet: str | None = None,
        header: int | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        time_format: str | None = None,
    ) -> None:
        arguments = locals()
        dating = () if time is None else listed(time)
        data = None if isinstance(path, str | os.PathLike) else as_dataframe(path)
        if column is None and data is not None:
            names = [name if isinstance(name, int) else str(name) for name in data.columns]
            column = [name for name in names if name not in (group, *dating)] or 0
        if column is None or not (columns := listed(column)):
            raise ProblemError('Table needs a column, as in Table("sales.csv", "units")')
        given = {name: arguments[name] for name in Options.__annotations__.keys() - {"columns"}}
        given |= {name: tests_of(name, given[name]) for name in ("where", "censored")}
        given |= {"missing": listed(missing), "time": dating}
        self.options = Options(columns=columns, **given)
        self.name, self.origin = self._located(path, data)
        """Its name, and its path, its data or its query."""
        self._counts = False
        """Whether its reader gives the number of a log's rows in each period."""
        self._reader: Reader | QueryReader | Timeline | OpenCases | None = self._opened()
        self._pool: tuple[Family, Delivery] | None = None
        self._cursor: Any = None

    def _located(self, path: Any, data: Any) -> tuple[str, Any]:
        options = self.options
        if data is not None:
            if options.follow:
                raise ProblemError("Table: follow needs a file or a folder")
            name = f"the {type(path).__name__.replace('ndarray', 'array')}"
            return name, frame(name, data, options.wanted, id(path))
        path, named = Path(path), any(isinstance(name, str) for name in options.wanted)
        if options.header is None and not named and path.suffix.lower() not in PARQUET + FEATHER:
            raise ProblemError("Table: a position needs header=, its row number or 0 for none")
        name = path.name if path.is_absolute() else path.as_posix()
        return name, problem_folder() / path.expanduser()

    def rows(self, options: Options) -> Reader | QueryReader:
        """A new reader of its rows, one by one or in groups."""
        return Reader(self.origin, options)

    def _opened(self) -> Reader | QueryReader | Timeline | OpenCases:
        options, rows = self.options, self.rows(self.options)
        timeline = Dated if options.time or self._counts else Timeline
        reader = timeline(rows) if options.in_time else rows
        return OpenCases(reader, self.rows) if options.duration else reader

    def identity(self) -> str:
        options = self.options
        words = [self.name, f"column {', '.join(map(repr, options.columns))}"]
        words += [f"time {', '.join(map(repr, options.time))}"] * bool(options.time)
        for word in ("where", "censored"):
            for name, test in sorted(getattr(options, word).items(), key=lambda it: str(it[0])):
                passes = "passes a function" if callable(test) else f"in {sorted(map(str, test))}"
                words.append(f"{word} {name!r} {passes}")
        for name in _IDENTITY:
            value = getattr(options, name)
            if value or (value is not None and name in ("group", "empty_periods")):
                shown = str(value) if name in ("as_of", "starts", "zone") else value
                words.append(f"{name}={shown!r}")
        return ", ".join(words)

    @property
    def random(self) -> bool:
        return self.options.resample

    @property
    def grouped(self) -> bool:
        return self.options.group is not None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.identity()})"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_reader": None, "_pool": None}

    def __call__(self, n: int | None, rng: np.random.Generator | None = None) -> Array:
        """The next `n` observations as numbers, or all that remain if `n` is None.

        Periods, and groups that differ in length, come as an array of arrays. If any are bounds,
        they are records of a `value` and its `bound`: 1 if the truth is above it, −1 if below.
        """
        delivery = self.read(n, rng or np.random.default_rng(), self._cursor, self._plain_family())
        self._cursor = delivery.cursor
        for note in delivery.notes:
            warnings.warn(note, SbaWarning, stacklevel=2)
        return delivery.values

    def _plain_family(self) -> Family:
        options = self.options
        if options.period and options.stamped:
            return Arrivals(PERIODS[options.period] / options.microseconds)
        if options.grouped:
            return Empirical()
        several = len(options.columns) > 1 and not (options.stamped or options.duration)
        return MultivariateNormal() if several else Normal()

    def _check_suits(self, family: Family) -> None:
        options, plain, why = self.options, self._plain_family(), ""
        numbers = options.stamped or options.duration or options.censored or options.period
        if numbers and not family.numeric:
            why = f"gives numbers, but {family!r} takes text"
        elif family.stepped and options.resample:
            why = f"draws rows at random, but {family!r} needs them in order: leave out resample="
        elif options.period == "month" and not (options.time or family.stepped):
            why = f'has months, which differ in length. For {family!r}, give period="week" or "day"'
        elif options.grouped and not isinstance(family, Resampled):
            why = f"gives groups of rows, which {family!r} cannot take: use {plain!r}"
        elif plain.vector and not (family.vector or isinstance(family, Resampled)):
            why = f"has several columns, but {family!r} takes one; Empirical() takes whole rows"
        elif isinstance(family, Arrivals):
            if not options.grouped or (options.group is not None and len(options.columns) > 1):
                why = f"does not give the times of whole periods, for {family!r}: "
                why += (
                    "give the column of times, with period= and no time="
                    if options.time
                    else 'add period="day"'
                )
            elif isinstance(plain, Arrivals) and family.length > plain.length * (1 + 1e-9):
                why = f"has periods of {plain.length:g}, shorter than {family!r}: check its unit="
        if why:
            raise ProblemError(f"{self!r} {why}")

    def dates(self) -> Array | None:
        """Of a file's first rows, from its column named "date", or else its first or second."""
        options = self.options
        if not isinstance(self.origin, Path) or options.grouped or options.in_time:
            return None
        for column in () if options.duration or options.resample else ("date", 0, 1):
            stamps = replace(options, columns=(column,), interarrival=True, censored={}, unit=None)
            with suppress(ProblemError, OSError):  # each table reports its faults when it is read
                rows = Reader(self.origin, stamps).read(_MOST_DATED, None, MultivariateNormal())
                if len(rows.values) and (rows.values[:, 1] < TIME_OF_DAY).all():
                    return rows.values[:, 0].astype("M8[us]")
        return None

    def account(self, family: Family, most: int) -> dict[str, Any]:
        """How many rows are `used`, up to about `most`; how many are `skipped` for each reason;
        and whether that is the `whole` table."""
        reader, whole = self.rows(self.options), False
        family = MultivariateNormal() if self.options.stamped or self.options.period else family
        with suppress(ProblemError, OSError):  # a read that gets this far says why
            whole = len(reader.read(most, None, family).values) < most
        return {"used": reader.tally.used, "skipped": dict(+reader.tally.skipped), "whole": whole}

    def read(
        self, count: int | None, rng: np.random.Generator, cursor: Any, family: Family
    ) -> Delivery:
        if count is not None:
            count = checks.whole("Table: the number of observations", count)
        self._check_suits(family)
        if self.options.resample:
            delivery = self._resampled(count, rng, cursor is None, family)
        else:
            delivery = self._in_order(count, cursor, family)
        if self.options.grouped or is_censored(delivery.values):
            # In the form that a journal's replay will give them.
            return replace(delivery, values=converted(delivery.values, family))
        return delivery

    def _in_order(self, count: int | None, cursor: Any, family: Family) -> Delivery:
        if self._counts != (counts := bool(family.stepped and self.options.period)):
            self._counts, self._reader = counts, None
        self._reader = self._reader or self._opened()
        try:
            return self._reader.read(count, cursor, family)
        except OSError as error:
            raise ProblemError(f"{self.origin} cannot be read: {error}") from None

    def _resampled(
        self, count: int | None, rng: np.random.Generator, first: bool, family: Family
    ) -> Delivery:
        """Draws from all the rows. As the history of an input, it is those rows themselves."""
        if count is None and not first:
            raise ProblemError(f'{self!r} never ends, so it needs a number for batch, not "all"')
        if count is not None and count * len(self.options.columns) > limits.VALUES:
            raise ProblemError(f"{self!r} gives at most {limits.VALUES:,} values in one read")
        if self._pool is None or self._pool[0] != family:
            self._pool = family, self._in_order(None, None, family)
        pool = self._pool[1]
        if not (size := len(pool.values)):
            raise ProblemError(f"{self!r} has no observations to resample")
        chosen = np.arange(size) if count is None else rng.integers(size, size=count)
        notes, times = pool.notes if first else (), pool.times if count is None else None
        return Delivery(pool.values[chosen], "resampled", notes=notes, times=times)


def dates_of(inputs: Mapping[str, Input]) -> dict[str, Array]:
    """The day of each row, as text, for each input whose data begins with a dated table."""
    found = {}
    for name, input in inputs.items():
        data = input.source if input.history is None else input.history
        stamps = data.dates() if isinstance(data, Table) else getattr(data, "index", None)
        if getattr(getattr(stamps, "dtype", None), "kind", "") == "M":  # or a Series, by its index
            found[name] = np.array(stamps.astype(str), "U10")  # type: ignore[union-attr]
    return found


def resampled_apart(inputs: Mapping[str, Input]) -> list[str]:
    """A warning for each input that resamples another column of a table than an earlier one."""
    firsts, notes = dict[Any, tuple[str, Table]](), []
    for name, input in inputs.items():
        if isinstance(table := input.source, Table) and table.random:
            other, first = firsts.setdefault(
                getattr(table.origin, "source", table.name), (name, table)
            )
            if first.options.columns != table.options.columns:
                notes.append(
                    f"inputs {other!r} and {name!r} each resample rows of {table.name} for "
                    "themselves, so they are independent. If those columns move together, make "
                    "them one input"
                )
    return notes


class Database(Table):
    """Observations from a database, in the order of a key. It needs SQLAlchemy.

    Args:
        url: As SQLAlchemy takes it, such as "postgresql+psycopg://user:password@host/name". The
            path in "sqlite:///shop.db" starts from the problem file. Or an `Engine`, or a function
            that makes one, which is called in each process that reads.
        query: A SELECT statement, with `:name` for each value; or the name of a table.
        column: A name in the query's result, or a list of them.
        key: A column of the result that is unique, and higher in each new row.
        params: The query's values. A list fills `IN :name`.
        options: Those of `Table`, such as `time`, `follow`, `group`, `period` and `missing`.

    Examples:
        >>> import sqlite3
        >>> db = sqlite3.connect("shop.db")
        >>> _ = db.executescript("CREATE TABLE sales AS SELECT 1 AS id, 4 AS units")
        >>> db.close()
        >>> sba.Database("sqlite:///shop.db", "sales", "units", key="id")(None).tolist()
        [4.0]
    """

    def __init__(
        self,
        url: Any,
        query: str,
        column: Column | Sequence[Column],
        *,
        key: str,
        params: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        for name, text in {"query": query, "key": key}.items():
            if not (isinstance(text, str) and text.strip()):
                raise ProblemError(f"Database: {name} must be text, not a {type(text).__name__}")
        if not isinstance(params, Mapping | None):
            raise ProblemError('Database: params must be like {"team": "sales"}')
        if not find_spec("sqlalchemy"):
            raise ProblemError("Database needs SQLAlchemy, which the extra named database installs")
        from sba_ray.adapters.table.query import Query

        self._key, self._query = key, Query(url, query, params or {}, problem_folder())
        super().__init__(self._query.name, column, **options)

    def _located(self, path: str, data: None) -> tuple[str, Any]:
        return f"{path}, query {self._query.digest()}, key {self._key!r}", self._query

    def rows(self, options: Options) -> QueryReader:
        return QueryReader(self._query, self._key, options)
