"""What the real system recorded, as the rows that fall in each origin's period."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sba_ray.adapters.table import Table
from sba_ray.adapters.table.cells import folded
from sba_ray.front.backtest.dated import from_the_first
from sba_ray.model.arrays import Array
from sba_ray.model.calendar import DAY, WEEK, Calendar, moment, shown
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.continuous import MultivariateNormal, Normal
from sba_ray.model.result.wording import listed

_DATES = ("origin", "date", "time", "day")


def matched(
    given: Any, outputs: Sequence[str], periods: Sequence[tuple[np.datetime64, np.datetime64]]
) -> dict[str, list[list[float]]]:
    """For each output that it has, and each period: one value, one for each step, or none."""
    columns = _columns(given, outputs)
    if not columns:
        raise ProblemError(f"observed has no column named as an output: {listed(outputs)}")
    found = {name: _rows(name, *column, periods) for name, column in columns.items()}
    if not any(map(any, found.values())):
        origins = listed([shown(origin) for origin, _ in periods])
        raise ProblemError(
            f"observed covers no period. It needs a row for an origin ({origins}), or one for "
            "every day or other step from an origin to the end of its period"
        )
    return found


def _columns(given: Any, outputs: Sequence[str]) -> dict[str, tuple[Array, Array]]:
    """Each output's dates and values. A lone column may have any name, if the output is alone."""
    lone = len(outputs) == 1
    if isinstance(given, str | os.PathLike):
        return _of_a_file(os.path.abspath(given), outputs)
    if isinstance(given, Table):
        names, (times, values) = given.options.columns, _read(given)
        pairs, values = _paired(names, outputs, lone), values.reshape(len(times), -1)
        return {it: (times, values[:, names.index(name)]) for it, name in pairs.items()}
    if isinstance(given, Mapping) and any(isinstance(it, Table) for it in given.values()):
        return {it: _read(given[name]) for it, name in _paired(list(given), outputs, lone).items()}
    frame = _frame(given)
    times = np.array([moment("each date of observed", _plain(it)) for it in frame.index], "M8[s]")
    return {
        output: _read(Table(frame.iloc[:, [list(frame.columns).index(name)]]), times)
        for output, name in _paired(list(frame.columns), outputs, lone).items()
    }


def _paired(names: Sequence[Any], outputs: Sequence[str], lone: bool) -> dict[str, Any]:
    pairs = {it: name for it in outputs for name in names if folded(name) == folded(it)}
    return pairs or ({outputs[0]: names[0]} if lone and len(names) == 1 else {})


def _plain(date: Any) -> Any:
    return date.start_time if isinstance(date, pd.Period) else date


def _frame(given: Any) -> pd.DataFrame:
    """With the dates as its index."""
    try:
        if isinstance(given, Mapping):
            with suppress(ProblemError):
                rows = {moment("", _plain(date)): row for date, row in given.items()}
                return pd.DataFrame(list(rows.values()), list(rows))
        frame = pd.DataFrame(given.to_pandas() if hasattr(given, "to_pandas") else given)
    except (TypeError, ValueError):
        raise ProblemError(f"observed must be a table with dates, not {given!r:.60}") from None
    if frame.index.dtype.kind not in "iuf":
        return frame
    dates = [it for it in frame.columns if folded(it) in _DATES or frame[it].dtype.kind == "M"]
    if len(dates) != 1:
        raise ProblemError('observed needs dates: as its index, or in one column such as "date"')
    return frame.set_index(dates[0])


def _of_a_file(path: str, outputs: Sequence[str]) -> dict[str, tuple[Array, Array]]:
    found: dict[str, tuple[Array, Array]] = {}
    for output, time in ((output, time) for output in outputs for time in _DATES):
        try:
            found[output] = found.get(output) or _read(Table(path, output, time=time))
        except ProblemError as error:
            if "has no column" not in str(error):
                raise
    if not found:
        raise ProblemError(
            f"observed needs a column of dates named one of {listed(_DATES)}, and a column named "
            f"as an output: {listed(outputs)}. {path} lacks them"
        )
    return found


def _read(table: Table, times: Array | None = None) -> tuple[Array, Array]:
    family = MultivariateNormal() if len(table.options.columns) > 1 else Normal()
    read = table.read(None, np.random.default_rng(0), None, family)
    if times is not None:
        return np.delete(times, [it + at for at, it in enumerate(read.blanks)]), read.values
    if read.times is None:
        raise ProblemError(f'observed needs dates: give {table!r} time="date" or the like')
    return read.times, read.values


def _rows(
    name: str, times: Array, values: Array, periods: Sequence[tuple[Any, Any]]
) -> list[list[float]]:
    if np.array_equal(periods, np.array(periods).astype("M8[M]")):
        times = from_the_first(times)
    by_time = dict(zip(times, values.tolist(), strict=True))
    if len(by_time) < len(times):
        twice = shown(pd.Series(times).mode().to_numpy()[0])
        raise ProblemError(f"observed has several rows of {name!r} for {twice}. Give one")
    shortest = min(end - origin for origin, end in periods)
    if (times == times.astype("M8[D]")).all() and shortest.astype(int) >= DAY:
        periods = np.array(periods).astype("M8[D]").astype("M8[s]")  # type: ignore[assignment]
    origins, gaps = [origin for origin, _ in periods], np.diff(np.sort(times))
    if set(times) <= set(origins) or (gaps >= shortest).all():
        return [[by_time[origin]] if origin in by_time else [] for origin in origins]
    try:
        calendar = Calendar.of(times)
    except ValueError as error:
        cause = str(error).partition(". ")[0]
        raise ProblemError(f"observed needs a row for each origin or each step: {cause}") from None
    places, cycle = calendar.places(times), calendar.steps(WEEK)
    by_place, found = dict(zip(places.tolist(), values.tolist(), strict=True)), []
    # A weekday or an hour is closed if it has no row in two weeks or more.
    open_ = set(places % cycle) if np.ptp(places) >= 2 * cycle - 3 else range(cycle)
    for period in periods:
        ends = calendar.places(period)
        steps = [it for it in range(*ends) if it % cycle in open_]
        whole = (calendar.times(ends) == period).all() and all(it in by_place for it in steps)
        found.append([by_place[it] for it in steps] if whole else [])
    return found
