"""One stage: its allocation, the jobs that follow from it, and the results as they come in."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from sba_ray.method.estimate.inputs import Inputs
from sba_ray.method.estimate.rows import (
    MIRROR,
    MIRRORED,
    PLAIN,
    PROBES,
    Fitted,
    Replications,
    Results,
)
from sba_ray.method.estimate.worlds import Worlds
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.jobs import Observations, Outputs, Plan, Request, Setting, Task
from sba_ray.model.returned import same_names


class Allocation(NamedTuple):
    """Everything that was decided for a stage. The jobs follow from this alone."""

    observations: Array
    """For each input."""
    replications: Array
    """For each design."""
    probes: Array | None = None
    """For each design, pairs of replications in mirrored worlds."""
    points: Array | None = None
    """For each replication, the values at which the inputs are fixed."""
    stride: float | None = None
    """What the steps of probes, or of every third pair of worlds, are multiplied by."""
    worlds: Array | None = None
    """Which inputs each pair perturbs; the last row serves all later pairs. If this is not given
    they are probes, which perturb those that are read, and do not count towards the means."""
    designs: list[Any] | None = None
    """In a search, those that are new. They are numbered on from all those planned before."""
    finalists: list[int] | None = None
    """The numbers of those that a search is confirming, the preferred first."""
    unpaired: bool | None = None
    """True if a search gives each design streams of its own, whatever the procedure does."""
    memo: dict[str, Any] | None = None
    """What was costly to work out for this plan, as JSON can hold it. It spares a replay that."""

    @property
    def counted(self) -> Array:
        """Each design's replications that count towards its mean."""
        if self.worlds is None or self.probes is None:
            return self.replications
        return self.replications + 2 * self.probes


class Stage:
    """Outputs are kept in rows: each design's replications in turn, then the pairs' two sides.

    Results fill their own rows, so the order in which they arrive cannot matter.
    """

    def __init__(
        self, number: int, allocation: Allocation, requests: list[Request], leader: int
    ) -> None:
        self.number, self.allocation, self.leader = number, allocation, leader
        self.requests = {request.input: request for request in requests}
        self.observations: dict[str, Observations] = {}
        self.tasks: list[Task] = []
        self.charged: float | None = None
        self.read: set[int] = set()
        self.random = False
        self.names: tuple[str, ...] = ()
        self.named: Array | None = None
        """If outputs have `names`, a row of them for each of `values`, which are the first."""
        self.doubts: set[tuple[str, int]] = set()
        self.failures: dict[int, str] = {}
        """Rows whose failure has made their design infeasible, and the causes."""
        self.owners = np.arange(len(allocation.replications)).repeat(allocation.replications)
        """The design of each row."""
        self.size = len(self.owners)
        """The number of rows at θ̂."""
        self._missing = 0

    def add_tasks(
        self,
        inputs: Inputs,
        key: tuple[int, int],
        paired: bool,
        probed: Array,
        call_size: int | None,
        located: bool = False,
        designs: Mapping[int, Any] | None = None,
    ) -> None:
        """With `paired`, every design starts at stream 0; otherwise no two rows share one.

        `call_size` is None unless the simulator is vectorised. If worlds are `located`, the rows
        say where those of resampled inputs lie too. A search gives the `designs` that it runs.
        """
        self.fitted = Fitted(inputs.theta, inputs.score_scale, inputs.counts.copy())
        _, counts, probes, points, *_ = self.allocation
        width = int(counts.max()) if paired else self.size
        self._setting = partial(Setting, key, self.number, designs=designs)
        setting = self._setting(inputs.fits, width)
        call, row = call_size or width or 1, 0
        for design in counts.nonzero()[0].tolist():
            end = row + counts.item(design)
            stream = 0 if paired else row
            while row < end:
                size = min(end - row, call - stream % call)
                if points is not None:
                    size, point = 1, tuple(points[row].tolist())
                    setting = self._setting(inputs.fits, width, point=point)
                self.tasks.append(Task(setting, design, stream, size, row))
                row, stream = row + size, stream + size
        if probes is not None:
            self._add_pairs(probes, inputs, key, probed, call_size or 1, located)

        self._missing = rows = len(self.owners)
        self._filled = bytearray(rows)
        self.values, self.seconds = np.empty(rows), np.zeros(rows)
        self.scores = np.empty((rows, len(inputs.theta)))
        self.draws = np.empty((rows, len(inputs.names)))

    def _add_pairs(
        self,
        pairs: Array,
        inputs: Inputs,
        key: tuple[int, int],
        probed: Array,
        call_size: int,
        located: bool,
    ) -> None:
        """Pair j has the same world and streams for every design."""
        count, stride, asked = int(pairs.max()), self.allocation.stride, self.allocation.worlds
        probes, perturbed = asked is None, probed[None] if asked is None else asked
        worlds = Worlds.of(
            inputs, perturbed, key, self.number, count, stride or 1.0, probes, located
        )
        owners = np.repeat(np.arange(len(pairs)), pairs)
        places, row = np.arange(len(owners)) - (pairs.cumsum() - pairs)[owners], self.size
        self._shifts = worlds.steps[places]
        for side in (1, -1):
            # In the pilot it is not yet known if pairs pay, so both sides bring their own noise.
            streams = np.arange(count) + count * (side < 0 and self.number == 0)
            # A vectorised call draws for a whole block of streams, so each world has its own.
            starts = (streams if probes else streams * call_size).tolist()
            settings = [
                self._setting(fits[side], count if probes else start + 1, side)
                for fits, start in zip(worlds.fits, starts, strict=True)
            ]
            for design, j in zip(owners.tolist(), places.tolist(), strict=True):
                self.tasks.append(Task(settings[j], design, starts[j], 1, row))
                row += 1
        self.owners = np.concatenate([self.owners, owners, owners])

    @property
    def counted(self) -> int:
        """The number of rows, from the first, that count towards the means."""
        return self.size if self.allocation.worlds is None else len(self.owners)

    def results(self) -> Results:
        size, columns = self.size, (self.owners, self.table, self.scores, self.draws)
        if len(self.owners) == size:
            return Results([Replications(*columns)], self.fitted, self.names, self.read)
        first = PROBES if self.allocation.worlds is None else MIRRORED
        kinds, middle = (first, MIRROR) if self.number else (PLAIN, PLAIN), size + len(self._shifts)
        parts = [
            (slice(size), None, PLAIN),
            (slice(size, middle), self._shifts, kinds[0]),
            (slice(middle, None), -self._shifts, kinds[1]),
        ]
        batches = [Replications._make([*(it[at] for it in columns), *rest]) for at, *rest in parts]
        return Results(batches, self.fitted, self.names, self.read)

    def renumbered(self, places: Mapping[int, int], designs: int) -> Self:
        """A finished stage with only the rows of some designs, which get these of so many places.

        The places must rise with the designs. `seconds` keeps all the time that was spent.
        """
        stage, before = copy.copy(self), self.allocation
        new = np.full(len(before.replications), -1)
        new[list(places)] = list(places.values())

        def moved(counts: Array) -> Array:
            return np.bincount(new[new >= 0], counts[new >= 0], designs).astype(np.int64)

        probes, kept = (
            None if before.probes is None else moved(before.probes),
            new[self.owners] >= 0,
        )
        stage.allocation = before._replace(replications=moved(before.replications), probes=probes)
        stage.owners, stage.size = new[self.owners][kept], int(kept[: self.size].sum())
        stage.values, stage.scores, stage.draws = (
            self.values[kept],
            self.scores[kept],
            self.draws[kept],
        )
        stage.named = None if self.named is None else self.named[kept]
        stage.seconds = self.seconds[kept] + self.seconds[~kept].sum() / max(kept.sum(), 1)
        if probes is not None:
            stage._shifts = self._shifts[kept[self.size :][: len(self._shifts)]]
        return stage

    @property
    def theta(self) -> Array:
        return self.fitted.theta

    @property
    def table(self) -> Array:
        """The values, with a column for each output."""
        return self.values[:, None] if self.named is None else self.named

    def record(self, outputs: Outputs) -> bool:
        """Fill rows that are still empty. False if there were none."""
        start, size = outputs.row, len(outputs.values)
        end = start + size
        if start < 0 or end > len(self.owners):
            raise ProblemError(f"stage {self.number} did not ask for these outputs")
        new = size - self._filled.count(1, start, end)
        rows: slice | Array = slice(start, end)
        taken: slice | Array = slice(None)
        if new < size:
            taken = np.flatnonzero(np.frombuffer(self._filled, np.uint8)[rows] == 0)
            rows = taken + start
        self.seconds[rows] = outputs.seconds / size
        self._filled[start:end] = b"\1" * size
        self._missing -= new
        if outputs.failure:
            self.failures.setdefault(*outputs.failure)
            return new > 0
        if outputs.names:
            self.names = same_names(self.names or outputs.names, outputs.names)
            if self.named is None:
                self.named = np.empty((len(self.owners), len(self.names)))
            self.named[rows], self.values[rows] = outputs.values[taken], outputs.values[taken, 0]
        else:
            self.values[rows] = outputs.values[taken]
        self.scores[rows] = outputs.scores[taken]
        self.draws[rows] = outputs.draws[taken]
        self.read.update(outputs.read)
        self.doubts.update(outputs.doubts)
        self.random |= outputs.random
        return new > 0

    @property
    def complete(self) -> bool:
        return not self._missing and len(self.observations) == len(self.requests)

    def outstanding(self) -> Plan:
        """The jobs, or parts of jobs, that have no result yet."""
        requests = [r for name, r in self.requests.items() if name not in self.observations]
        tasks = self.tasks
        if self._missing < len(self.owners):
            tasks = [part for task in tasks for part in self._unfilled(task)]
        return Plan(self.number, tuple(requests), tuple(tasks))

    def _unfilled(self, task: Task) -> list[Task]:
        parts, start, end = [], task.row, task.row + task.size
        while (start := self._filled.find(0, start, end)) >= 0:
            stop = self._filled.find(1, start, end)
            stop = end if stop < 0 else stop
            parts.append(task.part(start - task.row, stop - start))
            start = stop
        return parts
