"""Now and then runs a replication again, to see that the simulator keeps nothing between calls."""

from collections.abc import Callable

from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.jobs import Outputs, Task

_SHARE = 0.005
"""Of a worker's replications, the most that are repeats."""
_EARLY = (2, 20)
"""The worker that runs a run's first replication also repeats one after this many calls."""


def agree(first: Array, second: Array) -> bool:
    """But for rounding, which threads may do in any order."""
    scale = abs(first).max(axis=0).clip(1e-3)
    return first.shape == second.shape and bool((abs(first - second) <= 1e-9 * scale).all())


def compared(task: Task, before: Outputs, now: Outputs) -> tuple[tuple[str, int], ...]:
    """The doubts that two runs of a task raise."""
    stale = tuple(("stale", s) for s in before.read if s not in now.read)
    return stale if agree(before.values, now.values) else (*stale, ("unrepeatable", task.design))


class Audit:
    """One worker's. It takes turns with the very first call, which had nothing before it to keep,
    and the latest, so that other designs are tried too."""

    def __init__(self, vectorized: bool) -> None:
        self._vectorized = vectorized
        self.first: tuple[Task, Outputs] | None = None
        self._early: list[int] = []
        self._calls = self._done = self._repeats = self._repeated = self._due = 0

    def after(self, task: Task, outputs: Outputs, run: Callable[[Task], Outputs]) -> Outputs:
        """`outputs`, with any doubts that a repeat has raised."""
        self._calls += 1 if self._vectorized else task.size
        self._done += task.size
        if self.first is None:
            self.first = task, outputs
            self._early = list(_EARLY) * ((task.stage, task.row) == (0, 0))
            return outputs
        if self._repeats % 2 == 0:
            again, before = self.first
        elif self._vectorized:
            again, before = task, outputs
        else:  # which parameters this one alone read is not known
            again, before = task.part(0, 1), outputs._replace(values=outputs.values[:1], read=())
        if self._early and self._calls >= self._early[0]:
            del self._early[0]
        elif self._done < max(self._due, (self._repeated + again.size) / _SHARE):
            return outputs
        self._repeats, self._repeated = self._repeats + 1, self._repeated + again.size
        self._due = 2 * self._done
        try:
            return outputs._replace(doubts=compared(again, before, run(again)))
        except (ProblemError, RunError):  # the run's own calls will tell of a failure
            return outputs
