"""Leads that are far from normal. A slow server may be much worse than a fast one, but only a
little better, and the other way round.

A lead whose gaps reach much further to one side is taken as lognormal, with a threshold just beyond
the other. The posterior's own skew is of the second order, and falls short of that.
"""

from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.posterior import contrasts
from sba_ray.method.judge.answer import Answer
from sba_ray.model.arrays import Array

_MOST_DESIGNS = 50
_FEWEST, _CHANCE = 6, 4.0
"""Of n normal gaps, one side seldom reaches over 1 + `_CHANCE` / √n times as far as the other."""
_MOST_SIGMA = 1.0
"""Where the long side favours a rival. No queue that is simulated grows faster for long."""


class Bends(NamedTuple):
    """The error e of a design's lead on the choice in the first goal is `bent(scale × e, bend)`."""

    scales: Array
    bends: Array
    further: Array
    """The bends of errors that have been `skewed` already."""

    @classmethod
    def of(cls, belief: Belief, answer: Answer) -> "Bends":
        found = cls(np.ones(size := len(answer.counted)), np.zeros(size), np.zeros(size))
        if belief.ranges.names[0] in belief.ranges.question.measures:
            return found
        designs = np.sort(np.argsort(-answer.design_weights(), kind="stable")[:_MOST_DESIGNS])
        posterior, choice = answer.posterior, answer.leader
        leads = answer.goals[0, designs] - answer.goals[0, choice]
        reaches = np.array(list(map(_threshold, belief.rows.gaps(0, choice, designs), leads)))
        deviations = np.sqrt(contrasts(posterior, 0, choice)[0][designs].sum(axis=1))
        # Mirrored worlds have measured the secant, which is sinh σ of the way to the threshold.
        sigmas = np.arcsinh(deviations / reaches).clip(max=_MOST_SIGMA)
        down, up = abs(posterior.intervals(0, choice)[:, designs])
        skews = np.log(up / down) / 1.96
        bent = (abs(sigmas) > 1e-3) & (abs(sigmas) > skews * np.sign(sigmas))
        designs, sigmas, deviations = designs[bent], sigmas[bent], deviations[bent]
        found.scales[designs] = sigmas / np.sinh(sigmas)
        found.bends[designs] = np.sinh(sigmas) / deviations
        found.further[designs] = found.bends[designs] * (1 - skews[bent] / sigmas).clip(max=1)
        return found


def _threshold(gaps: Array, lead: float) -> float:
    """How far the lead is above its floor or, if negative, below its ceiling."""
    if len(gaps) < _FEWEST:
        return np.inf
    middle, lopsided = float(np.median(gaps)), 1 + _CHANCE / len(gaps) ** 0.5
    short, long = sorted([middle - gaps[0], gaps[-1] - middle])
    if not long > lopsided * short > 0:
        return np.inf
    side = 1 if gaps[-1] - middle == long else -1
    reach = 1 / (1 / short - lopsided / long) + side * (lead - middle)
    return side * reach if reach > 0 else np.inf
