"""Turns the cursors that formats 1 to 3 stored into today's.

A log's cursor then counted rows, where it is now a time. A database's had no checksum, and held
a TIMESTAMP of MySQL as the session's local time. Those of other tables have not changed.
"""

from dataclasses import asdict
from datetime import datetime
from typing import Any

import numpy as np

from sba_ray.adapters.table import query_reader
from sba_ray.adapters.table.clock import DAY, LOCAL
from sba_ray.adapters.table.log import timeline
from sba_ray.adapters.table.log.events import Events, events
from sba_ray.adapters.table.log.timeline import Stamps
from sba_ray.adapters.table.options import PERIODS, Options
from sba_ray.adapters.table.query_reader import QueryReader
from sba_ray.adapters.table.reader import Reader
from sba_ray.adapters.table.table import Table
from sba_ray.model.arrays import Array

_BUSY, _LONGEST_LULL = 10, 10_000


def upgraded(source: Table, cursor: dict[str, Any]) -> dict[str, Any]:
    """It goes by the cursor's form, since format 4 stored an old one again if nothing was read."""
    reader = source.rows(source.options)
    if isinstance(reader, QueryReader) and "row" in cursor and cursor.get("settled") is None:
        keyed = _keyed(reader, cursor)
        return _timed(reader, keyed, cursor["idle"]) if source.options.stamped else keyed
    if source.options.stamped and cursor.get("version") == 1:
        return _timed(reader, cursor, 0)
    return cursor


def _keyed(reader: QueryReader, cursor: dict[str, Any]) -> dict[str, Any]:
    import sqlalchemy as sa

    kept = cursor.keys() - {"idle", "quietest", "settled"}
    place = query_reader.Place(**{name: cursor[name] for name in kept})
    if isinstance(place.start, datetime) and reader.names()[0] in reader.origin.local:
        asked = sa.select(sa.func.unix_timestamp(place.start))
        instant = reader.origin.run(asked, lambda it: it.scalar_one())
        place.key = type(instant).__name__, str(instant)
    if place.key:
        first, count, total = reader.summary(place.start)
        place.settled = [first, min(count, place.row), total]  # so that late rows still show
    return asdict(place)


def _timed(reader: Reader | QueryReader, cursor: dict[str, Any], idle: int) -> dict[str, Any]:
    """The time up to which events were used. `idle` empty periods had followed them."""
    options = reader.options
    (stamps := Stamps(reader)).update()
    whole, ends = events(stamps.rows, options), []
    if isinstance(reader, QueryReader):
        (unread := Stamps(reader, cursor)).update()
        ends.append((whole.times[: len(stamps.rows) - len(unread.rows)], idle))
    else:
        for name in cursor["files"].keys() & reader.listing.names:
            if taken := cursor["files"][name][0]:
                (file := Stamps(Reader(reader.listing.path(name), options))).update()
                if len(rows := file.rows):
                    used, idle = _rows_used(rows, taken, options)
                    ends.append((_on_the_axis(rows, stamps.rows, whole, options)[:used], idle))
    if not (ends := [end for end in ends if len(end[0])]):
        return asdict(timeline.Place())
    last, idle = max((float(times.max()), idle) for times, idle in ends)
    if options.period:
        length = PERIODS[options.period]
        return asdict(timeline.Place((last // length + 1 + idle) * length))
    return asdict(timeline.Place(last, sum(int((times == last).sum()) for times, _ in ends)))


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
