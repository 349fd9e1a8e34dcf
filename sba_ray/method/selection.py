"""The procedure alone, as ask and tell."""

import copy
from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from sba_ray.method.averages import Averages
from sba_ray.method.budgets import EVERYTHING, DataBudgets, SimulationBudget
from sba_ray.method.evidence import Evidence
from sba_ray.method.history import History
from sba_ray.method.inputs import Inputs
from sba_ray.method.probes import ProbeSchedule
from sba_ray.method.procedure import Procedure, State
from sba_ray.method.procedures import describe, resolve
from sba_ray.method.stage import Allocation, Stage
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError
from sba_ray.model.family import Array
from sba_ray.model.jobs import INITIAL_DATA, Checked, Observations, Outcome, Outputs, Plan, Request
from sba_ray.model.problem import Problem
from sba_ray.model.source import as_observations
from sba_ray.model.streams import stream_key

if TYPE_CHECKING:
    from sba_ray.method.confidence import Doubt
    from sba_ray.method.result import Result


class Selection:
    """Plans stages and learns from their results. It runs nothing itself.

    The first plan (stage −1) asks for the initial observations, and the second (stage 0) for the
    initial replications. Results may be told in any order, and more than once.

    With `lookahead` k, stage t is planned from the results of stages up to t − 1 − k exactly,
    with later work counted as pending, so the outcome never depends on timing.
    """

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
        if not isinstance(problem, Problem):
            raise ProblemError(f"problem must be a Problem, not {problem!r:.60}")
        self.problem = problem
        self.procedure = copy.deepcopy(resolve(procedure))
        self.procedure.check(problem)
        self.name = describe(self.procedure)
        self.seed = checks.whole("seed", seed)
        self.lookahead = checks.whole("lookahead", lookahead)
        self.horizon = problem.stages if stages is None else checks.whole("stages", stages)
        self.planned = INITIAL_DATA - 1
        """The last stage that has been asked for."""
        self.stage = INITIAL_DATA - 1
        """The last stage that the estimates include."""
        self.warnings: list[str] = []
        self.history = History(len(problem.inputs))
        self.probes = ProbeSchedule(len(problem.designs))

        self._key = stream_key(seed, checks.whole("macro", macro))
        self._names = list(problem.inputs)
        self._data, self._simulation = DataBudgets(problem), SimulationBudget(problem)
        self._open: deque[Stage] = deque()
        self._positions: dict[str, tuple[int, Any]] = dict.fromkeys(self._names, (0, None))
        self._outputs = np.zeros(len(problem.designs), np.int64)
        self._replications = self._spent = 0.0

    @property
    def ready(self) -> bool:
        """Whether the next stage can be planned yet."""
        return self.stage >= (self.planned if self.planned < 1 else self.planned - self.lookahead)

    @property
    def finished(self) -> int:
        """The last stage that, like all before it, has all its results."""
        unfinished = [stage.number for stage in self._open if not stage.complete]
        return unfinished[0] - 1 if unfinished else self.planned

    @property
    def replications(self) -> Array:
        """How many outputs each design has had, probes included, as of `stage`."""
        return self._outputs.copy()

    def ask(self, allocation: Allocation | None = None) -> Plan:
        """Plan the next stage. An `allocation` made earlier overrides the procedure's."""
        if not self.ready:
            raise ProblemError(f"stage {self.stage + 1} still waits for results: tell them first")
        number = self.planned + 1
        decided = self._decide(number)
        self.allocation = allocation = decided if allocation is None else allocation
        """What was decided for the last stage asked for."""
        requests = [
            Request(self._key, number, name, None if n == EVERYTHING else n, *self._positions[name])
            for name, n in zip(self._names, allocation.observations.tolist(), strict=True)
            if n
        ]
        if number == INITIAL_DATA:
            stage = Stage(number, allocation, requests, 0)
        else:
            state = self.state
            stage = Stage(number, allocation, requests, state.leader)
            paired, probed = self.procedure.paired, state.evidence.probed
            stage.add_tasks(self.problem, state.inputs, self._key, paired, probed)
            state.replications += allocation.replications
        if number > 0:
            self._data.bought += np.maximum(allocation.observations, 0)
            stage.charged = self._simulation.price(allocation.replications)
            if allocation.probes is not None:
                self.probes.counts += allocation.probes
                stage.charged += self._simulation.price(2 * allocation.probes)
            self._simulation.spent += stage.charged
        self.planned = number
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

    def result(self) -> "Result":
        """The choice, and how sure it is, given every finished stage."""
        from sba_ray.method.result import Result
        from sba_ray.method.summary import summarise

        return Result(summarise(self), self.problem.designs)

    def doubt(self) -> "Doubt":
        """The uncertainty in the gaps to the leader, as of `stage`."""
        from sba_ray.method.confidence import Doubt

        state = self.state
        return Doubt(self.procedure.compare(state), state.inputs.counts, self.problem.indifference)

    def copy(self) -> "Selection":
        return copy.deepcopy(self, {id(self.problem): self.problem})

    def settled(self) -> "Selection":
        """This selection, or a copy that has also learned what look-ahead is holding back."""
        if self.stage == self.finished:
            return self
        ahead = self.copy()
        while ahead._open and ahead._open[0].complete:
            ahead._learn(ahead._open.popleft())
        return ahead

    def _decide(self, number: int) -> Allocation:
        nothing = np.zeros(len(self._names), np.int64)
        if number == INITIAL_DATA:
            observations = nothing + self.problem.initial_observations
            return Allocation(observations, np.zeros(len(self.problem.designs), np.int64))
        state, procedure, probes = self.state, self.procedure, None
        state.stage = number
        if number == 0:
            observations, replications = nothing, procedure.initial_replications(state)
        else:
            data, simulation = self._data, self._simulation
            data.open(number)
            simulation.open(number)
            observations = self._counts("observations", procedure.observations(state), nothing)
            # Replications are planned as if this stage's data and probes were already paid for.
            before = data.bought, simulation.spent
            data.bought = data.bought + np.maximum(observations, 0)
            if len(state.replications) > 1 and state.evidence.probed.any():
                probes = self.probes.allocate(
                    simulation.latest, state.replications, simulation.costs, state.leader
                )
                simulation.spent += simulation.price(2 * probes)
            replications = procedure.replications(state)
            data.bought, simulation.spent = before
        replications = self._counts("replications", replications, state.replications)
        probes = probes if probes is not None and probes.any() else None
        points = procedure.fixed_inputs(state, replications)
        return Allocation(observations, replications, probes, points)

    def _counts(self, what: str, counts: Any, like: Array) -> Array:
        counts = np.asarray(counts)
        least = EVERYTHING if what == "observations" else 0
        if counts.shape == like.shape and counts.min(initial=0) >= least:
            whole = counts.astype(np.int64, copy=False)
            if whole is counts or (whole == counts).all():
                return whole
        raise ProblemError(
            f"procedure {self.name}: {what}() must return {len(like)} whole numbers of at "
            f"least 0, not {counts!r:.80}"
        )

    def check(self, batch: Observations) -> Observations:
        """`batch` with its values as an array, if `tell` would accept it for an open stage."""
        if batch.__class__ is Checked:
            return batch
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
                f"source gave {len(values)} of the {asked} asked for"
            )
        return batch if values is batch.values else batch._replace(values=values)

    def position(self, name: str) -> tuple[int, Any]:
        """How much of an input's source has been told, and its cursor: a request's last fields."""
        start, cursor = self._positions[name]
        for stage in self._open:
            if batch := stage.observations.get(name):
                start, cursor = start + len(batch.values) - batch.history, batch.cursor
        return start, cursor

    def _advance(self) -> None:
        while self._open and self._open[0].complete:
            if 0 < self._open[0].number > self.planned - self.lookahead:
                return
            self._learn(self._open.popleft())

    def _learn(self, stage: Stage) -> None:
        batches = [self._receive(stage, s, name) for s, name in enumerate(self._names)]
        self.stage, problem = stage.number, self.problem
        if stage.number == INITIAL_DATA:
            self._begin(batches)
            self.procedure.learn(self.state, stage)
            return
        state, values = self.state, problem.sign * stage.values
        if len(values):
            state.averages.add(stage.owners, values[: stage.size], stage.scores)
            state.evidence.add(stage, values)
            self._outputs += np.bincount(stage.owners, minlength=len(self._outputs))
            spent = self._simulation.settle(stage.owners, stage.seconds, stage.charged)
            self._replications, self._spent = self._replications + len(values), self._spent + spent
        if stage.observations:
            state.inputs.add(batches)
            state.evidence.age(stage.number)
        self.procedure.learn(state, stage)
        state.leader = self.procedure.choose(state)
        mean = problem.sign * self.procedure.means(state)[state.leader]
        self.history.append(
            state.leader, mean, self._replications, self._spent, *state.inputs.counts.tolist()
        )

    def _receive(self, stage: Stage, s: int, name: str) -> Any:
        if (batch := stage.observations.get(name)) is None:
            return None
        delivered, asked = len(batch.values) - batch.history, stage.allocation.observations.item(s)
        self._positions[name] = self._positions[name][0] + delivered, batch.cursor
        for note in batch.notes:
            self._warn(f"input {name!r}: {note}")
        if stage.number == INITIAL_DATA:
            self._data.free[s] = len(batch.values)
            if len(batch.values) < asked:
                self._warn(
                    f"input {name!r} has {len(batch.values)} of {asked} initial observations"
                )
        elif self._data.settle(s, asked, delivered, batch.exhausted):
            self._warn(f"input {name!r} has run dry; the run goes on with the data that it has")
        elif delivered < asked and not batch.exhausted:
            self._warn(
                f"input {name!r} delivered fewer observations than asked for: its source is late "
                "or running dry. Its budget pays only for what was delivered"
            )
        return batch.values

    def _warn(self, message: str) -> None:
        if len(self.warnings) < 100 and message not in self.warnings:
            self.warnings.append(message)

    def _begin(self, initial: list[Array]) -> None:
        problem, designs = self.problem, len(self.problem.designs)
        inputs = Inputs({name: input.family for name, input in problem.inputs.items()}, initial)
        self.state = State(
            problem,
            self.horizon,
            self._data,
            self._simulation,
            inputs,
            Averages(designs, len(inputs.theta)),
            Evidence(designs, inputs, self.procedure.paired),
            np.zeros(designs),
        )
