"""Ranking and selection among a list of designs: a pilot of each, and then the procedure."""

from collections.abc import Collection
from typing import Any

import numpy as np

from sba_ray.method.allocate.procedure import Procedure, observations, replications
from sba_ray.method.estimate.basis import Basis
from sba_ray.method.estimate.evidence import Settings
from sba_ray.method.estimate.pooling import Pooled, pooled
from sba_ray.method.judge.answer import Choice
from sba_ray.method.judge.confidence import Uncertainty
from sba_ray.method.plan import Allocation, Planned
from sba_ray.method.stage import Results
from sba_ray.method.state import State
from sba_ray.method.strategy import SLACK, Review, Strategy
from sba_ray.model.arrays import Array, widened
from sba_ray.model.designs import twins
from sba_ray.model.problem import Problem

_NAMED = 5
_FEW = 20
"""A budget of fewer replications for each design is too small for a large pilot."""
_PROBING = 0.2
"""The share of the simulation budget that goes to probes, where those are needed."""


class Ranking(Strategy):
    """A *probe* is a pair of mirrored worlds beside the replications of a procedure that stays at
    θ̂. It shows the effects of inputs that the simulator reads."""

    def __init__(self, problem: Problem, procedure: Procedure, horizon: int) -> None:
        settings = Settings(procedure.tuning, procedure.paired, located=bool(problem.measures))
        super().__init__(problem, procedure, settings)
        self._whole = problem
        """It also has the designs that are `waiting`."""
        self._probes, self._credit = np.zeros(len(problem.designs)), 0.0
        """Each design's probes so far, and what is left of their share."""
        self._survey()
        each, affordable = problem.pilot(horizon), problem.affordable(horizon)
        if each > max(affordable, 2) and affordable < _FEW:
            self.warnings.append(
                f"the pilot of {each * len(problem.designs):,} replications takes more than all "
                "the stages. With so many designs, initial_replications=2 is enough"
            )

    def _survey(self) -> None:
        designs, procedure = self.problem.designs, self.procedure
        pooling = procedure.pooling and len(designs) >= procedure.tuning.neighbours
        self.twins, self._basis = twins(designs), Basis.of(designs) if pooling else None
        for group in self.twins[:_NAMED]:
            names = ", ".join(self.problem.labels[i] for i in group[:9])
            self.warnings.append(f"these designs are equal, and count as one: {names}")

    def plan(self, state: State, last: int) -> Allocation:
        if state.stage == 0:  # m₀ replications of each design
            nothing = np.zeros(len(state.inputs.names), np.int64)
            allocation = Allocation(nothing, np.full(len(self.problem.designs), state.pilot))
        else:
            allocation = self._shared_out(state)
        return self._with_waiting(state, self.procedure.arranged(state, allocation))

    def anew(self, state: State, spare: float) -> Allocation | None:
        """A pilot again, which the simulation budget pays for."""
        simulation = state.simulation
        now, most = (simulation.left + np.array([0, spare])) / simulation.costs.sum() + SLACK
        if most < 2:
            return None
        each = max(int(min(max(now, most / 3), state.pilot) if spare else now), 2)
        asked = observations(self.procedure, state)
        allocation = Allocation(asked, np.full(len(self.problem.designs), each))
        return self._with_waiting(
            state, self.procedure.arranged(state._replace(stage=0), allocation)
        )

    def _with_waiting(self, state: State, allocation: Allocation) -> Allocation:
        if not self.waiting:
            return allocation
        probes = allocation.probes
        return allocation._replace(
            replications=np.append(allocation.replications, np.full(self.waiting, state.pilot)),
            probes=None if probes is None else widened(probes, len(self._whole.designs)),
        )

    def _shared_out(self, state: State) -> Allocation:
        """PAE for the data budgets, and then balancing as if the data and the probes were paid."""
        asked, probes, price = observations(self.procedure, state), None, 0.0
        if self._probed(state) is not None and (due := self._due(state)).any():
            probes, price = due, state.simulation.price(2 * due)
        paid = state.budgets.charged(Planned(state.stage, Allocation(asked, asked[:0]), 0, price))
        given = replications(self.procedure, state._replace(budgets=paid))
        return Allocation(asked, given, probes)

    def _probed(self, state: State) -> Array | None:
        """The inputs to probe, if any."""
        in_question = len(self.problem.designs) > 1 or self.problem.required
        return state.standing.read if self.procedure.probing and in_question else None

    def _due(self, state: State) -> Array:
        """Each design's probes, in proportion to its replications. The leader gets its match."""
        costs, leader, counts = state.simulation.costs, state.leader, state.replications.clip(1)
        probes, credit = np.zeros(len(costs), np.int64), self._credit_in(state)
        served = (self._probes + 0.5) / counts
        served[leader] = np.inf
        while True:
            rival = int(served.argmin())
            designs = {rival, leader} if probes[rival] == probes[leader] else {rival}
            if (price := 2 * sum(costs[design] for design in designs)) > credit:
                return probes
            credit -= price
            probes[list(designs)] += 1
            served[rival] += 1 / counts[rival]

    def _credit_in(self, state: State) -> float:
        return self._credit + _PROBING * state.simulation.latest

    def adopt(self, state: State, allocation: Allocation) -> Planned:
        """Only a purse pays for a design's initial replications."""
        known, simulation, price = len(self.problem.designs), state.simulation, None
        if state.stage > 0:
            price, of_pairs = simulation.price(allocation.replications[:known]), 0.0
            if allocation.probes is not None:
                self._probes += allocation.probes[:known]
                price += (of_pairs := simulation.price(2 * allocation.probes[:known]))
            if self._probed(state) is not None:
                self._credit = self._credit_in(state) - of_pairs
        if self.problem.purse:
            price = float(self.costs(state, allocation) @ allocation.runs)
        return Planned(state.stage, allocation, state.leader, price, allocation.counted[:known])

    def costs(self, state: State, allocation: Allocation) -> Array:
        return self._whole.costs[: len(allocation.replications)]

    def admit(self, stage: Results) -> Results:
        if (designs := len(stage.allocation.replications)) > len(self.problem.designs):
            self.problem, self._probes = self._whole.first(designs), widened(self._probes, designs)
            self._survey()
            self._await(self._whole)
        return stage

    def choose(self, state: State, stage: Results) -> Choice:
        procedure, found = self.procedure, self._pooled(state)
        if not self.problem.question.simple:  # a procedure chooses one design, and knows no limits
            return Choice(pooled=found)
        state = state._replace(standing=state.standing.pooling(found)) if found else state
        chosen = procedure.choose(state), procedure.means(state), procedure.posterior(state)
        return Choice(*chosen, pooled=found if chosen[2] is None else None)

    def _pooled(self, state: State) -> Pooled | None:
        """A guarantee holds whatever the true means are, so it takes no prior. Nor does a limit."""
        if not self._basis or state.guarantee:
            return None
        answer = state.answer
        leader = state.leader if state.stage else answer.leader
        goals = [j for j in range(len(answer.goals)) if j not in answer.rules.outputs]
        return pooled(state.evidence, self._basis, goals, leader, self.procedure.tuning)

    def review(self, uncertainty: Uncertainty) -> Review:
        doubt = f"{self.waiting:,} of the added designs are not yet compared"
        doubts = [doubt] if self.waiting else []
        return Review(doubts=doubts)

    def extend(self, problem: Problem, budgets: Collection[str]) -> None:
        self._await(problem)
        self._credit *= "simulation_budget" not in budgets

    def _await(self, whole: Problem) -> None:
        self._whole, self.waiting = whole, len(whole.designs) - len(self.problem.designs)
        self.complete = not self.waiting

    def unchanging(self) -> list[Any]:
        return [self.problem, self._whole]
