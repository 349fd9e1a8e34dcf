"""Checks on resuming that the simulator still gives an output that the journal holds.

That shows changes which no reading of the user's code can: in a library, in the environment, or in
a file that the problem does not name.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sba_ray.engine.audit import agree
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.jobs import Outputs, Plan, Task
from sba_ray.store import records


class Rerun:
    """Picks the last replication of a replay, and then judges the reply to its `task`."""

    def __init__(
        self, replayed: Iterable[Plan | records.Start | records.Outputs], vectorized: bool, lag: int
    ) -> None:
        """Outputs belong to a stage at most `lag` before the latest plan's."""
        self.task: Task | None = None
        """The replication to run again, until the matter is settled."""
        self._before: Array = np.empty(0)
        self._differed: Array | None = None
        plans, last, repeatable = dict[int, Plan](), None, True
        for each in replayed:
            if isinstance(each, Plan):
                plans[each.stage] = each
                plans.pop(each.stage - lag - 1, None)
            elif isinstance(each, records.Start):
                last = None if each.accepted else last
            elif not each.outdated and each.stage in plans:
                last, repeatable = (each, plans[each.stage]), repeatable and not each.doubts
        if last and repeatable:
            record, plan = last
            for task in plan.tasks:
                if 0 <= (offset := record.row - task.row) < task.size:
                    task = task._replace(setting=replace(task.setting))  # so that it runs by itself
                    self.task = task if vectorized else task.part(offset, 1)
                    self._before = record.values[: self.task.size]

    def is_reply(self, outputs: Outputs) -> bool:
        task = self.task
        return task is not None and (outputs.stage, outputs.row) == (task.stage, task.row)

    def judge(self, outputs: Outputs) -> None:
        """A first difference asks for the task once more, lest the simulator just never repeats."""
        assert self.task
        task, values = self.task, outputs.values
        if self._differed is None and not agree(self._before, values):
            self._differed = values
            return
        self.task = None
        if self._differed is not None and agree(self._differed, values):
            if values.shape != self._before.shape:
                raise ProblemError("the simulator returns other outputs than when the run began")
            at = np.unravel_index(abs(values - self._before).argmax(), values.shape)
            raise ProblemError(
                f"the simulator has changed since the run was begun: replication "
                f"{task.row + at[0]} "
                f"of stage {task.stage} gave {self._before[at]:.9g}, and now gives "
                f"{values[at]:.9g}. The cause may be a library, a file, the environment or another "
                "kind of machine. If the results so far are still valid, go on with "
                "--accept-changes (accept_changes=True)"
            )
