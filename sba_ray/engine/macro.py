"""One macro-replication of a study: several procedures, each run whole on the same data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.adapters.journal import Record
from sba_ray.engine.collector import Collector, collectors
from sba_ray.engine.simulator import Simulator
from sba_ray.method.procedure import Procedure
from sba_ray.method.selection import Selection
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.family import Array, Family
from sba_ray.model.jobs import INITIAL_DATA, Checked, Observations, Request
from sba_ray.model.problem import Input, Problem, plain
from sba_ray.model.source import Delivery, Source

_BLOCK = 256
_CHECKPOINTS = 20

Assignment = tuple[int, list[int]]
"""A macro-replication, and the indices of the procedures to run in it."""


@dataclass(frozen=True)
class Experiment:
    problem: Problem
    procedures: Sequence[Procedure]
    seed: int
    stages: int
    lookahead: int

    def serving(self, folder: Path) -> Callable[[Assignment], list[Record] | Exception]:
        """What a worker answers its messages with."""
        return partial(self._serve, Simulator(self.problem, folder), collectors(self.problem))

    def _serve(
        self, simulator: Simulator, sources: dict[str, Collector], assignment: Assignment
    ) -> list[Record] | Exception:
        macro, indices = assignment
        tapes, records = {name: _Tape(source) for name, source in sources.items()}, []
        settings = {"seed": self.seed, "stages": self.stages, "lookahead": self.lookahead}
        for index in indices:
            procedure = self.procedures[index]
            selection = Selection(self.problem, procedure=procedure, macro=macro, **settings)
            try:
                record = _run(selection, simulator, tapes)
            except (ProblemError, RunError) as error:
                error.args = (f"macro-replication {macro} of {selection.name}: {error}",)
                return error
            records.append({"type": "macro", "macro": macro, "procedure": selection.name} | record)
        return records


def checkpoints(stages: int) -> list[int]:
    """The stages at which a study keeps allocations and fits: evenly spaced, and a few early."""
    even = {stages * k // _CHECKPOINTS for k in range(_CHECKPOINTS + 1)}
    return sorted(even | {t for t in (1, 2, 5, 10) if t < stages})


def _run(selection: Selection, simulator: Simulator, tapes: dict[str, "_Tape"]) -> Record:
    marks = checkpoints(selection.horizon)
    noted: list[Record] = []
    while selection.planned < selection.horizon:
        plan = selection.ask()
        for request in plan.requests:
            start = selection.position(request.input)[0]
            selection.tell(tapes[request.input].read(request, start))
        for task in plan.tasks:
            selection.tell(simulator.run(task))
        if plan.stage == marks[len(noted)]:
            noted.append(_checkpoint(selection.settled()))
    settled = selection.settled()
    leaders = settled.history.table()[:, 0].astype(int)
    changes = np.flatnonzero(np.diff(leaders, prepend=-1))
    return {
        "leaders": np.column_stack([changes, leaders[changes]]).tolist(),
        "checkpoints": noted,
        "warnings": settled.warnings,
    }


def _checkpoint(selection: Selection) -> Record:
    inputs = selection.state.inputs
    return {
        "stage": selection.stage,
        "replications": selection.replications.tolist(),
        "observations": inputs.counts.astype(int).tolist(),
        "params": [plain(inputs.params(s)) for s in range(len(inputs.names))],
    }


class _Tape:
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
                self._values = self._last.values[self._last.history :]
                self._filled, self._dry = len(self._values), False
            return self._initial
        end = start + (request.size or 0)
        while self._filled < end and not self._dry:
            self._extend(request)
        values = self._values[start : min(end, self._filled)]
        return Checked(request.stage, request.input, values, None, end > self._filled)

    def _extend(self, request: Request) -> None:
        last, filled = self._last, self._filled
        block = Request(request.key, last.stage + 1, request.input, _BLOCK, filled, last.cursor)
        self._last = last = self._collector.run(block)
        self._dry = last.exhausted or not len(last.values)
        if size := len(last.values):
            if filled + size > len(self._values) or last.values.dtype != self._values.dtype:
                spare = np.resize(last.values, (filled + size, *last.values.shape[1:]))
                self._values = np.concatenate([self._values[:filled], spare])
            self._values[filled : filled + size], self._filled = last.values, filled + size


@dataclass(frozen=True)
class _Loaded(Source):
    """What another source held, in memory."""

    values: Array
    name: str
    resampled: bool

    def read(
        self, count: int | None, rng: np.random.Generator, cursor: Any, family: Family
    ) -> Delivery:
        if self.resampled:
            return Delivery(self.values[rng.integers(len(self.values), size=count)])
        start = cursor or 0
        values = self.values[start:][:count]
        return Delivery(values, start + len(values), start + len(values) == len(self.values))

    def identity(self) -> str:
        return self.name


def self_contained(problem: Problem) -> tuple[Problem, list[str]]:
    """The problem with its files read, so that any node can run it; and warnings about them."""
    notes: list[str] = []

    def read_all(source: Source, input: Input, name: str) -> Array:
        delivery = source.read(None, np.random.default_rng(0), None, input.family)
        notes.extend(f"input {name!r}: {note}" for note in delivery.notes)
        return delivery.values

    inputs = dict(problem.inputs)
    for name, input in problem.inputs.items():
        source, history = input.source, input.history
        if input.batch == "all":
            raise ProblemError(f'a study needs a number for inputs[{name!r}].batch, not "all"')
        if isinstance(source, Source):
            source = _Loaded(read_all(source, input, name), source.identity(), source.random)
            if not source.resampled:
                notes.append(
                    f"input {name!r} has the same data in every macro-replication; "
                    "to vary it, give its Table resample=True"
                )
        if isinstance(history, Source):
            history = read_all(history, input, name)
        inputs[name] = replace(input, source=source, history=history, wait=0)
    return replace(problem, inputs=inputs), notes
