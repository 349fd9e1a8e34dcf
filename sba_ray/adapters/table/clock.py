"""Reads durations and timestamps, and turns what a clock showed into instants.

All are microseconds, which a float holds exactly, and timestamps count from 1970. A *stamp* is a
row of two numbers: the reading, and either its offset from UTC or one of the kinds.

pandas parses only the forms that the patterns here let through. Left to itself it swaps day and
month from row to row, fills in today's date, and reads PT0.5H as five hours.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from sba_ray.adapters.table.cells import Cells, each, require_finite, text
from sba_ray.adapters.table.numbers import Numbers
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
_KINDS = {
    LOCAL: "a time without a zone",
    TIME_OF_DAY: "a time without a date",
    COUNTED: "a plain number",
}
_DURATION = re.compile(r"(?:(\d{1,4}) days?,? )?(\d{1,6}):([0-5]\d)(:[0-5]\d)?(?:[.,](\d+))?")
_ISO_DURATION = re.compile(r"-?P(?=.)(#W)?(#D)?(?:T(?=.)(#H)?(#M)?(#S)?)?".replace("#", r"[\d.]+"))
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?![\d:])")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[ T_-]?([0-2]\d[0-5]\d(?:[0-5]\d)?)?")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NAMED_DAY = rf"(?:\d\d?[-/. ]+{_MONTH}|{_MONTH}[-/. ]+\d\d?)"
_MONTH_ALONE = re.compile(
    rf"Y(?:[-/M]\d\d?|[- ]?Q[1-4]|[- ]{_MONTH})|(?:{_MONTH}[-/. ]+|\d\d?[-/])Y".replace(
        "Y", r"(?:19|20)\d\d"
    ),
    re.IGNORECASE,
)
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<day>\d{{4}}[-/. ]+(?:0?\d|1[0-2])[-/. ]+\d\d?|{_NAMED_DAY}[-/., ]+\d{{4}})?"
    r"(?(day)(?![\d:])\.?[\sT,]*)"
    r"(?:(?P<hour>\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?)\s?([AP]M)?\s?"
    r"(?:(Z|UTC|GMT)|(?:UTC|GMT)?([+-]\d\d:?\d\d))?)?",
    re.IGNORECASE,
)
_SHORT_YEAR = re.compile(rf"^(\d\d?[-/. ]+(?:\d\d?|{_MONTH})[-/., ]+)(\d\d)(?![\d:])", re.I)
_MIDNIGHT = re.compile(r"(?<![\d:+-])24:00(?=(?::00(?:[.,]0+)?)?(?![\d:.,]))")
_ZONE_NAME = re.compile(r"(.*:\d\d.*?) ?\b(?!UTC|GMT)([A-Z]{3,5})")
_OTHER_NAMES = {
    -5: "ACT COT ECT PET",
    -4: "AMT BOT CLT GYT PYT VET",
    -3: "ART BRT CLST PYST PYT SRT UYT",
    -2: "BRST FNT",
    1: "MEZ",
    2: "MESZ OEZ",
    3: "AST OESZ TRT",
    3.5: "IRST",
    4: "AMT AZT GET GST MUT",
    5: "MVT TMT UZT",
    5.5: "IST SLST",
    5.75: "NPT",
    6: "BST BTT KGT",
    6.5: "MMT",
    7: "ICT",
    8: "BNT MYT PHT SGT",
    12: "FJT",
}
"""By their hours from UTC, names in common use that the database of zones does not have."""


def zone_named(name: Any) -> tzinfo:
    try:
        return name if isinstance(name, tzinfo) and _is_understood(name) else ZoneInfo(name)
    except (AttributeError, KeyError, OSError, TypeError, ValueError):
        hint = checks.suggestion(name, available_timezones())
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
    like = {"hour": "0:30", "week": "Sunday 18:00"}.get(period, "18:00")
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
        shown = first[local]
        before, after = (offsets_at(shown + it, zone) for it in (-DAY, DAY))
        early, late = (offsets_at(shown - it, zone) == it for it in (before, after))
        first[local] -= np.where(late & ~early, after, before)
        second[local] -= np.where(early & ~late, before, after)
    return first, second


def readings(stamps: Array, zone: tzinfo | None) -> Array:
    """What the site's clock showed. With no zone, that is the time as it is written."""
    found = stamps[:, 0].copy()
    if zone and (aware := has_offset(stamps)).any():
        found[aware] -= stamps[aware, 1]
        found[aware] += offsets_at(found[aware], zone)
    return found


def offsets_at(instants: Array, zone: tzinfo) -> Array:
    """Within the years 1678 to 2261, in which every version of pandas knows the zones."""
    import pandas as pd

    utc = instants.clip(-9.2e15, 9.2e15).astype(np.int64).view("M8[us]")
    local = pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).tz_localize(None)
    return (local.to_numpy() - utc) / np.timedelta64(1, "us")


def to_seconds(microseconds: Array) -> Array:
    return (microseconds // 1e6).astype(np.int64).view("M8[s]")


def to_months(readings: Array) -> Array:
    """Since 1970, with the share of its own month that has passed."""
    months = to_seconds(readings).astype("M8[M]").astype(float)
    start, end = from_months(months), from_months(months + 1)
    return months + (readings - start) / (end - start)


def from_months(months: Array) -> Array:
    """The start of each one's month."""
    return np.floor(months).astype(np.int64).astype("M8[M]").astype("M8[us]").astype(float)


def month_of(cell: Any) -> Any:
    """The start of a month, a quarter or a pandas Period; or else the cell."""
    import pandas as pd

    if isinstance(cell, str) and _MONTH_ALONE.fullmatch(text(cell)):
        with suppress(ValueError):
            return pd.Timestamp(re.sub(r"(?<=\d)M|[-/. ]+", "-", text(cell).upper()))
    return getattr(cell, "start_time", cell)


def shown(microseconds: float) -> str:
    moment = EPOCH + min(max(microseconds, -719_000 * DAY), 2_932_000 * DAY) * MICROSECOND
    return moment.isoformat(" ", "seconds")


def is_duration(cell: Any) -> bool:
    return isinstance(cell, time | timedelta) or bool(_DURATION.fullmatch(text(cell)))


def from_iso_duration(cell: Any) -> Any:
    """The length of a text such as PT3M20S, or else the cell. A month has no one length."""
    if not (isinstance(cell, str) and (match := _ISO_DURATION.fullmatch(cell))):
        return cell
    weeks, days, hours, minutes, seconds = (float(part[:-1] or 0) for part in match.groups(""))
    length = timedelta(days, seconds, minutes=minutes, hours=hours, weeks=weeks)
    return -length if cell.startswith("-") else length


class Times:
    """Reads one column of durations or timestamps."""

    def __init__(self, form: str | None, numbers: Numbers, zone: tzinfo | None = None) -> None:
        self.form, self.numbers, self.zone = form or "", numbers, zone
        self.day_first = {"day-first": True, "month-first": False}.get(self.form)
        self.kind = ""
        """That of its first stamp, in words."""

    def durations(self, cells: Cells) -> Array:
        self._study(list(cells))
        return np.array(each(self._duration, cells, np.nan), float)

    def stamps(self, cells: Cells, read: Callable[[Any], Any] | None = None) -> Array:
        """`read` may stand in for `stamp`, and add its own checks."""
        self._study(cells := list(cells))
        stamps = np.array(each(read or self.stamp, cells, (np.nan,) * 2), float).reshape(-1, 2)
        require_finite(stamps[:, 0], cells)
        return stamps

    def _study(self, cells: Sequence[Any]) -> None:
        """Learn the order of day and month from cells that are about to be read."""
        if self.form in MICROSECONDS:
            self.numbers.study(cells)
        for cell in cells if self.day_first is None else ():
            if isinstance(cell, str) and (match := _YEAR_LAST.match(cell.strip())):
                first, second = int(match[1]), int(match[3])
                # 24/03/01 may well start with the year.
                if (first > 12 and len(match[4]) == 4) or second > 12 or match[2] == ".":
                    self.day_first = second <= 12
                    return

    def _duration(self, cell: Any) -> float:
        if isinstance(cell, time):
            cell = datetime.combine(date.min, cell, None) - datetime.min
        if isinstance(cell, timedelta):
            return cell / MICROSECOND
        if not (match := _DURATION.fullmatch(text(cell))):
            return self._counted(cell, "a duration such as 0:03:25")
        days, first, second, third, fraction = match.groups("")
        if third or days or (self.form == "h:m" and not fraction):
            hours, minutes, seconds = first, second, third[1:] or "0"
        elif fraction or self.form == "m:s":
            hours, minutes, seconds = "0", first, second
        else:
            raise ValueError(
                f'{text(cell)!r} is ambiguous: give time_format="m:s" for minutes and seconds, '
                'or time_format="h:m" for hours and minutes'
            )
        whole = timedelta(int(days or 0), hours=int(hours), minutes=int(minutes))
        return (whole + timedelta(seconds=float(f"{seconds}.{fraction}"))) / MICROSECOND

    def stamp(self, cell: Any) -> tuple[float, float]:
        """The reading, and its offset or kind: see `clock`."""
        written = isinstance(cell, str) or (isinstance(cell, int | float) and "%" in self.form)
        moment = self._compact(cell) or (self._written(text(cell)) if written else cell)
        offset = moment.utcoffset() if isinstance(moment, datetime | time) else None
        if isinstance(moment, datetime):
            value = (moment.replace(tzinfo=None) - EPOCH) / MICROSECOND
            kind = LOCAL if offset is None else offset / MICROSECOND
        elif isinstance(moment, date):
            kind, value = LOCAL, (moment - EPOCH.date()) / MICROSECOND
        elif isinstance(moment, time | timedelta) or is_duration(cell):
            kind, value = TIME_OF_DAY, self._duration(moment or cell)
        else:
            kind, value = COUNTED, self._counted(cell, "a timestamp")
        named = _KINDS.get(kind, _KINDS[LOCAL] if self.zone else "a time with a zone")
        self.kind = self.kind or named
        if named != self.kind:
            advice = "; give the site's zone=" * ("zone" in named and "zone" in self.kind)
            raise ValueError(
                f"{text(cell)!r} is {named}, but the column began with {self.kind}{advice}"
            )
        return value, kind if offset is None else offset / MICROSECOND

    @property
    def dated(self) -> bool:
        return self.kind not in (_KINDS[TIME_OF_DAY], _KINDS[COUNTED])

    @property
    def timed_only(self) -> bool:
        return self.kind == _KINDS[TIME_OF_DAY]

    def _compact(self, cell: Any) -> datetime | None:
        """A date such as 20240131, unless the user says that the column holds something else."""
        if "%" in self.form or not (match := _COMPACT.fullmatch(text(cell))):
            return None
        try:
            moment = datetime.fromisoformat(f"{match[1]}T{match[2] or '00'}")
        except ValueError:
            return None
        if self.form == "days":  # which would be in the 55th millennium
            raise ValueError(f'{text(cell)!r} is a date: leave out time_format, or give "%Y%m%d"')
        return None if self.form in MICROSECONDS else moment

    def _counted(self, cell: Any, expected: str) -> float:
        """A plain number, which is a time only if the user says what it counts."""
        number = self.numbers.maybe(cell)
        if number != number:
            hint = "; give its strptime format as time_format=" if "stamp" in expected else ""
            raise ValueError(f"{text(cell)!r:.60} is not {expected}{hint}")
        if number and self.form not in MICROSECONDS:
            raise ValueError(
                f"{text(cell)!r} is a plain number, not {expected}; say what it counts, as in "
                'time_format="seconds", "years" for 2001.25, or "days" for a spreadsheet\'s serial '
                'numbers; or give a strptime format, such as "%y%m%d"'
            )
        return number * MICROSECONDS.get(self.form, 0)

    def _written(self, written: str) -> datetime | time | timedelta | None:
        form, name = self.form, ""
        named = written[-1:].isupper() and _ZONE_NAME.fullmatch(written)
        if named and not form.endswith(named[2]):
            written, name, form = named[1], named[2], form.removesuffix("%Z").rstrip()
        written, late = (written, 0) if form == "m:s" else _MIDNIGHT.subn("00:00", written, 1)
        moment = self._parsed(written, form)
        if not isinstance(moment, datetime):
            return None if name else moment and (timedelta(days=1) if late else moment)
        moment += timedelta(days=late)
        return self._in_zone(moment, name) if name else moment

    def _in_zone(self, moment: datetime, name: str) -> datetime:
        """Such a name stands for several zones, but tells the two passes of an hour apart."""
        if self.zone is None:
            raise ValueError(f'{name} needs its zone, as in zone="Europe/Berlin"')
        # A clock may keep to standard time all year.
        for days in (0, -1, 1, 182):
            there = (moment + timedelta(days)).replace(tzinfo=UTC).astimezone(self.zone)
            offset = there.utcoffset() or timedelta()
            others = _OTHER_NAMES.get(offset / timedelta(hours=1), "").split()
            if name in (there.tzname(), *others):
                return moment.replace(tzinfo=timezone(offset))
        raise ValueError(
            f"{name} is not a time of zone={str(self.zone)!r}. If it is, spell it out in "
            f'time_format, as in "%Y-%m-%d %H:%M:%S {name}"'
        )

    def _parsed(self, written: str, form: str) -> datetime | time | None:
        import pandas as pd

        with suppress(ValueError):
            if "%" in form:
                return datetime.strptime(written, form)
        with suppress(ValueError):
            if written[4:5] == "-" or written[8:9] == "T":
                return datetime.fromisoformat(written)
        if "%" in form or (form == "m:s" and is_duration(written)):
            return None
        match = _STAMP.fullmatch(self._unambiguous(written))
        if not (match and (match["day"] or match["hour"])):
            return None
        day, hour, rest, half, utc, offset = match.groups("")
        if half and int(hour) <= 12:  # pandas is slow with these, and refuses 13:02 PM
            hour = str(int(hour) % 12 + 12 * (half.upper() == "PM"))
        clock = f"{hour:0>2}{rest.replace(',', '.') or ':00'}{'Z' if utc else offset}"
        try:
            stamp = pd.Timestamp(f"{day or EPOCH.date()} {clock}")
        except ValueError:
            return None
        return stamp.to_pydatetime(warn=False) if day else stamp.timetz()

    def _unambiguous(self, written: str) -> str:
        """With a year of four digits, as POSIX completes it, and a date of numbers as in ISO."""
        if (match := _YEAR_LAST.match(written)) and self.day_first is None:
            raise ValueError(
                f'{match[0]!r} is ambiguous: give time_format="day-first" or "month-first", '
                "or a strptime format"
            )
        written = _SHORT_YEAR.sub(lambda it: f"{it[1]}{19 + (it[2] < '69')}{it[2]}", written)
        if match:
            return _YEAR_LAST.sub(r"\4-\3-\1" if self.day_first else r"\4-\1-\3", written, 1)
        return written
