"""What the tests have shown: which claims the guarantee still lacks, and which designs are out.

A test takes a claim's error to be as lopsided against it as may be. The posterior takes a skew at
its estimate. But the samples that mislead are those that lack a long tail, or lie on the flat side
of a curve, and they show too little of either. So a test allows for more skew than was seen, and
for little that would help.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, inner, record
from sba_ray.method.estimate.posterior import NOBODY, Posterior, shape, unskewed
from sba_ray.method.estimate.skewness import far_skew, tails_apart
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.boundary import crosses
from sba_ray.method.judge.claims import Claims, lead, stretch
from sba_ray.method.judge.rules import Rules, chosen
from sba_ray.model.arrays import Array
from sba_ray.model.question import Question

_CHANCE_SKEW = math.sqrt(6) / 3
"""Over n, half the standard error of the `tails` of a normal sample."""
_MOST_WEIGHT = 0.9
_SMALL_ERROR, _SMALL_AMOUNT = 3.0, 0.075
"""A test that waits for fixed data alone has half its weight if the amount is so many of that
data's deviations. An amount counts as at least the second times a replication's deviation."""

TEST = record(
    "margin",  # with the amount
    "amount",
    "variance",
    "degrees",
    "unit",
    "skew",  # k √V, against the claim
    "lasting_skew",  # the part of that which the tails of the data and the noise have shown
    "stretch",
    "fixed",  # the variance from data that is fixed
    "weight",  # that of the test which waits until only that is left
    "covered",  # 1 if the replications of its designs have met what the inputs can do
)
USUAL_LEVEL = 0.95


class Conditions(NamedTuple):
    """What the tests need to know beyond the posterior."""

    covered: Array
    """For each design."""
    fixed: Array
    """The inputs whose data has been the same at every look, and will stay so."""
    resampled: Array
    telling_sample: float
    """As in `Tuning`."""


@compiled
def cautious(
    claims: Claims, posterior: Posterior, rules: Rules, conditions: Conditions, strictly: bool
) -> Array:
    """A TEST for each claim. `strictly`, it has no amount."""
    tests = np.zeros(len(claims.rows), TEST)
    _fill(tests, claims, posterior, rules, conditions, strictly)
    return tests


@inner
def _fill(
    tests: Array,
    claims: Claims,
    posterior: Posterior,
    rules: Rules,
    conditions: Conditions,
    strictly: bool,
) -> None:
    for n, claim in enumerate(claims.rows):
        test, j, a, b = tests[n], int(claim.output), int(claim.better), int(claim.worse)
        ahead, amount, sign = lead(claim, posterior, rules)
        test.amount = 0.0 if strictly else amount
        test.margin, test.variance = ahead + test.amount, claim.variance
        test.degrees, test.unit = claim.degrees, claim.unit
        test.stretch = stretch(posterior, rules, int(claim.row), a) if b == NOBODY else 1.0
        test.covered = conditions.covered[a] and (b == NOBODY or conditions.covered[b])
        if not 0 < claim.variance < math.inf:
            continue
        # `fewness` is one over the size of the samples whose tails no family describes.
        fewness = 0.0
        unit = claim.unit
        simulated = claims.terms[n, 0] + claims.terms[n, 1] + claims.terms[n, 2]
        for s, count in enumerate(posterior.observations):
            lasting = max(claims.variances[n, s + 1] - claims.unresolved[n, s + 1], 0.0)
            test.fixed, unit = test.fixed + lasting * conditions.fixed[s], unit - lasting * count
            if conditions.resampled[s]:
                fewness += (lasting / claim.variance) ** 1.5 / count
        if unit > 0:
            fewness += (simulated / claim.variance) ** 1.5 * simulated / unit
        if test.fixed > 0:
            smallness = max(test.amount**2, _SMALL_AMOUNT**2 * unit) / test.fixed
            test.weight = _MOST_WEIGHT / (1 + (smallness / _SMALL_ERROR**2) ** 2)
        _, tails, curvature, curvature_error = shape(posterior, j, a, b)
        apart = 0.0 if b == NOBODY else tails_apart(posterior, j, a, b, claim.variance)
        test.lasting_skew = max(-sign * tails, -apart, 0.0)
        beyond_chance = max(test.lasting_skew - _CHANCE_SKEW * fewness, 0.0)
        test.skew = test.lasting_skew + beyond_chance * conditions.telling_sample * fewness
        curved, far = curvature_error - sign * curvature, far_skew(posterior, j, a, b, sign)
        test.skew += max(curved, far if far > 0 else curved / 2)


@compiled
def would_pass(test: Any, margin: float, variance: float, skew: float, threshold: float) -> bool:
    """With these figures in place of its own. Its skew and degrees follow the variance."""
    if variance == 0:
        return margin > 0
    margin = min(unskewed(margin, -skew / math.sqrt(test.variance)), margin / test.stretch)
    known = test.degrees * test.variance / variance, test.unit, test.amount, threshold
    return crosses(margin, variance, *known, test.fixed, test.weight)


@compiled
def passed(tests: Array, threshold: float, strictly: bool) -> Array:
    found = np.zeros(len(tests), np.bool_)
    for n, test in enumerate(tests):
        tied = test.margin == 0 and test.variance == 0 and not strictly
        found[n] = test.covered and (
            tied or would_pass(test, test.margin, test.variance, test.skew, threshold)
        )
    return found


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
