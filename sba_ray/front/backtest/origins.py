"""Which dates a backtest decides at, and the period that follows each."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sba_ray.front.backtest.dated import Dated, Past
from sba_ray.model import checks
from sba_ray.model.arrays import Array
from sba_ray.model.calendar import WEEK, moment, shown
from sba_ray.model.errors import ProblemError

_MOST = 400
_ABSENT = 0.1
"""Of a period's steps, the most for which others may stand in."""
_SPARE = 1.5
"""Of rows with no regular step, a replication may draw so many times what the first one did."""


def written(time: np.datetime64) -> str:
    return str(time).replace("T", " ").removesuffix(":00").removesuffix(" 00:00")


def asked(origins: Any) -> int | list[str]:
    """A number, or dates in order."""
    if np.ndim(origins) == 0 and np.asarray(origins).dtype.kind in "biuf":
        return int(checks.whole("origins", origins, 1, _MOST))
    given = origins if np.iterable(origins) and not isinstance(origins, str) else [origins]
    dates = [written(it) for it in sorted(moment("each of origins", it) for it in given)]
    if not 0 < len(set(dates)) == len(dates) <= _MOST:
        raise ProblemError(f"origins must be a number, or list 1 to {_MOST} dates, each once")
    return dates


def lack(input: Dated, origin: np.datetime64, drawn: float) -> str | None:
    """Why the data cannot give so many draws from there, if it cannot."""
    start, count, name = input.start(origin), math.ceil(drawn), input.name
    if (left := max(len(input.came) - start, 0)) < count:
        return f"a replication draws {count:,} of {name!r}, whose data has {left:,} from then on"
    if len(absent := absences(input, origin, drawn)) > _ABSENT * count:
        return (
            f"{name!r} has no data for {len(absent):,} of the {count:,} steps from then on, "
            f"beginning with {shown(absent[0])}"
        )
    return None


def absences(input: Dated, origin: np.datetime64, drawn: float) -> Array:
    start = input.start(origin)
    return input.times[start + np.flatnonzero(input.absent[start:][: math.ceil(drawn)])]


class Periods:
    """`draws` has what one replication takes of each dated input."""

    def __init__(self, past: Past, draws: Mapping[str, float]) -> None:
        self._past, self._draws = past, draws
        self._drawn = [it for name, it in past.dated.items() if draws.get(name)]
        if not self._drawn:
            name = next(iter(past.dated))
            raise ProblemError(
                "the simulator draws no dated input, so it cannot be fed what really came, as "
                f"rep.params cannot. Use rep.draw({name!r}), or for a Command "
                f"draws={{{name!r}: COUNT}}"
            )
        # Those with the firmest hold on time say how long a period is.
        ranks = {
            it: (bool(it.calendar), bool(it.step), np.diff(it.dates).all()) for it in self._drawn
        }
        self._pacing = [it for it, rank in ranks.items() if rank == max(ranks.values())]

    def end(self, origin: np.datetime64) -> np.datetime64:
        ends = []
        for input in self._pacing:
            last = input.start(origin) + max(int(self._draws[input.name]), 1) - 1
            ends.append(input.times[input.times.searchsorted(input.times[last], "right")])
        return np.datetime64(max(ends))

    def fault(self, origin: np.datetime64) -> str | None:
        least = self._past.problem.initial_observations
        for name, input in self._past.dated.items():
            if (known := int(input.dates.searchsorted(origin))) < least:
                return f"{name!r} has {known:,} observations before it, and needs {least:,}"
            calendar = None if self._past.begins else input.calendar
            if calendar and calendar.places(input.dates[known - 1]) + 1 != input.start(origin):
                return f"{name!r} has no row just before it, and would begin earlier: give begins="
        faults = (lack(it, origin, self._draws[it.name]) for it in self._drawn)
        return next(filter(None, faults), None)

    def origins(self, wanted: int | list[str]) -> list[np.datetime64]:
        if isinstance(wanted, int):
            return self._latest(wanted)
        for date in wanted:
            if fault := self.fault(moment("an origin", date)):
                raise ProblemError(f"{date} cannot be an origin: {fault}")
        return [moment("an origin", date) for date in wanted]

    def _latest(self, count: int) -> list[np.datetime64]:
        """Back to back if that leaves the first enough history, and else evenly spread."""
        candidates, apart, usable = self._candidates(count), list[np.datetime64](), []
        for origin in (it for it in candidates[::-1] if not self.fault(it)):
            usable.append((origin, easy := all(self._easy(it, origin) for it in self._drawn)))
            if easy and (not apart or self.end(origin) <= apart[-1]):
                apart.append(origin)
            if len(apart) == count:
                return apart[::-1]
        if len(usable) < count:
            fault = self.fault(candidates[len(candidates) // 2]) if len(candidates) else None
            room = f"only {len(usable):,}" if usable else "none"
            raise ProblemError(
                f"origins is {count:,}, and the data has room for {room}"
                + (f". For one in its middle, {fault}" if fault else "")
            )
        usable.sort(key=lambda it: not it[1])
        pool = sorted(it for it, _ in usable[: max(sum(easy for _, easy in usable), count)])
        return [pool[at] for at in np.linspace(len(pool) - 1, 0, count).round().astype(int)[::-1]]

    def _easy(self, input: Dated, origin: np.datetime64) -> bool:
        """Whether it has a fair history, and rows to spare if the draws may vary."""
        drawn, dates = self._draws[input.name], input.dates
        fair = min(max(2 * drawn, dates.searchsorted(dates[0] + 4 * WEEK)), len(dates) / 2)
        spare = input.step or not lack(input, origin, _SPARE * drawn)
        return bool(spare and dates.searchsorted(origin) >= fair)

    def _candidates(self, count: int) -> Array:
        """A simulator knows a first draw's weekday only if it goes by the calendar. Typical
        periods must be tried on all weekdays."""
        input = min(self._pacing, key=lambda it: len(set(it.times)) / np.ptp(it.times).astype(int))
        if calendar := input.calendar:
            begins: Any = self._past.problem.begins
            following = max(it.following for it in self._past.dated.values() if it.calendar)
            first = calendar.first_from(following if begins is None else begins)
            stride = calendar.steps(WEEK)
            return input.times[first % stride :: stride]
        days = np.unique(input.dates.astype("M8[D]")).astype("M8[s]")
        return np.unique(input.dates) if input.step or len(days) < 3 * count else days
