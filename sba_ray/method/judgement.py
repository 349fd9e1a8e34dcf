"""All that can be said of the answer at one stage: how sure it is, and whether a run may stop."""

import math
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from sba_ray.method.judge.assumptions import Assumptions
from sba_ray.method.judge.confidence import DRAWS, FEW_DRAWS, Uncertainty
from sba_ray.method.judge.foresight import Foresight
from sba_ray.method.judge.history import History
from sba_ray.method.judge.reachability import Pace, Reachability
from sba_ray.method.state import State
from sba_ray.model import checks
from sba_ray.model.arrays import Array, ignoring_float_errors
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem
from sba_ray.model.result.prospects import CauseRow, ProspectsRow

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
        self._complete = complete
        self.held_back = False
        """Whether it has refused a stop for something that the data shows."""

    @cached_property
    def unmended(self) -> dict[str, set[str]]:
        return self.assumptions.unmended(self.state.evidence)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """If an input is simulated wrongly, the choice is no surer than a guess."""
        if not self.unmended:
            return self._trusting
        ceiling = min(self._ceiling, 1 / max(len(self.state.replications), 2))
        return Uncertainty(self.state.answer, ceiling, self.state.evidence)

    @cached_property
    def _trusting(self) -> Uncertainty:
        """Without a look at the data, which can wait until a stop depends on it."""
        return Uncertainty(self.state.answer, self._ceiling, self.state.evidence)

    def sureness(self) -> tuple[float, float | None]:
        """The confidence and the expected loss, from few draws."""
        return self._trusting.confidence(FEW_DRAWS), self._trusting.expected_loss(FEW_DRAWS)

    @ignoring_float_errors
    def prospects(self, unexplored: float = 0.0, draws: int = DRAWS) -> ProspectsRow:
        """`unexplored` is what designs that have yet to be tried may gain."""
        state, inputs, answer = self.state, self.state.inputs, self.state.answer
        foresight = Foresight(
            answer, self.uncertainty.memberships(1.0, draws), self.uncertainty.bends
        )
        shares, unresolved = self.uncertainty.shares()
        margin = unresolved * (1 - 1 / answer.tuning.slope_margin)  # as `Foresight` leaves out
        shares = (shares - margin) / (1 - margin.sum())
        unresolved = (unresolved - margin) / (1 - margin.sum())
        # Replications go to the designs whose claims are at risk.
        weights = np.sqrt(answer.design_weights().clip(max=1))
        weights[answer.leader] = 1
        runs, costs = state.simulation.outputs * weights, state.simulation.costs
        # Most of a forecast's error may lie in what is to come, and not in what was left unseen.
        coming = np.array([it.forecast for it in inputs.forms], bool)
        held = np.where(coming, inputs.received, inputs.counts)
        columns = {
            "held": [max(runs.sum(), 1), *held],
            "curable": [1, *(inputs.counts / held).clip(max=1)],
            "share": shares,
            "unresolved": unresolved / (shares + 1e-300),
            "unseen": self._unseen() + unexplored * np.eye(len(shares))[0],
        }
        rows = np.array(list(columns.values()), float).T.tolist()
        sold = state.data.collected & ~state.data.closed
        prices = [float(weights @ costs / weights.sum()) if np.ptp(costs) else costs.item(0)]
        prices += np.where(sold, state.data.costs, np.array(None)).tolist()
        carriers = [0, *(inputs.carriers + 1).tolist()]
        causes = [
            dict(zip(columns, row, strict=True), price=prices[c], carrier=carriers[c])
            | foresight.errors(c)
            for c, row in enumerate(rows)
        ]
        return cast(ProspectsRow, foresight.question() | {"causes": cast(list[CauseRow], causes)})

    def _unseen(self) -> Array:
        """For each cause, the chance of what has not shown itself, times the gap it would undo."""
        found, gaps = np.zeros(1 + len(self.state.inputs.names)), abs(self.uncertainty.gaps)
        for cap in self._ceilings if len(self.state.answer.goals) == 1 else ():
            apart = np.atleast_1d(gaps[cap.rivals])
            size = apart[apart > 0].min() if (apart > 0).any() else 0.0
            found[cap.cause] = max(found[cap.cause], (1 - cap.confidence) * size)
        return found

    def is_sure(self, confidence: float) -> bool:
        """Whether a run that wants this confidence may stop."""
        return self._complete and self._trusting.reaches(confidence) and self._sound()

    def risks_only(self, loss: float) -> bool:
        """Whether a run that wants an expected loss of at most this may stop."""
        return self._complete and self._trusting.risks_only(loss) and self._sound()

    def _sound(self) -> bool:
        """If the estimates rest on something false, no confidence is worth a stop."""
        self.held_back = bool(self.assumptions.stale or self.unmended)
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
        suspects = self.suspects(state.level)
        if suspects.all() or self.assumptions.objection(state.evidence):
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
            closed = state.data.closed & state.evidence.usage.used
            starved = self.assumptions.undrawn.starved(closed, state.level)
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
