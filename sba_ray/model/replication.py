"""The handle that a simulator is given, as `rep`."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from sba_ray.model import checks
from sba_ray.model.arrays import Array
from sba_ray.model.draws import Block, Draws, ScalarDraws, copied
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.empirical import Empirical
from sba_ray.model.families.family import Params, Size
from sba_ray.model.jobs import Setting, Task
from sba_ray.model.paths import PathDraws, followed
from sba_ray.model.sampler import Sampler, of_gaps
from sba_ray.model.scaling import scaled_params
from sba_ray.model.simulation import Simulation
from sba_ray.model.streams import Purpose, Stream

_PURPOSES = (
    (Purpose.DRAW, Purpose.NOISE, Purpose.SEED),
    (Purpose.PROBE_DRAW, Purpose.PROBE_NOISE, Purpose.PROBE_SEED),
)
"""Of the streams of ordinary replications, and of probes."""


def _unknown(what: str, name: Any, known: Mapping[str, Any]) -> str:
    return f"{what}: there is no input {name!r}; {checks.suggestion(name, known)}"


class _Params(Mapping[str, Params]):
    """Fitted parameters that remember being read: their effect leaves no trace in the score."""

    def __init__(self, draws: Mapping[str, Draws]) -> None:
        self._all = draws
        self._named = [name for name, each in draws.items() if each.parametric]
        self.read: set[int] = set()
        self.scales: Mapping[str, float] = {}

    def __getitem__(self, name: str) -> Params:
        params, factor = self.unscaled(name), self.scales.get(name, 1)
        if factor == 1:
            return params
        return scaled_params(name, self._all[name].declared, params, factor)

    def unscaled(self, name: str) -> Params:
        if name not in self._all:
            raise KeyError(_unknown("rep.params", name, self._all))
        if not (draws := self._all[name]).parametric:
            raise ProblemError(
                f"rep.params: input {name!r} is drawn from its observations, and has no "
                f"parameters. Use rep.draw({name!r}), or for a Command draws={{{name!r}: COUNT}}"
            )
        self.read.add(draws.index)
        return {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in draws.shown.items()}

    def __deepcopy__(self, memo: Any) -> "_Params":
        return self

    def __contains__(self, name: object) -> bool:
        return name in self._named

    def __iter__(self) -> Iterator[str]:
        return iter(self._named)

    def __len__(self) -> int:
        return len(self._named)


class _Afar(NamedTuple):
    """What is left of a `Replication` in a process that the simulator has sent it to."""

    params: Mapping[str, Params]
    seed: int
    rng: np.random.Generator
    count: int  # type: ignore[assignment]
    context: Any
    folder: Path

    def draw(self, name: str, size: Size = None) -> Any:
        raise ProblemError("rep.draw works only in the simulator's own process: send its draws")

    def sampler(self, name: str, *, gaps: bool = False) -> Any:
        return self.draw(name)


class Replication:
    """One replication's access to its inputs and its randomness. Do not keep it past the call.

    Examples:
        >>> def simulate(stock, rep):
        ...     week = rep.draw("demand", 7)  # from the input's current fit
        ...     spoilt = rep.rng.binomial(stock, 0.1)  # randomness whose law is known
        ...     return abs(stock - spoilt - week.sum())
        >>> demand = sba.Input(sba.Poisson(), history=[1, 2, 3, 2, 0, 4, 2, 2, 1, 3])
        >>> settings = {"goal": "min", "inputs": {"demand": demand}, "simulation_budget": 30}
        >>> problem = sba.Problem(designs=[5, 15, 40], simulate=simulate, **settings)
        >>> sba.run(problem, stages=2, seed=1, engine="serial").best
        15
    """

    params: Mapping[str, Params]
    """The fitted parameters of each named family, for simulators that sample for themselves."""
    count: int
    """How many replications this call runs: 1 unless the problem is vectorised."""
    context: Any
    """What the problem's `setup` returned on this worker."""
    folder: Path
    """The problem's folder, or its copy on this node."""
    _kind: type[Draws]

    def __init__(self, simulation: Simulation, context: Any) -> None:
        self._draws: dict[str, Any] = {
            name: self._kind(index, name, family)
            for index, (name, family) in enumerate(simulation.families.items())
        }
        self._inputs = self._plain = list(self._draws.values())
        self._simulation, self._call_size = simulation, simulation.call_size
        self._noise, self._seeds = Stream(), Stream()
        self._setting: Setting | None = None
        self._stream = 0
        self._place: Any = 0
        """The row of a scalar call, or the share of its block that a vectorised one has."""
        self._fresh = True
        """Whether this call has yet to use `rng`."""
        self._random = False
        """Whether `rng` or `seed` has been used since `_begin`."""
        self.params = self._params = _Params(self._draws)
        self.count = 1
        self.context = context
        self.folder = simulation.folder

    def __copy__(self) -> Self:
        """Libraries copy what they are handed. A copy would repeat draws, and lose the score."""
        return self

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Afar, (
            dict(self.params),
            self.seed,
            self.rng.spawn(1)[0],
            self.count,
            self.context,
            self.folder,
        )

    def draw(self, name: str, size: Size = None) -> Any:
        """Sample a fitted input, and record what its gradient needs.

        In a vectorised problem the result has a leading axis of length `count`. Observations that
        differ in shape, such as periods of arrivals, come in lists in place of an array.
        """
        try:
            draws = self._draws[name]
        except KeyError:
            raise ProblemError(_unknown("rep.draw", name, self._draws)) from None
        return draws.draw(self._place, self._stream, size)

    def sampler(self, name: str, *, gaps: bool = False) -> Sampler:
        """An input as an object with `sample(size=None)`, which can also be called.

        It stands in for a distribution of sim-tools or Ciw.

        Args:
            gaps: For `Arrivals`: give the time to each next arrival, and not whole periods.
        """
        if name not in self._draws:
            raise ProblemError(_unknown("rep.sampler", name, self._draws))
        draw, family = partial(self.draw, name), self._simulation.families[name]
        if not gaps:
            return Sampler(draw)
        if not isinstance(family, Arrivals) or self._simulation.vectorized:
            raise ProblemError(
                f"rep.sampler: gaps=True needs Arrivals, and a simulator that is not vectorised. "
                f"Input {name!r} is {family!r}"
            )
        return of_gaps(draw, family.length)

    @property
    def rng(self) -> np.random.Generator:
        """A generator for randomness whose law is known."""
        if self._fresh:
            self._fresh, self._random = False, True
            self._noise.start(self._stream)
        return self._noise.rng

    @property
    def seed(self) -> int:
        """A non-negative 31-bit seed, for a simulator with a generator of its own."""
        self._random = True
        return _seed(self._seeds, self._stream)

    def _draws_groups(self, name: str) -> bool:
        """Whether an input's draws are groups of rows, which a period of arrivals is not."""
        known = name in self._simulation.grouped or self._draws[name].ragged
        return known and isinstance(self._simulation.families[name], Empirical)

    def _begin(self, setting: Setting, rows: int) -> None:
        """Make ready for calls that have so many replications between them."""
        if setting is not self._setting:
            self._setting = setting
            self._adopt(setting)
        self._random = False

    def _adopt(self, setting: Setting) -> None:
        draw, noise, seed = _PURPOSES[bool(setting.probe)]
        self._noise.aim(setting.key, noise, setting.stage)
        self._seeds.aim(setting.key, seed, setting.stage)
        self._params.scales = setting.scales or {}
        self._inputs = followed(self._plain, setting)
        for draws in self._inputs:
            draws.adopt(setting, draw)
            self._draws[draws.name] = draws

    def _read(self) -> tuple[int, ...]:
        """The inputs whose parameters have been looked at since this was last asked."""
        if not self._params.read:
            return ()
        read, self._params.read = self._params.read, set()
        return tuple(sorted(read))


class ScalarReplication(Replication):
    """Each call of the simulator is one replication."""

    _kind = ScalarDraws

    def _begin(self, setting: Setting, rows: int) -> None:
        super()._begin(setting, rows)
        self._rows = rows
        for draws in self._inputs:
            draws.begin(rows)

    def _enter(self, task: Task) -> None:
        """For a first call. The simulator's loop sets these by itself."""
        self._place, self._stream, self._fresh = 0, task.start, True

    def _undo(self) -> None:
        """Forget what the current call has drawn, so that it can be tried again."""
        for draws in self._inputs:
            draws.undo(self._place)

    def _finish(self, returned: list[Any], size: int) -> tuple[Array, Array, Array]:
        """The outputs, scores and draw counts of the first replications since `_begin`."""
        scores, counts = [np.empty((self._rows, 0))], np.empty((self._rows, len(self._inputs)))
        for draws in self._inputs:
            score, counts[:, draws.index] = draws.finish()
            scores.append(score)
        return np.array(returned[:size]), np.concatenate(scores, axis=1)[:size], counts[:size]


class VectorReplication(Replication):
    """One call of the simulator is a whole task, and takes a slice of a block of streams."""

    _kind = Draws

    def draw(self, name: str, size: Size = None) -> Any:
        try:
            draws = self._draws[name]
        except KeyError:
            raise ProblemError(_unknown("rep.draw", name, self._draws)) from None
        if isinstance(draws, PathDraws):
            values = draws.taken(self._place, size)
            return copied(values.tolist()) if draws.ragged else values.copy()
        call = self._calls[draws.index]
        self._calls[draws.index] = call + 1
        return self._block.draw(draws, call, self._place, size)

    def _adopt(self, setting: Setting) -> None:
        super()._adopt(setting)
        self._block: Any = None
        self._paths = [draws for draws in self._inputs if isinstance(draws, PathDraws)]

    def _begin(self, setting: Setting, rows: int) -> None:
        super()._begin(setting, rows)
        self._scores: list[Array] = []
        self._counts: list[Array] = []

    def _enter(self, task: Task) -> None:
        setting, _, start, size, _ = task
        number, offset = divmod(start, self._call_size)
        self._place, self.count = slice(offset, offset + size), size
        self._stream, self._fresh, self._calls = start, True, [0] * len(self._inputs)
        self._streams = min(self._call_size, setting.width - number * self._call_size)
        if self._block is None or self._block.number != number:
            self._block = Block(number, self._streams, self._inputs)
        for draws in self._paths:
            draws.enter(number, self._streams)

    def _undo(self) -> None:
        """A call leaves nothing behind until `_leave`."""

    def _leave(self) -> None:
        scores, counts = self._block.totals(self._calls)
        for draws in self._paths:
            scores, counts = scores.copy(), counts.copy()
            first = sum(len(each.theta) for each in self._inputs[: draws.index])
            block = slice(first, first + len(draws.theta))
            scores[:, block], counts[:, draws.index] = draws.totals(self._streams)
        self._scores.append(scores[self._place])
        self._counts.append(counts[self._place])

    def _finish(self, returned: list[Any], size: int) -> tuple[Array, Array, Array]:
        return np.concatenate(returned), np.concatenate(self._scores), np.concatenate(self._counts)


def handle(simulation: Simulation, context: Any) -> ScalarReplication | VectorReplication:
    return (VectorReplication if simulation.vectorized else ScalarReplication)(simulation, context)


def seed_of(task: Task) -> int:
    """The `rep.seed` of a task's first call."""
    *_, purpose = _PURPOSES[bool(task.setting.probe)]
    return _seed(Stream().aim(task.setting.key, purpose, task.stage), task.start)


def _seed(stream: Stream, replication: int) -> int:
    return int(stream.start(replication).bit_generator.random_raw()) >> 33
