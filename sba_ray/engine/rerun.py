"""Checks on resuming that the simulator still gives an output that the journal holds.

That shows changes which no reading of the user's code can: in a library, in the environment, or in
a file that the problem does not name.
"""

from dataclasses import replace

import numpy as np

from sba_ray.adapters.journal import Record
from sba_ray.engine.audit import agree
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.jobs import Outputs, Plan, Task


class Rerun:
    """Is shown the journal's plans and records, and then judges the reply to its `task`."""

    def __init__(self, vectorized: bool) -> None:
        self._vectorized, self._repeatable = vectorized, True
        self._plans: dict[int, Plan] = {}
        self._record: Record | None = None
        self._before: Array | None = None
        self._differed: Array | None = None
        self.task: Task | None = None
        """The replication to run again, until the matter is settled."""

    def planned(self, plan: Plan, oldest: int) -> None:
        kept = {oldest} if self._record is None else {oldest, self._record["stage"]}
        self._plans = {t: each for t, each in self._plans.items() if t >= oldest or t in kept}
        self._plans[plan.stage] = plan

    def recorded(self, record: Record) -> None:
        if record["type"] == "start" and record.get("accepted"):
            self._record = None
        elif record["type"] == "outputs" and "random" in record:  # so it was being audited
            self._repeatable &= not record.get("doubts")
            self._record = record

    def choose(self) -> None:
        record, plans, self._plans = self._record, self._plans, {}
        if record is None or not self._repeatable:
            return
        for task in plans[record["stage"]].tasks:
            if 0 <= (offset := record["row"] - task.row) < task.size:
                task = task._replace(setting=replace(task.setting))  # so that it is run by itself
                self.task = task if self._vectorized else task.part(offset, 1)
                self._before = np.array(record["values"][: self.task.size], float)

    def is_reply(self, outputs: Outputs) -> bool:
        return self.task is not None and (outputs.stage, outputs.row) == (
            self.task.stage,
            self.task.row,
        )

    def judge(self, outputs: Outputs) -> None:
        """A first difference asks for the task once more, lest the simulator just never repeats."""
        assert self.task
        assert self._before is not None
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
