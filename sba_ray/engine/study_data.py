"""A study's data: read once, and the same for every procedure of a macro-replication."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sba_ray.engine.collector import Collector
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family
from sba_ray.model.input import Input
from sba_ray.model.jobs import INITIAL_DATA, Checked, Observations, Request
from sba_ray.model.observations import Sample
from sba_ray.model.problem import Problem
from sba_ray.model.source import Delivery, Source, times_of, together

_BLOCK = 256


class SharedData:
    """One input's observations in a macro-replication.

    They are drawn in fixed blocks, so the k-th is the same whoever asks for it, and when.
    """

    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._initial: Observations | None = None

    def read(self, request: Request, start: int) -> Observations:
        if request.stage == INITIAL_DATA:
            if self._initial is None:
                self._initial = self._last = self._collector.run(request)
                self._sample, self._dry = Sample(self._last.values), False
                self._times = self._last.times
            return self._initial
        assert self._initial
        start += self._initial.history
        end = start + (request.size or 0)
        while len(self._sample) < end and not self._dry:
            self._extend(request)
        values = self._sample.values
        batch = Checked(request.stage, request.input, values[start:end], None, end > len(values))
        return batch if self._times is None else batch._replace(times=self._times[start:end])

    def _extend(self, request: Request) -> None:
        assert self._initial
        last, taken = self._last, len(self._sample) - self._initial.history
        block = Request(request.key, last.stage + 1, request.input, _BLOCK, taken, last.cursor)
        self._last = last = self._collector.run(block)
        self._dry = last.exhausted or not len(last.values)
        if len(last.values):
            together([self._sample.values[:1], last.values], self._collector.family, request.input)
            self._times = times_of([(self._sample.values, self._times), (last.values, last.times)])
            self._sample = self._sample.extended(last.values)


@dataclass(frozen=True)
class Loaded(Source):
    """What another source held, in memory."""

    values: Array
    name: str
    resampled: bool
    times: Array | None
    blanks: tuple[int, ...] = ()
    """For a read of all."""

    def read(
        self, count: int | None, rng: np.random.Generator, cursor: Any, family: Family
    ) -> Delivery:
        if self.resampled:
            return Delivery(self.values[rng.integers(len(self.values), size=count)])
        start = cursor or 0
        values = self.values[start:][:count]
        end = start + len(values)
        times = None if self.times is None else self.times[start:end]
        blanks = self.blanks * (count is None)
        return Delivery(values, end, end == len(self.values), blanks=blanks, times=times)

    def identity(self) -> str:
        return self.name


def self_contained(problem: Problem) -> tuple[Problem, list[str]]:
    """The problem with its files read, so that any node can run it; and warnings about them."""
    notes: list[str] = []

    def read_all(source: Source, input: Input, name: str) -> Loaded:
        delivery = source.read(None, np.random.default_rng(0), None, input.family)
        notes.extend(f"input {name!r}: {note}" for note in delivery.notes)
        return Loaded(delivery.values, source.identity(), source.random, delivery.times)

    inputs = dict(problem.inputs)
    for name, input in problem.inputs.items():
        source, history = input.source, input.history
        if input.batch == "all":
            raise ProblemError(f'a study needs a number for inputs[{name!r}].batch, not "all"')
        if isinstance(source, Source):
            source = read_all(source, input, name)
            if not source.resampled:
                notes.append(
                    f"input {name!r} has the same data in every macro-replication; "
                    "to vary it, give its Table resample=True"
                )
        if isinstance(history, Source):
            history = replace(read_all(history, input, name), resampled=False)
        inputs[name] = replace(input, source=source, history=history, wait=0)
    return replace(problem, inputs=inputs), notes
