"""Runs tasks: calls the user's simulator, and checks what comes back."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from sba_ray.adapters.snapshot.files import Files, Workspace
from sba_ray.adapters.transcript import Transcript, quotation
from sba_ray.engine.audit import Audit
from sba_ray.engine.design_guard import DesignGuard
from sba_ray.engine.failure import SimulationError, failed, failure, place, written_off
from sba_ray.engine.printout import Printout
from sba_ray.engine.user_code import CallDescription, TimedOut, explain, interruptions, time_limit
from sba_ray.model import scaling
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.jobs import Outputs, Parts, Task
from sba_ray.model.replication import Replication, handle
from sba_ray.model.returned import LARGEST, Named, number, numbers
from sba_ray.model.simulation import Simulation

Reply: TypeAlias = tuple[list[Outputs], Exception | None]
"""The outputs up to the first task that failed, and that failure."""


class Simulator:
    """One worker's simulator. Making one runs the problem's `setup`.

    Args:
        files: The run's snapshot of them, or just a folder. By default, the problem's own.
        transcript: Takes what the simulator prints, for the log.
        audited: Whether to run a replication again now and then.
    """

    def __init__(
        self,
        simulation: Simulation,
        files: Files | Path | None = None,
        transcript: Transcript | None = None,
        *,
        audited: bool = False,
    ) -> None:
        if not isinstance(files, Files):
            files = Files.as_they_are(files or simulation.folder)
        self.simulation, self._workspace = simulation, Workspace(files)
        self._transcript, self._printout = transcript, Printout(transcript)
        self._audit = Audit(simulation.vectorized) if audited else None
        self._guard = DesignGuard()
        self._named = Named(simulation.required, simulation.measures)
        self._rep: Any = handle(simulation, self._set_up())
        self._rep.folder = self._workspace.folder

    def recording(self) -> AbstractContextManager[None]:
        """Runs within this have their output kept."""
        return self._transcript.recording() if self._transcript else nullcontext()

    def _set_up(self) -> Any:
        with self.recording():
            try:
                context = self.simulation.setup() if self.simulation.setup else None
            except Exception as error:
                said = quotation(self._printout.keep("setup"))
                raise RunError(f"setup failed: {explain(error)}{said}") from error
            self._printout.keep("setup")
        return context

    def run(self, task: Task) -> Outputs:
        outputs, error = self._on_the_snapshot([task])
        if error:
            raise error
        return outputs[0]

    def run_all(self, tasks: Sequence[Task]) -> Reply:
        """Tasks whose rows follow each other come back as one `Outputs`."""
        done: list[Outputs] = []
        with self.recording():
            for batch in self._batches(tasks):
                began = time.perf_counter()
                outputs, error = self._on_the_snapshot(batch)
                if isinstance(error, SimulationError) and self.simulation.tolerant:
                    outputs.append(written_off(error, batch[0], time.perf_counter() - began))
                elif error:
                    return done + outputs, error
                elif self._audit:
                    outputs = [self._audit.after(batch, outputs[0], self.run)]
                done += outputs
        return done, None

    def _batches(self, tasks: Sequence[Task]) -> Iterator[Sequence[Task]]:
        simulation, start = self.simulation, 0
        if tasks and self._audit and not self._audit.first:  # which needs the very first call alone
            first, *tasks = tasks
            if first.size > 1 and not simulation.vectorized:
                first, tasks = first.part(0, 1), [first.part(1, first.size - 1), *tasks]
            yield [first]
        alone = simulation.timed or simulation.tolerant
        for end, (setting, _, _, size, row) in enumerate(tasks, 1):
            following = tasks[end] if end < len(tasks) and not alone else None
            if not (following and following.setting is setting and following.row == row + size):
                yield tasks[start:end]
                start = end

    def _on_the_snapshot(self, batch: Sequence[Task]) -> Reply:
        """An edit that lands while the real folder is in use costs one batch, which is rerun."""
        reply = self._together(batch)
        if not self._workspace.moved():
            return reply
        self._rep.folder = self._workspace.folder
        return self._together(batch)

    def _together(self, batch: Sequence[Task]) -> Reply:
        rep, printout, error = self._rep, self._printout, None
        (setting, *_), designs, streams, sizes, (row, *_) = zip(*batch, strict=True)
        values: list[Any] = []
        seconds: list[float] = []
        began = time.perf_counter()
        rep._begin(setting, sum(sizes))
        try:
            for task in batch:
                self._with_retries(task, values)
                if printout.flushed():
                    self._keep_output(task)
                seconds.append((now := time.perf_counter()) - began)
                began = now
        except (ProblemError, RunError) as fault:
            error = fault
        read, done = rep._read(), len(seconds)
        if not done:
            return [], error
        parts = Parts(setting.probe, designs[:done], streams[:done], sizes[:done], seconds)
        table, scores, draws = rep._finish(values, sum(parts.sizes))
        outputs = Outputs(
            setting.stage,
            row,
            table,
            scores,
            draws,
            read,
            sum(seconds),
            rep._random,
            printed=printout.take(),
            names=self._named.names,
            parts=parts,
        )
        return [outputs], error

    def _with_retries(self, task: Task, values: list[Any]) -> None:
        """Retries use the same streams: another try with new ones would bias the mean."""
        simulation, before = self.simulation, len(values)
        design = simulation.designs.of(task)
        call, failures, failed_at = self._caller(task, design), 0, -1
        while True:
            try:
                if simulation.vectorized:
                    return self._vectorised(task, design, call, values)
                return self._scalar(task, design, call, values, len(values) - before)
            except ProblemError:
                self._rep._undo()
                raise
            except (Exception, SystemExit, TimedOut) as error:
                if interruptions:
                    raise interruptions[0] from None
                failures, failed_at = failures + 1 if failed_at == len(values) else 1, len(values)
                self._rep._undo()
                said = self._keep_output(task, f"failed: {explain(error)}".partition("\n")[0])
                if failures > simulation.retries:
                    cause, printed = explain(error) + quotation(said), self._printout.take()
                    raise failure(simulation, self._current(task), cause, printed) from error

    def _scalar(
        self, task: Task, design: Any, call: Callable[..., Any], values: list[Any], done: int
    ) -> None:
        rep, named, has_printed = self._rep, self.simulation.required, self._printout.pending
        for stream in range(task.start + done, task.start + task.size):
            rep._place, rep._stream, rep._fresh = len(values), stream, True
            value = call(design, rep)
            if interruptions:
                raise interruptions[0]
            if named:
                value = self._named.row(value)
            elif value.__class__ is not float or not -LARGEST < value < LARGEST:
                value = number(value)
            values.append(value)
            if has_printed():
                self._keep_output(task)

    def _vectorised(
        self, task: Task, design: Any, call: Callable[..., Any], values: list[Any]
    ) -> None:
        self._rep._enter(task)
        returned = call(design, self._rep)
        if interruptions:
            raise interruptions[0]
        checked = self._named.rows if self.simulation.required else numbers
        values.append(checked(returned, task.size))
        self._rep._leave()

    def _current(self, task: Task) -> Task:
        """The call that is running, or ran last."""
        vectorized = self.simulation.vectorized
        return task if vectorized else task.part(self._rep._stream - task.start, 1)

    def _keep_output(self, task: Task, remark: str = "") -> str:
        return self._printout.keep(place(self.simulation, self._current(task)), task, remark)

    def _caller(self, task: Task, design: Any) -> Callable[[Any, Replication], Any]:
        """The simulator itself, unless there is a time to keep or something to put back."""
        simulation, workspace = self.simulation, self._workspace
        undo = self._guard.restorers(design)
        if workspace.private:
            undo = [*undo, workspace.restore]
        simulate = scaling.applied(simulation, task.setting)
        if not undo and simulation.timeout is None:
            return simulate

        def describe() -> CallDescription:
            current = self._current(task)
            return CallDescription(failed(simulation, current), current.stage, current.row)

        def call(design: Any, rep: Replication) -> Any:
            try:
                if simulation.timeout is None:
                    returned = simulate(design, rep)
                else:
                    with time_limit(simulation.timeout, describe):
                        returned = simulate(design, rep)
                return returned if returned.__class__ is float else _detached(returned)
            finally:
                for put_back in undo:
                    put_back()

        return call

    def replay(self, task: Task) -> Any:
        """Call the simulator once with nothing in the way, for a debugger."""
        self._rep._begin(task.setting, task.size)
        self._rep._enter(task)
        simulate = scaling.applied(self.simulation, task.setting)
        return simulate(self.simulation.designs.of(task), self._rep)


def serving(
    simulation: Simulation, files: Files, transcript: Transcript
) -> Callable[[list[Task]], Reply]:
    """What a worker answers its messages with."""
    return Simulator(simulation, files, transcript, audited=True).run_all


def serving_cases(
    simulations: Sequence[Simulation], files: Files, transcript: Transcript
) -> Callable[[tuple[int, list[Task]]], Reply]:
    """Likewise for messages that name a case. Cases with one `setup` share what it returned."""
    context = cache(lambda setup: setup())

    @cache
    def simulator(case: int) -> Simulator:
        own = simulations[case]
        at_home = own.folder == simulations[0].folder
        own = replace(own, setup=own.setup and partial(context, own.setup))
        return Simulator(own, files if at_home else None, transcript, audited=True)

    def serve(message: tuple[int, list[Task]]) -> Reply:
        try:
            return simulator(message[0]).run_all(message[1])
        except RunError as error:  # of its setup
            return [], error

    return serve


def _detached(returned: Any) -> Any:
    """It may be a part of the design, which is about to be put back."""
    if isinstance(returned, dict):
        return {name: _detached(value) for name, value in returned.items()}
    return returned.copy() if isinstance(returned, np.ndarray | list) else returned
