"""All that can be said of the answer at one stage: its doubt, shortlist and guarantee."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.comparison import Comparison
from sba_ray.method.estimate.panel import Panel
from sba_ray.method.judge import margins
from sba_ray.method.judge.confidence import Doubt
from sba_ray.method.judge.guarantee import OfAnAnswer, OfTheBest, Tests
from sba_ray.method.judge.history import History
from sba_ray.method.judge.joint import JointDoubt
from sba_ray.method.judge.prospect import Pace, Prospect
from sba_ray.method.judge.scrutiny import Scrutiny
from sba_ray.method.procedure import Procedure, State
from sba_ray.model import checks
from sba_ray.model.arrays import Array, shielded
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem

_AMPLY = 2.0
"""A finding may be a false alarm, so it ends a run only once the bar is cleared this amply."""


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
    if problem.question.pareto:
        raise ProblemError(
            "guarantee does not cover the Pareto set, which several goals ask for. Use confidence, "
            "or keep one goal and make the others constraints"
        )
    return float(guarantee)


class Judgement:
    def __init__(
        self, state: State, panel: Panel, scrutiny: Scrutiny, procedure: Procedure, history: History
    ) -> None:
        self._state, self._scrutiny, self._history = state, scrutiny, history
        self._procedure, self._ceilings = procedure, scrutiny.ceilings(state, panel)
        self._ceiling = min((each.confidence for each in self._ceilings), default=1.0)
        self._twins = scrutiny.twins_of(state.leader)
        self._used = np.any([evidence.used for evidence in panel.evidence], axis=0)
        self.level, self._bar = state.level, state.bar

    @cached_property
    def _comparison(self) -> Comparison:
        return self._procedure.compare(self._state)

    @shielded
    def doubt(self) -> Doubt | JointDoubt:
        state = self._state
        if state.answer:
            return JointDoubt(state.answer, self._ceiling)
        limits = state.indifference, self._ceiling, self._twins
        return Doubt(self._comparison, state.inputs.counts, *limits)

    @cached_property
    def _tests(self) -> Tests:
        state = self._state
        if state.answer:
            return OfAnAnswer(state.answer, state.averages.counts)
        now = self._comparison
        gaps = margins.of_gaps(now, now.effects(), state.inputs.counts, state.indifference)
        return OfTheBest(gaps, self._twins)

    @shielded
    def shortlist(self) -> Array:
        """The designs that may be in the true answer. If the tests are void, that is all."""
        state = self._state
        if self._ceiling < self.level or self._scrutiny.objection(self._used):
            return np.arange(len(state.replications))
        out = self._tests.out(self._bar)
        out[state.answer.selected if state.answer else state.leader] = False
        return np.flatnonzero(~out)

    @shielded
    def assurance(self, left: int) -> Assurance:
        """With so many stages `left`."""
        state, lacking = self._state, self._tests.lacking(self._bar)
        if self._ceiling < self.level:
            starved = self._scrutiny.untried.starved(state.data.dry & self._used, self.level)
            return Assurance(False, min(self._ceilings).reason, starved)
        if not len(lacking.rows):
            objection = self._scrutiny.objection(self._used)
            ample = bool(objection) and not len(self._tests.lacking(_AMPLY * self._bar).rows)
            return Assurance(not objection, objection, ample)
        if not (pace := self._pace()):
            return Assurance(False)
        prospect = Prospect(lacking, self._bar, pace)
        obstacle = prospect.starved(state.data.dry, state.inputs.names)
        obstacle = obstacle or (prospect.tied(left, state.problem.labels) if left > 0 else None)
        return Assurance(False, obstacle, bool(obstacle))

    @shielded
    def stages_needed(self) -> int | None:
        """For the guarantee, if there is any telling."""
        lacking, pace = self._tests.lacking(self._bar), self._pace()
        stages = Prospect(lacking, self._bar, pace).stages() if pace else math.inf
        return int(stages) if len(lacking.rows) and stages < math.inf else None

    def _pace(self) -> Pace | None:
        state, growth = self._state, self._history.growth()
        if growth is None:
            return None
        invested = state.averages.counts * state.simulation.costs
        return Pace(invested, growth.simulation, state.inputs.counts, growth.data * ~state.data.dry)
