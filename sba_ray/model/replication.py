"""The handle that a simulator is given, as `rep`."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.model import checks
from sba_ray.model.draws import ScalarDraws, VectorDraws
from sba_ray.model.errors import ProblemError
from sba_ray.model.family import Params, Size
from sba_ray.model.jobs import Setting, Task
from sba_ray.model.problem import Problem
from sba_ray.model.streams import Purpose, Stream


def _unknown(what: str, name: Any, known: Mapping[str, Any]) -> str:
    return f"{what}: there is no input {name!r}; {checks.suggestion(name, known)}"


class _Params(Mapping[str, Params]):
    """Fitted parameters that remember being read: their effect leaves no trace in the score."""

    def __init__(self, draws: Mapping[str, ScalarDraws | VectorDraws]) -> None:
        self._draws = draws
        self.read: set[int] = set()

    def __getitem__(self, name: str) -> Params:
        if name not in self._draws:
            raise KeyError(_unknown("rep.params", name, self._draws))
        draws = self._draws[name]
        self.read.add(draws.index)
        return {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in draws.params.items()}

    def __contains__(self, name: object) -> bool:
        return name in self._draws

    def __iter__(self) -> Iterator[str]:
        return iter(self._draws)

    def __len__(self) -> int:
        return len(self._draws)


class Replication:
    """One replication's access to its inputs and its randomness. Do not keep it past the call."""

    params: Mapping[str, Params]
    """The fitted textbook parameters of each input, for simulators that sample for themselves."""
    count: int
    """How many replications this call runs: 1 unless the problem is vectorised."""
    context: Any
    """What the problem's `setup` returned on this worker."""
    folder: Path
    """The problem's folder, or its copy on this node."""

    def __init__(self, problem: Problem, context: Any = None) -> None:
        kind = VectorDraws if problem.vectorized else ScalarDraws
        self._draws = {
            name: kind(index, name, input.family)
            for index, (name, input) in enumerate(problem.inputs.items())
        }
        self._call_size = problem.call_size
        self._noise, self._seeds = Stream(), Stream()
        self._setting: Setting | None = None
        self._stream = 0
        self._noise_at = -1
        self.params = self._params = _Params(self._draws)
        self.count = 1
        self.context = context
        self.folder = problem.folder

    def draw(self, name: str, size: Size = None) -> Any:
        """Sample a fitted input, and record what its gradient needs.

        In a vectorised problem the result has a leading axis of length `count`.
        """
        try:
            draws = self._draws[name]
        except KeyError:
            raise ProblemError(_unknown("rep.draw", name, self._draws)) from None
        return draws.draw(self._stream, size)

    @property
    def rng(self) -> np.random.Generator:
        """A generator for randomness whose law is known."""
        if self._noise_at != self._stream:
            self._noise_at = self._stream
            self._noise.start(self._stream)
        return self._noise.rng

    @property
    def seed(self) -> int:
        """A non-negative 31-bit seed, for a simulator with a generator of its own."""
        return int(self._seeds.start(self._stream).bit_generator.random_raw()) >> 33

    def _begin(self, task: Task) -> None:
        setting = task.setting
        if setting is not self._setting:
            self._setting = setting
            key, stage, probe = setting.key, setting.stage, setting.probe
            self._noise.aim(key, Purpose.PROBE_NOISE if probe else Purpose.NOISE, stage)
            self._seeds.aim(key, Purpose.PROBE_SEED if probe else Purpose.SEED, stage)
            for draws in self._draws.values():
                draws.adopt(setting)
        self._stream, self._noise_at = task.start, -1
        for draws in self._draws.values():
            draws.begin(task, self._call_size)

    def _undo(self) -> None:
        """Forget what the current call has drawn, so that it can be tried again."""
        self._noise_at = -1
        for draws in self._draws.values():
            draws.undo(self._stream)

    def _finish(self, size: int) -> tuple[Any, Any, tuple[int, ...]]:
        """The scores and draw counts of the replications since `_begin`, and the inputs read."""
        width = sum([len(draws.theta) for draws in self._draws.values()])
        scores, counts = np.zeros((size, width)), np.zeros((size, len(self._draws)))
        column = 0
        for draws in self._draws.values():
            column += draws.finish(scores, column, counts)
        read = tuple(sorted(self._params.read))
        self._params.read.clear()
        return scores, counts, read
