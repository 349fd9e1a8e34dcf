"""Runs tasks: calls the user's simulator, and checks what comes back."""

import math
import time
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.engine.user_code import TimedOut, explain, time_limit
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.jobs import Outputs, Task
from sba_ray.model.problem import label
from sba_ray.model.replication import Replication, handle
from sba_ray.model.simulation import Simulation

_LARGEST = 1e100
"""Beyond this, squares of sums overflow."""


class SimulationError(RunError):
    """A replication that kept failing. `task` is that replication, or its vectorised call."""

    def __init__(self, message: str, task: Task) -> None:
        super().__init__(message)
        self.task = task

    def __reduce__(self) -> tuple[Any, ...]:
        return SimulationError, (str(self), self.task)


def failure(simulation: Simulation, task: Task, cause: str) -> SimulationError:
    rep = handle(simulation)
    rep._begin(task)
    design = label(simulation.designs[task.design])
    return SimulationError(
        f"the simulator failed on design {design} (stage {task.stage}, "
        f"replication {task.row}, rep.seed {rep.seed}): {cause}",
        task,
    )


class Simulator:
    """One worker's simulator. Making one runs the problem's `setup`."""

    def __init__(self, simulation: Simulation, folder: Path | None = None) -> None:
        self._simulation = simulation
        try:
            context = simulation.setup() if simulation.setup else None
        except Exception as error:
            raise RunError(f"setup failed: {explain(error)}") from error
        self._rep = handle(simulation, context)
        self._rep.folder = folder or simulation.folder
        self._call = simulation.simulate if simulation.timeout is None else self._call_in_time

    def _call_in_time(self, design: Any, rep: Replication) -> Any:
        with time_limit(self._simulation.timeout):
            return self._simulation.simulate(design, rep)

    def run(self, task: Task) -> Outputs:
        """Retries use the same streams: another try with new ones would bias the mean."""
        simulation, rep, began = self._simulation, self._rep, time.perf_counter()
        values: Any = []
        failures, failed_at = 0, -1
        rep._begin(task)
        while True:
            try:
                if simulation.vectorized:
                    values = self._vectorised(task)
                else:
                    self._scalar(task, values)
                break
            except ProblemError:
                rep._undo()
                raise
            except (Exception, SystemExit, TimedOut) as error:
                failures, failed_at = failures + 1 if failed_at == len(values) else 1, len(values)
                rep._undo()
                if failures > simulation.retries:
                    failed = task if simulation.vectorized else task.part(failed_at, 1)
                    raise failure(simulation, failed, explain(error)) from error
        (scores, draws), read = rep._finish(task.size), rep._read()
        seconds = time.perf_counter() - began
        return Outputs(task.stage, task.row, np.asarray(values), scores, draws, read, seconds)

    def run_all(self, tasks: list[Task]) -> tuple[list[Outputs], Exception | None]:
        """The outputs up to the first task that fails, and that failure."""
        outputs: list[Outputs] = []
        try:
            outputs.extend(map(self.run, tasks))
        except (ProblemError, RunError) as error:
            return outputs, error
        return outputs, None

    def replay(self, task: Task) -> Any:
        """Call the simulator once with nothing in the way, for a debugger."""
        self._rep._begin(task)
        return self._simulation.simulate(self._simulation.designs[task.design], self._rep)

    def _scalar(self, task: Task, values: list[float]) -> None:
        call, rep, design = self._call, self._rep, self._simulation.designs[task.design]
        for stream in range(task.start + len(values), task.start + task.size):
            rep._stream = rep._place = stream
            value = call(design, rep)
            if value.__class__ is not float:
                value = _as_float(value)
            if not -_LARGEST < value < _LARGEST:
                raise _unusable(value)
            values.append(value)

    def _vectorised(self, task: Task) -> Array:
        returned = self._call(self._simulation.designs[task.design], self._rep)
        values = np.array(returned, dtype=float)
        if values.shape != (task.size,):
            raise RunError(
                f"a vectorised simulator must return rep.count = {task.size} numbers, "
                f"not {'None' if returned is None else f'an array of shape {values.shape}'}"
            )
        if not np.maximum.reduce(abs(values)) < _LARGEST:
            raise _unusable(values[(abs(values) < _LARGEST).argmin()])
        return values


def serving(simulation: Simulation, folder: Path) -> Callable[[list[Task]], Any]:
    """What a worker answers its messages with."""
    return Simulator(simulation, folder).run_all


def _as_float(value: Any) -> float:
    if isinstance(value, Real | np.bool_) or (hasattr(value, "__float__") and not np.ndim(value)):
        return float(value)
    raise RunError(f"it must return one number, not {value!r:.60}")


def _unusable(value: float) -> RunError:
    if math.isfinite(value):
        return RunError(f"it returned {value:g}, which is too large to average")
    return RunError(f"it returned {'NaN' if math.isnan(value) else value}")
