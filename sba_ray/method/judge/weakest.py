"""Finds the claims of an answer that are most likely to fail.

Each selected design claims to be feasible and not to be beaten, and each other design claims to be
out. Where that could be shown in several ways, such as being worse or being infeasible, the claim
is the likeliest, and its `log_no_other` allows for the others. With one goal, no limits and one
design to select, the claims are the gaps to the leader.
"""

import math
from typing import Any

import numpy as np

from sba_ray.method.compiled import compiled, inner
from sba_ray.method.estimate.posterior import NOBODY, Posterior
from sba_ray.method.judge.boundary import log_tail
from sba_ray.method.judge.claims import CLAIM, Claims, judge, measure
from sba_ray.method.judge.rules import Rules
from sba_ray.model.arrays import Array


@compiled
def find(posterior: Posterior, selected: Array, counted: Array, rules: Rules) -> Claims:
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
            best = 0
            for at in range(len(selected)):
                best = at if scores[at].min() > scores[best].min() else best
            _name(trial[0], scores[best].argmin(), selected[best], b, 0)
            trial[0].score = scores[best].min()
            _or(breach, trial)
            as_out[b] = breach[0]

    for at in range(len(selected)):
        _drop_if_same(as_member[at], as_rival[_rival(as_member[at])])
        for earlier in range(at if as_member[at].worse == NOBODY else 0):
            _drop_if_same(as_member[at], as_member[earlier])
    for b in range(designs if pareto else 0):
        _drop_if_same(as_rival[b], as_out[b])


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
