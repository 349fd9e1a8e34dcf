"""The last stages of a search: a few finalists, judged on replications that did not pick them."""

import math
from collections.abc import Collection

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.inputs.model import Inputs
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.confidence import chances
from sba_ray.method.judge.rules import Rules
from sba_ray.method.search import moves
from sba_ray.method.search.surface import Surface
from sba_ray.method.stage import Results
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array

_RUNGS = (0.3, 1.4, 3.0)
"""The finalists' room within each limit, in standard errors of their confirmation."""
_EFFORT = 3


def finalists(
    surface: Surface,
    tried: Array,
    replications: float,
    observations: Array,
    rng: np.random.Generator | None,
) -> Array:
    """Points in order of preference, for about so many replications in all.

    The first is the surface's best: among those `tried` or, given an `rng` to look with, anywhere.
    Under limits, safer ones follow, in case it breaks one. Otherwise the best of those tried do,
    lest the surface has misled.
    """
    from scipy.special import ndtri

    tuning, limited, found = surface.tuning, len(surface.rules.limits), list[Array]()
    each = replications / len(_RUNGS)
    errors, asked = np.zeros((2, len(surface.limits)))
    for c, chance in enumerate(surface.rules.chances):
        errors[c] = surface.limits[c].deviation / math.sqrt(each)
        if chance:
            variance = errors[c] ** 2 + (surface.level_variances(c) / observations).sum()
            asked[c] = ndtri(chance) * math.sqrt(variance)
    for rung in _RUNGS[: None if limited else 1]:
        merit = surface.merit(tuning.wary, tuning.safety, asked + rung * errors)
        known = np.vstack([tried, *found])
        best = known[merit(known).argmax()]
        if rng:
            best = moves.climbed(surface.region, merit, best, rng, _EFFORT)
        found.append(best)
    return np.array(found if limited else [*found, surface.centre, *surface.strays])


class Confirmation:
    """The finalists' fresh replications, and which of them those leave as the choice."""

    def __init__(self, order: list[int], evidence: Evidence, tuning: Tuning, level: float) -> None:
        """`order` has the run's numbers for the finalists, the preferred first."""
        self.order, self._evidence, self._tuning, self._level = order, evidence, tuning, level
        self.designs = np.sort(order)
        """In the order of the `belief`."""
        self.choice: int | None = None
        """None if all break a limit."""
        self.open = list(order)
        """Those that are worth more replications."""
        evidence.pair(self._root, np.arange(len(order)))

    @property
    def belief(self) -> Belief:
        return self._evidence.belief

    @property
    def _root(self) -> int:
        return self.place(self.order[0] if self.choice is None else self.choice)

    def add(self, stage: Results, inputs: Inputs) -> None:
        """Take in a stage that has only the finalists' rows, and the inputs' new fit."""
        self._evidence.add(stage._replace(leader=self._root), inputs)

    def place(self, design: int) -> int:
        return int(self.designs.searchsorted(design))

    def judge(self, failed: Collection[int]) -> None:
        """The choice is the first that keeps the limits, unless another that does is better."""
        belief, everyone = self.belief, np.arange(len(self.designs))
        rules = Rules.of(belief.ranges.question)._replace(indifference=np.zeros(1))
        alive = ~np.isin(self.designs, list(failed))
        answer = Answer(belief.posterior, rules, alive, self._tuning, 0)
        feasible, keeping = answer.feasible, np.ones(len(alive))
        for c in range(len(rules.limits)):
            keeping = np.minimum(keeping, answer.keeping(c))
        beats = np.array([chances(answer.ahead(i, everyone)) < self._level for i in everyone])
        beats &= answer.goals[0, :, None] > answer.goals[0]
        standing = feasible & ~beats[feasible].any(axis=0)
        self.choice = next((i for i in self.order if standing[self.place(i)]), None)
        out = (
            ~alive | (keeping < self._level) | beats[feasible & (keeping > 1 - self._level)].any(0)
        )
        self.open = [i for i in self.order if i == self.choice or not out[self.place(i)]]
