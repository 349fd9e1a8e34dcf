"""Takes each finished stage through the inputs' fit and the belief to the choice."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sba_ray.method.budgets import Budgets
from sba_ray.method.estimate.averages import Averages
from sba_ray.method.estimate.evidence import Evidence, Postponed
from sba_ray.method.inputs.fitter import Fitter
from sba_ray.method.judge.answer import Choice, Contest, Standing
from sba_ray.method.judge.assumptions import Assumptions, Background
from sba_ray.method.judge.history import History
from sba_ray.method.judge.rules import Rules
from sba_ray.method.stage import Results
from sba_ray.method.state import State
from sba_ray.method.strategy import Strategy

_MOST_WARNINGS = 100


class Aim(NamedTuple):
    """What a run sets out with."""

    horizon: int
    guarantee: float | None
    background: Background


class Learner:
    """It begins with the initial observations. `state` is as of the last stage that it learned."""

    def __init__(
        self, strategy: Strategy, aim: Aim, first: Results, budgets: Budgets, notes: list[str]
    ) -> None:
        problem, tuning = strategy.problem, strategy.procedure.tuning
        self._strategy, self._rules = strategy, Rules.of(problem.question)
        self.assumptions = Assumptions(problem, first, aim.background, tuning)
        initial = [first.observations[name].values for name in problem.inputs]
        self._fitter = Fitter(
            problem.families, initial, strategy.expected, self.assumptions.orders, problem.published
        )
        self._evidence: Evidence | None = None
        self.history, inputs = History(len(initial)), self._fitter.inputs
        self._scored = np.flatnonzero(~inputs.resampled[inputs.owner])
        self.assumptions.undrawn.add(first, inputs)
        self.warnings: list[str] = []
        self._warn([*strategy.warnings, *notes, *self._fitter.warnings])
        self.state = State(
            problem=problem,
            stage=first.number,
            horizon=aim.horizon,
            pilot=problem.pilot(aim.horizon),
            guarantee=aim.guarantee,
            leader=0,
            inputs=inputs,
            averages=Averages.empty(len(problem.designs), len(inputs.theta)),
            search=strategy.proposals(0),
            budgets=budgets,
            standing=Standing(None, self._contest(), Choice()),
        )
        strategy.procedure.learn(self.state, first)

    def learn(self, stage: Results, budgets: Budgets, notes: list[str]) -> None:
        """Take in a stage that has been admitted, and what its deliveries gave cause to note."""
        strategy, before = self._strategy, self.state
        problem, averages = strategy.problem, before.averages
        if len(problem.designs) > len(averages.counts):
            averages = averages.widened(len(problem.designs))
        if len(stage.owners):
            averages = averages.including(stage, problem.sign, self._scored)
        self._fitter.add(stage.batches(before.inputs.names))
        inputs, contest = self._fitter.inputs, self._contest()
        self._warn([*notes, *self.assumptions.add(stage, inputs), *strategy.warnings])
        self._weigh(stage, contest)
        self.state = state = before._replace(
            problem=problem,
            stage=stage.number,
            inputs=inputs,
            averages=averages,
            search=strategy.proposals(stage.number),
            budgets=budgets,
            standing=Standing(self._evidence, contest, Choice()),
        )
        strategy.procedure.learn(state, stage)
        if self._evidence and not strategy.failure:
            standing = Standing(self._evidence, contest, strategy.choose(state, stage))
            self.state = state._replace(leader=standing.leader, standing=standing)
            self._record(self.state)

    def _contest(self) -> Contest:
        strategy = self._strategy
        return Contest(self._rules, strategy.procedure.tuning, strategy.twins, strategy.excluded)

    def _weigh(self, stage: Results, contest: Contest) -> None:
        """The first outputs are judged unpaired, to see which designs should be the controls."""
        problem, inputs = self._strategy.problem, self._fitter.inputs
        if self._evidence:
            self._evidence.add(stage, inputs)
        elif len(stage.owners):
            settings = self._strategy.settings._replace(eager=self.state.guarantee is not None)
            if not settings.paired:
                self._evidence = Postponed(problem, stage, self._fitter, settings)
                return
            self._evidence = Evidence(problem, stage, inputs, settings)
            first = contest.answer(self._evidence.belief.posterior)
            self._evidence.pair(first.leader, first.design_weights())

    def _record(self, state: State) -> None:
        standing, done = state.standing, state.simulation
        mean = state.problem.sign * standing.means.item(state.leader)
        row = state.leader, mean, done.runs, done.paid, *state.inputs.counts.tolist()
        self.history.add(state.stage, standing.selected, row)

    def _warn(self, messages: Iterable[str]) -> None:
        for message in messages:
            if len(self.warnings) < _MOST_WARNINGS and message not in self.warnings:
                self.warnings.append(message)
