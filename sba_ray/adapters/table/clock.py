"""Turns what a clock showed into instants, and back. Both are microseconds from 1970.

A *stamp* is a row of two numbers: the reading, and either its offset from UTC or one of the kinds.
"""

import re
from collections.abc import Callable
from datetime import UTC, datetime, time, timedelta, tzinfo
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from sba_ray.model import checks
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError

MICROSECOND = timedelta(microseconds=1)
HOUR, DAY = 3.6e9, 8.64e10
LOCAL, TIME_OF_DAY, COUNTED = 1e12, 2e12, 3e12
"""The kinds: a date and time with no offset, a time with no date, and a plain number."""
EPOCH = datetime(1970, 1, 1)
_QUARTER = HOUR / 4
"""Clocks change only on the quarter hour."""
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_START = re.compile(r"(?:([a-z]{3,}) *)?(?:(\d\d?):([0-5]\d)(?::([0-5]\d))?)?")


def zone_named(name: Any) -> tzinfo:
    if isinstance(name, tzinfo):
        return name
    try:
        return UTC if name == "UTC" else ZoneInfo(name)
    except (KeyError, OSError, TypeError, ValueError):
        hint = checks.suggestion(name, available_timezones())
        hint = hint if hint.startswith("did") else 'give one such as "Europe/Berlin" or "UTC"'
        raise ProblemError(f"Table: {name!r:.60} is not a time zone: {hint}") from None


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


def instants(stamps: Array, zone: tzinfo | None) -> tuple[Array, Array]:
    """The instant of each stamp on the first and on the second pass of a repeated hour.

    In an hour that the clocks skipped, the second is the earlier. With no zone, stamps that have
    no offset are taken as they are.
    """
    readings, local = stamps[:, 0], stamps[:, 1] == LOCAL
    passes = [readings - np.where(has_offset(stamps), stamps[:, 1], 0) for _ in range(2)]
    for fold, found in enumerate(passes if zone else ()):
        found[local] -= _offsets(readings[local], partial(datetime.replace, tzinfo=zone, fold=fold))
    return passes[0], passes[1]


def offsets_at(instants: Array, zone: tzinfo) -> Array:
    return _offsets(instants, lambda at: at.replace(tzinfo=UTC).astimezone(zone))


def _offsets(times: Array, placed: Callable[[datetime], datetime]) -> Array:
    quarters, at = np.unique(times // _QUARTER, return_inverse=True)
    found = (placed(_moment(quarter * _QUARTER)).utcoffset() for quarter in quarters.tolist())
    return np.array([(offset or timedelta()) / MICROSECOND for offset in found], float)[at]


def _moment(microseconds: float) -> datetime:
    """Within the years that any offset can be applied to."""
    return EPOCH + min(max(microseconds, -719_000 * DAY), 2_932_000 * DAY) * MICROSECOND


def shown(microseconds: float) -> str:
    return _moment(microseconds).isoformat(" ", "seconds")
