"""Replications in which some inputs give what really came, in place of draws."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from sba_ray.adapters.snapshot.files import Files
from sba_ray.adapters.transcript import Transcript
from sba_ray.engine.simulator import Reply, Simulator
from sba_ray.model.arrays import Array
from sba_ray.model.draws import copied, shape_of
from sba_ray.model.families.family import Size
from sba_ray.model.jobs import Setting, Task
from sba_ray.model.observations import is_ragged
from sba_ray.model.simulation import Simulation


@dataclass(frozen=True, eq=False)
class Fed(Setting):
    """Of one replication. Its `Outputs.draws` count what the simulator asked of each input, less
    a half if gaps were sampled: the last period is then only looked into, for the next arrival."""

    came: Mapping[str, Array] = field(default_factory=dict)
    """Past its end each starts again, so outputs whose count is beyond it are void."""


class _Feeder:
    """Stands in for the user's `simulate`."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulate, self._axis = simulation.simulate, (1,) * simulation.vectorized
        self.taken, self.gaps = Counter[str](), set[str]()

    def __call__(self, design: Any, rep: Any) -> Any:
        if not isinstance(rep._setting, Fed):
            return self._simulate(design, rep)
        self.taken, self.gaps = Counter(), set()
        # On the handle itself, so that ordinary draws pay nothing for this.
        rep.draw = partial(self._draw, rep.draw, rep._setting.came)
        rep.sampler = partial(self._sampler, rep.sampler)
        try:
            return self._simulate(design, rep)
        finally:
            del rep.draw, rep.sampler

    def _sampler(self, sampler: Any, name: str, *, gaps: bool = False) -> Any:
        self.gaps.update([name] * gaps)
        return sampler(name, gaps=gaps)

    def _draw(self, draw: Any, came: Mapping[str, Array], name: str, size: Size = None) -> Any:
        drawn, shape, first = draw(name, size), shape_of(size), self.taken[name]
        self.taken[name] += math.prod(shape)
        if name not in came:
            return drawn
        values = came[name][np.arange(first, self.taken[name]) % len(came[name])]
        values = values.reshape((*self._axis, *shape, *values.shape[1:]))
        if is_ragged(came[name]):
            return copied(values.tolist())
        kind = np.asarray(drawn).dtype
        if {kind.kind, values.dtype.kind} <= {*"biuf"} and (values.astype(kind) == values).all():
            values = values.astype(kind)  # a table's counts may be floats, unlike their draws
        return values if values.ndim else values.item()


def serving(
    simulation: Simulation, files: Files, transcript: Transcript
) -> Callable[[list[Task]], Reply]:
    """What a worker answers its messages with."""
    feeder = _Feeder(simulation)
    simulator = Simulator(replace(simulation, simulate=feeder), files, transcript)

    def serve(tasks: list[Task]) -> Reply:
        if not isinstance(tasks[0].setting, Fed):
            return simulator.run_all(tasks)
        done, error = [], None
        for task in tasks:
            outputs, error = simulator.run_all([task])
            if error:
                break
            counts = [feeder.taken[it] - (it in feeder.gaps) / 2 for it in simulation.families]
            done.append(outputs[0]._replace(draws=np.array([counts]).clip(0)))
        return done, error

    return serve
