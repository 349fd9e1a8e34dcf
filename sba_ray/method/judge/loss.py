"""How much worse than the true answer the choice is expected to be, in the goal's units."""

import math

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.posterior import NOBODY
from sba_ray.method.judge.claims import Claims
from sba_ray.method.judge.rules import chosen
from sba_ray.model.arrays import Array


@compiled
def losses(goals: Array, room: Array, selected: Array, select: int) -> Array:
    """In each of several truths, how far the selected designs' mean goal is from the answer's.

    A choice that breaks a limit may be ahead in the goal. That lead is what mending it would cost,
    so it counts as a loss too.
    """
    found, everyone = np.zeros(len(goals)), np.ones(goals.shape[2], np.bool_)
    for n in range(len(goals)):
        answer = chosen(goals[n], room[n], everyone, select)
        if len(answer):
            found[n] = abs(goals[n, 0][answer].mean() - goals[n, 0][selected].mean())
    return found


def remaining(claims: Claims, learnt: Array, prices: Array) -> float:
    """The loss to expect from independent claims, once each has lost this share of its variance.

    A claim against a limit costs its price if it fails, and one between designs what it fails by.
    """
    from scipy.special import owens_t

    rows, root = claims.rows, np.sqrt(learnt.clip(1e-12, 1))
    score = np.abs(rows["score"]).clip(max=8)
    between = np.sqrt(rows["variance"]) * (_shortfall(score) - root * _shortfall(score / root))
    against = prices * 2 * owens_t(score, np.sqrt(1 / root**2 - 1))
    return float(np.where(rows["worse"] == NOBODY, against, between) @ np.exp(rows["log_no_other"]))


def _shortfall(score: Array) -> Array:
    """E (Z − score)⁺ for a standard normal Z."""
    from scipy.special import ndtr

    return np.asarray(np.exp(-score * score / 2) / math.sqrt(2 * math.pi) - score * ndtr(-score))
