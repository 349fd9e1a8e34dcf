"""An input's dated data, cut at an origin into what was known and what came."""

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from datetime import datetime

import numpy as np

from sba_ray.adapters.table import Table
from sba_ray.adapters.table.options import PERIODS, Options, Pair
from sba_ray.engine.collector import read_history
from sba_ray.engine.study_data import Loaded
from sba_ray.model import bounds
from sba_ray.model.arrays import Array
from sba_ray.model.calendar import MONTH, WEEK, Calendar
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.input import Input
from sba_ray.model.observations import is_ragged, ragged
from sba_ray.model.problem import Problem
from sba_ray.model.source import Delivery, Source, converted, together

_RECENT = 200
"""So many dates tell the step."""


def step_of(times: Array) -> Calendar | None:
    """Of the latest dates, if they are regular. Several rows may share one."""
    with suppress(ValueError):
        if len(dates := np.unique(times)[-_RECENT:]) > 1:
            return Calendar.of(dates)
    return None


def from_the_first(times: Array) -> Array:
    """A month's row is of that whole month, on whichever of its days it is dated."""
    if (step := step_of(times[~np.isnat(times)])) and not step.seconds % MONTH:
        return np.asarray(times - (times.astype("M8[D]") - times.astype("M8[M]")))
    return times


class Dated:
    """`came` is what a simulator is fed, in order, and `times` has their dates and the end's.

    If it is drawn by the calendar, that has every step. Closed ones are 0, or empty periods. Those
    that are `absent` repeat the latest that fell on the same weekday and hour.
    """

    def __init__(
        self, name: str, input: Input, parts: Mapping[str, Delivery], by_calendar: bool
    ) -> None:
        self.name, self._input, self._parts = name, input, parts
        times = np.concatenate([part.times for part in parts.values()])
        order = times.argsort(kind="stable")[: np.count_nonzero(~np.isnat(times))]
        times = from_the_first(times)
        self.values = together([part.values for part in parts.values()], input.family, name)[order]
        self.dates, self.step = times[order], step_of(times[order])
        self.came, self.absent = bounds.recorded(self.values), np.zeros(len(order), bool)
        self.calendar: Calendar | None = None
        last = self.dates[-1]
        after = self.step.times(self.step.places(last) + 1) if self.step else last + 1
        self.times, self.following = np.append(self.dates, after), np.datetime64(after.item(), "s")
        if by_calendar:
            try:
                self._fill(Calendar.of(self.dates))
            except ValueError as error:
                raise ProblemError(f"input {name!r}: {error}") from None

    def _fill(self, calendar: Calendar) -> None:
        places, cycle = calendar.places(self.dates), calendar.steps(WEEK)
        rows = np.full((places[-1] // cycle + 2, cycle), -1)
        rows.flat[places] = np.arange(len(places))
        alike = np.maximum.accumulate(rows).ravel()
        closed = np.resize(rows.max(axis=0) < 0, rows.size)
        size = places[-1] + 1 + closed[places[-1] + 1 :].argmin()
        picks = np.where(alike < 0, np.maximum.accumulate(rows.ravel()), alike)
        nothing = ragged([np.empty(0)]) if is_ragged(self.came) else np.zeros_like(self.came[:1])
        self.came = np.concatenate([self.came, nothing])[np.where(closed, -1, picks)[:size]]
        self.absent = ((rows.ravel() < 0) & ~closed)[:size]
        self.calendar, self.times = calendar, calendar.times(np.arange(size + 1))

    def start(self, origin: np.datetime64) -> int:
        if self.calendar:
            return max(self.calendar.first_from(origin), 0)
        return int(self.dates.searchsorted(origin))

    def after(self, origin: np.datetime64, most: int, seed: int) -> Array:
        came, family = self.came[self.start(origin) :][:most], self._input.family
        if isinstance(family, Arrivals) and family.rounded:  # which did not come all at once
            rng = np.random.default_rng(seed)
            return ragged(family.like(came[at : at + 1], 0, rng) for at in range(len(came)))
        return came

    def before(self, origin: np.datetime64 | None) -> Input:
        """The input as it was. Rows that arrive by themselves had all arrived."""
        input, family = self._input, self._input.family
        known = {role: self._known(role, origin) for role in self._parts}
        bought = known.pop("source", None) if input.budget and not self.calendar else None
        parts, history = list(known.values()), None
        if parts:
            values = together([part.values for part in parts], family, self.name)
            times = np.concatenate([part.times for part in parts])
            history = Loaded(values, self.name, False, times, parts[0].blanks)
        if bought is None:
            return replace(input, history=history, source=None, budget=None, batch=None)
        random = getattr(input.source, "random", False) and len(bought.values) > 0
        source = Loaded(bought.values, self.name, random, bought.times)
        return replace(input, history=history, source=source, wait=0)

    def _known(self, role: str, origin: np.datetime64 | None) -> Delivery:
        """Nothing here may turn on a later row, not even the step."""
        read, family, given = self._parts[role], self._input.family, getattr(self._input, role)
        options = given.options if isinstance(given, Table) else Options(columns=(0,))
        if origin is not None and options.period:
            with suppress(ProblemError):  # its first rows alone may leave their format open
                read = _until(given, origin).read(None, np.random.default_rng(0), None, family)
        times = np.asarray(read.times, "M8[s]")
        kept = ~np.isnat(times) if origin is None else times < origin
        if origin is not None and kept.any():
            starts = from_the_first(times[kept])
            step = step_of(starts)
            if period := options.period:
                seconds = MONTH if period == "month" else int(PERIODS[period] / 1e6)
                step = Calendar(starts[0], seconds)
            if step:  # a row may be the total of its whole step
                kept[kept] = step.times(step.places(starts) + 1) <= origin
            if options.duration:  # how long an open case would last was not known
                lasted = bounds.recorded(read.values) * options.microseconds / 1e6
                kept &= lasted <= (origin - times).astype(float)
        counts = np.append(0, kept.cumsum())
        blanks = tuple(int(counts[it]) for it in read.blanks if it < len(kept) and kept[it])
        order = np.flatnonzero(kept)[times[kept].argsort(kind="stable")]
        blanks = blanks if (np.diff(order) > 0).all() else ()
        return Delivery(converted(read.values[order], family), blanks=blanks, times=times[order])


def _until(table: Table, origin: np.datetime64) -> Table:
    """Which periods are quiet, unrecorded or incomplete is told from the rows that there were."""
    table, options = copy(table), table.options
    span = Pair((datetime(1800, 1, 1), (origin - np.timedelta64(1, "ms")).item()))
    where = {(options.time or options.columns)[0]: span, **options.where}
    table.options = replace(options, where=where)
    return table


class Past:
    """A problem whose data has been read once, and can be taken back to any date."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.dated, self.notes = problem, dict[str, Dated](), list[str]()
        self._inputs, rng = dict(problem.inputs), np.random.default_rng(0)
        for name, input in problem.inputs.items():
            read = {}
            if input.history is not None and not input.published:
                read["history"] = rows = read_history(input, name, rng)
                history = Loaded(rows.values, name, False, None, rows.blanks)
                self._inputs[name] = replace(input, history=history)
            if isinstance(input.source, Source):
                read["source"] = input.source.read(None, rng, None, input.family)
            self._take(name, input, read)
        if not self.dated:
            raise ProblemError(
                'a backtest needs an input with dates, as from Table(..., time="date"), a log with '
                "period=, or a pandas object with an index of dates. This problem has none"
            )
        stepped = any(each.calendar for each in self.dated.values())
        unfit = (
            isinstance(it.family, Arrivals) or (it.family.stepped and name not in self.dated)
            for name, it in problem.inputs.items()
        )
        self.begins = stepped and (problem.begins is not None or not any(unfit))
        """Whether an origin is given as `begins`. That must not change how an input is drawn."""

    def _take(self, name: str, input: Input, read: dict[str, Delivery]) -> None:
        said = f"input {name!r}"
        parts = {
            role: it
            for role, it in read.items()
            if it.times is not None and not np.isnat(it.times).all()
        }
        if not parts:
            return
        self.dated[name] = dated = Dated(name, input, parts, self.problem.forecasts(name))
        self.notes += [f"{said}: {note}" for part in parts.values() for note in part.notes]
        given = sum(it is not None for it in (input.history, input.source))
        if given > len(parts) or sum(len(it.values) for it in parts.values()) > len(dated.dates):
            self.notes.append(f"{said} also has data with no dates, which the backtest leaves out")
        if bounds.is_censored(dated.values):
            self.notes.append(f"{said} has values that are only bounds, and are fed as recorded")

    def at(self, origin: np.datetime64 | None) -> Problem:
        """With no origin, it has all the data."""
        inputs = self._inputs | {name: it.before(origin) for name, it in self.dated.items()}
        used = {input.budget for input in inputs.values()}
        budgets = {name: it for name, it in self.problem.budgets.items() if name in used}
        begins = origin if self.begins and origin is not None else self.problem.begins
        return replace(self.problem, inputs=inputs, budgets=budgets, begins=begins)
