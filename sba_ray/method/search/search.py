"""A space as a strategy: designs are proposed in each stage, and a few confirmed at the end."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.allocate.procedures import BUILT_IN, describe
from sba_ray.method.estimate.evidence import Settings
from sba_ray.method.judge.confidence import Uncertainty
from sba_ray.method.judge.standing import Choice
from sba_ray.method.plan import Allocation, Planned
from sba_ray.method.search import schedule
from sba_ray.method.search.belief import among_finalists, belief
from sba_ray.method.search.findings import findings
from sba_ray.method.search.proposal import Quota, Round
from sba_ray.method.search.trail import Trail
from sba_ray.method.stage import Results
from sba_ray.method.state import State
from sba_ray.method.strategy import Review, Strategy
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.problem import Problem

_HOPELESS = 30
"""If so many designs have failed and none has run, the fault is the simulator's."""
_OF_A_LIST = ("replications", "choose", "means", "arranged", "posterior")


class Search(Strategy):
    def __init__(
        self, problem: Problem, procedure: Procedure, horizon: int, key: tuple[int, int]
    ) -> None:
        _require_proposer(procedure)
        tuning = procedure.search_tuning
        schedule.require_enough(problem, horizon, tuning.fewest)
        settings = Settings(procedure.tuning, procedure.paired, located=True, crowded=True)
        super().__init__(problem, procedure, settings)
        self.trail, self._key = Trail(problem, tuning, settings), key
        self.expected, self.complete = tuning.trials, False

    def proposals(self, stage: int) -> Round:
        return Round(self.trail, self._rng(stage), Quota())

    def _rng(self, stage: int) -> np.random.Generator:
        return np.random.default_rng([*self._key, stage])

    def plan(self, state: State, last: int) -> Allocation:
        allocation = schedule.allocation(
            self.procedure, state, self.trail, self._rng(state.stage), last
        )
        return allocation._replace(memo=self.trail.memo())

    def recall(self, memo: Mapping[str, Any]) -> None:
        self.trail.recalled = memo

    def adopt(self, state: State, allocation: Allocation) -> Planned:
        price = float(allocation.counted.sum() * state.simulation.mean_cost)
        return Planned(state.stage, allocation, price=price, designs=self.trail.adopt(allocation))

    def admit(self, stage: Results) -> Results:
        trail, before = self.trail, len(self.trail.places)
        stage, self.excluded = trail.admit(stage), trail.excluded
        if len(trail.places) > before:
            self.problem = self.problem.knowing(trail.designs)
        self.failure = trail.all_failed() if len(trail.places) == len(self.excluded) else None
        if not trail.places and len(trail.failures) >= _HOPELESS:
            raise RunError(self.failure)
        return stage

    def choose(self, state: State, stage: Results) -> Choice:
        trail, means = self.trail, state.evidence.posterior.means[0].copy()
        trail.learn(stage, state.evidence)
        self.complete = trail.confirmed is not None
        if fresh := trail.confirmation:
            means[fresh.designs] = fresh.belief.posterior.means[0]
        return Choice(trail.choice(state.answer.feasible), means)

    def data_weights(self, state: State) -> Array:
        surface, counts = self.trail.surface, state.inputs.counts
        return surface.data_weights(counts) if surface else np.zeros((0, len(counts)))

    def review(self, alone: Uncertainty) -> Review:
        trail, fresh = self.trail, self.trail.confirmation
        believed, choice = belief(trail, alone), alone.answer.leader
        # The safest of many designs that ran a few times each is only the luckiest.
        safe = trail.confirmed
        return Review(
            uncertainty=believed,
            alternatives=(safe.designs, among_finalists(safe, alone)) if safe else None,
            fresh=[(fresh.designs, fresh.belief)] if fresh else [],
            fields={"search": findings(trail, self.problem, choice, believed is not alone)},
        )

    def extend(self, problem: Problem, budgets: Collection[str]) -> None:
        """A search keeps its space."""

    def unchanging(self) -> list[Any]:
        return [self.problem, self.trail.problem, self.trail.space, *self.trail.planned]


def _require_proposer(procedure: Procedure) -> None:
    """Refuse one that adds to `equal` or the default a method which a search would not call."""
    bases = BUILT_IN["equal"].__mro__ + BUILT_IN["sba-paired"].__mro__
    added = {name for kind in type(procedure).__mro__ if kind not in bases for name in vars(kind)}
    if unused := [name for name in _OF_A_LIST if name in added]:
        raise ProblemError(
            f"procedure {describe(procedure)} needs a list of designs, since a search has no "
            f"use for its {unused[0]}(). For a Space use sba-paired, equal or an sba.Proposer"
        )
