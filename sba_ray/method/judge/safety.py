"""What it costs to be sure of the limits, and what it would take to be surer."""

from collections.abc import Sequence

import numpy as np

from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.claims import Claims
from sba_ray.method.judge.confidence import RULED_OUT, Uncertainty
from sba_ray.model.result.summary import AlternativeRow

_SAFE = 0.9
"""A limit that has no `chance` of its own counts as safely kept from this one on."""


def cheaper(uncertainty: Uncertainty, inputs: Sequence[str]) -> AlternativeRow | None:
    """Of the designs that beat the choice but are not sure enough, the likeliest to be feasible."""
    answer, chances = uncertainty.answer, uncertainty.feasible_chances
    better = answer.counted & ~answer.feasible
    better[answer.selected] = False
    if len(answer.selected):
        better &= answer.goals[0] > answer.goals[0, answer.selected].min()
    if not (better & (chances > RULED_OUT)).any():
        return None
    design = int(np.where(better, chances, -1).argmax())
    return _row(answer, design, design, inputs)


def safer(uncertainty: Uncertainty, inputs: Sequence[str]) -> AlternativeRow | None:
    """If the choice is near a limit, the best design that is not."""
    answer, chances = uncertainty.answer, uncertainty.feasible_chances
    safe = answer.counted & (chances >= _SAFE)
    safe &= answer.goals[0] <= answer.goals[0, answer.leader]
    if len(answer.selected) != 1 or safe[answer.leader] or not safe.any():
        return None
    design = int(np.where(safe, answer.goals[0], -np.inf).argmax())
    return _row(answer, design, answer.leader, inputs)


def _row(answer: Answer, design: int, doubted: int, inputs: Sequence[str]) -> AlternativeRow:
    """With the cause of most of the uncertainty about the limits of the `doubted` design."""
    limits = range(len(answer.rules.limits))
    claims = Claims.joined([answer.against_limit(c, np.array([doubted]), 1) for c in limits])
    weakest = claims.rows["score"].argmin()
    parts = np.append(claims.unresolved[weakest].sum(), claims.lasting[weakest])
    cause, share = [None, *inputs][parts.argmax()], float(parts.max() / (parts.sum() or 1))
    return AlternativeRow(design=design, input=cause, share=share)
