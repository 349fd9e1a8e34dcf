"""Finds the time at which a cursor of formats 1 to 3 stands. Those counted a log's rows."""

from typing import Any

import numpy as np

from sba_ray.adapters.table.clock import DAY, LOCAL
from sba_ray.adapters.table.log.events import Events, events
from sba_ray.adapters.table.log.stamps import WIDTH, Stamps
from sba_ray.adapters.table.options import PERIODS, Options
from sba_ray.adapters.table.query_reader import QueryReader
from sba_ray.model.arrays import Array

_BUSY, _LONGEST_LULL = 10, 10_000


def converted(cursor: Any, stamps: Stamps, whole: Events) -> tuple[float | None, int]:
    """The time up to which events were used, and how many of those at it."""
    reader, options = stamps.reader, stamps.reader.options
    if isinstance(reader, QueryReader):
        used = len(stamps.rows) - len(stamps.after(cursor)[0])
        ends = [(whole.times[:used], cursor["idle"])]
    else:
        if cursor["version"] != 1:
            raise KeyError("version")
        ends = []
        for name, (taken, *_) in cursor["files"].items():
            if taken and len(rows := reader.whole_file(name).reshape(-1, WIDTH)):
                used, idle = _rows_used(rows, taken, options)
                ends.append((_on_the_axis(rows, stamps.rows, whole, options)[:used], idle))
    if not (ends := [end for end in ends if len(end[0])]):
        return None, 0
    last, idle = max((float(times.max()), idle) for times, idle in ends)
    if options.period:
        return (last // PERIODS[options.period] + 1 + idle) * PERIODS[options.period], 0
    return last, sum(int((times == last).sum()) for times, _ in ends)


def _on_the_axis(rows: Array, everything: Array, whole: Events, options: Options) -> Array:
    """The times of one file's rows, which depend on the other files if they have no date."""
    for start in np.flatnonzero(everything[:, 2]):
        if np.array_equal(everything[start : start + len(rows)], rows):
            return whole.times[start : start + len(rows)]
    return events(rows, options).times


def _rows_used(rows: Array, taken: int, options: Options) -> tuple[int, int]:
    """How many of a file's rows gave its first observations, and how many empty periods followed.

    Each file was in order, and was cut by itself, by the clock as written.
    """
    if not options.period:
        gaps = np.diff(rows[:, 0] - np.where(rows[:, 1] < LOCAL, rows[:, 1], 0))
        kept = np.flatnonzero(gaps <= (options.max_gap or np.inf) * options.microseconds)
        return int(kept[:taken].max(initial=-1)) + 2, 0
    monday = 3 * DAY * (options.period == "week" and rows[0, 1] <= LOCAL)
    keys, counts = np.unique((rows[:, 0] + monday) // PERIODS[options.period], return_counts=True)
    lulls = np.append(np.diff(keys) - 1, 0)
    quiet = np.minimum.accumulate(counts) < _BUSY
    lulls *= (quiet if options.empty_periods is None else options.empty_periods) & (
        lulls <= _LONGEST_LULL
    )
    places = np.append(0, (1 + lulls).cumsum())[:-1]
    last = int(places.searchsorted(taken)) - 1
    return int(counts[: last + 1].sum()), int(min(taken - 1 - places[last], lulls[last]))
