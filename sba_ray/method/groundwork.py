"""All that a `Selection` does around its loop: it is set up, extended, and asked for a result."""

import copy
from collections.abc import Collection

import numpy as np

from sba_ray.method.allocate import decision
from sba_ray.method.allocate.budgets import DataBudgets, SimulationBudget
from sba_ray.method.allocate.probes import ProbeSchedule
from sba_ray.method.allocate.procedures import describe, require_extensible, resolve, suited
from sba_ray.method.ask_tell import AskTell
from sba_ray.method.estimate.averages import Averages
from sba_ray.method.estimate.inputs import Inputs
from sba_ray.method.estimate.panel import ANCHORS, Panel
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.confidence import Doubt
from sba_ray.method.judge.history import History
from sba_ray.method.judge.joint import JointDoubt
from sba_ray.method.judge.judgement import Assurance, Judgement, checked_level
from sba_ray.method.judge.scrutiny import Scrutiny
from sba_ray.method.judge.summary import Standing, summarise
from sba_ray.method.procedure import Procedure, State
from sba_ray.method.stage import Stage
from sba_ray.model import checks
from sba_ray.model.arrays import Array, shielded, widened
from sba_ray.model.designs import twins
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem
from sba_ray.model.result.result import Result

_NEW_ANCHORS = 2
"""The most in a stage, since each takes the place of an earlier one."""


class Groundwork(AskTell):
    state: State
    panel: Panel
    """These are there once the initial observations are."""

    def __init__(
        self,
        problem: Problem,
        *,
        procedure: str | Procedure | type[Procedure] = "sba-paired",
        seed: int = 0,
        stages: int | None = None,
        lookahead: int = 0,
        macro: int = 0,
        guarantee: float | None = None,
    ) -> None:
        super().__init__(problem, seed, macro, lookahead)
        self.procedure = suited(copy.deepcopy(resolve(procedure)), problem)
        self._whole = problem
        """With any designs that are being added."""
        self.name = describe(self.procedure)
        self.horizon = problem.stages if stages is None else checks.whole("stages", stages)
        self.guarantee = checked_level(guarantee, problem)
        self.history = History(len(problem.inputs))
        self.probes = ProbeSchedule(len(problem.designs))
        self.scrutiny = Scrutiny(
            problem.designs, problem.families, problem.deterministic, len(problem.question.outputs)
        )
        self.warnings += self.scrutiny.twin_warnings(problem.labels)
        self.warnings += decision.pilot_warnings(problem, self.horizon)
        self._data = DataBudgets(problem.inputs, problem.budgets)
        self._simulation = SimulationBudget(problem.simulation_budget, problem.costs, problem.timed)

    def _first_state(self, initial: list[Array]) -> State:
        problem, designs = self.problem, len(self.problem.designs)
        inputs = Inputs(problem.families, initial, designs, self.scrutiny.orders)
        self.warnings += inputs.warnings
        averages = Averages(designs, len(inputs.theta), ~inputs.resampled[inputs.owner])
        self.panel = self._panel(inputs, self.procedure.paired)
        known = self._data, self._simulation, inputs, averages, self.panel.evidence[0]
        return State(problem, self.horizon, *known, np.zeros(designs), guarantee=self.guarantee)

    def _panel(self, inputs: Inputs, paired: bool) -> Panel:
        problem = self.problem
        return Panel(problem.question, len(problem.designs), inputs, paired, problem.deterministic)

    def _anchors(self, stage: Stage) -> list[int] | None:
        """The designs to pair all others with, if that is not simply the leader."""
        question, state = self.problem.question, self.state
        if question.simple or not self.procedure.paired:
            return None
        if state.answer:
            return state.answer.involved(_NEW_ANCHORS)
        unpaired = self._panel(state.inputs, False)  # a first look at the pilot
        unpaired.add(stage, None)
        return Answer(question, unpaired, state.inputs, self.scrutiny.copies).involved(ANCHORS)

    def _means(self) -> Array:
        state = self.state
        return state.answer.goals[0] if state.answer else self.procedure.means(state)

    def extend(self, problem: Problem, budgets: Collection[str] = ()) -> None:
        """Go on with the designs of `problem`, which are these and more at the end.

        The next stage gives them their initial replications. `budgets` names those of
        `Problem.amounts` that had other values until now: what they did not spend lapses.
        """
        require_extensible(self.procedure)
        self._whole = problem
        if self.waiting:  # all earlier stages are learned first
            self._barrier = max(self.planned, 0)
            self._advance()
        self._data.restart(budgets)
        if "simulation_budget" in budgets:
            self._simulation.allowed = self._simulation.spent
            self.probes.restart()

    @property
    def waiting(self) -> int:
        """How many added designs have no outputs yet."""
        return len(self._whole.designs) - len(self.problem.designs)

    def _widen(self, pilot: Array) -> None:
        state, before, designs = self.state, len(self.state.replications), len(pilot)
        self.problem = state.problem = problem = self._whole.first(designs)
        state.replications = np.append(state.replications, pilot[before:])
        state.averages.widen(designs)
        state.simulation.widen(problem.costs)
        self.panel.widen(designs)
        self.probes.counts = widened(self.probes.counts, designs)
        self.scrutiny.twins = twins(problem.designs)
        for message in self.scrutiny.twin_warnings(problem.labels):
            self._warn(message)

    @property
    def replications(self) -> Array:
        """How many outputs each design has had, probes included, as of `stage`."""
        return self._simulation.outputs.copy()

    def judgement(self) -> Judgement:
        return Judgement(self.state, self.panel, self.scrutiny, self.procedure, self.history)

    def doubt(self) -> Doubt | JointDoubt:
        """The uncertainty in the answer, as of `stage`."""
        return self.judgement().doubt()

    def assurance(self, stages: int | None = None) -> Assurance:
        """Whether the guarantee is met as of `stage`, or out of reach in so many stages in all."""
        left = (self.horizon if stages is None else stages) - self.stage
        return Assurance(False) if self.waiting else self.judgement().assurance(left)

    def is_sure(self, confidence: float) -> bool:
        """Whether a run that wants this confidence may stop."""
        return not self.waiting and self.doubt().reaches(confidence) and not self.scrutiny.void()

    @shielded
    def result(self, stages: int | None = None) -> Result:
        """The choice, and how sure it is, given every finished stage of so many in all."""
        if self.finished < 0:
            raise ProblemError("there is no result until the initial replications have been told")
        now = self.settled()
        left_out = [f"{now.waiting:,} of the added designs are not yet compared"] * bool(
            now.waiting
        )
        standing = Standing(
            now.stage,
            now.seed,
            now.name,
            now._means(),
            now.replications,
            now.history,
            self.next_observations(),
            now.warnings,
            now.scrutiny.watch.findings(),
            now.scrutiny.doubts(now.state, now.panel) + left_out,
            now.assurance(stages) if self.guarantee else None,
        )
        return Result(
            summarise(now.state, now.panel, now.judgement(), standing), now.problem.designs
        )
