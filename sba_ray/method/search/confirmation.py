"""The last stages of a search: a few finalists, judged on replications that did not pick them."""

import math
from collections.abc import Collection

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.estimate.posterior import NOBODY, Posterior, contrasts
from sba_ray.method.inputs.model import Inputs
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.confidence import chances
from sba_ray.method.judge.rules import Rules
from sba_ray.method.search import moves
from sba_ray.method.search.surface import Surface
from sba_ray.method.stage import Results
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array

_RUNGS = ((0.3, 1.45), (1.4, 2.1), (3.0, 3.0))
"""The finalists' room within each limit, in standard errors of their confirmation and of the data.
Fresh replications can reject one that the first has misled, but never show the second."""
_EFFORT = 3


def finalists(
    surface: Surface,
    tried: Array,
    replications: float,
    posterior: Posterior | None,
    rng: np.random.Generator | None,
) -> Array:
    """Points in order of preference, for about so many replications in all.

    The first is the surface's best: among those `tried` or, given an `rng` to look with, anywhere.
    Under limits, safer ones follow, in case it breaks one. Otherwise the best of those tried do,
    lest the surface has misled. Limits need a `posterior`, for the data's error at the leader.
    """
    tuning, limited, found = surface.tuning, len(surface.rules.limits), list[Array]()
    each = replications / len(_RUNGS)
    for rung in _RUNGS[: None if limited else 1]:
        margins = np.zeros(len(surface.limits))
        for c in range(limited):
            assert posterior
            margins[c] = _margin(surface, c, posterior, each, rung)
        merit = surface.merit(tuning.wary, tuning.safety, margins)
        known = np.vstack([tried, *found])
        best = known[merit(known).argmax()]
        if rng:
            best = moves.climbed(surface.region, merit, best, rng, _EFFORT)
        found.append(best)
    return np.array(found if limited else [*found, surface.centre, *surface.strays])


def _margin(
    surface: Surface, c: int, posterior: Posterior, replications: float, rung: tuple[float, float]
) -> float:
    """The room to leave within a limit, in the units of its process."""
    from scipy.special import ndtri

    rules, process = surface.rules, surface.limits[c]
    j, chance = rules.outputs.item(c), rules.chances[c]
    noise = process.unit * process.deviation / math.sqrt(replications)
    data = math.sqrt(contrasts(posterior, j, NOBODY)[0][surface.leader, 1:].sum())
    if chance:
        room = ndtri(chance) * math.hypot(noise, data) + rung[0] * math.hypot(noise, data / 2)
    else:
        room = math.hypot(rung[0] * noise, rung[1] * data)
    # An error shrinks towards the end of the output's range, so no margin reaches beyond that.
    most = (rules.signs[c] * posterior.means[j] - rules.limits[c]).max()
    return process.compressed(-most * math.expm1(-room / most) if most > 0 < data else room)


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
