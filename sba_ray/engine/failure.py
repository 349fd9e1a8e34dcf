"""Says which replication failed and why, so that it can be found and replayed."""

from typing import Any, NamedTuple

import numpy as np

from sba_ray.model.errors import RunError
from sba_ray.model.jobs import Outputs, Task
from sba_ray.model.replication import seed_of
from sba_ray.model.returned import WAY_ON
from sba_ray.model.simulation import Simulation
from sba_ray.model.text import printable

_LONGEST_CAUSE = 300


class SimulationError(RunError):
    """A replication that kept failing. `task` is that replication, or its vectorised call."""

    def __init__(self, message: str, task: Task, printed: str = "", cause: str = "") -> None:
        super().__init__(message)
        self.task, self.printed, self.cause = task, printed, cause

    def __reduce__(self) -> tuple[Any, ...]:
        return SimulationError, (str(self), self.task, self.printed, self.cause)


class Death(NamedTuple):
    """What is known of why a worker died."""

    cause: str
    said: str = ""
    """The end of the output of its last call."""
    overdue: tuple[int, int] | None = None
    """The stage and row of that call, if it had passed its time-out. `cause` then names it."""
    blameless: bool = False
    """Whether it went with its node, so that its work is tried again at no cost."""

    def strikes_allowed(self, retries: int) -> int:
        """A worker may die through no fault of its task, so even retries=0 allows for that."""
        return max(retries, 1 if self.overdue else 2)


NODE_LOST = Death("its node was lost", blameless=True)


def place(simulation: Simulation, task: Task) -> str:
    return (
        f"design {printable(simulation.label(task))} (stage {task.stage}, "
        f"replication {task.row}, rep.seed {seed_of(task)})"
    )


def failed(simulation: Simulation, task: Task) -> str:
    return f"the simulator failed on {place(simulation, task)}"


def failure(simulation: Simulation, task: Task, cause: str, printed: str = "") -> SimulationError:
    return SimulationError(f"{failed(simulation, task)}: {cause}", task, printed, cause)


def written_off(error: SimulationError, task: Task, seconds: float = 0.0) -> Outputs:
    """What stands for the outputs of a task whose failure makes its design infeasible."""
    void, cause = np.zeros((task.size, 0)), error.cause.partition("\n")[0]
    said = error.task.row, cause.removesuffix(f". {WAY_ON}")[:_LONGEST_CAUSE]
    outputs = Outputs(task.stage, task.row, np.full(task.size, np.nan), void, void)
    return outputs._replace(seconds=seconds, printed=error.printed, failure=said)
