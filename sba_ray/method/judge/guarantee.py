"""What the tests have shown: which claims the guarantee still lacks, and which designs are out."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from sba_ray.method.judge import claims, margins
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.margins import Margins
from sba_ray.method.judge.rules import chosen
from sba_ray.model.arrays import Array


class Tests(Protocol):
    def lacking(self, bar: float) -> Margins:
        """The claims of the answer that are not yet shown to hold."""

    def out(self, bar: float) -> Array:
        """For each design, whether it is shown not to be in the true answer."""


class OfTheBest:
    """The leader against each rival. Its `twins` are the same design as it."""

    def __init__(self, gaps: Margins, twins: Sequence[int]) -> None:
        self._gaps, self._twins = gaps, list(twins)

    def lacking(self, bar: float) -> Margins:
        held = self._gaps.hold(bar)
        held[self._twins] = True
        return self._gaps.where(~held)

    def out(self, bar: float) -> Array:
        beaten = self._gaps.exceed(bar)
        beaten[self._twins] = False
        return beaten


class OfAnAnswer:
    """Every selected design against every other, and all designs against the limits."""

    def __init__(self, answer: Answer, replications: Array) -> None:
        self._answer, self._replications = answer, replications

    def lacking(self, bar: float) -> Margins:
        answer, selected = self._answer, self._answer.selected
        keeping = [self._limit(c, selected, 1) for c in range(len(answer.room))]
        found = [each.where(~each.hold(bar)) for each in keeping]

        others = np.setdiff1d(np.flatnonzero(answer.counted), selected)
        excuse = self._likeliest_breach(others) if len(answer.room) else None
        if excuse:
            unexcused = ~excuse.hold(bar)
            others, excuse = others[unexcused], excuse.where(unexcused)
        if excuse and len(selected) < answer.rules.select:
            return _joined([*found, excuse])
        for member in selected.tolist():
            ahead = self._goal(0, member, others)
            way = _likelier(ahead, excuse) if excuse else ahead
            found.append(way.where(~ahead.hold(bar)))
        return _joined(found)

    def out(self, bar: float) -> Array:
        """A design is out if it breaks a limit, or enough designs that keep them all beat it."""
        answer = self._answer
        everyone = np.arange(len(answer.counted))
        out, feasible = np.zeros(len(everyone), bool), answer.counted.copy()
        for c in range(len(answer.room)):
            out |= self._limit(c, everyone, -1).exceed(bar)
            feasible &= self._limit(c, everyone, 1).exceed(bar)
        sure, enough = np.flatnonzero(feasible), answer.rules.select
        defeats = np.zeros(len(everyone), np.int64)
        for winner in sure[chosen(answer.goals[:, sure], answer.room[:, sure], enough)].tolist():
            behind = (answer.goals < answer.goals[:, [winner]]).all(axis=0)
            beaten = np.flatnonzero(behind & ~out)
            for g in range(len(answer.goals)):
                beaten = beaten[self._goal(g, winner, beaten).exceed(bar)]
            defeats[beaten] += 1
            out |= defeats >= enough
        return out

    def _likeliest_breach(self, designs: Array) -> Margins:
        breaches = [self._limit(c, designs, -1) for c in range(len(self._answer.room))]
        while len(breaches) > 1:
            breaches.append(_likelier(breaches.pop(), breaches.pop()))
        return breaches[0]

    def _limit(self, constraint: int, designs: Array, side: int) -> Margins:
        found = np.zeros(len(designs), claims.CLAIM)
        found["row"], found["better"] = constraint, designs
        found["worse"], found["side"] = claims.LIMIT, side
        return self._measured(found)

    def _goal(self, goal: int, better: int, worse: Array) -> Margins:
        found = np.zeros(len(worse), claims.CLAIM)
        found["row"], found["better"], found["worse"] = goal, better, worse
        return self._measured(found)

    def _measured(self, found: Array) -> Margins:
        answer = self._answer
        return margins.of_claims(answer.measured(found), self._replications, answer.inputs.counts)


def _likelier(first: Margins, second: Margins) -> Margins:
    """Row by row, of two ways to show the same."""
    one, other = (
        (rows["lead"] + rows["amount"]) / np.sqrt(rows["variance"] + 1e-300)
        for rows in (first.rows, second.rows)
    )
    return _joined([first, second]).where(np.arange(len(one)) + len(one) * (other > one))


def _joined(parts: list[Margins]) -> Margins:
    rows, effects = zip(*parts, strict=True)
    return Margins(np.concatenate(rows).view(margins.MARGIN), np.concatenate(effects))
