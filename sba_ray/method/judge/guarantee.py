"""What the tests have shown: which claims the guarantee still lacks, and which designs are out."""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.caution import Conditions, cautious, passed
from sba_ray.method.judge.claims import Claims
from sba_ray.method.judge.rules import chosen
from sba_ray.model.arrays import Array
from sba_ray.model.question import Question

USUAL_LEVEL = 0.95


def log_threshold(question: Question, designs: int, level: float) -> float:
    """The log of 1/α for each test, where the α of all that could mislead add up to 1 − level.

    Those are the tests of a design that belongs in the answer against each other design and each
    limit. A design that breaks a limit can mislead only by one test of that.
    """
    members, limits = designs if question.pareto else question.select, len(question.constraints)
    rivals = designs - 1 + limits if limits or question.pareto else designs - members
    return math.log(max(members * rivals, 1) / (1 - level))


class Tests(NamedTuple):
    """Of one answer's claims, at one `log_threshold`."""

    answer: Answer
    conditions: Conditions
    threshold: float

    def rows(self, claims: Claims, strictly: bool = False) -> Array:
        """Of the type TEST."""
        return cautious(claims, self.answer.posterior, self.answer.rules, self.conditions, strictly)

    def shown(self, claims: Claims, strictly: bool = False) -> Array:
        """Which are shown to hold or, `strictly`, to have a margin without their amounts."""
        return passed(self.rows(claims, strictly), self.threshold, strictly)

    def lacking(self) -> Claims:
        """Those not yet shown, of every selected design against every other and of the limits."""
        answer = self.answer
        selected, limits = answer.selected, range(len(answer.rules.limits))
        keeping = [answer.against_limit(c, selected, 1) for c in limits]
        found = [each.where(~self.shown(each)) for each in keeping]
        others = answer.counted.copy()
        others[selected] = False
        others, breaches = np.flatnonzero(others), None
        for breach in (answer.against_limit(c, others, -1) for c in limits):
            breaches = _likelier(breaches, breach) if breaches else breach
        if breaches:
            unshown = ~self.shown(breaches)
            others, breaches = others[unshown], breaches.where(unshown)
        if breaches and len(selected) < answer.rules.select:
            return Claims.joined([*found, breaches])
        for member in selected.tolist():
            ahead = answer.ahead(member, others)
            found.append(
                (_likelier(ahead, breaches) if breaches else ahead).where(~self.shown(ahead))
            )
        return Claims.joined(found)

    def ruled_out(self) -> Array:
        """A design is out if it breaks a limit, or enough designs that keep them all beat it."""
        answer, goals, enough = self.answer, self.answer.goals, self.answer.rules.select
        everyone, feasible = np.arange(len(answer.counted)), answer.counted.copy()
        out, defeats = np.zeros(len(everyone), bool), np.zeros(len(everyone), np.int64)
        for c in range(len(answer.rules.limits)):
            out |= self.shown(answer.against_limit(c, everyone, -1), True)
            feasible &= self.shown(answer.against_limit(c, everyone, 1), True)
        for winner in chosen(goals, answer.room, feasible, enough).tolist():
            beaten = np.flatnonzero((goals < goals[:, [winner]]).all(axis=0) & ~out)
            for g in range(len(goals)):
                beaten = beaten[self.shown(answer.ahead(winner, beaten, g), True)]
            defeats[beaten] += 1
            out |= defeats >= enough
        return out


def _likelier(first: Claims, second: Claims) -> Claims:
    """Row by row, of two ways to show the same."""
    one, other = first.rows["score"], second.rows["score"]
    return Claims.joined([first, second]).where(np.arange(len(one)) + len(one) * (other > one))
