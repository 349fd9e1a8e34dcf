"""Wang and Zhou's Algorithm 1, as ask and tell: it orders the stages and charges the budgets.

It is free of any engine, file or clock.
"""

import copy
import math
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from typing import Any, Self

import numpy as np

from sba_ray.method import lookahead as ahead
from sba_ray.method import purse, reform
from sba_ray.method.allocate.procedure import Procedure, observations
from sba_ray.method.allocate.procedures import describe, require_extensible, resolve, suited
from sba_ray.method.budgets import EVERYTHING, Budgets
from sba_ray.method.deliveries import Deliveries
from sba_ray.method.judge.assumptions import Background
from sba_ray.method.judge.confidence import FEW_DRAWS
from sba_ray.method.judge.history import History
from sba_ray.method.judgement import Judgement, checked_level
from sba_ray.method.learner import Aim, Learner
from sba_ray.method.lookahead import AUTO, Lookahead
from sba_ray.method.plan import Allocation, Planned, Streams, Tasks
from sba_ray.method.ranking import Ranking
from sba_ray.method.search.search import Search
from sba_ray.method.stage import Results, Stage
from sba_ray.method.state import State
from sba_ray.method.strategy import Strategy
from sba_ray.method.summary import RunFacts, input_facts, summarise
from sba_ray.model import checks
from sba_ray.model.arrays import Array, deep_copy, ignoring_float_errors
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.jobs import INITIAL_DATA, Observations, Outcome, Outputs, Plan
from sba_ray.model.problem import Problem
from sba_ray.model.result.prospects import Prospects
from sba_ray.model.result.result import Result
from sba_ray.model.streams import stream_key

_TRACKED = 16, 500
"""The confidence is worked out again once the stages have grown by one in the first, and by one
for each so many designs."""


class Selection:
    """Plans stages when you `ask`, and learns from the results that you `tell`. It runs nothing.

    The first plan (stage −1) asks for the initial observations, and the second (stage 0) for the
    initial replications. Results may be told in any order, and more than once.

    With a `guarantee` such as 0.95, the plans aim for that, and the result says if it is met.

    With `lookahead` k, stage t is planned from the results of stages up to t − 1 − k exactly,
    with later work counted as pending, so the outcome never depends on timing. With "auto" it is
    planned from all the stages that have finished when you ask.

    `tracking` gives the result's history its confidences and losses, for some milliseconds a stage.

    Examples:
        >>> noisy = lambda design, rep: design + rep.rng.normal()
        >>> problem = sba.Problem(designs=[3, 0], simulate=noisy, goal="min", simulation_budget=9)
        >>> selection, runner = sba.Selection(problem), sba.Runner(problem)
        >>> while selection.stage < 2:
        ...     _ = selection.tell(map(runner.run, selection.ask().jobs))
        >>> selection.result().best
        0
    """

    def __init__(
        self,
        problem: Problem,
        *,
        procedure: str | Procedure | type[Procedure] = "sba-paired",
        seed: int = 0,
        stages: int | None = None,
        lookahead: Lookahead = 0,
        macro: int = 0,
        guarantee: float | None = None,
        tracking: bool = True,
        background: Background = Background(),  # noqa: B008
    ) -> None:
        if not isinstance(problem, Problem):
            raise ProblemError(f"problem must be a Problem, not {problem!r:.60}")
        self.seed = checks.whole("seed", seed, most=math.inf)
        key = stream_key(seed, checks.whole("macro", macro))
        self.procedure = suited(copy.deepcopy(resolve(procedure)), problem)
        self.name = describe(self.procedure)
        self.horizon = problem.stages if stages is None else checks.whole("stages", stages)
        self.guarantee = checked_level(guarantee, problem)
        self.lookahead = ahead.checked(
            lookahead, problem, self.procedure.search_tuning, self.horizon
        )
        self.lags: list[int] = []
        """For each stage from 1, how many before it were unlearned when it was planned."""
        self._steady = self.lookahead != AUTO
        """Whether `lookahead` alone has decided those."""
        self._strategy: Strategy = (
            Search(problem, self.procedure, self.horizon, key)
            if problem.space
            else Ranking(problem, self.procedure, self.horizon)
        )
        call_size = problem.call_size if problem.vectorized else None
        located = self._strategy.settings.located
        self._streams = Streams(key, self.procedure.paired, call_size, located, problem.scales)
        self._aim = Aim(self.horizon, self.guarantee, background)
        self._budgets, self._deliveries = Budgets.of(problem), Deliveries(problem, key)
        self.planned = self.stage = INITIAL_DATA - 1
        """The last stage that has been asked for, and the last that the estimates include."""
        self.allocation = self._initial()
        """What was decided for the first of those."""
        self._open: deque[Stage] = deque()
        self._barrier = 0
        """No stage up to this one is planned ahead, or held back."""
        self._closed: deque[Results] = deque()
        """Stages that are learned only once something depends on them."""
        self._learner: Learner | None = None
        self._tracking = tracking
        self.sureness: list[tuple[int, float, float | None]] = []
        """Some stages, with the confidence and the expected loss that they had."""
        self._next_step: tuple[Any, purse.Step] | None = None

    # The order of the stages

    @property
    def finished(self) -> int:
        """The last stage that, like all before it, has all its results."""
        unfinished = (stage.planned.number for stage in self._open if not stage.complete)
        return next(unfinished, self.planned + 1) - 1

    @property
    def ready(self) -> bool:
        """Whether the next stage can be planned yet."""
        if self.planned <= self._barrier:
            return self.stage >= self.planned
        return self.lookahead == AUTO or self.stage >= self._basis

    @property
    def _basis(self) -> int:
        """The last stage that the next plan may go by."""
        if self.lookahead == AUTO:
            return self.planned
        return self.planned - ahead.of_stage(self.lookahead, self.planned + 1)

    def sees_enough(self, last: int) -> bool:
        """Whether it is safe to plan on, in a run that is to end with the stage `last`."""
        problem, tuning = self._strategy.problem, self.procedure.search_tuning
        return self.planned - self.stage <= ahead.reach(problem, tuning, self.planned + 1, last)

    @ignoring_float_errors
    def ask(
        self,
        allocation: Allocation | None = None,
        *,
        last: int | None = None,
        look: bool = False,
        allowance: float | None = None,
    ) -> Plan:
        """Plan the next stage, in a run that is to end with the stage `last`.

        Given an `allocation` that was made for it earlier, nothing is planned anew. The data is
        looked at whenever it has doubled, before the last stage, and if you ask for a `look`. An
        `allowance` takes the place of the stage's simulation budget.
        """
        if not self.ready:
            raise ProblemError(f"stage {self.stage + 1} still waits for results: tell them first")
        if allocation and allocation.memo:
            self._strategy.recall(allocation.memo)
        if (number := self.planned + 1) == INITIAL_DATA:
            planned = Planned(number, allocation or self._initial())
            budgets, tasks, inputs = self._budgets, Tasks(), None
        else:
            last = self.horizon if last is None else last
            if allocation:
                state = self._state(number, allocation.allowance)
                self._count_look(state, replayed=True)
            else:
                state, allocation = self._decided(number, last, look, allowance)
            self.sureness += filter(None, [allocation.sureness])
            planned = self._strategy.adopt(state, allocation)
            budgets, inputs = state.budgets.charged(planned), state.inputs
            if allocation.forms is not None:
                inputs, self._barrier = self._learned().reform(allocation.forms, number), number
            tasks = Tasks.of(planned, self._streams, inputs, state.standing.read)
        requests = self._deliveries.requests(number, planned.allocation.observations)
        self._open.append(Stage(planned, requests, tasks, inputs))
        self.lags += [self.planned - self.stage] * (number > 0)
        self._budgets, self.planned, self.allocation = budgets, number, planned.allocation
        if self._strategy.waiting:  # their pilot is learned before anything more is planned
            self._barrier = number
        self._close()
        return Plan(number, tuple(requests), tasks.tasks)

    def _decided(
        self, number: int, last: int, look: bool, allowance: float | None
    ) -> tuple[State, Allocation]:
        learner, strategy = self._learned(), self._strategy
        problem = strategy.problem
        if step := self._step(last) if problem.purse or problem.worth else None:
            look |= bool(step.ending or (problem.purse and not step.amounts[1:].any()))
            allowance = step.allowance if problem.purse else allowance
            last = number if step.closing else last
        state = self._state(number, allowance)
        looking = self._count_look(state) or look or number == last
        anew = reform.plan(learner, strategy, state, last) if looking else None
        made = reform.without_forecasts(anew or strategy.plan(state, last), learner)
        if step and problem.purse:
            made = purse.within(made, state, step.amounts, strategy.costs(state, made))
        return state, made._replace(allowance=allowance, sureness=self._tracked())

    def observed(self) -> list[Observations]:
        """All the data so far, as the initial observations of another selection."""
        return self._learned().observed()

    def _count_look(self, state: State, replayed: bool = False) -> bool:
        """Whether one is due. A replay keeps the count, but not from before there were any."""
        learner = self._learned()
        if (due := reform.is_due(learner, state)) and (learner.forms or not replayed):
            learner.looked = state.inputs.received
        return due

    def _tracked(self) -> tuple[int, float, float | None] | None:
        stage, designs = self.stage, len(self._strategy.problem.designs)
        since = stage - (self.sureness[-1][0] if self.sureness else -1)
        if not self._tracking or self.blank or since < max(stage // _TRACKED[0], 1):
            return None
        return (stage, *self.judgement().sureness()) if since >= designs // _TRACKED[1] else None

    @ignoring_float_errors
    def prospects(self) -> Prospects:
        """What more of each input, or more replications, would be worth."""
        judgement = self.judgement()
        loss = judgement.uncertainty.expected_loss(FEW_DRAWS)
        unexplored = self._strategy.unexplored(judgement.state, loss or 0.0)
        return Prospects(judgement.prospects(unexplored, FEW_DRAWS), loss)

    @ignoring_float_errors
    def _step(self, last: int) -> purse.Step:
        """What the next stage is to buy, and whether there need be one."""
        key, strategy = (self.stage, self.planned, last), self._strategy
        if not (self._next_step and self._next_step[0] == key):
            state = self._state(self.planned + 1, 0.0)._replace(horizon=last)
            if self.blank:
                found = purse.first_step(state, strategy.least)
            else:
                found = purse.step(state, self.prospects(), strategy.least, self.complete)
            self._next_step = key, found
        return self._next_step[1]

    def ending(self, last: int | None = None) -> str | None:
        """The status to end with, once a purse is empty or nothing more is worth its price."""
        problem = self._strategy.problem
        if not (problem.purse or problem.worth) or self.blank or not self.complete:
            return None
        ending, state = self._step(self.horizon if last is None else last).ending, self.state
        mendable = not problem.purse or state.budgets.left >= 2 * state.simulation.costs.sum()
        return None if ending and mendable and self.would_mend() else ending

    def would_mend(self) -> bool:
        """Whether a `look` would change how an input is drawn."""
        return reform.would_mend(self._learned(), self._strategy)

    def _initial(self) -> Allocation:
        """n₀ observations of each input, or of a forecast all that have arrived."""
        problem = self._strategy.problem
        whole = [
            it.batch == "all" and problem.forecasts(name) for name, it in problem.inputs.items()
        ]
        sizes = np.where(whole, EVERYTHING, problem.first_observations).astype(np.int64)
        return Allocation(sizes, np.zeros(len(problem.designs), np.int64))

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
            stage.observations[outcome.input] = self._deliveries.checked(outcome, stage.requests)
        if stage.complete:
            self._close()
        return new

    def check(self, batch: Observations) -> Observations:
        """`batch` with its values as an array, if `tell` would accept it for an open stage."""
        return self._deliveries.checked(batch, self._open[batch.stage - self.stage - 1].requests)

    def outstanding(self) -> list[Plan]:
        """For each unfinished stage, the work that has no result yet."""
        return [stage.outstanding() for stage in self._open if not stage.complete]

    def position(self, name: str) -> tuple[int, Any]:
        """How much of an input's source has been told, and its cursor: a request's last fields."""
        start, cursor = self._deliveries.positions[name]
        for stage in self._open:
            if batch := stage.observations.get(name):
                start, cursor = start + batch.delivered, batch.cursor
        return start, cursor

    def settled(self) -> Self:
        """This selection, or a copy that has also learned what look-ahead is holding back."""
        if self.stage == self.finished:
            return self
        self.catch_up()
        settled = deep_copy(self, sharing=self._strategy.unchanging())
        settled._barrier = self.planned
        settled._close()
        return settled

    def _close(self) -> None:
        """Each complete stage in its turn, unless look-ahead holds it back."""
        while self._open and self._open[0].complete:
            if self._barrier < self.stage + 1 > self._basis:
                return
            self._closed.append(stage := self._open.popleft().results())
            self._deliveries.add(stage)
            self.stage = stage.number

    def catch_up(self) -> None:
        """Learn now what would else wait until something depends on it."""
        while self._closed:
            self._learn(self._closed.popleft())

    def _learned(self) -> Learner:
        self.catch_up()
        if self._learner is None:
            raise ProblemError("the initial observations must be told first")
        return self._learner

    @ignoring_float_errors
    def _learn(self, stage: Results) -> None:
        if self._learner is None:
            self._budgets, notes = self._budgets.received(stage)
            self._learner = Learner(self._strategy, self._aim, stage, self._budgets, notes)
            return
        stage = self._strategy.admit(stage)
        self._budgets, notes = self._budgets.settled(stage, self._strategy.problem).received(stage)
        self._learner.learn(stage, self._budgets, notes)

    def _state(self, stage: int, allowance: float | None = None) -> State:
        """With the budgets of that stage open."""
        state, search = self._learned().state, self._strategy.proposals(stage)
        budgets = self._budgets.opened(stage, allowance)
        return state._replace(stage=stage, budgets=budgets, search=search)

    # Changes between stages

    def look_ahead(self, lookahead: Lookahead) -> None:
        """So far, in the stages to come."""
        self._steady &= lookahead == self.lookahead
        self.lookahead = lookahead
        self._close()

    def extend(self, problem: Problem, budgets: Collection[str] = ()) -> None:
        """Go on with the designs of `problem`, which are these and more at the end.

        The next stage gives them their initial replications. `budgets` names those of
        `Problem.amounts` that had other values until now: what they did not spend lapses.
        """
        require_extensible(self.procedure)
        self.catch_up()
        self._strategy.extend(problem, budgets)
        if self._strategy.waiting:  # all earlier stages are learned first
            self._barrier = max(self.planned, 0)
            self._close()
            self.catch_up()
        self._budgets, self._next_step = self._budgets.restarted(budgets), None

    @ignoring_float_errors
    def observe(
        self, name: str, values: Any, blanks: Sequence[int] = (), times: Array | None = None
    ) -> None:
        """Take in more of an input's history at once. No stage asked for it, and no budget pays."""
        learner, number = self._learned(), max(self.stage, 0)
        batch = self._deliveries.as_history(number, name, values)
        batch = batch._replace(blanks=tuple(blanks), times=times)
        learner.looked, self._next_step = np.zeros(1), None
        nothing = self._initial()._replace(observations=np.zeros(len(self.problem.inputs), int))
        stage = Results(number, nothing, {name: batch}, learner.state.leader)
        self._budgets, notes = self._budgets.received(stage)
        learner.learn(stage, self._budgets, notes)

    # What has been learned

    @property
    def problem(self) -> Problem:
        """With the designs that the estimates have."""
        self.catch_up()
        return self._strategy.problem

    @property
    def state(self) -> State:
        """As of `stage`."""
        return self._learned().state._replace(budgets=self._budgets)

    def inputs(self) -> list[dict[str, Any]]:
        """Each one's fit, how it is drawn, and where that does not suit its data."""
        learner = self._learned()
        found = learner.assumptions.monitor.findings(learner.state.inputs.forms)
        return input_facts(learner.state, learner.assumptions, found)

    @property
    def warnings(self) -> list[str]:
        return (self._learned() if self.stage >= INITIAL_DATA else self._strategy).warnings

    @property
    def blank(self) -> bool:
        """Whether there is no choice yet."""
        return self.stage < 0 or not self._learned().history or bool(self._strategy.failure)

    @property
    def complete(self) -> bool:
        """Whether the choice is from all that there is going to be, so that a run may stop."""
        self.catch_up()
        return self._strategy.complete

    @property
    def history(self) -> History:
        """The choice at each stage."""
        history = self._learned().history
        if self._strategy.failure:
            raise RunError(self._strategy.failure)
        return history

    def judgement(self) -> Judgement:
        """Of the choice as of `stage`. Its `is_sure(confidence)`, `risks_only(loss)` and
        `assurance().met` say whether a run with that target may stop."""
        history, assumptions = self.history, self._learned().assumptions
        strategy = self._strategy
        return Judgement(strategy.judged(self.state), assumptions, history, strategy.complete)

    @ignoring_float_errors
    def result(self, stages: int | None = None) -> Result:
        """The choice, and how sure it is, given every finished stage of so many in all."""
        if self.finished < 0:
            raise ProblemError("there is no result until the initial replications have been told")
        now, stages = self.settled(), self.horizon if stages is None else stages
        judgement = now.judgement()
        told = now._next_observations(stages), now.warnings, self.procedure.mending, self.sureness
        facts = RunFacts(self.seed, self.name, stages, *told)
        review = now._strategy.review(judgement.uncertainty)
        summary = summarise(judgement, review, facts)
        # The 0 is for the stage that was not planned, so that a repeat sees all before it stops.
        summary["lookahead"] = self.lookahead if self._steady else ahead.shortest([*self.lags, 0])
        return Result(summary, now.problem.designs)

    def _next_observations(self, stages: int) -> dict[str, int]:
        """What the next stage will ask of each collected input."""
        inputs = self.problem.inputs
        collected = {name: 0 for name, input in inputs.items() if input.budget is not None}
        if not collected:
            return {}
        if plans := self.outstanding():
            requests = plans[0].requests
            return collected | {r.input: r.size or 0 for r in requests if r.input in collected}
        try:
            state = self._state(self.planned + 1)
            asked = observations(copy.deepcopy(self.procedure), state)
            if state.data.pursed.any():
                asked = np.where(state.data.pursed, self._step(stages).amounts[1:], asked)
        except ProblemError:  # a budget that is defined only up to the last stage
            return {}
        return {
            name: max(int(n), 0) for name, n in zip(inputs, asked, strict=True) if name in collected
        }
