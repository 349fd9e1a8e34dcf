"""Wang and Zhou's Algorithm 1: plan where a stage's budgets go, then learn from what they bought.

It is free of any engine, file or clock.
"""

import copy
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, Self

import numpy as np

from sba_ray.method.allocate import decision
from sba_ray.method.allocate.budgets import DataBudgets, SimulationBudget
from sba_ray.method.allocate.probes import ProbeSchedule
from sba_ray.method.allocate.procedures import describe, require_extensible, resolve, suited
from sba_ray.method.ask_tell import OpenStages
from sba_ray.method.estimate.averages import Averages
from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.estimate.inputs import Inputs
from sba_ray.method.estimate.posterior import Posterior
from sba_ray.method.judge.assumptions import Assumptions
from sba_ray.method.judge.confidence import Uncertainty
from sba_ray.method.judge.history import History
from sba_ray.method.judge.joint import JointUncertainty
from sba_ray.method.judgement import Assurance, Judgement, checked_level
from sba_ray.method.procedure import Procedure, State
from sba_ray.method.search import schedule
from sba_ray.method.search.search import Search
from sba_ray.method.stage import Allocation, Stage
from sba_ray.method.summary import RunFacts, summarise
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array, ignoring_float_errors, widened
from sba_ray.model.designs import twins
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.jobs import INITIAL_DATA, Checked, Observations, Outcome, Outputs, Plan
from sba_ray.model.problem import Problem
from sba_ray.model.result.result import Result
from sba_ray.model.source import as_observations
from sba_ray.model.streams import stream_key

_MOST_WARNINGS = 100


class Selection:
    """Plans stages when you `ask`, and learns from the results that you `tell`. It runs nothing.

    The first plan (stage −1) asks for the initial observations, and the second (stage 0) for the
    initial replications. Results may be told in any order, and more than once.

    With a `guarantee` such as 0.95, the plans aim for that, and `assurance` says if it is met.

    With `lookahead` k, stage t is planned from the results of stages up to t − 1 − k exactly,
    with later work counted as pending, so the outcome never depends on timing.

    Examples:
        >>> noisy = lambda design, rep: design + rep.rng.normal()
        >>> problem = sba.Problem(designs=[3, 0], simulate=noisy, goal="min", simulation_budget=9)
        >>> selection, runner = sba.Selection(problem), sba.Runner(problem)
        >>> while selection.stage < 2:
        ...     _ = selection.tell(map(runner.run, selection.ask().jobs))
        >>> selection.result().best
        0
    """

    state: State
    """This is there once the initial observations are."""
    allocation: Allocation
    """What was decided for the last stage asked for."""
    asked_anew: int | None = None
    """The stage up to which the outputs were simulated for another question, if any were."""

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
        if not isinstance(problem, Problem):
            raise ProblemError(f"problem must be a Problem, not {problem!r:.60}")
        self.problem = self._whole = problem
        """The second has any designs that are being added."""
        self.seed = checks.whole("seed", seed, most=math.inf)
        self.lookahead = checks.whole("lookahead", lookahead, most=limits.LOOKAHEAD)
        key = stream_key(seed, checks.whole("macro", macro))
        self._open = OpenStages(problem.families, key, self.lookahead, problem.published)
        self.procedure = suited(copy.deepcopy(resolve(procedure)), problem)
        self.name = describe(self.procedure)
        self.horizon = problem.stages if stages is None else checks.whole("stages", stages)
        self.last = self.horizon
        """The stage that the run is to end with. A search confirms its choice shortly before."""
        self.guarantee = checked_level(guarantee, problem)
        self.search = Search(problem, key, self.procedure.search_tuning) if problem.space else None
        if self.search:
            schedule.require_enough(problem, self.horizon, self.search.tuning.fewest)
        self.history = History(len(problem.inputs))
        self.probes = ProbeSchedule(len(problem.designs))
        self.assumptions = Assumptions(problem, self.procedure.tuning.rarest)
        self.warnings = self.assumptions.twin_warnings(problem.labels)
        self.warnings += decision.pilot_warnings(problem, self.horizon)
        self._data = DataBudgets(problem.inputs, problem.budgets)
        self._simulation = SimulationBudget(problem.simulation_budget, problem.costs, problem.timed)

    # Asking and telling

    @property
    def planned(self) -> int:
        """The last stage that has been asked for."""
        return self._open.planned

    @property
    def stage(self) -> int:
        """The last stage that the estimates include."""
        return self._open.learned

    @property
    def finished(self) -> int:
        """The last stage that, like all before it, has all its results."""
        return self._open.finished

    @property
    def ready(self) -> bool:
        """Whether the next stage can be planned yet."""
        return self._open.ready

    def ask(self, allocation: Allocation | None = None) -> Plan:
        """Plan the next stage. An `allocation` made earlier overrides the procedure's."""
        if not self._open.ready:
            raise ProblemError(f"stage {self.stage + 1} still waits for results: tell them first")
        stage = self._plan(self._open.planned + 1, allocation)
        self.allocation, plan = stage.allocation, stage.outstanding()
        self._open.add(stage)
        self._advance()
        return plan

    def tell(self, outcome: Outcome | Iterable[Outcome]) -> bool:
        """Record the result of a job, or of several. False if there was nothing new in it."""
        if not isinstance(outcome, (Outputs, Observations)):
            return sum(map(self.tell, outcome)) > 0
        if new := self._open.record(outcome):
            self._advance()
        return new

    def observe(self, name: str, values: Any) -> None:
        """Take in more of an input's history at once. No stage asked for it, and no budget pays."""
        if self.stage < INITIAL_DATA:
            raise ProblemError("the initial observations must be told first")
        family, state = self.problem.families[name], self.state
        values = as_observations(values, family, name)
        self.check(Checked(self.stage, name, values))
        batches = [values if each == name else None for each in self.problem.inputs]
        self._data.free[state.inputs.names.index(name)] += len(values)
        self.assumptions.monitor.add(batches)
        for change in state.inputs.add(batches):
            state.evidence.rebase(change)
            for pending in self._open.stages:
                pending.fitted = pending.fitted.rebased(change)
        if self.stage >= 0 and not self.blank:
            state.evidence.update(state.leader, self._first_look)
            self._select(self.stage)

    def outstanding(self) -> list[Plan]:
        """For each unfinished stage, the work that has no result yet."""
        return self._open.outstanding()

    def check(self, batch: Observations) -> Observations:
        """`batch` with its values as an array, if `tell` would accept it for an open stage."""
        return self._open.check(batch)

    def position(self, name: str) -> tuple[int, Any]:
        """How much of an input's source has been told, and its cursor: a request's last fields."""
        return self._open.position(name)

    def copy(self) -> Self:
        shared = [self.problem, self._whole, self._open.families]
        if self.search:  # whose designs hold the user's own objects
            shared += [self.search.space, *self.search.planned]
        return copy.deepcopy(self, {id(each): each for each in shared})

    def settled(self) -> Self:
        """This selection, or a copy that has also learned what look-ahead is holding back."""
        if self.stage == self.finished:
            return self
        ahead = self.copy()
        for stage in ahead._open.close(even_held_back=True):
            ahead._learn(stage)
        return ahead

    def _advance(self) -> None:
        for stage in self._open.close():
            self._learn(stage)

    # A stage

    @ignoring_float_errors
    def _plan(self, number: int, imposed: Allocation | None) -> Stage:
        problem, procedure = self.problem, self.procedure
        if number == INITIAL_DATA:  # collect n₀ observations of each input
            sizes = np.full(len(problem.inputs), problem.initial_observations, np.int64)
            allocation = imposed or Allocation(sizes, np.zeros(len(self._whole.designs), np.int64))
            return Stage(number, allocation, self._open.requests(number, allocation), 0)
        state = self.state
        state.stage = number
        if self.search:
            decided = schedule.allocation(procedure, state, self.last)
        elif number == 0:  # run m₀ replications of each design
            decided = decision.pilot(procedure, state)
        else:  # PAE for the data budgets, then balancing for the simulation budget
            decided = decision.decide(procedure, state, self.probes)
        if added := self.waiting:
            decided = decision.with_pilot(decided, added, state.pilot)
            self._open.barrier = number
        allocation = imposed or decided
        stage = Stage(number, allocation, self._open.requests(number, allocation), state.leader)
        call_size, probed = problem.call_size if problem.vectorized else None, state.evidence.probed
        paired = procedure.paired and not allocation.unpaired
        known = state.inputs, self._open.key, paired, probed, call_size
        if self.search:
            stage.add_tasks(*known, True, self.search.adopt(allocation))
            stage.charged = schedule.charge(allocation, state)
            return stage
        stage.add_tasks(*known, bool(problem.measures))
        paid_for = decision.without(allocation, added) if added else allocation
        state.replications += paid_for.counted
        if number > 0:
            stage.charged = decision.charge(paid_for, state, self.probes)
        return stage

    @ignoring_float_errors
    def _learn(self, stage: Stage) -> None:
        batches = [stage.observations.get(name) for name in self.problem.inputs]
        if self.search and stage.number != INITIAL_DATA:
            stage = self.search.admit(stage)
        notes = self._data.receive(stage.number, stage.allocation.observations, batches)
        self._warn([*notes, *self.assumptions.add(stage)])
        observations: list[Any] = [batch and batch.values for batch in batches]
        if stage.number == INITIAL_DATA:
            self.state = self._first_state(observations)
            self.assumptions.undrawn.add(stage, self.state.inputs)
            self.procedure.learn(self.state, stage)
            return
        state, sign, search = self.state, self.problem.sign, self.search
        if search and stage.number in search.debuts[-1:]:
            self._widen(self._whole.knowing(search.designs))
        elif (designs := len(stage.allocation.replications)) > (had := len(state.replications)):
            self._widen(self._whole.first(designs))
            state.replications[had:] = stage.allocation.counted[had:]
        if len(stage.values):  # update the means, variances and gradients
            state.averages.add(stage.owners, sign * stage.values[: stage.counted], stage.scores)
            state.evidence.add(stage.results())
        if len(stage.values) or stage.charged:
            state.simulation.settle(stage.owners, stage.seconds, stage.charged)
        for change in state.inputs.add(observations) if stage.observations else ():  # θ̂ and Σ̂
            state.evidence.rebase(change)
            if search and search.confirmation:
                search.confirmation.evidence.rebase(change)
            for pending in self._open.stages:
                pending.fitted = pending.fitted.rebased(change)
        self.assumptions.undrawn.add(stage, state.inputs)
        if self.blank:
            return
        state.evidence.update(search.leader if search else stage.leader, self._first_look)
        if search:
            state.replications = state.averages.counts.copy()
            search.learn(stage, state.evidence, self._fresh_evidence)
        self.procedure.learn(state, stage)
        self._select(stage.number)
        leader, done = state.leader, state.simulation
        mean = sign * self._means()[leader]
        while len(self.history) <= stage.number:  # the first stages of a search may have all failed
            self.history.append(leader, mean, done.runs, done.paid, *state.inputs.counts.tolist())

    def _select(self, stage: int) -> None:
        state, search, posterior = self.state, self.search, self.state.evidence.posterior
        if self.problem.question.simple:
            state.leader = search.leader if search else self.procedure.choose(state)
            return
        state.answer = state.answer_from(posterior)
        if search:
            state.answer = state.answer_from(posterior, search.choice(state.answer.feasible))
        state.leader = state.answer.leader
        self.history.answered(stage, state.answer.selected.tolist())

    def _fresh_evidence(self, designs: Sequence[int]) -> Evidence:
        problem = self.problem.knowing(self.problem.designs[i] for i in designs)
        return Evidence(problem, self.state.inputs, self.procedure.paired, self.procedure.tuning)

    @property
    def blank(self) -> bool:
        """Whether this is a search in which no design has given an output that still stands."""
        return self.search is not None and len(self.search.places) == len(self.search.excluded)

    def require_outputs(self) -> None:
        if self.search and self.blank:
            raise RunError(self.search.all_failed())

    def _first_state(self, initial: list[Array]) -> State:
        problem, designs, procedure = self.problem, len(self.problem.designs), self.procedure
        expected = self.search.tuning.trials if self.search else designs
        orders = self.assumptions.orders
        inputs = Inputs(problem.families, initial, expected, orders, problem.published)
        self.warnings += inputs.warnings
        averages = Averages(designs, len(inputs.theta), ~inputs.resampled[inputs.owner])
        eager = self.guarantee is not None
        evidence = Evidence(problem, inputs, procedure.paired, procedure.tuning, eager)
        known = self._data, self._simulation, inputs, averages, evidence, np.zeros(designs)
        rest: Any = {"twins": self.assumptions.twins, "search": self.search}
        return State(problem, self.horizon, *known, guarantee=self.guarantee, **rest)

    def _first_look(self, posterior: Posterior) -> tuple[int, Array]:
        answer = self.state.answer_from(posterior)
        return answer.leader, answer.stakes()

    def _means(self) -> Array:
        state = self.state
        if self.search:
            return self.search.means(state.evidence)
        return state.answer.goals[0] if state.answer else self.procedure.means(state)

    def _warn(self, messages: list[str]) -> None:
        for message in messages:
            if len(self.warnings) < _MOST_WARNINGS and message not in self.warnings:
                self.warnings.append(message)

    scrutiny = property(lambda self: self.assumptions, doc="The released name of `assumptions`.")
    panel = property(lambda self: self.state.evidence, doc="And that of `state.evidence`.")

    # More designs

    def extend(self, problem: Problem, budgets: Collection[str] = ()) -> None:
        """Go on with the designs of `problem`, which are these and more at the end.

        The next stage gives them their initial replications. `budgets` names those of
        `Problem.amounts` that had other values until now: what they did not spend lapses.
        """
        require_extensible(self.procedure)
        self._whole = problem
        if self.waiting:  # all earlier stages are learned first
            self._open.barrier = max(self.planned, 0)
            self._advance()
        self._data.restart(budgets)
        if "simulation_budget" in budgets:
            self._simulation.allowed = self._simulation.spent
            self.probes.restart()

    @property
    def waiting(self) -> int:
        """How many added designs have no outputs yet."""
        return 0 if self.search else len(self._whole.designs) - len(self.problem.designs)

    def _widen(self, problem: Problem) -> None:
        state, designs = self.state, len(problem.designs)
        self.problem = state.problem = problem
        state.replications = widened(state.replications, designs)
        state.averages.widen(designs)
        state.simulation.widen(problem.costs)
        state.evidence.widen(designs)
        self.probes.counts = widened(self.probes.counts, designs)
        self.assumptions.twins = state.twins = twins(problem.designs)
        self._warn(self.assumptions.twin_warnings(problem.labels))

    # What can be said

    @property
    def replications(self) -> Array:
        """How many outputs each design has had, probes included, as of `stage`."""
        return self._simulation.outputs.copy()

    def judgement(self) -> Judgement:
        return Judgement(self.state, self.assumptions, self.procedure, self.history)

    def uncertainty(self) -> Uncertainty | JointUncertainty:
        """The uncertainty in the answer, as of `stage`."""
        uncertainty = self.judgement().uncertainty()
        return JointUncertainty(uncertainty) if self.state.answer else uncertainty

    doubt = uncertainty
    """Its released name."""

    def assurance(self, stages: int | None = None) -> Assurance:
        """Whether the guarantee is met as of `stage`, or out of reach in so many stages in all."""
        left = (self.horizon if stages is None else stages) - self.stage
        return Assurance(False) if self.waiting else self.judgement().assurance(left)

    @property
    def _complete(self) -> bool:
        """Whether the designs in the estimates are all that there are going to be."""
        return bool(self.search.confirmed) if self.search else not self.waiting

    def is_sure(self, confidence: float) -> bool:
        """Whether a run that wants this confidence may stop."""
        return (
            self._complete
            and self.uncertainty().reaches(confidence)
            and not self.assumptions.void()
        )

    def risks_only(self, loss: float) -> bool:
        """Whether a run that wants an expected loss of at most this may stop."""
        low = self._complete and self.judgement().uncertainty().risks_only(loss)
        return low and not self.assumptions.void()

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

    @ignoring_float_errors
    def result(self, stages: int | None = None) -> Result:
        """The choice, and how sure it is, given every finished stage of so many in all."""
        if self.finished < 0:
            raise ProblemError("there is no result until the initial replications have been told")
        now = self.settled()
        now.require_outputs()
        doubts = now.assumptions.doubts(now.state.evidence, now.state.leader)
        if now.waiting:
            doubts.append(f"{now.waiting:,} of the added designs are not yet compared")
        facts = RunFacts(
            now.stage,
            now.seed,
            now.name,
            now._means(),
            now.replications,
            now.history,
            self.next_observations(),
            now.warnings,
            now.assumptions.monitor.findings(),
            doubts,
            now.assurance(stages) if self.guarantee else None,
            self.asked_anew is not None and now.stage <= self.asked_anew,
        )
        return Result(summarise(now.state, now.judgement(), facts), now.problem.designs)
