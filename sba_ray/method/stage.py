"""A stage's results: gathered in any order as they come, and then fixed."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from sba_ray.method.inputs.model import Inputs
from sba_ray.method.plan import Allocation, Planned, Tasks
from sba_ray.model.arrays import Array, read_only
from sba_ray.model.errors import ProblemError
from sba_ray.model.jobs import Observations, Outputs, Plan, Request, Task
from sba_ray.model.returned import same_names


class Results(NamedTuple):
    """A finished stage. Each array has a row for each replication, those at θ̂ first."""

    number: int
    allocation: Allocation
    observations: Mapping[str, Observations]
    """Of the inputs that it asked for."""
    leader: int = 0
    """When it was planned."""
    inputs: Inputs | None = None
    """As they were then."""
    owners: Array = read_only(np.zeros(0, np.int64))
    """The design of each row."""
    table: Array = read_only(np.zeros((0, 1)))
    """A column for each output, in its own sign."""
    scores: Array = read_only(np.zeros((0, 0)))
    draws: Array = read_only(np.zeros((0, 0)))
    seconds: Array = np.zeros(0)
    steps: Array = np.zeros((0, 0))
    """For each pair of worlds, how far from θ̂ its first side was."""
    names: tuple[str, ...] = ()
    """Of the outputs, if the simulator names them."""
    read: Collection[int] = ()
    random: bool = False
    doubts: Collection[tuple[str, int]] = ()
    failures: Mapping[int, str] = {}
    """Rows whose failure has made their design infeasible, and the causes."""

    @property
    def values(self) -> Array:
        """Of the first output."""
        return self.table[:, 0]

    @property
    def size(self) -> int:
        """The number of rows at θ̂."""
        return len(self.owners) - 2 * len(self.steps)

    @property
    def counted(self) -> int:
        """The number of rows, from the first, that count towards the means."""
        return self.size if self.allocation.worlds is None else len(self.owners)

    @property
    def mirrored(self) -> bool:
        """Whether it has pairs of worlds on the same streams, which those of the pilot are not."""
        return len(self.steps) > 0 and self.number > 0

    def batches(self, inputs: Iterable[str]) -> list[Array | None]:
        """The values that each of these has delivered, if it was asked."""
        return [batch.values if batch else None for batch in map(self.observations.get, inputs)]

    def renumbered(self, places: Mapping[int, int], designs: int) -> "Results":
        """With only the rows of some designs, which get these of so many places.

        The places must rise with the designs. `seconds` keeps all the time that was spent.
        """
        before = self.allocation
        new = np.full(len(before.replications), -1)
        new[list(places)] = list(places.values())
        kept = new[self.owners] >= 0

        def moved(counts: Array) -> Array:
            return np.bincount(new[new >= 0], counts[new >= 0], designs).astype(np.int64)

        probes = None if before.probes is None else moved(before.probes)
        return self._replace(
            allocation=before._replace(replications=moved(before.replications), probes=probes),
            owners=read_only(new[self.owners][kept]),
            table=read_only(self.table[kept]),
            scores=read_only(self.scores[kept]),
            draws=read_only(self.draws[kept]),
            seconds=self.seconds[kept] + self.seconds[~kept].sum() / max(kept.sum(), 1),
            steps=self.steps[kept[self.size :][: len(self.steps)]],
        )


class Stage:
    """One that is open. Results fill their own rows, so their order cannot matter."""

    def __init__(
        self, planned: Planned, requests: list[Request], tasks: Tasks, inputs: Inputs | None
    ) -> None:
        self.planned, self._tasks, self._inputs = planned, tasks, inputs
        self.requests = {request.input: request for request in requests}
        self.observations: dict[str, Observations] = {}
        self._missing = rows = len(tasks.owners)
        self._filled, self._seconds = bytearray(rows), np.zeros(rows)
        self._table, self._names = np.empty((rows, 1)), tuple[str, ...]()
        self._scores = np.empty((rows, len(inputs.theta) if inputs else 0))
        self._draws = np.empty((rows, len(inputs.names) if inputs else 0))
        self._read, self._doubts, self._random = set[int](), set[tuple[str, int]](), False
        self._failures: dict[int, str] = {}

    def record(self, outputs: Outputs) -> bool:
        """Fill rows that are still empty. False if there were none."""
        values, scores, draws = outputs.values, outputs.scores, outputs.draws
        start, size = outputs.row, len(values)
        end = start + size
        if start < 0 or end > len(self._filled):
            raise ProblemError(f"stage {self.planned.number} did not ask for these outputs")
        new = size - self._filled.count(1, start, end)
        rows: slice | Array = slice(start, end)
        if new < size:
            taken = np.flatnonzero(np.frombuffer(self._filled, np.uint8)[rows] == 0)
            rows, values, scores, draws = taken + start, values[taken], scores[taken], draws[taken]
        if outputs.failure:
            self._failures.setdefault(*outputs.failure)
        else:
            if outputs.names and not self._names:
                self._table = np.empty((len(self._filled), len(outputs.names)))
            if outputs.names:
                self._names = same_names(self._names or outputs.names, outputs.names)
            self._table[rows, slice(None) if outputs.names else 0] = values
            self._scores[rows], self._draws[rows] = scores, draws
            self._read.update(outputs.read)
            self._doubts.update(outputs.doubts)
            self._random |= outputs.random
        self._seconds[rows] = outputs.seconds / size
        self._filled[start:end] = b"\1" * size
        self._missing -= new
        return new > 0

    @property
    def complete(self) -> bool:
        return not self._missing and len(self.observations) == len(self.requests)

    def outstanding(self) -> Plan:
        """The jobs, or parts of jobs, that have no result yet."""
        requests = [r for name, r in self.requests.items() if name not in self.observations]
        tasks = self._tasks.tasks
        if self._missing < len(self._filled):
            tasks = tuple(part for task in tasks for part in self._unfilled(task))
        return Plan(self.planned.number, tuple(requests), tasks)

    def _unfilled(self, task: Task) -> list[Task]:
        parts, start, end = [], task.row, task.row + task.size
        while (start := self._filled.find(0, start, end)) >= 0:
            stop = self._filled.find(1, start, end)
            stop = end if stop < 0 else stop
            parts.append(task.part(start - task.row, stop - start))
            start = stop
        return parts

    def results(self) -> Results:
        """Of a stage that is complete."""
        return Results(
            number=self.planned.number,
            allocation=self.planned.allocation,
            observations=self.observations,
            leader=self.planned.leader,
            inputs=self._inputs,
            owners=read_only(self._tasks.owners),
            table=read_only(self._table),
            scores=read_only(self._scores),
            draws=read_only(self._draws),
            seconds=self._seconds,
            steps=self._tasks.steps,
            names=self._names,
            read=self._read,
            random=self._random,
            doubts=self._doubts,
            failures=self._failures,
        )
