"""The bookkeeping of ask and tell: results come in any order, and stages are learned in turn."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from sba_ray.method.allocate.budgets import EVERYTHING
from sba_ray.method.stage import Allocation, Stage
from sba_ray.model import bounds
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.family import Family
from sba_ray.model.jobs import INITIAL_DATA, Checked, Observations, Outcome, Outputs, Plan, Request
from sba_ray.model.source import as_observations, together


class OpenStages:
    """Those that have been planned, and not yet learned."""

    def __init__(
        self,
        families: Mapping[str, Family],
        key: tuple[int, int],
        lookahead: int,
        published: Collection[str] = (),
    ) -> None:
        """The `published` inputs have a fit without any observation."""
        self._published = set(published)
        self.families, self.key, self.lookahead = families, key, lookahead
        self.planned = self.learned = INITIAL_DATA - 1
        self.barrier = 0
        """No stage up to this one is planned ahead, or held back."""
        self.stages: deque[Stage] = deque()
        self._firsts: dict[str, Array] = {}
        """An observation of each input whose family leaves their form open."""
        self._positions: dict[str, tuple[int, Any]] = dict.fromkeys(families, (0, None))

    @property
    def ready(self) -> bool:
        """Whether the next stage can be planned yet."""
        return self.learned >= self.planned - self.lookahead * (self.planned > self.barrier)

    @property
    def finished(self) -> int:
        """The last stage that, like all before it, has all its results."""
        unfinished = [stage.number for stage in self.stages if not stage.complete]
        return unfinished[0] - 1 if unfinished else self.planned

    def add(self, stage: Stage) -> None:
        self.planned = stage.number
        self.stages.append(stage)

    def record(self, outcome: Outcome) -> bool:
        """False if there was nothing new in it."""
        if outcome.stage > self.planned:
            raise ProblemError(f"stage {outcome.stage} has not been asked for")
        if outcome.stage <= self.learned:
            return False
        stage = self.stages[outcome.stage - self.learned - 1]
        if isinstance(outcome, Outputs):
            return stage.record(outcome)
        if new := outcome.input not in stage.observations:
            stage.observations[outcome.input] = self.check(outcome)
        return new

    def outstanding(self) -> list[Plan]:
        """For each unfinished stage, the work that has no result yet."""
        return [stage.outstanding() for stage in self.stages if not stage.complete]

    def check(self, batch: Observations) -> Observations:
        """`batch` with its values as an array, if `tell` would accept it for an open stage."""
        batch = batch if batch.__class__ is Checked else self._suited(batch)
        if (first := self._firsts.get(batch.input)) is not None:
            together([first, batch.values], self.families[batch.input], batch.input)
        return batch

    def _suited(self, batch: Observations) -> Observations:
        name, stage = batch.input, self.stages[batch.stage - self.learned - 1]
        if name not in stage.requests:
            raise ProblemError(f"stage {stage.number} did not ask for observations of {name!r}")
        values = as_observations(batch.values, self.families[name], name)
        asked, delivered = stage.requests[name].size, len(values) - batch.history
        if asked is not None and delivered > asked:
            raise ProblemError(f"input {name!r}: asked for {asked} observations, got {delivered}")
        exact = len(bounds.exact(values))
        if stage.number == INITIAL_DATA and exact < 2 and name not in self._published:
            raise ProblemError(
                f"input {name!r} needs at least 2 initial observations to be fitted, "
                + "besides bounds, " * (exact < len(values))
                + f"and its source gave {exact}"
                + ("" if asked is None else f" of the {asked} asked for")
                + "".join(f". {note}" for note in dict.fromkeys(batch.notes))
            )
        return batch if values is batch.values else batch._replace(values=values)

    def position(self, name: str) -> tuple[int, Any]:
        """How much of an input's source has been told, and its cursor: a request's last fields."""
        start, cursor = self._positions[name]
        for stage in self.stages:
            if batch := stage.observations.get(name):
                start, cursor = start + batch.delivered, batch.cursor
        return start, cursor

    def close(self, *, even_held_back: bool = False) -> Iterator[Stage]:
        """Give up each complete stage in its turn, to be learned."""
        while self.stages and self.stages[0].complete:
            held_back = self.barrier < self.stages[0].number > self.planned - self.lookahead
            if held_back and not even_held_back:
                return
            stage = self.stages.popleft()
            self.learned = stage.number
            for name, batch in stage.observations.items():
                self._positions[name] = self._positions[name][0] + batch.delivered, batch.cursor
                family = self.families[name]
                if stage.number == INITIAL_DATA and (
                    family.vector or isinstance(family, Resampled)
                ):
                    self._firsts[name] = batch.values[:1]
            yield stage

    def requests(self, number: int, allocation: Allocation) -> list[Request]:
        sizes = zip(self._positions.items(), allocation.observations.tolist(), strict=True)
        return [
            Request(self.key, number, name, None if size == EVERYTHING else size, *position)
            for (name, position), size in sizes
            if size
        ]
