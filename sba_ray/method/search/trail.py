"""Where a search has been: the designs tried, the surface, the leader and the finalists."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.evidence import Evidence, Settings
from sba_ray.method.plan import Allocation
from sba_ray.method.search.confirmation import Confirmation
from sba_ray.method.search.surface import Surface
from sba_ray.method.search.trials import AllTrials, Layout
from sba_ray.method.stage import Results
from sba_ray.method.tuning import SearchTuning
from sba_ray.model.arrays import Array, single_threaded
from sba_ray.model.designs import plain
from sba_ray.model.problem import Problem
from sba_ray.model.space import Design, Space


class Failure(NamedTuple):
    stage: int
    replication: int
    cause: str


class Trail:
    """A design is numbered as it is planned, which is what tasks and the journal go by. It gets its
    place among the problem's designs, and in the evidence, once it has outputs."""

    def __init__(self, problem: Problem, tuning: SearchTuning, settings: Settings) -> None:
        assert problem.space
        self.space: Space = problem.space
        self.problem, self.tuning, self.settings = problem, tuning, settings
        self.planned: list[Design] = []
        self._numbers: dict[bytes, int] = {}
        self.planned_points = np.zeros((0, len(self.space.factors)))
        self.failures: dict[int, Failure] = {}
        self.worlds = 0
        """How many pairs of worlds have been planned."""
        self.nominated: list[int] = []
        """The numbers of the finalists, if the last stage with replications was for them."""
        self.confirming_stages = 0
        """How many have been planned for finalists."""
        self.recalled: Mapping[str, Any] = {}
        """A `memo` from an earlier run of the same search."""
        self._fits = 0
        self.forget()

    def forget(self) -> None:
        """All that it knows from outputs."""
        self.places: dict[int, int] = {}
        """Of the numbered designs that have outputs."""
        self.debuts: list[int] = []
        """The stage in which each of `designs` was first run."""
        self.leaders: list[tuple[int, int]] = []
        """Each stage of searching, and the place of its leader."""
        self.surface: Surface | None = None
        self.confirmation: Confirmation | None = None
        self.confirming: list[int] = []
        """The numbers of the finalists in the last stage for them that has been learned."""
        self.layout, self._leader = Layout.empty(), 0

    @property
    def designs(self) -> list[Design]:
        """Those that have outputs, in the order of the state's estimates."""
        return [self.planned[number] for number in self.places]

    @property
    def points(self) -> Array:
        """The coordinates of `designs`."""
        return self.planned_points[list(self.places)]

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

    @property
    def excluded(self) -> list[int]:
        """The places of the designs that have failed since they first gave outputs."""
        return [self.places[number] for number in self.failures if number in self.places]

    def usable(self) -> Array:
        """The points that the surface knows at first hand, and that have not failed."""
        known = self.surface.designs if self.surface else np.zeros(0, np.int64)
        return self.points[np.setdiff1d(known, self.excluded)]

    def designs_at(self, points: Array) -> list[Design]:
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
        self.planned_points = np.vstack([self.planned_points, points])
        if len(running := np.flatnonzero(allocation.counted).tolist()):
            self.worlds += 0 if allocation.worlds is None else len(allocation.worlds)
            self.nominated = list(allocation.finalists or [])
            self.confirming_stages += bool(self.nominated)
        return {number: plain(self.planned[number]) for number in running}

    def admit(self, stage: Results) -> Results:
        """A finished stage without the designs that have failed, and with the others' places."""
        for row, cause in sorted(stage.failures.items()):
            self.failures.setdefault(int(stage.owners[row]), Failure(stage.number, row, cause))
        running = [it for it in np.unique(stage.owners).tolist() if it not in self.failures]
        for number in running:
            if number not in self.places:
                self.places[number] = len(self.places)
                self.debuts.append(stage.number)
        stage = stage.renumbered({it: self.places[it] for it in running}, max(len(self.places), 1))
        if running:
            self.layout = self.layout.extended(stage)
        return stage._replace(leader=self.leader)

    def all_failed(self) -> str:
        if not self.failures:
            return "no design has been run yet"
        number, (*_, cause) = next(iter(self.failures.items()))
        return (
            f"the simulator failed on all the {len(self.failures):,} designs tried. Give the Space "
            f"a start that runs, or mend the simulator. On {self.planned[number]!r:.200}: {cause}"
        )

    @single_threaded
    def learn(self, stage: Results, belief: Belief) -> None:
        """Follow an admitted stage, which the `belief` includes."""
        numbers = list(stage.allocation.finalists or [])
        if numbers != self.confirming and (numbers or len(stage.owners)):
            self.confirmation, self.confirming = self._confirmation(stage, belief), numbers
        elif self.confirmation:
            self.confirmation.add(_of(stage, self.confirmation.order), belief.inputs)
        if self.confirmation:
            self.confirmation.judge(self.excluded)
        self._refit(belief)
        if not (numbers or self.confirmation) or len(np.unique(stage.owners)) > len(numbers) > 0:
            self.leaders.append((stage.number, self._leader))

    def _confirmation(self, stage: Results, belief: Belief) -> Confirmation | None:
        running, numbers = set(stage.owners.tolist()), stage.allocation.finalists or []
        if not (order := [self.places[it] for it in numbers if self.places.get(it) in running]):
            return None
        evidence = Evidence(self.problem, _of(stage, order), belief.inputs, self.settings)
        return Confirmation(order, evidence, self.settings.tuning, self.tuning.overturning)

    def _refit(self, belief: Belief) -> None:
        points, failures = self.points, self.planned_points[list(self.failures)]
        alive = np.setdiff1d(np.arange(len(points)), self.excluded)
        if self.surface is None or self._leader not in alive:
            self._leader = int(alive[belief.posterior.means[0, alive].argmax()])
        trials = AllTrials(self.space, belief, self.layout, points, self._leader, self.tuning)
        self._fits += 1
        sizes = self.recalled["sizes"] if self.recalled.get("fit") == self._fits else []
        self.surface = Surface(trials, alive, failures, self.surface, sizes)
        self._leader = self.surface.leader

    def memo(self) -> dict[str, Any] | None:
        """What the last fit found, so that a replay need not look for it again."""
        return {"fit": self._fits, "sizes": self.surface.sizes} if self.surface else None


def _of(stage: Results, places: list[int]) -> Results:
    """The rows of these designs alone."""
    return stage.renumbered({it: at for at, it in enumerate(sorted(places))}, len(places))
