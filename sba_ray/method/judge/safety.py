"""What it costs to be sure of the limits, and what it would take to be surer."""

from typing import NamedTuple

import numpy as np

from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.claims import Claims
from sba_ray.method.judge.confidence import RULED_OUT, Uncertainty

_SAFE = 0.9
"""A limit that has no `chance` of its own counts as safely kept from this one on."""


class Alternative(NamedTuple):
    design: int
    cause: int
    """Of most of the uncertainty about its limits, or about the choice's if it is the safer one."""
    share: float


def cheaper(uncertainty: Uncertainty) -> Alternative | None:
    """Of the designs that beat the choice but are not sure enough, the likeliest to be feasible."""
    answer, chances = uncertainty.answer, uncertainty.feasible_chances
    better = answer.counted & ~answer.feasible
    better[answer.selected] = False
    if len(answer.selected):
        better &= answer.goals[0] > answer.goals[0, answer.selected].min()
    if not (better & (chances > RULED_OUT)).any():
        return None
    design = int(np.where(better, chances, -1).argmax())
    return Alternative(design, *_chief_cause(answer, design))


def safer(uncertainty: Uncertainty) -> Alternative | None:
    """If the choice is near a limit, the best design that is not."""
    answer, chances = uncertainty.answer, uncertainty.feasible_chances
    safe = answer.counted & (chances >= _SAFE)
    safe &= answer.goals[0] <= answer.goals[0, answer.leader]
    if len(answer.selected) != 1 or safe[answer.leader] or not safe.any():
        return None
    design = int(np.where(safe, answer.goals[0], -np.inf).argmax())
    return Alternative(design, *_chief_cause(answer, answer.leader))


def _chief_cause(answer: Answer, design: int) -> tuple[int, float]:
    limits = range(len(answer.rules.limits))
    claims = Claims.joined([answer.against_limit(c, np.array([design]), 1) for c in limits])
    weakest = claims.rows["score"].argmin()
    parts = np.append(claims.unresolved[weakest].sum(), claims.lasting[weakest])
    return int(parts.argmax()), float(parts.max() / (parts.sum() or 1))
