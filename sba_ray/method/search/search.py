"""A search's own state: the designs tried, the surface, the leader and the finalists."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.judge.rules import Rules
from sba_ray.method.search import moves
from sba_ray.method.search.confirmation import Confirmation, finalists
from sba_ray.method.search.exploration import explored
from sba_ray.method.search.layout import Layout
from sba_ray.method.search.proposal import proposed
from sba_ray.method.search.surface import Surface, single_threaded
from sba_ray.method.search.trials import AllTrials
from sba_ray.method.search.tuning import SearchTuning
from sba_ray.method.stage import Allocation, Stage
from sba_ray.model.arrays import Array
from sba_ray.model.designs import plain
from sba_ray.model.errors import RunError
from sba_ray.model.problem import Problem
from sba_ray.model.space import Design, Space

_HOPELESS = 30
"""If so many designs have failed and none has run, the fault is the simulator's."""


class Failure(NamedTuple):
    stage: int
    replication: int
    cause: str


class Search:
    """What a proposer is shown, as `state.search`.

    A design is numbered as it is planned, which is what tasks and the journal go by. It gets its
    place among the problem's designs, and in the evidence, once it has outputs.
    """

    rng: np.random.Generator
    """For the stage that is being planned. The same seed gives the same one."""
    paired: bool
    """Whether that stage's designs are to share their streams. A proposer may set it to False."""

    def __init__(self, problem: Problem, key: tuple[int, int], tuning: SearchTuning) -> None:
        assert problem.space
        self.space: Space = problem.space
        self.tuning, self._key = tuning, key
        self.first = problem.starts
        """The designs that stage 0 must try."""
        self.planned: list[Design] = []
        self._numbers: dict[bytes, int] = {}
        self._points = np.zeros((0, len(self.space.factors)))
        self.places: dict[int, int] = {}
        """Of the numbered designs that have outputs."""
        self.failures: dict[int, Failure] = {}
        self.debuts: list[int] = []
        """The stage in which each of `designs` was first run."""
        self.leaders: list[tuple[int, int]] = []
        """Each stage of searching, and the place of its leader."""
        self.surface: Surface | None = None
        self.worlds = 0
        """How many pairs of worlds have been planned."""
        self.nominated: list[int] = []
        """The numbers of the finalists, if the last stage with replications was for them."""
        self.confirmation: Confirmation | None = None
        self._confirmed: list[int] = []
        self._layout, self._leader = Layout.empty(), 0
        self.replications = 2
        """For each design of the stage that is being planned."""
        self.progress, self.trials = 0.0, 0
        """The share of the stages of searching that are past, and the trials expected in all."""

    # For proposers

    @property
    def designs(self) -> list[Design]:
        """Those that have outputs, in the order of the state's estimates."""
        return [self.planned[number] for number in self.places]

    @property
    def points(self) -> Array:
        """The coordinates of `designs`."""
        return self._points[list(self.places)]

    def spread(self, count: int) -> list[Design]:
        """Designs from all over the space, away from those tried."""
        return self.space.designs(moves.spread(self.space, count, self._points, self.rng))

    @single_threaded
    def promising(self, count: int) -> list[Design]:
        """The default's proposals."""
        wanted = max(
            len(self.space.factors) + 2,
            self.tuning.spreading * min(self.trials, self.tuning.trials),
        )
        lacking = min(math.ceil(wanted) - len(self.planned), count)
        if self.surface is None or lacking == count or not len(tried := self._usable()):
            return self.spread(count)
        tuning, rng, count = self.tuning, self.rng, count - max(lacking, 0)
        share = tuning.exploring * min(tuning.explorable / len(self.space.factors), 1)
        most = int(share * (1 - self.progress**2) * count + rng.random())
        far = explored(self.surface, min(most, count - 1), tuning, rng)
        known = self.surface, tried, count - len(far), self.replications
        near, self.paired = proposed(*known, tuning, rng)
        return self._designs(np.vstack([near, far])) + (self.spread(lacking) if lacking > 0 else [])

    # Planning

    def open(self, stage: int) -> None:
        self.rng, self.paired = np.random.default_rng([*self._key, stage]), True

    def number(self, design: Design) -> int | None:
        """None unless it has been planned."""
        return self._numbers.get(self.space.points([design]).tobytes())

    @property
    def leader(self) -> int:
        """The place of the design that would be chosen now."""
        choice = self.confirmation.choice if self.confirmation else None
        return self._leader if choice is None else choice

    @property
    def confirmed(self) -> Confirmation | None:
        """The confirmation, if it has a choice."""
        chosen = self.confirmation and self.confirmation.choice is not None
        return self.confirmation if chosen else None

    @single_threaded
    def choice(self, feasible: Array) -> int | None:
        """Under limits, where only those whose own estimates are `feasible` can be chosen."""
        if self.confirmed or feasible[self.leader]:
            return self.leader
        assert self.surface
        if not len(places := np.intersect1d(self.surface.designs, np.flatnonzero(feasible))):
            return None
        merit = self.surface.merit(self.tuning.wary)
        return int(places[merit(self.points[places]).argmax()])

    def means(self, evidence: Evidence) -> Array:
        """Of the goal. A finalist's is that of its fresh replications."""
        means = evidence.posterior.means[0].copy()
        if self.confirmation:
            means[self.confirmation.designs] = self.confirmation.evidence.posterior.means[0]
        return means

    @property
    def excluded(self) -> list[int]:
        """The places of the designs that have failed since they first gave outputs."""
        return [self.places[number] for number in self.failures if number in self.places]

    @single_threaded
    def finalists(self, replications: float, observations: Array, anywhere: bool) -> list[Design]:
        """Those that are still open, or else new ones for about so many replications in all."""
        if self.nominated and self._confirmed != self.nominated:  # look-ahead holds them back
            return [self.planned[number] for number in self.nominated]
        if self.nominated and self.confirmation and self.confirmation.open:
            designs = self.designs
            return [designs[place] for place in self.confirmation.open]
        if self.surface is None or not len(tried := self._usable()):
            return []
        known = self.surface, tried, replications, observations, self.tuning, self.rng
        return self._designs(finalists(*known, anywhere))

    def _usable(self) -> Array:
        """The points that the surface knows at first hand, and that have not failed."""
        assert self.surface
        places = np.setdiff1d(self.surface.designs, self.excluded)
        return self.points[places]

    def _designs(self, points: Array) -> list[Design]:
        """Those that have been planned are not rounded anew."""
        numbers = (self._numbers.get(point.tobytes()) for point in points)
        made = zip(numbers, self.space.designs(points), strict=True)
        return [design if number is None else self.planned[number] for number, design in made]

    def adopt(self, allocation: Allocation) -> dict[int, Design]:
        """Take in a stage's plan. Returns the designs that it runs, by their numbers."""
        points = self.space.points(allocation.designs or [])
        for design, point in zip(allocation.designs or [], points, strict=True):
            self._numbers[point.tobytes()] = len(self.planned)
            self.planned.append(design)
        self._points = np.vstack([self._points, points])
        if len(running := np.flatnonzero(allocation.counted).tolist()):
            self.worlds += 0 if allocation.worlds is None else len(allocation.worlds)
            self.nominated = list(allocation.finalists or [])
        return {number: plain(self.planned[number]) for number in running}

    # Learning

    def admit(self, stage: Stage) -> Stage:
        """A finished stage without the designs that have failed, and with the others' places."""
        for row, cause in sorted(stage.failures.items()):
            self.failures.setdefault(int(stage.owners[row]), Failure(stage.number, row, cause))
        running = [it for it in np.unique(stage.owners).tolist() if it not in self.failures]
        for number in running:
            if number not in self.places:
                self.places[number] = len(self.places)
                self.debuts.append(stage.number)
        if not self.places and len(self.failures) >= _HOPELESS:
            raise RunError(self.all_failed())
        stage = stage.renumbered({it: self.places[it] for it in running}, max(len(self.places), 1))
        if running:
            self._layout = self._layout.extended(stage)
        return stage

    def all_failed(self) -> str:
        number, (*_, cause) = next(iter(self.failures.items()))
        return (
            f"the simulator failed on all the {len(self.failures):,} designs tried. Give the Space "
            f"a start that runs, or mend the simulator. On {self.planned[number]!r:.200}: {cause}"
        )

    @single_threaded
    def learn(
        self, stage: Stage, evidence: Evidence, fresh: Callable[[Sequence[int]], Any]
    ) -> None:
        """Follow an admitted stage, which `evidence` has. `fresh` makes that of some designs."""
        if stage.allocation.finalists:
            self._confirm(stage, fresh)
        elif len(stage.owners):
            self.confirmation, self._confirmed = None, []
        if self.confirmation:
            self.confirmation.judge(self.excluded)
        self._refit(evidence)
        if not stage.allocation.finalists and not self.confirmation:
            self.leaders.append((stage.number, self._leader))

    def _confirm(self, stage: Stage, fresh: Callable[[Sequence[int]], Any]) -> None:
        if (numbers := list(stage.allocation.finalists or [])) != self._confirmed:
            running = set(stage.owners.tolist())
            order = [self.places[it] for it in numbers if self.places.get(it) in running]
            level = self.tuning.overturning
            self.confirmation = Confirmation(order, fresh(sorted(order)), level) if order else None
            self._confirmed = numbers
        if self.confirmation and len(stage.owners):
            places = {int(it): at for at, it in enumerate(self.confirmation.designs)}
            self.confirmation.evidence.add(stage.renumbered(places, len(places)).results())

    def _refit(self, evidence: Evidence) -> None:
        points, failures = self.points, self._points[list(self.failures)]
        alive = np.setdiff1d(np.arange(len(points)), self.excluded)
        if self.surface is None or self._leader not in alive:
            self._leader = int(alive[evidence.posterior.means[0, alive].argmax()])
        trials = AllTrials(self.space, evidence, self._layout, points, self._leader, self.tuning)
        rules = Rules.of(evidence.question)
        self.surface = Surface(trials, rules, alive, failures, self.tuning, self.surface)
        self._leader = self.surface.leader
