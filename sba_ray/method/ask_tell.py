"""The bookkeeping of ask and tell: results come in any order, and stages are learned in turn."""

import copy
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable
from typing import Any, Self

from sba_ray.method.allocate.budgets import EVERYTHING
from sba_ray.method.stage import Allocation, Stage
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.jobs import INITIAL_DATA, Checked, Observations, Outcome, Outputs, Plan, Request
from sba_ray.model.problem import Problem
from sba_ray.model.source import as_observations, together
from sba_ray.model.streams import stream_key

_MOST_WARNINGS = 100


class AskTell(ABC):
    """Keeps the open stages. A subclass says what goes into a stage, and learns from it."""

    def __init__(self, problem: Problem, seed: int, macro: int, lookahead: int) -> None:
        if not isinstance(problem, Problem):
            raise ProblemError(f"problem must be a Problem, not {problem!r:.60}")
        self.problem = problem
        self.seed = checks.whole("seed", seed, most=math.inf)
        self.lookahead = checks.whole("lookahead", lookahead, most=limits.LOOKAHEAD)
        self.planned = INITIAL_DATA - 1
        """The last stage that has been asked for."""
        self.stage = INITIAL_DATA - 1
        """The last stage that the estimates include."""
        self.allocation: Allocation
        """What was decided for the last stage asked for."""
        self.warnings: list[str] = []
        self._key = stream_key(seed, checks.whole("macro", macro))
        self._firsts: dict[str, Array] = {}
        """An observation of each input whose family leaves their form open."""
        self._barrier = 0
        """No stage up to this one is planned ahead, or held back."""
        self._open: deque[Stage] = deque()
        self._positions: dict[str, tuple[int, Any]] = dict.fromkeys(problem.inputs, (0, None))

    @abstractmethod
    def _plan(self, number: int, imposed: Allocation | None) -> Stage:
        """The stage with this number."""

    @abstractmethod
    def _learn(self, stage: Stage) -> None:
        """Take in a stage that is complete."""

    @property
    def ready(self) -> bool:
        """Whether the next stage can be planned yet."""
        return self.stage >= self.planned - self.lookahead * (self.planned > self._barrier)

    @property
    def finished(self) -> int:
        """The last stage that, like all before it, has all its results."""
        unfinished = [stage.number for stage in self._open if not stage.complete]
        return unfinished[0] - 1 if unfinished else self.planned

    def ask(self, allocation: Allocation | None = None) -> Plan:
        """Plan the next stage. An `allocation` made earlier overrides the procedure's."""
        if not self.ready:
            raise ProblemError(f"stage {self.stage + 1} still waits for results: tell them first")
        stage = self._plan(self.planned + 1, allocation)
        self.planned, self.allocation = stage.number, stage.allocation
        self._open.append(stage)
        plan = stage.outstanding()
        self._advance()
        return plan

    def tell(self, outcome: Outcome | Iterable[Outcome]) -> bool:
        """Record the result of a job, or of several. False if there was nothing new in it."""
        if not isinstance(outcome, (Outputs, Observations)):
            return sum(map(self.tell, outcome)) > 0
        if outcome.stage > self.planned:
            raise ProblemError(f"stage {outcome.stage} has not been asked for")
        if outcome.stage <= self.stage:
            return False
        stage = self._open[outcome.stage - self.stage - 1]
        if isinstance(outcome, Outputs):
            new = stage.record(outcome)
        elif new := outcome.input not in stage.observations:
            stage.observations[outcome.input] = self.check(outcome)
        if stage.complete:
            self._advance()
        return new

    def outstanding(self) -> list[Plan]:
        """For each unfinished stage, the work that has no result yet."""
        return [stage.outstanding() for stage in self._open if not stage.complete]

    def check(self, batch: Observations) -> Observations:
        """`batch` with its values as an array, if `tell` would accept it for an open stage."""
        batch = batch if batch.__class__ is Checked else self._suited(batch)
        if (first := self._firsts.get(batch.input)) is not None:
            together([first, batch.values], self.problem.inputs[batch.input].family, batch.input)
        return batch

    def _suited(self, batch: Observations) -> Observations:
        name, stage = batch.input, self._open[batch.stage - self.stage - 1]
        if name not in stage.requests:
            raise ProblemError(f"stage {stage.number} did not ask for observations of {name!r}")
        values = as_observations(batch.values, self.problem.inputs[name].family, name)
        asked, delivered = stage.requests[name].size, len(values) - batch.history
        if asked is not None and delivered > asked:
            raise ProblemError(f"input {name!r}: asked for {asked} observations, got {delivered}")
        if stage.number == INITIAL_DATA and len(values) < 2:
            raise ProblemError(
                f"input {name!r} needs at least 2 initial observations to be fitted, and its "
                f"source gave {len(values)}"
                + ("" if asked is None else f" of the {asked} asked for")
                + "".join(f". {note}" for note in dict.fromkeys(batch.notes))
            )
        return batch if values is batch.values else batch._replace(values=values)

    def position(self, name: str) -> tuple[int, Any]:
        """How much of an input's source has been told, and its cursor: a request's last fields."""
        start, cursor = self._positions[name]
        for stage in self._open:
            if batch := stage.observations.get(name):
                start, cursor = start + batch.delivered, batch.cursor
        return start, cursor

    def _advance(self) -> None:
        while self._open and self._open[0].complete:
            if self._barrier < self._open[0].number > self.planned - self.lookahead:
                return
            self._close_first()

    def _close_first(self) -> None:
        stage = self._open.popleft()
        self.stage = stage.number
        for name, batch in stage.observations.items():
            self._positions[name] = self._positions[name][0] + batch.delivered, batch.cursor
            if stage.number == INITIAL_DATA:
                family = self.problem.inputs[name].family
                if family.vector or isinstance(family, Resampled):
                    self._firsts[name] = batch.values[:1]
        self._learn(stage)

    def _requests(self, number: int, allocation: Allocation) -> list[Request]:
        sizes = zip(self._positions.items(), allocation.observations.tolist(), strict=True)
        return [
            Request(self._key, number, name, None if size == EVERYTHING else size, *position)
            for (name, position), size in sizes
            if size
        ]

    def _warn(self, message: str) -> None:
        if len(self.warnings) < _MOST_WARNINGS and message not in self.warnings:
            self.warnings.append(message)

    def copy(self) -> Self:
        problems = (it for it in vars(self).values() if isinstance(it, Problem))
        return copy.deepcopy(self, {id(problem): problem for problem in problems})

    def settled(self) -> Self:
        """This selection, or a copy that has also learned what look-ahead is holding back."""
        if self.stage == self.finished:
            return self
        ahead = self.copy()
        while ahead._open and ahead._open[0].complete:
            ahead._close_first()
        return ahead

    def next_observations(self) -> dict[str, int]:
        """What the next stage will ask of each collected input."""
        inputs = self.problem.inputs
        collected = {name: 0 for name, input in inputs.items() if input.budget is not None}
        if not collected:
            return {}
        try:
            plan = next(iter(self.outstanding()), None) or self.copy().ask()
        except ProblemError:  # a budget that is defined only up to the last stage
            return {}
        return collected | {r.input: r.size or 0 for r in plan.requests if r.input in collected}
