"""Takes each finished stage through the inputs' fit and the belief to the choice."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from sba_ray.method.budgets import Budgets
from sba_ray.method.estimate.averages import Averages
from sba_ray.method.estimate.evidence import Evidence, Postponed
from sba_ray.method.inputs.fitter import Fitter
from sba_ray.method.inputs.forecast.forecasting import Forecasting, centred
from sba_ray.method.inputs.model import Inputs
from sba_ray.method.inputs.record import Record
from sba_ray.method.judge.answer import Choice, Contest, Standing
from sba_ray.method.judge.assumptions import Assumptions, Background, use_of
from sba_ray.method.judge.diagnostics.source import is_sorted
from sba_ray.method.judge.history import History
from sba_ray.method.judge.rules import Rules
from sba_ray.method.stage import Results
from sba_ray.method.state import State
from sba_ray.method.strategy import Strategy
from sba_ray.model.arrays import Array, read_only
from sba_ray.model.bounds import recorded
from sba_ray.model.forms import Form
from sba_ray.model.jobs import INITIAL_DATA, Observations
from sba_ray.model.problem import Problem
from sba_ray.model.result.wording import listed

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
        batches = [first.observations[name] for name in problem.inputs]
        initial, orders = [batch.values for batch in batches], _shuffles(batches, problem)
        self._records = [_record(batch, orders.get(s)) for s, batch in enumerate(batches)]
        self.assumptions = Assumptions(problem, self._records, aim.background, tuning)
        self._fitter = Fitter(
            problem.families, initial, strategy.expected, orders, problem.published
        )
        self._next: Fitter | None = None
        """For the forms of a stage that has been planned, and not yet learned."""
        self.forms: tuple[Form, ...] | None = None
        """The latest that a plan has set."""
        self.looked: Array = np.zeros(1)
        """Each input's observations when a look at the data was last due."""
        self._evidence: Evidence | None = None
        self.history, inputs = History(len(initial)), self._fitter.inputs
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

    def observed(self) -> list[Observations]:
        return [
            Observations(
                INITIAL_DATA, name, it.values, history=it.count, blanks=it.blanks, times=it.times
            )
            for name, it in zip(self.state.inputs.names, self._records, strict=True)
        ]

    def wanted(self) -> tuple[Form, ...]:
        """The forms that the data so far calls for."""
        use = use_of(self._evidence.belief) if self._evidence else None
        forms = self.assumptions.monitor.wanted(self._fitter.inputs.forms, use)
        if self._strategy.procedure.mending:
            return forms
        asked = map(self._strategy.problem.forecasts, self.state.inputs.names)
        return tuple(form if it else Form() for form, it in zip(forms, asked, strict=True))

    def reform(self, forms: tuple[Form, ...], stage: int) -> Inputs:
        """The inputs in these forms. They are the state's once that stage has been learned."""
        problem, values = self._strategy.problem, [record.values for record in self._records]
        given = problem.published, forms, self._records
        self._next = Fitter(problem.families, values, self._strategy.expected, None, *given)
        inputs = self._next.inputs
        self.forms, self.looked = forms, inputs.received
        if stage == 0:
            self._switch()
        return inputs

    def _switch(self) -> None:
        """Outputs of two worlds are never pooled."""
        assert self._next
        self._fitter, self._next, self._evidence = self._next, None, None
        inputs, problem = self._fitter.inputs, self._strategy.problem
        averages = Averages.empty(len(problem.designs), len(inputs.theta))
        self.state = self.state._replace(inputs=inputs, averages=averages, leader=0)

    def _begin_again(self, stage: int) -> None:
        assert self._next
        then, now = self._fitter.inputs, self._next.inputs
        pairs = zip(now.names, then.forms, now.forms, strict=True)
        changed = [name for name, old, new in pairs if old != replace(new, tail=old.tail)]
        said = (
            f"from stage {stage:,} on, {listed(changed or now.names)} had to be drawn another way, "
            f"so the {self.state.simulation.outputs.sum():,} replications before were set aside"
        )
        self._warn([said])
        if not self._strategy.keeps_places:
            self.history = History(len(now.names))
        self._switch()

    def learn(self, stage: Results, budgets: Budgets, notes: list[str]) -> None:
        """Take in a stage that has been admitted, and what its deliveries gave cause to note."""
        if self._next and stage.allocation.forms is not None:
            self._begin_again(stage.number)
        stage, strategy, before = self._centred(stage), self._strategy, self.state
        problem, averages = strategy.problem, before.averages
        if len(problem.designs) > len(averages.counts):
            averages = averages.widened(len(problem.designs))
        if len(stage.owners):
            scored = np.flatnonzero(~before.inputs.resampled[before.inputs.owner])
            averages = averages.including(stage, problem.sign, scored)
        for record, name in zip(self._records, before.inputs.names, strict=True):
            if batch := stage.observations.get(name):
                record.extend(batch.values, batch.blanks, batch.times)
        for fitter in filter(None, (self._fitter, self._next)):
            fitter.add(stage.batches(before.inputs.names))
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

    def _centred(self, stage: Results) -> Results:
        """A forecast's θ is of as many steps as are drawn, which only its first outputs show."""
        if not (
            len(stage.owners) and stage.inputs and any(it.forecast for it in stage.inputs.forms)
        ):
            return stage
        self._fitter.draws_steps(stage.draws.mean(axis=0))
        inputs, scores, theta = stage.inputs, stage.scores.copy(), stage.inputs.theta.copy()
        for s, (family, block) in enumerate(zip(inputs.families, inputs.blocks, strict=True)):
            if isinstance(it := self._fitter.inputs.resamplings.get(s), Forecasting):
                found = centred(scores[:, block], stage.draws[:, s], cast(Any, family), it.horizon)
                scores[:, block], theta[block] = found
        return stage._replace(
            scores=read_only(scores), inputs=replace(inputs, theta=read_only(theta))
        )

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
            if not (settings.paired or any(form.along_paths for form in inputs.forms)):
                self._evidence = Postponed(problem, stage, self._fitter, settings)
                return
            self._evidence = Evidence(problem, stage, inputs, settings)
            first = contest.answer(self._evidence.belief.posterior)
            self._evidence.pair(first.leader, first.design_weights())

    def _record(self, state: State) -> None:
        standing, done = state.standing, state.simulation
        mean = state.problem.sign * standing.means.item(state.leader)
        row = state.leader, mean, done.runs, done.paid, *state.inputs.received.tolist()
        self.history.add(state.stage, standing.selected, row)

    def _warn(self, messages: Iterable[str]) -> None:
        for message in messages:
            if len(self.warnings) < _MOST_WARNINGS and message not in self.warnings:
                self.warnings.append(message)


def _record(batch: Observations, order: Array | None) -> Record:
    record, rows = Record(), np.arange(len(batch.values))
    if order is not None:
        rows[: batch.history] = order
    times = None if batch.times is None else batch.times[rows]
    record.extend(batch.values[rows], batch.blanks, times)
    return record


def _shuffles(batches: list[Observations], problem: Problem) -> dict[int, Array]:
    """Of each history that is sorted, and whose order thus says nothing of time. Those of the same
    length are taken for other columns of its table."""
    free = {s: it for s, it in enumerate(batches) if not _is_in_time(it, problem)}
    lengths = {it.history for it in free.values() if is_sorted(recorded(it.values[: it.history]))}
    return {
        s: np.random.default_rng(0).permutation(batch.history)
        for s, batch in free.items()
        if batch.history in lengths
    }


def _is_in_time(batch: Observations, problem: Problem) -> bool:
    """Whether its history is one of steps, or is dated and stands oldest or newest first."""
    if (stepped := problem.inputs[batch.input].family.stepped) or batch.times is None:
        return stepped
    earlier, later = (times := batch.times[: batch.history])[:-1], times[1:]
    return bool((earlier <= later).all() or (earlier >= later).all())
