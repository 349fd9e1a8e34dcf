"""Reads durations and timestamps, as microseconds, which a float holds exactly.

Where pandas is not told the format, it swaps day and month from one row to the next.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Any

from sba_ray.adapters.table.cells import text
from sba_ray.adapters.table.clock import COUNTED, EPOCH, LOCAL, MICROSECOND, TIME_OF_DAY
from sba_ray.adapters.table.numbers import Numbers
from sba_ray.adapters.table.options import MICROSECONDS

_KINDS = {
    LOCAL: "a time without a zone",
    TIME_OF_DAY: "a time without a date",
    COUNTED: "a plain number",
}
_MIDNIGHT = re.compile(r"(?<![\d:+-])24:00(?=(?::00(?:[.,]0+)?)?(?![\d:.,]))")
_ZONE_NAME = re.compile(r"(.*:\d\d.*?) ?\b(?!UTC|GMT)([A-Z]{2,4}T|MSK|MES?Z|WIB)")
_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?")
_CLOCK = re.compile(
    r"(.*?)[\sT,]*(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?)\s?([AP]M)?\s?(Z|UTC|GMT|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?![\d:])")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[ T_-]?([0-2]\d[0-5]\d(?:[0-5]\d)?)?")
_DATES = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")


def is_duration(cell: Any) -> bool:
    return isinstance(cell, time | timedelta) or bool(_DURATION.fullmatch(text(cell)))


class Times:
    """Reads one column of durations or timestamps."""

    def __init__(self, form: str | None, numbers: Numbers, zone: tzinfo | None = None) -> None:
        self.form, self.numbers, self.zone = form or "", numbers, zone
        self.day_first = {"day-first": True, "month-first": False}.get(self.form)
        self.kind = ""
        """That of its first stamp, in words."""

    def study(self, cells: Sequence[Any]) -> None:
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

    def duration(self, cell: Any) -> float:
        if isinstance(cell, time):
            cell = datetime.combine(date.min, cell, None) - datetime.min
        if isinstance(cell, timedelta):
            return cell / MICROSECOND
        if not (match := _DURATION.fullmatch(text(cell))):
            return self._counted(cell, "a duration such as 0:03:25")
        days, first, second, third, fraction = match.groups()
        if third or days or (self.form == "h:m" and not fraction):
            hours, minutes, seconds = first, second, third or "0"
        elif fraction or self.form == "m:s":
            hours, minutes, seconds = "0", first, second
        else:
            raise ValueError(
                f'{text(cell)!r} is ambiguous: give time_format="m:s" for minutes and seconds, '
                'or time_format="h:m" for hours and minutes'
            )
        whole = ((int(days or 0) * 24 + int(hours)) * 60 + int(minutes)) * 60 + int(seconds)
        return whole * 1e6 + round(float((fraction or "0").replace(",", ".")) * 1e6)

    def stamp(self, cell: Any) -> tuple[float, float]:
        """The reading, and its offset or kind: see `clock`."""
        written = isinstance(cell, str) or (isinstance(cell, int | float) and "%" in self.form)
        moment = self._compact(cell) or (self._written(text(cell)) if written else cell)
        offset = moment.utcoffset() if isinstance(moment, datetime | time) else None
        if isinstance(moment, datetime):
            value = (moment.replace(tzinfo=None) - EPOCH) / MICROSECOND
            kind = LOCAL if offset is None else offset / MICROSECOND
        elif isinstance(moment, date):
            return self.stamp(datetime.combine(moment, time()))
        elif isinstance(moment, time | timedelta) or is_duration(cell):
            kind, value = TIME_OF_DAY, self.duration(moment or cell)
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
        if written[-1:].isupper() and (named := _ZONE_NAME.fullmatch(written)):
            form, self.form = self.form, self.form.removesuffix("%Z").rstrip()
            moment, self.form = self._written(named[1]), form
            return self._in_zone(moment, named[2]) if isinstance(moment, datetime) else None
        if "24:00" in written and self.form != "m:s" and _MIDNIGHT.search(written):
            day, moment = timedelta(days=1), self._parsed(_MIDNIGHT.sub("00:00", written, 1))
            return moment + day if isinstance(moment, datetime) else moment and day
        return self._parsed(written)

    def _in_zone(self, moment: datetime, name: str) -> datetime:
        """Such a name stands for several zones, but tells the two passes of an hour apart."""
        if self.zone is None:
            raise ValueError(f'{name} needs its zone, as in zone="Europe/Berlin"')
        # A clock may keep to standard time all year.
        days = (timedelta(days=days) for days in (0, 0, 1, -1, 182))
        for fold, later in zip((0, 1, 0, 0, 0), days, strict=True):
            if (there := (moment + later).replace(tzinfo=self.zone, fold=fold)).tzname() == name:
                return moment.replace(tzinfo=timezone(there.utcoffset() or timedelta()))
        raise ValueError(f"{name} is not a time of zone={str(self.zone)!r}")

    def _parsed(self, written: str) -> datetime | time | None:
        with suppress(ValueError):
            if "%" in self.form:
                return datetime.strptime(written, self.form)
        with suppress(ValueError):
            if written[4:5] == "-" or written[8:9] == "T":
                return datetime.fromisoformat(written)
        if "%" in self.form or (self.form == "m:s" and is_duration(written)):
            return None
        day, clock = written, time()
        if match := _CLOCK.fullmatch(written):
            day, hour, rest, half, zone = match.groups("")
            if half and int(hour) <= 12:
                hour = str(int(hour) % 12 + 12 * (half.upper() == "PM"))
            try:
                clock = time.fromisoformat(f"{hour:0>2}{rest}{'Z' if zone.isalpha() else zone}")
            except ValueError:
                return None
            if not day:
                return None if re.fullmatch(r":\d\d[.,]\d+", rest) else clock
        if (numeric := _YEAR_LAST.fullmatch(day)) and self.day_first is None:
            raise ValueError(
                f'{numeric[0]!r} is ambiguous: give time_format="day-first" or "month-first", '
                "or a strptime format"
            )
        parsed = _date(day, self.day_first)
        return datetime.combine(parsed, clock) if parsed else None


@lru_cache(maxsize=1024)
def _date(written: str, day_first: bool | None) -> date | None:
    order = "%d %m" if day_first else "%m %d"
    forms = (f"{order} %Y", f"{order} %y") if _YEAR_LAST.fullmatch(written) else _DATES
    for form in forms:
        with suppress(ValueError):
            return datetime.strptime(" ".join(re.split(r"[-/.,\s]+", written)), form).date()
    return None
