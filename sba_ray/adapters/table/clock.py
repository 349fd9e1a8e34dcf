"""Turns what a clock showed into instants, and back. Both are microseconds from 1970.

A *stamp* is a row of two numbers: the reading, and either its offset from UTC or one of the kinds.
"""

import re
from datetime import UTC, datetime, time, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from sba_ray.model import checks
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError

MICROSECOND = timedelta(microseconds=1)
HOUR, DAY = 3.6e9, 8.64e10
MICROSECONDS = {
    "milliseconds": 1e3,
    "seconds": 1e6,
    "minutes": 6e7,
    "hours": HOUR,
    "days": DAY,
    "weeks": 7 * DAY,
    "years": 365.25 * DAY,
}
LOCAL, TIME_OF_DAY, COUNTED = 1e12, 2e12, 3e12
"""The kinds: a date and time with no offset, a time with no date, and a plain number."""
EPOCH = datetime(1970, 1, 1)
_UNIX_FROM, _SERIALS_FROM = 1e14, 10_000 * DAY
"""Plain seconds are Unix times from 1973 on, and plain days are a spreadsheet's from 1927 on.
Smaller ones count from the log's own beginning."""
_SERIAL_EPOCH = -25_569 * DAY
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_START = re.compile(r"(?:([a-z]{3,}) *)?(?:(\d\d?):([0-5]\d)(?::([0-5]\d))?)?")


def zone_named(name: Any) -> tzinfo:
    try:
        return name if isinstance(name, tzinfo) and _is_understood(name) else ZoneInfo(name)
    except (AttributeError, KeyError, OSError, TypeError, ValueError):
        if not (known := available_timezones()):
            raise ProblemError("Table: zone needs a database of zones: install tzdata") from None
        hint = checks.suggestion(name, known)
        hint = hint if hint.startswith("did") else 'give one such as "Europe/Berlin" or "UTC"'
        raise ProblemError(f"Table: {name!r:.60} is not a time zone: {hint}") from None


def _is_understood(zone: tzinfo) -> bool:
    """pandas takes a kind of zone that it does not know for one whose clocks never change."""
    days = [datetime(2024, month, 15, tzinfo=UTC) for month in (1, 7)]
    found = offsets_at(np.array([day.timestamp() * 1e6 for day in days]), zone)
    return list(found * MICROSECOND) == [day.astimezone(zone).utcoffset() for day in days]


def start_of(period: str, starts: Any) -> float:
    """How long after the hour, midnight or Monday's midnight a period begins."""
    written = starts.isoformat("seconds") if isinstance(starts, time) else starts
    if isinstance(written, str) and (match := _START.fullmatch(written.strip().lower())):
        day, *clock = match.groups("")
        days = [at for at, name in enumerate(_WEEKDAYS) if name.startswith(day)]
        since = float(np.dot([int(part or 0) for part in clock], [HOUR, HOUR / 60, 1e6]))
        suits = since < (HOUR if period == "hour" else DAY) and (period == "week" or not day)
        if match[0] and days and suits:
            return days[0] * DAY + since
    like = {"hour": "0:30", "day": "18:00", "week": "Sunday 18:00"}[period]
    raise ProblemError(f'Table: starts must be like "{like}" for that period, not {starts!r:.60}')


def has_offset(stamps: Array) -> Array:
    return stamps[:, 1] < LOCAL


def dated(stamps: Array, time_format: str | None) -> Array:
    """With Unix times and a spreadsheet's serial numbers as the dates that they are."""
    counted, stamps = stamps[:, 1] == COUNTED, stamps.copy()
    least = stamps[counted, 0].min(initial=np.inf)
    if time_format in ("seconds", "milliseconds") and least >= _UNIX_FROM:
        stamps[counted, 0], stamps[counted, 1] = stamps[counted, 0].round(), 0
    elif time_format == "days" and least >= _SERIALS_FROM:
        stamps[counted, 0] = (stamps[counted, 0] + _SERIAL_EPOCH).round(-3)
        stamps[counted, 1] = LOCAL
    return stamps


def instants(stamps: Array, zone: tzinfo | None) -> tuple[Array, Array]:
    """The instant of each stamp on the first and on the second pass of a repeated hour.

    In an hour that the clocks skipped, the second is the earlier. With no zone, stamps that have
    no offset are taken as they are.
    """
    first = stamps[:, 0] - np.where(has_offset(stamps), stamps[:, 1], 0)
    second, local = first.copy(), stamps[:, 1] == LOCAL
    if zone and local.any():
        readings = first[local]
        before, after = (offsets_at(readings + it, zone) for it in (-DAY, DAY))
        early, late = (offsets_at(readings - it, zone) == it for it in (before, after))
        first[local] -= np.where(late & ~early, after, before)
        second[local] -= np.where(early & ~late, before, after)
    return first, second


def offsets_at(instants: Array, zone: tzinfo) -> Array:
    """Within the years 1678 to 2261, in which every version of pandas knows the zones."""
    import pandas as pd

    utc = instants.clip(-9.2e15, 9.2e15).astype(np.int64).view("M8[us]")
    local = pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).tz_localize(None)
    return (local.to_numpy() - utc) / np.timedelta64(1, "us")


def shown(microseconds: float) -> str:
    moment = EPOCH + min(max(microseconds, -719_000 * DAY), 2_932_000 * DAY) * MICROSECOND
    return moment.isoformat(" ", "seconds")
