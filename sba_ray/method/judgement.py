"""All that can be said of the answer at one stage: its uncertainty, shortlist and guarantee."""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.judge.assumptions import Assumptions
from sba_ray.method.judge.confidence import Uncertainty
from sba_ray.method.judge.history import History
from sba_ray.method.judge.reachability import Pace, Reachability
from sba_ray.method.procedure import Procedure, State, overrides
from sba_ray.model import checks
from sba_ray.model.arrays import Array, ignoring_float_errors
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem

_AMPLY = 2.0
"""A finding may be a false alarm, so it ends a run only at this many times the threshold."""


class Assurance(NamedTuple):
    """Where a guarantee stands."""

    met: bool
    obstacle: str | None = None
    """What keeps it back, other than time."""
    final: bool = False
    """Whether going on is of no use."""


def checked_level(guarantee: float | None, problem: Problem) -> float | None:
    if guarantee is None:
        return None
    if not 0.5 <= checks.number("guarantee", guarantee) < 1:
        raise ProblemError(f"guarantee must be at least 0.5 and below 1, not {guarantee!r}")
    if problem.space:
        raise ProblemError(
            "guarantee does not cover a Space: no replications can vouch for designs that were not "
            "tried. Search first, and then ask for it on a list of the designs that matter"
        )
    if problem.question.pareto:
        raise ProblemError(
            "guarantee does not cover the Pareto set, which several goals ask for. Use confidence, "
            "or keep one goal and make the others constraints"
        )
    if measured := problem.question.measured:
        kind = type(problem.question.measures[measured[0]]).__name__
        raise ProblemError(
            f"guarantee covers means, and not the {kind} {measured[0]!r}. Use confidence. For a "
            "limit on a quantile, you can instead return 0 or 1 and limit that chance"
        )
    if any(limit.chance for _, limit in problem.question.constraints):
        raise ProblemError(
            "guarantee takes no limit with chance=, and needs none: its level covers the limits"
        )
    return float(guarantee)


def checked_loss(loss: float | None, problem: Problem) -> float | None:
    if loss is not None and problem.question.pareto:
        raise ProblemError("loss needs a single goal, in whose units it is. Use confidence")
    return None if loss is None else checks.number("loss", loss, positive=True)


class Judgement:
    @ignoring_float_errors
    def __init__(
        self, state: State, assumptions: Assumptions, procedure: Procedure, history: History
    ) -> None:
        self._state, self._assumptions, self._history = state, assumptions, history
        self._ceilings = assumptions.ceilings(state.evidence, state.leader)
        self._ceiling = min((each.confidence for each in self._ceilings), default=1.0)
        self._used, self.level = state.evidence.used, state.level
        if overrides(procedure, "compare") and not state.answer:
            posterior = procedure.compare(state).posterior(state.inputs.counts)
            self._answer = state.answer_from(posterior, state.leader)
        else:
            self._answer = state.standing()
        self._tests = state.tests(self._answer)

    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self._answer, self._ceiling)

    @ignoring_float_errors
    def shortlist(self) -> Array:
        """The designs that may be in the true answer. If the tests are void, that is all."""
        state = self._state
        if self._ceiling < self.level or self._assumptions.objection(self._used):
            return np.arange(len(state.replications))
        out = self._tests.ruled_out()
        out[self._answer.selected] = False
        for group in state.twins:
            out[group] = out[group][self._answer.counted[group]]
        return np.flatnonzero(~out)

    @ignoring_float_errors
    def assurance(self, left: int) -> Assurance:
        """With so many stages `left`."""
        state, tests = self._state, self._tests
        if self._ceiling < self.level:
            starved = self._assumptions.undrawn.starved(state.data.closed & self._used, self.level)
            return Assurance(False, min(self._ceilings).reason, starved)
        if not len((lacking := tests.lacking()).rows):
            objection = self._assumptions.objection(self._used)
            higher = tests._replace(threshold=_AMPLY * tests.threshold)
            ample = bool(objection) and not len(higher.lacking().rows)
            return Assurance(not objection, objection, ample)
        if not (pace := self._pace()):
            return Assurance(False)
        reach = Reachability(tests, lacking, pace)
        obstacle = reach.starved(state.data.closed, state.inputs.names)
        obstacle = obstacle or (reach.tied(left, state.problem.labels) if left > 0 else None)
        return Assurance(False, obstacle, bool(obstacle))

    @ignoring_float_errors
    def stages_needed(self) -> int | None:
        """For the guarantee, if there is any telling."""
        lacking, pace = self._tests.lacking(), self._pace()
        stages = Reachability(self._tests, lacking, pace).stages() if pace else math.inf
        return int(stages) if len(lacking.rows) and stages < math.inf else None

    def _pace(self) -> Pace | None:
        state, growth = self._state, self._history.growth()
        if growth is None:
            return None
        invested = state.averages.counts * state.simulation.costs
        return Pace(invested, growth.simulation, state.inputs.counts, growth.data * ~state.data.dry)
