"""Now and then runs a replication again, to see that the simulator keeps nothing between calls."""

from collections.abc import Callable, Sequence

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.jobs import Outputs, Task
from sba_ray.model.limits import REPEATED

_EARLY = (2, 20)
"""The worker that runs a run's first replication also repeats one after this many calls."""


def agree(first: Array, second: Array) -> bool:
    """But for rounding, which threads may do in any order."""
    reach = 1e-9 * np.nan_to_num(abs(first)).max(axis=0).clip(1e-3)
    return first.shape == second.shape and np.allclose(first, second, 0, reach, equal_nan=True)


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

    def after(
        self, batch: Sequence[Task], outputs: Outputs, run: Callable[[Task], Outputs]
    ) -> Outputs:
        """The batch's `outputs`, with any doubts that a repeat has raised."""
        task = batch[0]
        self._calls += len(batch if self._vectorized else outputs.values)
        self._done += len(outputs.values)
        if self.first is None:
            self.first = task, outputs
            self._early = list(_EARLY) * ((task.stage, task.row) == (0, 0))
            return outputs
        if self._repeats % 2 == 0:
            again, before = self.first
        else:  # which parameters this call alone read is not known
            again = task if self._vectorized else task.part(0, 1)
            before = outputs._replace(values=outputs.values[: again.size], read=())
        if self._early and self._calls >= self._early[0]:
            del self._early[0]
        elif self._done < max(self._due, (self._repeated + again.size) * REPEATED):
            return outputs
        self._repeats, self._repeated = self._repeats + 1, self._repeated + again.size
        self._due = 2 * self._done
        try:
            return outputs._replace(doubts=compared(again, before, run(again)))
        except (ProblemError, RunError):  # the run's own calls will tell of a failure
            return outputs
