"""The loop of Wang and Zhou's Algorithm 1: allocate both budgets, do the work, estimate again."""

import copy
from typing import Any

import numpy as np

from sba_ray.method.allocate import decision
from sba_ray.method.allocate.budgets import DataBudgets, SimulationBudget
from sba_ray.method.allocate.probes import ProbeSchedule
from sba_ray.method.allocate.procedures import describe, resolve
from sba_ray.method.ask_tell import AskTell
from sba_ray.method.estimate.averages import Averages
from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.estimate.inputs import Inputs
from sba_ray.method.judge.confidence import Doubt
from sba_ray.method.judge.history import History
from sba_ray.method.judge.scrutiny import Scrutiny
from sba_ray.method.judge.summary import Standing, summarise
from sba_ray.method.procedure import Procedure, State
from sba_ray.method.stage import Allocation, Stage
from sba_ray.model import checks
from sba_ray.model.arrays import Array, shielded
from sba_ray.model.errors import ProblemError
from sba_ray.model.jobs import INITIAL_DATA
from sba_ray.model.problem import Problem
from sba_ray.model.result.result import Result


class Selection(AskTell):
    """Plans stages when you `ask`, and learns from the results that you `tell`. It runs nothing.

    The first plan (stage −1) asks for the initial observations, and the second (stage 0) for the
    initial replications. Results may be told in any order, and more than once.

    With `lookahead` k, stage t is planned from the results of stages up to t − 1 − k exactly,
    with later work counted as pending, so the outcome never depends on timing.
    """

    state: State
    """There once the initial observations are."""

    def __init__(
        self,
        problem: Problem,
        *,
        procedure: str | Procedure | type[Procedure] = "sba-paired",
        seed: int = 0,
        stages: int | None = None,
        lookahead: int = 0,
        macro: int = 0,
    ) -> None:
        super().__init__(problem, seed, macro, lookahead)
        self.procedure = copy.deepcopy(resolve(procedure))
        self.procedure.check(problem)
        self.name = describe(self.procedure)
        self.horizon = problem.stages if stages is None else checks.whole("stages", stages)
        self.history = History(len(problem.inputs))
        self.probes = ProbeSchedule(len(problem.designs))
        self.scrutiny = Scrutiny(problem.designs, problem.families, problem.deterministic)
        self.warnings += self.scrutiny.twin_warnings(problem.labels)
        self._data = DataBudgets(problem.inputs, problem.budgets)
        self._simulation = SimulationBudget(problem.simulation_budget, problem.costs, problem.timed)

    @shielded
    def _plan(self, number: int, imposed: Allocation | None) -> Stage:
        problem, procedure = self.problem, self.procedure
        if number == INITIAL_DATA:  # collect n₀ observations of each input
            sizes = np.full(len(problem.inputs), problem.initial_observations, np.int64)
            allocation = imposed or Allocation(sizes, np.zeros(len(problem.designs), np.int64))
            return Stage(number, allocation, self._requests(number, allocation), 0)
        state = self.state
        state.stage = number
        if number == 0:  # run m₀ replications of each design
            decided = decision.pilot(procedure, state)
        else:  # PAE for the data budgets, then balancing for the simulation budget
            decided = decision.decide(procedure, state, self.probes)
        allocation = imposed or decided
        stage = Stage(number, allocation, self._requests(number, allocation), state.leader)
        call_size = problem.call_size if problem.vectorized else None
        stage.add_tasks(state.inputs, self._key, procedure.paired, state.evidence.probed, call_size)
        state.replications += allocation.replications
        if number > 0:
            stage.charged = decision.charge(allocation, state, self.probes)
        return stage

    @shielded
    def _learn(self, stage: Stage) -> None:
        batches = [stage.observations.get(name) for name in self.problem.inputs]
        notes = self._data.receive(stage.number, stage.allocation.observations, batches)
        for message in [*notes, *self.scrutiny.add(stage)]:
            self._warn(message)
        observations: list[Any] = [batch and batch.values for batch in batches]
        if stage.number == INITIAL_DATA:
            self.state = self._first_state(observations)
            self.scrutiny.untried.add(stage, self.state.inputs)
            self.procedure.learn(self.state, stage)
            return
        state, sign = self.state, self.problem.sign
        if len(stage.values):  # update the means, variances and gradients
            values = sign * stage.values
            state.averages.add(stage.owners, values[: stage.size], stage.scores)
            state.evidence.add(stage, values)
            state.simulation.settle(stage.owners, stage.seconds, stage.charged)
        if stage.observations:  # update θ̂ and Σ̂
            for change in state.inputs.add(observations):
                state.evidence.rebase(change)
                for pending in self._open:
                    pending.fitted = pending.fitted.rebased(change)
            state.evidence.age(stage.number)
        self.scrutiny.untried.add(stage, state.inputs)
        self.procedure.learn(state, stage)
        state.leader = leader = self.procedure.choose(state)
        mean, done = sign * self.procedure.means(state)[leader], state.simulation
        self.history.append(leader, mean, done.runs, done.paid, *state.inputs.counts.tolist())

    def _first_state(self, initial: list[Array]) -> State:
        problem, designs = self.problem, len(self.problem.designs)
        inputs = Inputs(problem.families, initial, designs, self.scrutiny.orders)
        self.warnings += inputs.warnings
        averages = Averages(designs, len(inputs.theta), ~inputs.resampled[inputs.owner])
        evidence = Evidence(designs, inputs, self.procedure.paired)
        budgets = self._data, self._simulation
        return State(problem, self.horizon, *budgets, inputs, averages, evidence, np.zeros(designs))

    @property
    def replications(self) -> Array:
        """How many outputs each design has had, probes included, as of `stage`."""
        return self._simulation.outputs.copy()

    @shielded
    def doubt(self) -> Doubt:
        """The uncertainty in the gaps to the leader, as of `stage`."""
        state = self.state
        ceiling = min((each.confidence for each in self.scrutiny.ceilings(state)), default=1.0)
        limits = self.problem.indifference, ceiling, self.scrutiny.twins_of(state.leader)
        return Doubt(self.procedure.compare(state), state.inputs.counts, *limits)

    def is_sure(self, confidence: float) -> bool:
        """Whether a run that wants this confidence may stop."""
        return self.doubt().reaches(confidence) and not self.scrutiny.void()

    @shielded
    def result(self) -> Result:
        """The choice, and how sure it is, given every finished stage."""
        if self.finished < 0:
            raise ProblemError("there is no result until the initial replications have been told")
        now = self.settled()
        standing = Standing(
            now.stage,
            now.seed,
            now.name,
            now.procedure.means(now.state),
            now.replications,
            now.history,
            self.next_observations(),
            now.warnings,
            now.scrutiny.watch.findings(),
            now.scrutiny.doubts(now.state),
        )
        return Result(summarise(now.state, now.doubt(), standing), self.problem.designs)
