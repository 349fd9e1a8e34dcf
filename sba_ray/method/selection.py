"""Wang and Zhou's Algorithm 1: plan where a stage's budgets go, then learn from what they bought.

It is free of any engine, file or clock.
"""

from typing import Any

import numpy as np

from sba_ray.method.allocate import decision
from sba_ray.method.groundwork import Groundwork
from sba_ray.method.judge.answer import Answer
from sba_ray.method.stage import Allocation, Stage
from sba_ray.model.arrays import shielded
from sba_ray.model.jobs import INITIAL_DATA


class Selection(Groundwork):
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

    @shielded
    def _plan(self, number: int, imposed: Allocation | None) -> Stage:
        problem, procedure = self.problem, self.procedure
        if number == INITIAL_DATA:  # collect n₀ observations of each input
            sizes = np.full(len(problem.inputs), problem.initial_observations, np.int64)
            allocation = imposed or Allocation(sizes, np.zeros(len(self._whole.designs), np.int64))
            return Stage(number, allocation, self._requests(number, allocation), 0)
        state = self.state
        state.stage = number
        if number == 0:  # run m₀ replications of each design
            decided = decision.pilot(procedure, state)
        else:  # PAE for the data budgets, then balancing for the simulation budget
            decided = decision.decide(procedure, state, self.probes)
        if added := self.waiting:
            decided = decision.with_pilot(decided, added, state.pilot)
            self._barrier = number
        allocation = imposed or decided
        stage = Stage(number, allocation, self._requests(number, allocation), state.leader)
        call_size = problem.call_size if problem.vectorized else None
        stage.add_tasks(state.inputs, self._key, procedure.paired, state.evidence.probed, call_size)
        paid_for = decision.without(allocation, added) if added else allocation
        state.replications += paid_for.replications
        if number > 0:
            stage.charged = decision.charge(paid_for, state, self.probes)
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
        if len(stage.allocation.replications) > len(state.replications):
            self._widen(stage.allocation.replications)
        if len(stage.values):  # update the means, variances and gradients
            state.averages.add(stage.owners, sign * stage.values[: stage.size], stage.scores)
            self.panel.add(stage, self._anchors(stage))
            state.simulation.settle(stage.owners, stage.seconds, stage.charged)
        if stage.observations:  # update θ̂ and Σ̂
            for change in state.inputs.add(observations):
                for evidence in self.panel.evidence:
                    evidence.rebase(change)
                for pending in self._open:
                    pending.fitted = pending.fitted.rebased(change)
            for evidence in self.panel.evidence:
                evidence.age(stage.number)
        self.scrutiny.untried.add(stage, state.inputs)
        self.procedure.learn(state, stage)
        if self.problem.question.simple:  # select
            state.leader = self.procedure.choose(state)
        else:
            state.answer = Answer(
                self.problem.question, self.panel, state.inputs, self.scrutiny.copies
            )
            state.leader = state.answer.leader
            self.history.answered(stage.number, state.answer.selected.tolist())
        leader, done = state.leader, state.simulation
        mean = sign * self._means()[leader]
        self.history.append(leader, mean, done.runs, done.paid, *state.inputs.counts.tolist())
