"""How sure an answer is, what it may cost, and why."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.posterior import NOBODY, Shrinkage
from sba_ray.method.judge import cliffs
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.bending import Bends
from sba_ray.method.judge.claims import Claims, measure, stretches
from sba_ray.method.judge.rules import are_right, chosen, count_chosen
from sba_ray.model.arrays import Array, ignoring_float_errors
from sba_ray.model.result.prospects import bent

DRAWS, FEW_DRAWS = 6000, 600
_MOST_CELLS, _MOST_DESIGNS = 3_000_000, 3000
_HOPELESS = 1e-6
"""If the claims have less than this chance of failing, there is no need to draw."""
_REACH = 1.6
"""Times as far as its 95% interval, beyond which no error is followed."""
_MOST_UNSEEN = 0.05
"""No loss is known for what has not shown itself. A stop on the loss allows this chance of it."""
_CONTRADICTED = 0.1
"""A confidence gives way to the worlds' own count if it leaves that count less chance than this."""
RULED_OUT = 0.025
"""The chance that a 95% interval leaves on one side."""


class Truths(NamedTuple):
    """The axes are the draw, the goal or constraint, and the design."""

    goals: Array
    room: Array


def chances(claims: Claims) -> Array:
    """Each claim's chance of failing, along with every other way of being right."""
    from scipy.special import stdtr  # late, since a study never needs it

    rows = claims.rows
    return stdtr(rows["degrees"].clip(max=1e9), -rows["score"]) * np.exp(rows["log_no_other"])


class Uncertainty:
    """The uncertainty in an answer. Cause 0 is simulation, and cause s + 1 is input s."""

    @ignoring_float_errors
    def __init__(self, answer: Answer, ceiling: float, belief: Belief) -> None:
        """No confidence exceeds `ceiling`. The `belief` has the rows, where those tell more."""
        self._belief = belief
        self.answer, self.risks = answer, chances(answer.claims)
        """Each claim's chance of overturning the answer."""
        self._drawn_truths: dict[int, Truths] = {}
        self._errors: dict[int, Array] = {}
        """Of the first goal in those, with no prior. Both are by the number of draws."""
        self.unseen = 1 - ceiling
        """The chance of something that has not shown itself yet."""
        self._ceiling = min(ceiling, 1 - self.risks.max(initial=0) / answer.tuning.prior_credit)

    @property
    def gaps(self) -> Array:
        """By how much each design trails the leader in the first goal."""
        return self.answer.goals[0, self.answer.leader] - self.answer.goals[0]

    @ignoring_float_errors
    def intervals(self) -> tuple[Array, Array]:
        """95% intervals for the gaps, one rival at a time."""
        down, up = self.answer.posterior.intervals(0, self.answer.leader)
        return self.gaps - up, self.gaps - down

    @ignoring_float_errors
    def contenders(self, suspects: Array) -> Array:
        """The designs that are selected or, with no allowance for indifference, might well be.
        The `suspects` are those that something unseen may favour."""
        answer, rules, claims = self.answer, self.answer.rules, self._strict
        found = np.append(suspects, False)
        found[claims.designs[chances(claims) > RULED_OUT, :2]] = found[answer.selected] = True
        if len(rules.limits) and self.risks.sum() > RULED_OUT:  # one may stand in for the choice
            truths = self._truths(FEW_DRAWS)
            found[self._live] |= count_chosen(*truths, rules.select) > RULED_OUT * len(truths.goals)
        return found[:-1] & answer.counted

    @cached_property
    def _strict(self) -> Claims:
        """The claims with no allowance for indifference."""
        answer, rules = self.answer, self.answer.rules
        exactly = rules._replace(indifference=0 * rules.indifference)
        return measure(answer.claims.rows.copy(), answer.posterior, exactly)

    @ignoring_float_errors
    def memberships(self, confidence: float = 1.0, draws: int = DRAWS) -> Array:
        """Each design's chance of being in the true answer.

        What holds the `confidence` in a single choice down goes to its rivals.
        """
        answer, truths = self.answer, self._truths(draws)
        found, leader = np.zeros(len(answer.counted)), answer.leader
        found[self._live] = count_chosen(*truths, answer.rules.select) / len(truths.goals)
        single = len(answer.selected) == answer.rules.select == len(answer.goals) == 1
        rivals = (found + 1e-9) * answer.counted * (np.arange(len(found)) != leader)
        if single and found[leader] > confidence and rivals.any():
            found += (found[leader] - confidence) * rivals / rivals.sum()
            found[leader] = confidence
        return found

    @cached_property
    @ignoring_float_errors
    def feasible_chances(self) -> Array:
        """Each design's chance of keeping all the limits."""
        answer = self.answer
        each = np.array([answer.keeping(c) for c in range(len(answer.rules.limits))])
        found = each.prod(axis=0)
        if len(each) > 1:  # which share the inputs' error, or even their output
            drawn = (self._truths(DRAWS).room >= 0).all(axis=1).mean(axis=0)
            found[self._live] = drawn
            found = found.clip((each.sum(axis=0) - len(each) + 1).clip(0), each.min(axis=0))
        return np.asarray(found)

    @cached_property
    @ignoring_float_errors
    def bends(self) -> Bends:
        return Bends.of(self._belief, self.answer)

    @ignoring_float_errors
    def expected_loss(self, draws: int = DRAWS) -> float | None:
        """None if there is no choice, or no single goal to measure it in."""
        answer = self.answer
        if len(answer.goals) > 1 or not len(answer.selected):
            return None
        selected = self._live.searchsorted(answer.selected)
        # A skewed Student draw has no mean, and no loss is far beyond all that has been seen.
        most = np.ptp(answer.posterior.extents[0]) or np.inf
        (goals, room), gaps = self._truths(draws), self.gaps[self._live]
        leads = goals - goals[..., selected[:1]]
        if (errors := self._errors.get(len(goals))) is not None:
            # The prior tempers luck in simulation. It knows nothing of where the data has erred.
            shares, unresolved = self.shares()
            plain = round(len(goals) * (shares - unresolved)[1:].sum())
            errors = (errors - errors[:, selected[:1]])[:plain]
            errors = answer.flat.skewed(0, self._live, errors, answer.leader)
            # With no prior, the tails of a design that has hardly run would be all of the loss.
            most_lead = _REACH * answer.flat.intervals(0, answer.leader)[1, self._live]
            leads[:plain, 0] = np.minimum(errors, most_lead) - gaps
        scales, _, bends = (it[self._live] for it in self.bends)
        leads = bent(scales * (leads + gaps), bends) - gaps
        drawn = _losses(leads, room, selected, answer.rules.select).clip(max=most).mean()
        # As for the confidence, the prior may not make light of the greatest risk.
        rows = self._strict.rows
        worst = self._strict.where(
            (rows["worse"] != NOBODY) & (self.risks == self.risks.max(initial=0))
        )
        worst = worst.where(slice(1))
        alone = _shortfall(worst) * (self.bends.bends[worst.designs[:, 1]] >= 0).all()
        return float(max(drawn, alone / answer.tuning.prior_credit / len(selected)))

    def risks_only(self, most: float) -> bool:
        """Whether the expected loss is at most this."""
        rough = self.expected_loss(FEW_DRAWS) if self.unseen <= _MOST_UNSEEN else None
        if rough is None or rough > 2 * most:
            return False
        return bool((self.expected_loss() or 0) <= most)

    @ignoring_float_errors
    def shares(self) -> tuple[Array, Array]:
        """Each cause's part of the claims' variance, with claims weighted by their risk; and how
        much of each input's part is an effect that simulation has yet to resolve."""
        claims, total = self.answer.claims, self.answer.claims.rows["variance"]
        weights = (self.answer.weights() + 1e-200) * (total > 0)
        weights /= weights.sum() or 1
        scale = np.where(total > 0, total, 1)[:, None]
        shares, lasting = (weights @ (it / scale) for it in (claims.variances, claims.lasting))
        return shares, np.append(0, shares[1:] - lasting).clip(0)

    def reaches(self, confidence: float) -> bool:
        """Whether the confidence is at least this. One risky claim settles it without draws."""
        if self._ceiling < confidence:
            return False
        slack = 2 * np.sqrt((1 - confidence) / FEW_DRAWS)
        if self.confidence(FEW_DRAWS) < confidence - slack:
            return False
        return self.confidence() >= confidence

    @ignoring_float_errors
    def confidence(self, draws: int = DRAWS) -> float:
        """The chance that the answer is right."""
        if self.risks.sum() < _HOPELESS and not self.answer.pooled:  # claims make light of spikes
            return self._heeding_worlds(1 - self.unseen)
        return self._heeding_worlds(float(min(self._drawn(draws), self._ceiling)))

    @cached_property
    def _in_worlds(self) -> tuple[int, int]:
        """In how many the answer holds, and how many there are."""
        return cliffs.held_in(self._belief, self.answer)

    def _heeding_worlds(self, confidence: float) -> float:
        from scipy.special import bdtr

        right, count = self._in_worlds
        contradicted = right < count and bdtr(right, count, confidence) < _CONTRADICTED
        return min((right + 0.5) / (count + 1), confidence) if contradicted else confidence

    @cached_property
    def _prior(self) -> Shrinkage:
        return self.answer.shrinkage()

    @cached_property
    def _live(self) -> Array:
        """The designs that are drawn: all, or the selected and those in the riskiest claims."""
        answer = self.answer
        order = np.argsort(-answer.design_weights(), kind="stable")
        return np.union1d(
            order[answer.counted[order]][:_MOST_DESIGNS], [answer.leader, *answer.selected]
        )

    def _truths(self, draws: int) -> Truths:
        cells = len(self._live) * len(self.answer.posterior.means)
        if (count := int(np.clip(_MOST_CELLS / cells, 200, draws))) not in self._drawn_truths:
            self._drawn_truths[count] = self._sampled(count)
        return self._drawn_truths[count]

    def _sampled(self, count: int) -> Truths:
        posterior, rules, live = self.answer.flat, self.answer.rules, self._live
        weights = self.answer.design_weights() + 1e-200
        pooled = self.answer.pooled
        if len(rules.limits) or not pooled:
            means, errors, goals = posterior.sample(live, count, self._prior, weights)
        if pooled:
            goals = pooled.goals(posterior, live, count, self._prior, weights)
        else:
            self._errors[count] = errors[0]
        room = np.empty((count, len(rules.limits), len(live)))
        for c, j in enumerate(rules.outputs.tolist()):
            skewed = posterior.skewed(j, live, errors[j])
            stretched = errors[j] * stretches(posterior, rules, c, live)
            values = means[j] + np.where(abs(skewed) > abs(stretched), skewed, stretched)
            room[:, c] = rules.signs[c] * values - rules.limits[c]
        return Truths(goals.transpose(1, 0, 2).copy(), room)

    def _drawn(self, draws: int) -> float:
        """The share of draws in which the answer is right, times the chance of the other claims."""
        answer, truths, rest = self.answer, self._truths(draws), 1.0
        right = are_right(*truths, self._live.searchsorted(answer.selected), answer.rules)
        if len(self._live) < answer.counted.sum() and right.any():
            beyond = ~np.isin(answer.claims.designs[:, :2], [NOBODY, *self._live]).all(axis=1)
            prior = self._prior._replace(priors=[]) if answer.pooled else self._prior
            given = answer.posterior.given(self._live, truths.goals[right].mean(axis=0), prior)
            rest = np.prod(1 - chances(measure(answer.claims.rows[beyond], given, answer.rules)))
        return float(rest * (right.sum() + 0.5) / (len(right) + 1))


@compiled
def _losses(goals: Array, room: Array, selected: Array, select: int) -> Array:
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


def _shortfall(claims: Claims) -> float:
    """The loss to expect from independent claims between designs, with normal errors."""
    from scipy.special import ndtr

    rows = claims.rows
    score = np.abs(rows["score"]).clip(max=8)
    beyond = np.exp(-score * score / 2) / math.sqrt(2 * math.pi) - score * ndtr(-score)
    return float((np.sqrt(rows["variance"]) * beyond) @ np.exp(rows["log_no_other"]))
