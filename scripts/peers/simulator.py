"""Runs a problem's own `simulate` on inputs that sba-ray does not manage."""

import math
import time
from functools import cached_property
from typing import Any

import numpy as np
from cases import Case

import sba_ray as sba
from sba_ray.model.streams import Purpose, Stream

_BLOCK = 128
_NOISE, _DRAWS = Stream(), Stream()


class FixedInputs:
    """Stands in for `rep`, with the inputs at the given means, or else at their true laws.

    Each input has a stream of its own, so designs with the same seed share their random numbers
    even when they run different counts. That needs each input to be drawn once a call.
    """

    def __init__(
        self, problem: sba.Problem, means: dict[str, float] | None, seed: int, count: int
    ) -> None:
        self._inputs, self._means = problem.inputs, means
        self.seed, self.count = seed, count

    @cached_property
    def rng(self) -> np.random.Generator:
        return _NOISE.aim((self.seed, 0), Purpose.NOISE, 0).start()

    def draw(self, name: str, size: int | None = None) -> np.ndarray:
        input, index = self._inputs[name], list(self._inputs).index(name)
        rng = _DRAWS.aim((self.seed, 0), Purpose.DRAW, 0, index).start()
        shape = (self.count,) if size is None else (self.count, size)
        if self._means is None:
            return input.source(math.prod(shape), rng).reshape(shape)
        return input.family.sample({"mean": self._means[name]}, rng, shape)


class Outputs:
    """One macro-replication's outputs for a peer, one at a time. Larger is better.

    They are computed in blocks, so that the peers too gain from a vectorised simulator.
    """

    def __init__(self, case: Case, macro: int, means: dict[str, float] | None) -> None:
        self._case, self._macro, self._means = case, macro, means
        self._blocks: dict[tuple[int, int, int], list[float]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Outputs, (self._case, self._macro, self._means)

    def get(self, design: int, stream: int, replication: int) -> float:
        """Designs that name the same stream have common random numbers."""
        if self._case.milliseconds:
            work(self._case.milliseconds)
        block, row = divmod(replication, _BLOCK)
        if (values := self._blocks.get((design, stream, block))) is None:
            problem, seed = self._case.problem, (self._macro << 40) + (stream << 20) + block
            rep = FixedInputs(problem, self._means, seed, _BLOCK)
            values = (problem.sign * problem.simulate(problem.designs[design], rep)).tolist()
            self._blocks[design, stream, block] = values
        return values[row]


def work(milliseconds: float) -> None:
    """Keep a core busy, as a costly simulator would."""
    end = time.thread_time() + milliseconds / 1000
    while time.thread_time() < end:
        pass
