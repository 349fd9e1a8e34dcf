"""All that can be said of the answer at one stage: how sure it is, and whether a run may stop."""

import math
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from sba_ray.method.judge import cliffs
from sba_ray.method.judge.assumptions import Assumptions
from sba_ray.method.judge.confidence import Uncertainty
from sba_ray.method.judge.history import History
from sba_ray.method.judge.reachability import Pace, Reachability
from sba_ray.method.state import State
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
    if refusal := problem.designs.refused.get("guarantee"):
        raise ProblemError(refusal)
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
        self, state: State, assumptions: Assumptions, history: History, complete: bool
    ) -> None:
        """Unless it is `complete`, more designs are to come, and nothing is worth a stop."""
        self.state, self.assumptions, self.history = state, assumptions, history
        self._ceilings = assumptions.ceilings(state.evidence, state.answer)
        self._ceiling = min((each.confidence for each in self._ceilings), default=1.0)
        self._complete, self._used = complete, state.evidence.usage.used
        self.held_back = False
        """Whether it has refused a stop for something that the data shows."""

    @cached_property
    def unmended(self) -> list[str]:
        return self.assumptions.unmended(self.state.evidence)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """If an input is simulated wrongly, the choice is no surer than a guess."""
        if not self.unmended:
            return self._trusting
        return Uncertainty(
            self.state.answer, min(self._ceiling, 1 / max(len(self.state.replications), 2))
        )

    @cached_property
    def _trusting(self) -> Uncertainty:
        """Without a look at the data, which can wait until a stop depends on it."""
        worlds = cache(partial(cliffs.held_in, self.state.evidence, self.state.answer))
        return Uncertainty(self.state.answer, self._ceiling, worlds)

    def is_sure(self, confidence: float) -> bool:
        """Whether a run that wants this confidence may stop."""
        return self._complete and self._trusting.reaches(confidence) and self._sound()

    def risks_only(self, loss: float) -> bool:
        """Whether a run that wants an expected loss of at most this may stop."""
        return self._complete and self._trusting.risks_only(loss) and self._sound()

    def _sound(self) -> bool:
        self.held_back = self.assumptions.void(self.state.evidence)
        return not self.held_back

    def suspects(self, level: float) -> Array:
        """The designs that cannot be ruled out at this level, for what has not shown itself."""
        found = np.zeros(len(self.state.replications), bool)
        for cap in self._ceilings:
            found[cap.rivals] |= cap.confidence < level
        return found

    @ignoring_float_errors
    def shortlist(self) -> Array:
        """The designs that may be in the true answer. If the tests are void, that is all."""
        state = self.state
        if (suspects := self.suspects(state.level)).all() or self.assumptions.objection(
            state.evidence
        ):
            return np.arange(len(state.replications))
        out = self.state.tests.ruled_out() & ~suspects
        out[state.answer.selected] = False
        for group in state.standing.contest.twins:
            out[group] = out[group][state.answer.counted[group]]
        return np.flatnonzero(~out)

    @ignoring_float_errors
    def assurance(self, stages: int | None = None) -> Assurance:
        """Whether the guarantee is met, or out of reach in so many stages in all."""
        state, tests = self.state, self.state.tests
        left = (state.horizon if stages is None else stages) - state.stage
        if not self._complete:
            return Assurance(False)
        if self._ceiling < state.level:
            starved = self.assumptions.undrawn.starved(state.data.closed & self._used, state.level)
            return Assurance(False, min(self._ceilings).reason, starved)
        if not len((lacking := tests.lacking()).rows):
            objection = self.assumptions.objection(state.evidence)
            self.held_back = bool(objection)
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
        tests = self.state.tests
        lacking, pace = tests.lacking(), self._pace()
        stages = Reachability(tests, lacking, pace).stages() if pace else math.inf
        return int(stages) if len(lacking.rows) and stages < math.inf else None

    def _pace(self) -> Pace | None:
        state, growth = self.state, self.history.growth()
        if growth is None:
            return None
        arriving = growth.data * ~(state.data.stopped | state.data.unfunded)
        invested = state.averages.counts * state.simulation.costs
        return Pace(invested, growth.simulation, state.inputs.counts, arriving)
