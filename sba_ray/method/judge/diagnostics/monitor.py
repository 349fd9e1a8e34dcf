"""Looks at each input's data, and says how it should be drawn and what is wrong with how it is."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.inputs.forecast import timing
from sba_ray.method.inputs.record import Record
from sba_ray.method.judge.diagnostics import Finding, examine, order, summary
from sba_ray.method.judge.diagnostics.chance import LATER, LEVEL
from sba_ray.method.judge.diagnostics.changes import UNDATED
from sba_ray.model.arrays import Array, ignoring_float_errors
from sba_ray.model.calendar import Calendar
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.forms import Form
from sba_ray.model.problem import Problem

ORDER = "serial correlation"
_SHAPE = ("fit", "overdispersion", "underdispersion", "tails", "queueing")
MENDABLE = (*_SHAPE, "drift", ORDER, "dependence")
"""Kinds of finding that make the draws wrong."""


class Use(NamedTuple):
    """How a simulator uses each input."""

    draws: Array
    """The most, on average, in a replication of any design."""
    read: Array

    @property
    def used(self) -> Array:
        return np.asarray(self.read | (self.draws > 0))


class _Look(NamedTuple):
    findings: list[list[Finding]]
    cycles: list[int]
    pairs: list[tuple[int, int]]
    """Of inputs whose rows belong together."""


class DataMonitor:
    def __init__(
        self, problem: Problem, records: Sequence[Record], dates: Mapping[str, Array]
    ) -> None:
        """The `records` have the initial observations, and others keep them up."""
        self._problem, inputs = problem, problem.inputs
        self._names, self._inputs, self._records = list(inputs), list(inputs.values()), records
        self.dates = [dates.get(name, UNDATED) for name in inputs]
        self._backwards = [
            input.source is None
            and len(it) > 1
            and it[0] > it[-1]
            and bool((it[1:] <= it[:-1]).all())
            for input, it in zip(self._inputs, self.dates, strict=True)
        ]
        self._initial = [record.count for record in records]
        self._seen: dict[int, tuple[int, list[Finding], order.Order | None]] = {}
        self._calendars: dict[int, tuple[int, Calendar | None]] = {}
        self._latest: tuple[list[int] | None, _Look] = None, _Look([], [], [])

    def findings(self, forms: Sequence[Form], use: Use | None = None) -> list[list[Finding]]:
        """For each input, what does not hold if they are drawn in these forms."""
        wanted = self.wanted(forms, use)

        def mended(s: int, kind: str) -> bool:
            form, read = forms[s], use is not None and use.read[s]
            if form.forecast and kind not in _SHAPE:
                return kind in MENDABLE
            if kind == "drift":
                return form.drift
            if kind == ORDER:
                return _is_moot(s, use) or (form.cycle == wanted[s].cycle > 0 and not read)
            if kind == "dependence":
                if wanted[s].carrier is None:  # the other is unused, or else this is as given
                    return not self._inputs[s].as_given
                return form.carrier == wanted[s].carrier and not read
            return kind in _SHAPE and form.shape and not read

        found = enumerate(self._look().findings)
        return [[it for it in each if not mended(s, it.kind)] for s, each in found]

    def wanted(self, forms: Sequence[Form], use: Use | None = None) -> tuple[Form, ...]:
        """These forms, with all that the data now calls for. Nothing that was found is taken back,
        or a finding near its threshold would have a run begin again and again."""
        look, count = self._look(), len(forms)
        used = np.ones(count, bool) if use is None else use.used
        free = [not (it.as_given or it.published) for it in self._inputs]
        coming = self._coming(forms, used)
        exact = [free[s] and not (it.censored or s in coming) for s, it in enumerate(self._records)]
        pairs = [(a, b) for a, b in look.pairs if used[a] and used[b]]
        pairs += [(it.carrier, s) for s, it in enumerate(forms) if it.carrier is not None]
        carriers = _groups([(a, b) for a, b in pairs if a != b and exact[a] and exact[b]])
        found = []
        for s, (form, input) in enumerate(zip(forms, self._inputs, strict=True)):
            kinds = {it.kind for it in look.findings[s] if used[s]}
            cycle = look.cycles[s] if ORDER in kinds and not _is_moot(s, use) else 0
            if form.cycle and (not cycle or cycle % form.cycle):
                cycle = form.cycle
            form = Form(
                tail=not input.as_given,
                shape=free[s] and (form.shape or not kinds.isdisjoint(_SHAPE)),
                drift=exact[s] and (form.drift or "drift" in kinds),
                cycle=exact[s] * cycle,
                carrier=carriers.get(s),
            )
            if s in coming:
                form = replace(form, forecast=True, begins=self._problem.seconds, carrier=coming[s])
            elif form.along_paths:
                named = not isinstance(input.family, Resampled)
                form = replace(form, shape=form.shape or named, backwards=self._backwards[s])
            found.append(form)
        return tuple(found)

    def _coming(self, forms: Sequence[Form], used: Array) -> dict[int, int | None]:
        """The inputs to forecast, each with the first of those that share its steps, if any do.

        Dated arrivals are among them unasked if their traffic changes with time.
        """
        problem, groups = self._problem, defaultdict[Any, list[int]](list)
        for s, (name, input) in enumerate(problem.inputs.items()):
            kinds = {it.kind for it in self._look().findings[s] if used[s]}
            periods, asked = isinstance(input.family, Arrivals), problem.forecasts(name)
            moves = (
                periods and not input.as_given and (forms[s].forecast or kinds & {"drift", ORDER})
            )
            if not (asked or moves):
                continue
            if problem.begins is not None and forms[s].begins != problem.seconds:
                timing.check_begins(name, self._records[s], problem.begins)
            if calendar := self._calendar(s):
                groups[calendar.seconds, asked].append(s)
            elif asked:
                groups[self._initial[s]].append(s)
        return {s: it[0] if it[1:] else None for it in groups.values() for s in it}

    def _calendar(self, s: int) -> Calendar | None:
        """It takes a pass through all the dates, and every summary asks for it."""
        if self._calendars.get(s, (None,))[0] != (count := self._records[s].count):
            self._calendars[s] = count, timing.calendar_of(self._records[s])
        return self._calendars[s][1]

    @ignoring_float_errors
    def _look(self) -> _Look:
        counts = [record.count for record in self._records]
        if counts == self._latest[0]:
            return self._latest[1]
        for s, count in enumerate(counts):
            if s not in self._seen or self._seen[s][0] != count:
                self._seen[s] = count, *self._alone(s)
        findings = [list(found) for _, found, _ in self._seen.values()]
        orders = {s: it for s, (*_, it) in self._seen.items() if it and len(it.surprises)}
        level, places, pairs = LEVEL * (1 if counts == self._initial else LATER), list(orders), []
        for first, second, correlation in order.dependent(list(orders.values()), level):
            pairs.append(pair := (places[first], places[second]))
            other, s = sorted(pair, key=lambda it: self._inputs[it].as_given)
            if not any(it.kind == "dependence" for it in findings[s]):
                findings[s].append(_dependence(self._names[other], correlation))
        # Series of one length that each keep an order are taken to keep the same calendar.
        firsts: dict[int, int] = {}
        for s, it in orders.items():
            if it.cycle and self._inputs[s].budget is None:
                pairs.append((firsts.setdefault(self._records[s].rows, s), s))
        cycles = [orders[s].cycle if s in orders else 0 for s in range(len(counts))]
        self._latest = counts, _Look(findings, cycles, pairs)
        return self._latest[1]

    def _alone(self, s: int) -> tuple[list[Finding], order.Order | None]:
        input, record = self._inputs[s], self._records[s]
        if input.family.stepped:  # its forecast assumes none of what is tested
            return [], None
        level, later = LEVEL / len(self._inputs), record.count > self._initial[s]
        try:
            course = record.course(self._backwards[s])
            found, seen = examine(input.family, course, level, later, self.dates[s])
            if input.published:
                found += summary.findings(input.family, input.published, course.values)
        except Exception as error:  # a family of the user's own must not cost a run its result
            return [
                Finding("unchecked", f"Its data could not be checked: {error!r:.200}.", "")
            ], None
        return found, seen


def _is_moot(s: int, use: Use | None) -> bool:
    """Order is nothing to a simulator that draws one value."""
    return use is not None and not use.read[s] and use.draws[s] <= 1


def _dependence(other: str, correlation: float) -> Finding:
    return Finding(
        "dependence",
        f"It moves together with {other!r} (rank correlation {correlation:.2f}, row by row), but "
        "the two are simulated as independent.",
        "Make them one input whose rows stay together: sba.Empirical(), with both columns.",
    )


def _groups(pairs: list[tuple[int, int]]) -> dict[int, int]:
    """For each input that the pairs link to others, the first of them all."""
    firsts = {s: s for pair in pairs for s in pair}
    for pair in pairs:
        first, other = sorted(firsts[s] for s in pair)
        firsts = {s: first if it == other else it for s, it in firsts.items()}
    return firsts
