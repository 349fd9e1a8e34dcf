"""The comparisons on which an answer rests: a design against another, or against a limit.

Each selected design claims to be feasible and not to be beaten, and each other design claims to be
out. Where that could be shown in several ways, such as being worse or being infeasible, the claim
is the likeliest, and its `log_no_other` allows for the others. With one goal, no limits and one
design to select, the claims are the gaps to the leader.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, inner, record
from sba_ray.method.estimate.posterior import NOBODY, Posterior, contrast, reducible, skew, unskewed
from sba_ray.method.judge.boundary import log_tail
from sba_ray.method.judge.rules import Rules
from sba_ray.model.arrays import Array

_MOST_STRETCH = 2.0

CLAIM = record(
    "row",  # the goal, or the constraint
    "better",
    "worse",  # NOBODY if `better` is held against a limit
    "side",  # against a limit, 1 if it claims to keep it, and −1 to break it
    "output",
    "margin",  # by how much it holds at the estimates, with the amount
    "amount",  # the indifference amount, or the tolerance
    "variance",
    "degrees",
    "score",  # the margin in deviations
    "log_no_other",  # the log of the chance that the other ways of being right all fail too
    "unit",  # the variance with one replication, and one observation of each input
)


class Claims(NamedTuple):
    """Each array has a row for each claim."""

    rows: Array
    """Of the type CLAIM."""
    variances: Array
    """For each cause: simulation, and then each input."""
    unresolved: Array
    """For each cause, the part of that which more simulation would remove, or show to be real."""
    designs: Array
    """The better, the worse, and the control that matters most besides; or NOBODY."""
    terms: Array
    """The unresolved variance that rests on the replications of each of those."""

    def where(self, kept: Array | slice) -> "Claims":
        return Claims(*(each[kept] for each in self))

    @classmethod
    def joined(cls, parts: Sequence["Claims"]) -> "Claims":
        rows, *rest = map(np.concatenate, zip(*parts, strict=True))
        return cls(rows.view(CLAIM), *rest)

    @property
    def lasting(self) -> Array:
        """For each input, the variance that only its data can remove."""
        return (self.variances - self.unresolved)[:, 1:].clip(0)


@inner
def stretch(posterior: Posterior, rules: Rules, c: int, i: int) -> float:
    """The least that a design's error is multiplied by, against constraint c.

    An output that is never negative has an error that shrinks with it, so a low estimate also looks
    too precise. It is judged by its deviation at the limit. Shares near 1 are mirrored.
    """
    j = rules.outputs[c]
    (lowest, highest), mean = posterior.extents[j], abs(posterior.means[j, i])
    limit = abs(rules.limits[c])
    if not (0 <= lowest < highest and limit > 0):
        return 1.0
    ratio = limit / max(mean, 1e-300)
    if highest <= 1 and limit < 1:
        ratio *= (1 - limit) / max(1 - mean, 1e-300)
    return min(max(ratio, 1.0), _MOST_STRETCH)


@compiled
def stretches(posterior: Posterior, rules: Rules, c: int, designs: Array) -> Array:
    return np.array([stretch(posterior, rules, c, i) for i in designs])


@inner
def lead(claim: Any, posterior: Posterior, rules: Rules) -> tuple[float, float, float]:
    """By how much a claim holds at the estimates; its amount; and its sign in its output."""
    row, j, a, b = int(claim.row), int(claim.output), int(claim.better), int(claim.worse)
    if b != NOBODY:
        return posterior.means[j, a] - posterior.means[j, b], rules.indifference[row], 1.0
    room = rules.signs[row] * posterior.means[j, a] - rules.limits[row]
    return claim.side * room, rules.tolerance[row], claim.side * rules.signs[row]


@inner
def judge(claim: Any, posterior: Posterior, rules: Rules, causes: Array) -> None:
    """Fill in a claim's margin and error. `causes` receives its variance by cause."""
    row, a, b = int(claim.row), int(claim.better), int(claim.worse)
    j = rules.outputs[row] if b == NOBODY else row
    claim.output = j
    claim.variance, claim.degrees = contrast(posterior, j, a, b, causes)
    ahead, amount, sign = lead(claim, posterior, rules)
    # On the scale of the symmetric error.
    k = sign * skew(posterior, j, a, b, claim.variance)
    claim.margin = unskewed(ahead + amount, k)
    claim.amount = claim.margin - unskewed(ahead, k) if k else amount
    if b == NOBODY:
        factor = stretch(posterior, rules, row, a)
        if abs(ahead + amount) / factor < abs(claim.margin):
            claim.margin, claim.amount = (ahead + amount) / factor, amount / factor
    if claim.variance > 0:
        claim.score = claim.margin / math.sqrt(claim.variance)
    else:  # a design that is exactly at its limit keeps it
        holds = claim.margin > 0 or (claim.margin == 0 and claim.side >= 0)
        claim.score = math.inf if holds else -math.inf


@compiled
def measure(rows: Array, posterior: Posterior, rules: Rules) -> Claims:
    """The claims that the first four fields of `rows` name."""
    size, causes = len(rows), len(posterior.edges)
    variances, unresolved = np.zeros((size, causes)), np.zeros((size, causes))
    claims = Claims(rows, variances, unresolved, np.full((size, 3), NOBODY), np.zeros((size, 3)))
    _measure(claims, posterior, rules)
    return claims


@inner
def _measure(claims: Claims, posterior: Posterior, rules: Rules) -> None:
    rows, variances, unresolved, designs, terms = claims
    for n, claim in enumerate(rows):
        judge(claim, posterior, rules, variances[n])
        j, a, b = int(claim.output), int(claim.better), int(claim.worse)
        designs[n, 0], designs[n, 1] = a, b
        designs[n, 2], claim.unit = reducible(posterior, j, a, b, unresolved[n], terms[n])
        for s, count in enumerate(posterior.observations):
            claim.unit += max(variances[n, s + 1] - unresolved[n, s + 1], 0) * count


@compiled
def data_weights(claims: Claims, observations: Array, unresolved: float) -> Array:
    """g(c, s) / δ² for each claim c, where δ² is its expectation, and more if it has other ways.

    Of an effect that simulation has yet to resolve, only the share `unresolved` counts.
    """
    weights = np.zeros((len(claims.rows), len(observations)))
    for n in range(len(weights)):
        row = claims.rows[n]
        signal = row.margin**2 + row.variance * (1 - 2 * max(row.log_no_other, -1e6))
        for s in range(len(observations) if signal > 0 else 0):
            variance = claims.variances[n, s + 1] - (1 - unresolved) * claims.unresolved[n, s + 1]
            weights[n, s] = variance * observations[s] / signal
    return weights


@compiled
def weakest(posterior: Posterior, selected: Array, counted: Array, rules: Rules) -> Claims:
    """For each `counted` design, the weakest claim of each kind. None is listed twice."""
    designs, goals = len(counted), len(rules.indifference)
    claims = np.zeros((1 + (goals > 1)) * designs + len(selected) * (len(rules.limits) + 1), CLAIM)
    claims["score"][:] = math.inf
    inside, scores = np.zeros(designs, np.bool_), np.zeros((len(selected), goals))
    inside[selected] = True
    room = np.zeros(3, CLAIM), np.zeros(len(posterior.edges)), scores
    _search(claims, posterior, (selected, inside, counted), rules, room)
    return measure(claims[claims["score"] < math.inf], posterior, rules)


@inner
def _search(
    claims: Array,
    posterior: Posterior,
    answer: tuple[Array, Array, Array],
    rules: Rules,
    room: tuple[Array, Array, Array],
) -> None:
    """Fill in those of the `claims` that are needed, and leave the others' scores infinite."""
    (selected, inside, counted), (spare, causes, scores) = answer, room
    designs, goals, limits = len(counted), len(rules.indifference), len(rules.limits)
    pareto, breach, way, trial = goals > 1, spare[:1], spare[1:2], spare[2:]
    as_rival, as_out = claims[:designs], claims[pareto * designs :]
    as_member = claims[(1 + pareto) * designs :]

    for at, a in enumerate(selected):
        for c in range(limits):
            keeps = as_member[len(selected) * (c + 1) + at]
            _name(keeps, c, a, NOBODY, 1)
            judge(keeps, posterior, rules, causes)
    for b in range(designs):
        if not counted[b] or (inside[b] and not pareto):
            continue
        breach[0].score, breach[0].log_no_other = -math.inf, 0.0
        for c in range(0 if inside[b] else limits):
            _name(trial[0], c, b, NOBODY, -1)
            judge(trial[0], posterior, rules, causes)
            _or(breach, trial)
        if len(selected) < rules.select:
            as_out[b] = breach[0]
            continue
        for at, a in enumerate(selected):  # b does not beat a
            if a != b:
                way[0] = breach[0]
                for g in range(goals):
                    _name(trial[0], g, a, b, 0)
                    judge(trial[0], posterior, rules, causes)
                    scores[at, g] = trial[0].score
                    if pareto and trial[0].margin == trial[0].variance == 0:
                        trial[0].score = -math.inf  # a tie in one goal does not save it
                    _or(way, trial)
                if way[0].score > -math.inf or not pareto:  # or they are exactly alike
                    if _log_risk(way[0]) > _log_risk(as_rival[b]):
                        as_rival[b] = way[0]
                    if _log_risk(way[0]) > _log_risk(as_member[at]):
                        as_member[at] = way[0]
        if pareto and not inside[b]:  # some design beats b in every goal
            best, goal = _surest(scores)
            _name(trial[0], goal, selected[best], b, 0)
            trial[0].score = scores[best, goal]
            _or(breach, trial)
            as_out[b] = breach[0]

    for at in range(len(selected)):
        _drop_if_same(as_member[at], as_rival[_rival(as_member[at])])
        for earlier in range(at if as_member[at].worse == NOBODY else 0):
            _drop_if_same(as_member[at], as_member[earlier])
    for b in range(designs if pareto else 0):
        _drop_if_same(as_rival[b], as_out[b])


@compiled
def _surest(scores: Array) -> tuple[int, int]:
    """The row whose least score is greatest, and the column of that."""
    best = 0
    for at in range(len(scores)):
        best = at if scores[at].min() > scores[best].min() else best
    return best, int(scores[best].argmin())


@compiled
def _name(claim: Any, row: int, better: int, worse: int, side: int) -> None:
    claim.row, claim.better, claim.worse, claim.side = row, better, worse, side


@compiled
def _rival(claim: Any) -> int:
    return int(claim.better if claim.worse == NOBODY else claim.worse)


@compiled
def _drop_if_same(claim: Any, other: Any) -> None:
    """The one that stays has the higher `log_no_other`."""
    same = claim.row == other.row and claim.better == other.better and claim.worse == other.worse
    if same and claim.side == other.side and other.score < math.inf > claim.score:
        claim.score, other.log_no_other = math.inf, max(claim.log_no_other, other.log_no_other)


@compiled
def _log_risk(claim: Any) -> float:
    return log_tail(claim.score) + claim.log_no_other


@inner
def _or(claim: Array, other: Array) -> None:
    """Add another way in which a claim could hold. Each array has one record."""
    log_no_other = claim[0].log_no_other + log_tail(min(other[0].score, claim[0].score))
    if other[0].score >= claim[0].score:
        claim[0] = other[0]
    claim[0].log_no_other = log_no_other
