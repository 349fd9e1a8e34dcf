"""What is simulated: one first replication, and then each origin's run and its real outcomes."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from msgspec import structs

from sba_ray.adapters import transcript
from sba_ray.adapters.snapshot.fingerprint import Fingerprint
from sba_ray.engine.collector import collectors
from sba_ray.engine.errands import Errand, Rounds, rounds_of, session_of
from sba_ray.engine.feeding import Fed
from sba_ray.engine.session import Order
from sba_ray.front.backtest.dated import Past
from sba_ray.front.backtest.origins import Periods, absences, lack, written
from sba_ray.front.backtest.result import BASELINE, CHOICE, Origin, origins_in
from sba_ray.front.progress import Bar
from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.selection import Selection
from sba_ray.model.calendar import shown
from sba_ray.model.designs import plain
from sba_ray.model.errors import RunError
from sba_ray.model.jobs import Outputs, Task
from sba_ray.model.question import UNNAMED
from sba_ray.model.result.summary import Summary
from sba_ray.model.result.wording import listed
from sba_ray.model.streams import stream_key
from sba_ray.store import journal
from sba_ray.store.records import Header, Origins, Real

_TRIED = 10
"""So many designs of a search may fail before one shows what a replication draws."""
_TIMES, _MORE = 5, 100
"""A real replication is sent so many times as many rows as that, and so many more."""


def planned(
    past: Past,
    wanted: int | list[str],
    procedure: Procedure,
    header: Header,
    carry_out: Callable[[list[Errand]], None],
) -> Origins:
    """One replication shows how long a period is, and what the outputs are called."""
    problem, seen = past.at(None), list[Outputs]()

    def tell(outputs: list[Outputs], error: Exception | None) -> None:
        if error:
            raise error
        seen.extend(outputs)

    def rounds() -> Rounds:
        selection = Selection(problem, procedure=procedure, seed=header.seed, stages=header.stages)
        sources = collectors(problem.inputs)
        selection.tell([sources[it.input].run(it) for it in selection.ask().requests])
        settings = {task.design: task.setting for task in selection.ask().tasks}
        for design, at in islice(settings.items(), _TRIED):
            yield [Task(Fed(at.key, 0, at.fits, 1, designs=at.designs), design, 0, 1, 0)], tell
            if not seen[-1].failure:
                return
        _, cause = seen[-1].failure or (0, "")
        raise RunError(f"the simulator failed on the first {len(seen)} designs: {cause}")

    carry_out([Errand("", rounds(), past.problem.simulation)])
    draws = dict(zip(problem.inputs, seen[-1].draws[0].tolist(), strict=True))
    periods = Periods(past, draws)
    dates, notes = periods.origins(wanted), []
    if undated := [repr(name) for name in problem.inputs if name not in past.dated]:
        notes.append(
            f"Inputs with no dates cannot be cut, and are used as they are, at every origin and "
            f"in the real outcomes: {listed(undated)}."
        )
    names = list(problem.inputs)
    if read := [repr(names[s]) for s in seen[-1].read if names[s] in past.dated]:
        notes.append(
            "What the simulator takes from rep.params is the fit before the origin, and not what "
            f"really came: {listed(read)}."
        )
    return Origins(
        asked=wanted,
        dates=list(map(written, dates)),
        ends=[written(periods.end(date)) for date in dates],
        until={name: str(input.dates[-1]) for name, input in past.dated.items()},
        draws=draws,
        outputs=list(seen[-1].names or [UNNAMED]),
        sources={name: it.sources for name, it in problem.question.measures.items()},
        notes=notes,
        warnings=past.notes,
    )


class Trials:
    def __init__(
        self, past: Past, plan: Origins, header: Header, order: Order, log: journal.Writer, bar: Bar
    ) -> None:
        self._past, self._plan, self._header = past, plan, header
        self._order, self._log, self._bar = order, log, bar
        self._stages: dict[str, int] = {}

    def errands(self, stack: ExitStack) -> list[Errand]:
        """Those of the origins that are unfinished."""
        found = []
        for origin in origins_in(self._order.folder, self._plan):
            if origin.lacks():
                rounds = stack.enter_context(closing(self._rounds(origin)))  # type: ignore[type-var]
                name = f"at the origin {origin.date}, "
                found.append(Errand(name, rounds, self._past.problem.simulation))
            else:
                self._stages[origin.date] = self._header.stages + 1
        return found

    def _rounds(self, origin: Origin) -> Rounds:
        date, header, folder = np.datetime64(origin.date, "s"), self._header, origin.folder
        problem, seed = self._past.at(date), stream_key(header.seed, date.astype(int))[0] >> 33
        sources, order = collectors(problem.inputs), replace(self._order, folder=folder)
        # It names no problem, whose file would bring in the later data.
        bare = Fingerprint(header.fingerprint.structure, {})
        own = structs.replace(header, kind="run", seed=seed, problem=None, fingerprint=bare)
        with session_of(problem, order, own) as session:
            for work in rounds_of(session, sources):
                yield work
                self._stages[origin.date] = session.span[0] + 1
                self._bar.update(sum(self._stages.values()))
            origin.summary, fits = session.finish(), session.fits
        came = {
            name: input.after(date, int(_TIMES * self._plan.draws[name]) + _MORE, seed)
            for name, input in self._past.dated.items()
        }
        came = {name: values for name, values in came.items() if len(values)}
        # The stage after the last has streams that no decision has seen.
        setting = partial(Fed, stream_key(seed), header.stages + 1, fits, came=came)
        while rows := origin.lacks():
            tasks = [self._task(origin.summary, setting, row) for row in rows]
            yield tasks, partial(self._record, origin, came)

    def _task(self, summary: Summary, setting: Any, row: int) -> Task:
        """The choice and the baseline share a stream, and each further row has its own."""
        problem, best, stream = self._past.problem, summary["best_index"], max(row - BASELINE, 0)
        if problem.space:
            design = summary["best"] if row == CHOICE else plain(problem.baseline)
            return Task(setting(stream + 1, designs={0: design}), 0, stream, 1, row)
        index = best if row == CHOICE else problem.baseline_index or 0
        return Task(setting(stream + 1), index, stream, 1, row)

    def _record(
        self, origin: Origin, came: dict[str, Any], outputs: list[Outputs], error: Exception | None
    ) -> None:
        if printed := "".join(each.printed for each in outputs) + getattr(error, "printed", ""):
            transcript.log(origin.folder, printed)
        for each in outputs:
            origin.rows[each.row] = real = self._real(origin.date, came, each)
            self._log.append([real])
        if error:
            raise error

    def _real(self, date: str, came: dict[str, Any], outputs: Outputs) -> Real:
        said = partial(Real, origin=date, row=outputs.row)
        void = f"the {'choice' if outputs.row == CHOICE else 'baseline'} has no real outcome, as"
        if outputs.failure:
            return said(notes=[f"{void} the simulator failed: {outputs.failure[1]}"])
        counts = dict(zip(self._past.problem.inputs, outputs.draws[0].tolist(), strict=True))
        notes, origin = [], np.datetime64(date, "s")
        for name, input in self._past.dated.items():
            fault = lack(input, origin, count := counts.pop(name))
            if fault or count > len(came.get(name, ())):
                why = fault or f"it drew {name!r} far more often than at first"
                return said(notes=[f"{void} {why}"])
            if len(absent := absences(input, origin, count)):
                notes.append(
                    f"{name!r} has no data for {listed(list(map(shown, absent)))}, and was given "
                    "that of the latest like step"
                )
        values = dict(zip(self._plan.outputs, outputs.values.ravel().tolist(), strict=True))
        noisy = outputs.random or any(counts.values()) or self._order.seems_random
        return said(values=values, noisy=noisy, notes=notes)
