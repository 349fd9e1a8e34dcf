"""Runs tasks: calls the user's simulator, and checks what comes back."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.adapters.snapshot.files import Files
from sba_ray.adapters.snapshot.workspace import Workspace
from sba_ray.adapters.transcript import Transcript, quotation
from sba_ray.engine.audit import Audit
from sba_ray.engine.pristine import restorers
from sba_ray.engine.user_code import Doing, TimedOut, explain, interruptions, time_limit
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.jobs import Outputs, Task
from sba_ray.model.replication import Replication, handle, seed_of
from sba_ray.model.returned import LARGEST, Named, number, numbers
from sba_ray.model.simulation import Simulation
from sba_ray.model.text import printable

_MOST_PRINTED = 50_000
"""Characters of one task's output that go to the log."""


class SimulationError(RunError):
    """A replication that kept failing. `task` is that replication, or its vectorised call."""

    def __init__(self, message: str, task: Task, printed: str = "") -> None:
        super().__init__(message)
        self.task, self.printed = task, printed

    def __reduce__(self) -> tuple[Any, ...]:
        return SimulationError, (str(self), self.task, self.printed)


def _failed(simulation: Simulation, task: Task) -> str:
    return f"the simulator failed on {_place(simulation, task)}"


def _place(simulation: Simulation, task: Task) -> str:
    return (
        f"design {printable(simulation.labels[task.design])} (stage {task.stage}, "
        f"replication {task.row}, rep.seed {seed_of(task)})"
    )


def failure(simulation: Simulation, task: Task, cause: str, printed: str = "") -> SimulationError:
    return SimulationError(f"{_failed(simulation, task)}: {cause}", task, printed)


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
        self._simulation, self._workspace = simulation, Workspace(files)
        self._transcript, self._printed = transcript, list[str]()
        self._audit = Audit(simulation.vectorized) if audited else None
        self._restorers: dict[int, list[Callable[[], None]]] = {}
        self._named = Named(simulation.required)
        self._rep = handle(simulation, self._set_up())
        self._rep.folder = self._workspace.folder

    def recording(self) -> AbstractContextManager[None]:
        """Runs within this have their output kept."""
        return self._transcript.recording() if self._transcript else nullcontext()

    def _set_up(self) -> Any:
        with self.recording():
            try:
                context = self._simulation.setup() if self._simulation.setup else None
            except Exception as error:
                said = quotation(self._transcript.take()[0]) if self._transcript else ""
                raise RunError(f"setup failed: {explain(error)}{said}") from error
            self._keep_output(None)
        return context

    def run(self, task: Task) -> Outputs:
        audit = self._audit
        if audit and not audit.first and task.size > 1 and not self._simulation.vectorized:
            # The audit needs to know what the very first call read.
            return _both(self.run(task.part(0, 1)), self.run(task.part(1, task.size - 1)))
        outputs = self._on_the_snapshot(task)
        if self._printed:
            outputs = outputs._replace(printed=self._take_output())
        if audit:
            outputs = audit.after(task, outputs, self._on_the_snapshot)
            self._printed.clear()
        return outputs

    def _on_the_snapshot(self, task: Task) -> Outputs:
        """An edit that lands while the real folder is in use costs one task, which is run again."""
        try:
            outputs = self._with_retries(task)
            if not self._workspace.moved():
                return outputs
        except RunError:
            if not self._workspace.moved():
                raise
        self._rep.folder = self._workspace.folder
        return self._with_retries(task)

    def _with_retries(self, task: Task) -> Outputs:
        """Retries use the same streams: another try with new ones would bias the mean."""
        simulation, rep, began = self._simulation, self._rep, time.perf_counter()
        values: Any = []
        failures, failed_at = 0, -1
        rep._begin(task)
        call = self._caller(task)
        while True:
            try:
                if simulation.vectorized:
                    values = self._vectorised(task, call)
                else:
                    self._scalar(task, call, values)
                break
            except ProblemError:
                rep._undo()
                raise
            except (Exception, SystemExit, TimedOut) as error:
                if interruptions:
                    raise interruptions[0] from None
                failures, failed_at = failures + 1 if failed_at == len(values) else 1, len(values)
                rep._undo()
                failed = self._current(task)
                said = self._keep_output(failed, f"failed: {explain(error)}".partition("\n")[0])
                if failures > simulation.retries:
                    cause = explain(error) + quotation(said)
                    raise failure(simulation, failed, cause, self._take_output()) from error
        if self._transcript:  # what native code had left in its buffers
            self._keep_output(self._current(task))
        (scores, draws), read = rep._finish(task.size), rep._read()
        seconds = time.perf_counter() - began
        seen = scores, draws, read, seconds, rep._random
        return Outputs(task.stage, task.row, np.asarray(values), *seen, (), "", self._named.names)

    def _current(self, task: Task) -> Task:
        """The call that is running, or ran last."""
        vectorized = self._simulation.vectorized
        return task if vectorized else task.part(self._rep._stream - task.start, 1)

    def _caller(self, task: Task) -> Callable[[Any, Replication], Any]:
        """The simulator itself, unless there is a time to keep or something to put back."""
        simulation, workspace = self._simulation, self._workspace
        if task.design not in self._restorers:
            self._restorers[task.design] = restorers(simulation.designs[task.design])
        undo = self._restorers[task.design] + [workspace.restore] * workspace.private
        if not undo and simulation.timeout is None:
            return simulation.simulate

        def doing() -> Doing:
            current = self._current(task)
            return Doing(_failed(simulation, current), current.stage, current.row)

        def call(design: Any, rep: Replication) -> Any:
            try:
                if simulation.timeout is None:
                    return _detached(simulation.simulate(design, rep))
                with time_limit(simulation.timeout, doing):
                    return _detached(simulation.simulate(design, rep))
            finally:
                for put_back in undo:
                    put_back()

        return call

    def _keep_output(self, task: Task | None, remark: str = "") -> str:
        """File what has been printed under this call. Returns it, unless an error quotes it."""
        text, quoted = self._transcript.take() if self._transcript else ("", False)
        if self._transcript and (text or remark) and sum(map(len, self._printed)) < _MOST_PRINTED:
            place = _place(self._simulation, task) if task else "setup"
            self._printed.append("\n".join(filter(None, [f"--- {place} {remark}".strip(), text])))
            if sum(map(len, self._printed)) >= _MOST_PRINTED:
                self._printed.append("--- the rest of this design's batch is left out")
        return "" if quoted else text

    def _take_output(self) -> str:
        printed, self._printed = self._printed, []
        return "".join(entry + "\n" for entry in printed)

    def run_all(self, tasks: list[Task]) -> tuple[list[Outputs], Exception | None]:
        """The outputs up to the first task that fails, and that failure."""
        outputs: list[Outputs] = []
        try:
            with self.recording():
                outputs.extend(map(self.run, tasks))
        except (ProblemError, RunError) as error:
            return outputs, error
        return outputs, None

    def replay(self, task: Task) -> Any:
        """Call the simulator once with nothing in the way, for a debugger."""
        self._rep._begin(task)
        return self._simulation.simulate(self._simulation.designs[task.design], self._rep)

    def _scalar(self, task: Task, call: Callable[..., Any], values: list[Any]) -> None:
        rep, design = self._rep, self._simulation.designs[task.design]
        named = self._simulation.required
        has_printed = self._transcript.pending if self._transcript else bool
        for stream in range(task.start + len(values), task.start + task.size):
            rep._stream = rep._place = stream
            value = call(design, rep)
            if interruptions:
                raise interruptions[0]
            if named:
                value = self._named.row(value)
            elif value.__class__ is not float or not -LARGEST < value < LARGEST:
                value = number(value)
            values.append(value)
            if has_printed():
                self._keep_output(self._current(task))

    def _vectorised(self, task: Task, call: Callable[..., Any]) -> Array:
        returned = call(self._simulation.designs[task.design], self._rep)
        if interruptions:
            raise interruptions[0]
        if self._simulation.required:
            return self._named.rows(returned, task.size)
        return numbers(returned, task.size)


def serving(
    simulation: Simulation, files: Files, transcript: Transcript
) -> Callable[[list[Task]], Any]:
    """What a worker answers its messages with."""
    return Simulator(simulation, files, transcript, audited=True).run_all


def _detached(returned: Any) -> Any:
    """It may be a part of the design, which is about to be put back."""
    if isinstance(returned, dict):
        return {name: _detached(value) for name, value in returned.items()}
    return returned.copy() if isinstance(returned, np.ndarray | list) else returned


def _both(first: Outputs, second: Outputs) -> Outputs:
    return Outputs(
        first.stage,
        first.row,
        np.concatenate([first.values, second.values]),
        np.concatenate([first.scores, second.scores]),
        np.concatenate([first.draws, second.draws]),
        tuple(sorted({*first.read, *second.read})),
        first.seconds + second.seconds,
        first.random or second.random,
        first.doubts + second.doubts,
        first.printed + second.printed,
        second.names,
    )
