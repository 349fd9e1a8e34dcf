"""The last stages of a search: a few finalists, judged on replications that did not pick them."""

import math
from collections.abc import Collection

import numpy as np

from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.confidence import chances
from sba_ray.method.judge.rules import Rules
from sba_ray.method.search import moves
from sba_ray.method.search.surface import Surface
from sba_ray.method.search.tuning import SearchTuning
from sba_ray.model.arrays import Array

_RUNGS = (0.3, 1.4, 3.0)
"""The finalists' room within each limit, in standard errors of their confirmation."""
_EFFORT = 3


def finalists(
    surface: Surface,
    tried: Array,
    replications: float,
    observations: Array,
    tuning: SearchTuning,
    rng: np.random.Generator,
    anywhere: bool,
) -> Array:
    """Points in order of preference, for about so many replications in all.

    The first is the surface's best, `anywhere` or among those `tried`. Under limits, safer ones
    follow, in case it breaks one. Otherwise the best of those tried do, lest the surface has
    misled.
    """
    from scipy.special import ndtri

    limited, found = len(surface.rules.limits), list[Array]()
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
        if anywhere:
            best = moves.climbed(surface.region, merit, best, rng, _EFFORT)
        found.append(best)
    return np.array(found if limited else [*found, surface.centre, *surface.strays])


class Confirmation:
    """The finalists' fresh replications, and which of them those leave as the choice."""

    def __init__(self, order: list[int], evidence: Evidence, level: float) -> None:
        """`order` has the run's numbers for the finalists, the preferred first."""
        self.order, self.evidence, self._level = order, evidence, level
        self.designs = np.sort(order)
        """In the order of `evidence`."""
        self.choice: int | None = None
        """None if all break a limit."""
        self.open = list(order)
        """Those that are worth more replications."""

    def place(self, design: int) -> int:
        return int(self.designs.searchsorted(design))

    def judge(self, failed: Collection[int]) -> None:
        """The choice is the first that keeps the limits, unless another that does is better."""
        evidence, everyone = self.evidence, np.arange(len(self.designs))
        root = self.place(self.order[0] if self.choice is None else self.choice)
        evidence.update(root, lambda _: (root, everyone))
        rules = Rules.of(evidence.question)._replace(indifference=np.zeros(1))
        alive = ~np.isin(self.designs, list(failed))
        answer = Answer(evidence.posterior, rules, alive, evidence.tuning, 0)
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
