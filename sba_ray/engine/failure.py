"""Says which replication failed, so that it can be found and replayed."""

from typing import Any

from sba_ray.model.errors import RunError
from sba_ray.model.jobs import Task
from sba_ray.model.replication import seed_of
from sba_ray.model.simulation import Simulation
from sba_ray.model.text import printable


class SimulationError(RunError):
    """A replication that kept failing. `task` is that replication, or its vectorised call."""

    def __init__(self, message: str, task: Task, printed: str = "") -> None:
        super().__init__(message)
        self.task, self.printed = task, printed

    def __reduce__(self) -> tuple[Any, ...]:
        return SimulationError, (str(self), self.task, self.printed)


def place(simulation: Simulation, task: Task) -> str:
    return (
        f"design {printable(simulation.labels[task.design])} (stage {task.stage}, "
        f"replication {task.row}, rep.seed {seed_of(task)})"
    )


def failed(simulation: Simulation, task: Task) -> str:
    return f"the simulator failed on {place(simulation, task)}"


def failure(simulation: Simulation, task: Task, cause: str, printed: str = "") -> SimulationError:
    return SimulationError(f"{failed(simulation, task)}: {cause}", task, printed)
