"""What is decided for a stage, and the simulation tasks that follow from that alone."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.inputs.model import Inputs
from sba_ray.method.inputs.worlds import Worlds
from sba_ray.model.arrays import Array
from sba_ray.model.forms import Form
from sba_ray.model.jobs import Setting, Task


class Allocation(NamedTuple):
    """Everything that was decided for a stage."""

    observations: Array
    """For each input."""
    replications: Array
    """For each design."""
    probes: Array | None = None
    """For each design, pairs of replications in mirrored worlds."""
    points: Array | None = None
    """For each replication, the values at which the inputs are fixed."""
    stride: float | None = None
    """Only in a stored plan whose worlds lay at set distances: what those are multiplied by."""
    worlds: Array | None = None
    """Which inputs each pair perturbs; the last row serves all later pairs. If this is not given
    they perturb those that are read, and a procedure's own averages leave them out."""
    designs: list[Any] | None = None
    """In a search, those that are new. They are numbered on from all those planned before."""
    finalists: list[int] | None = None
    """The numbers of those that a search is confirming, the preferred first."""
    unpaired: bool | None = None
    """True if a search gives each design streams of its own, whatever the procedure does."""
    memo: dict[str, Any] | None = None
    """What was costly to work out for this plan, as JSON can hold it. It spares a replay that."""
    forms: tuple[Form, ...] | None = None
    """How each input is drawn from this stage on, if that changes. Earlier outputs are then of
    another world, and no longer count."""
    unbalanced: bool | None = None
    """Only in a stored plan whose worlds had random signs."""
    allowance: float | None = None
    """What its simulation was allowed, if a purse or other scenarios decided that."""
    sureness: tuple[int, float, float | None] | None = None
    """The last stage that had been learned, with its confidence and expected loss."""

    @property
    def runs(self) -> Array:
        """Each design's replications, with its probes."""
        return self.replications if self.probes is None else self.replications + 2 * self.probes

    @property
    def counted(self) -> Array:
        """Each design's replications that count towards its average."""
        return self.replications if self.worlds is None else self.runs


class Planned(NamedTuple):
    """An allocation that has been adopted for a stage, and what it commits the run to."""

    number: int
    allocation: Allocation
    leader: int = 0
    """When it was planned."""
    price: float | None = None
    """What its simulation is expected to cost, unless no budget pays for that."""
    counts: Array = np.zeros(0)
    """What it will add to the replications of the first designs that have estimates."""
    designs: Mapping[int, Any] | None = None
    """Those that it runs, by their numbers, if the workers' problem does not list them."""


class Streams(NamedTuple):
    """How a run lays its replications out on random streams."""

    key: tuple[int, int]
    paired: bool
    """Every design starts at stream 0. Otherwise no two rows share one."""
    call_size: int | None
    """None unless the simulator is vectorised."""
    located: bool
    """Whether the rows say where the worlds of resampled inputs lie too."""
    scales: Mapping[str, float] = {}


class Tasks(NamedTuple):
    """Their outputs fill rows: each design's replications in turn, then the pairs' two sides."""

    tasks: tuple[Task, ...] = ()
    owners: Array = np.zeros(0, np.int64)
    """The design of each row."""
    steps: Array = np.zeros((0, 0))
    """For each pair of rows, how far from θ̂ its first side lies."""

    @classmethod
    def of(cls, planned: Planned, streams: Streams, inputs: Inputs, read: Array | None) -> "Tasks":
        """`read` marks any inputs whose parameters the simulator reads."""
        plain = cls._at_the_fit(planned, streams, inputs)
        if planned.allocation.probes is None:
            return plain
        return plain._with_pairs(planned, streams, inputs, read)

    @classmethod
    def _at_the_fit(cls, planned: Planned, streams: Streams, inputs: Inputs) -> "Tasks":
        counts, points = planned.allocation.replications, planned.allocation.points
        owners, tasks, row = np.arange(len(counts)).repeat(counts), [], 0
        running = counts.nonzero()[0]
        sizes, paired = counts[running].tolist(), streams.paired and not planned.allocation.unpaired
        width = max(sizes, default=0) if paired else len(owners)
        at = partial(Setting, streams.key, planned.number, inputs.fits, width, 0)
        at = partial(at, designs=planned.designs, scales=streams.scales)
        setting, call = at(None), streams.call_size or width or 1
        for design, count in zip(running.tolist(), sizes, strict=True):
            end, stream = row + count, 0 if paired else row
            while row < end:
                size = min(end - row, call - stream % call)
                if points is not None:
                    size, setting = 1, at(tuple(points[row].tolist()))
                tasks.append(Task(setting, design, stream, size, row))
                row, stream = row + size, stream + size
        return cls(tuple(tasks), owners)

    def _with_pairs(
        self, planned: Planned, streams: Streams, inputs: Inputs, read: Array | None
    ) -> "Tasks":
        """Pair j has the same world and streams for every design."""
        number, (_, _, pairs, _, stride, asked, *_) = planned.number, planned.allocation
        assert pairs is not None
        count = int(pairs.max())
        perturbed = np.atleast_2d(np.asarray(read) if asked is None else asked)
        perturbed = perturbed[np.arange(count).clip(max=len(perturbed) - 1)]
        strides = None
        if stride and asked is None:
            strides = np.tile(0.7 * stride * inputs.counts**0.25, (count, 1))
        elif stride:
            thirds = np.where((np.arange(count) + number) % 3, stride**-0.5, stride)
            strides = np.outer(thirds, np.ones(len(inputs.counts)))
        balanced = not planned.allocation.unbalanced
        worlds = Worlds.of(inputs, perturbed, (streams.key, number), strides, balanced)
        owners = np.repeat(np.arange(len(pairs)), pairs)
        places = np.arange(len(owners)) - (pairs.cumsum() - pairs)[owners]
        at = partial(Setting, streams.key, number, designs=planned.designs, scales=streams.scales)
        tasks = list(self.tasks)
        for side, first in ((1, len(self.owners)), (-1, len(self.owners) + len(owners))):
            # In the pilot it is not yet known if pairs pay, so both sides bring their own noise.
            starts = np.arange(count) + count * (side < 0 and number == 0)
            # A vectorised call draws for a whole block of streams, so each world has its own.
            starts = (starts * (streams.call_size or 1)).tolist()
            settings = [
                at(fits[side], start + 1, side)
                for fits, start in zip(worlds.fits, starts, strict=True)
            ]
            for row, (i, j) in enumerate(zip(owners.tolist(), places.tolist(), strict=True), first):
                tasks.append(Task(settings[j], i, starts[j], 1, row))
        # A simulator may read the parameters of a named family whose level has been moved.
        unknown = read is not None or planned.allocation.forms is not None
        moved = np.array([unknown and it.drift and it.shape for it in inputs.forms], bool)
        steps = worlds.located(inputs, moved | streams.located)
        return Tasks(tuple(tasks), np.concatenate([self.owners, owners, owners]), steps[places])
