"""The comparisons on which an answer rests: a design against another, or against a limit.

Each selected design claims to be feasible and not to be beaten, and each other design claims to be
out. Where that could be shown in several ways, such as being worse or being infeasible, the claim
is the likeliest, and the others only make it less of a threat. With one goal, no limits and one
design to select, the claims are the gaps to the leader.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, record
from sba_ray.method.estimate.means import Routes, best_route
from sba_ray.method.judge.rules import Rules
from sba_ray.model.arrays import Array

LIMIT = -1
"""In place of a second design."""
CLAIM = record(
    "score",  # its margin in deviations
    "backing",  # the log of the chance that the other ways all fail too
    "row",  # the goal, or the constraint
    "better",
    "worse",  # LIMIT if `better` is held against one
    "side",  # against a limit, 1 if it claims to keep it, and −1 to break it
)
_SURE = 30.0


class Goals(NamedTuple):
    """The first axis is the goal."""

    means: Array
    routes: Routes
    slopes: Array
    pulls: Array
    """The slopes times the covariance of θ̂."""
    vagueness: Array
    """For each route and design, summed over the inputs."""


@compiled
def find(
    goals: Goals, room: Array, deviations: Array, selected: Array, counted: Array, rules: Rules
) -> Array:
    """The claims of the type CLAIM: for each `counted` design, the weakest of each kind."""
    designs, pareto = goals.means.shape[1], len(goals.means) > 1
    inside = np.zeros(designs, np.bool_)
    inside[selected] = True
    claims = np.zeros(2 * designs + len(selected) * (len(room) + 1), CLAIM)
    claims["score"][:] = math.inf
    as_rival, as_out, as_member = claims[:designs], claims[designs:], claims[2 * designs :]
    ways = np.zeros(2, CLAIM)
    excuse, way = ways[:1], ways[1:]
    scores = np.zeros((len(selected), len(goals.means)))

    for at, a in enumerate(selected):
        for c in range(len(room)):
            score = _score(room[c, a] + rules.tolerance[c], deviations[c, a], True)
            _set(as_member[len(selected) * (c + 1) + at], score, c, a, LIMIT, 1)
    for b in counted:
        _set(excuse[0], -math.inf, 0, b, LIMIT, -1)
        for c in range(0 if inside[b] else len(room)):
            score = _score(rules.tolerance[c] - room[c, b], deviations[c, b], False)
            _or(excuse[0], score, c, b, LIMIT, -1)
        if inside[b] and not pareto:
            continue
        if len(selected) < rules.select:
            as_out[b] = excuse[0]
            continue
        for at, a in enumerate(selected):  # b does not beat a
            if a != b:
                way[0] = excuse[0]
                for g in range(len(goals.means)):
                    margin = goals.means[g, a] - goals.means[g, b] + rules.indifference[g]
                    deviation = _deviation(goals, g, a, b)
                    scores[at, g] = _score(margin, deviation, True)
                    _or(way[0], _score(margin, deviation, not pareto), g, a, b, 0)
                if way[0].score > -math.inf:  # or they are exactly alike
                    if _threat(way[0]) > _threat(as_rival[b]):
                        as_rival[b] = way[0]
                    if _threat(way[0]) > _threat(as_member[at]):
                        as_member[at] = way[0]
        if pareto and not inside[b]:  # some design beats b in every goal
            best, weakest = 0, -math.inf
            for at in range(len(selected)):
                if scores[at].min() > weakest:
                    best, weakest = at, scores[at].min()
            _or(excuse[0], weakest, scores[best].argmin(), selected[best], b, 0)
            as_out[b] = excuse[0]

    for at in range(len(selected)):  # one claim may be the weakest of both its designs
        twin = as_rival[int(as_member[at].worse)]
        if twin.better == as_member[at].better and twin.score == as_member[at].score:
            as_member[at].score = math.inf
    return claims[np.abs(claims["score"]) < math.inf]


@compiled
def _deviation(goals: Goals, g: int, a: int, b: int) -> float:
    routes = Routes(goals.routes.variance[g], goals.routes.doubted[g], goals.routes.loading[g])
    t, variance = best_route(routes, a, b)
    variance += goals.vagueness[g, t, a] + goals.vagueness[g, t, b]
    for j in range(goals.slopes.shape[2]):
        slope = goals.slopes[g, a, j] - goals.slopes[g, b, j]
        variance += slope * (goals.pulls[g, a, j] - goals.pulls[g, b, j])
    return math.sqrt(max(variance, 0.0))


@compiled
def _score(margin: float, deviation: float, tie_holds: bool) -> float:
    if deviation > 0:
        return margin / deviation
    return math.inf if margin > 0 or (margin == 0 and tie_holds) else -math.inf


@compiled
def _log_tail(score: float) -> float:
    """Of the normal distribution: the chance that a claim with this score fails."""
    if score > _SURE:
        return -score * score / 2 - math.log(score) - 0.919
    return 0.0 if score < -8 else math.log(0.5 * math.erfc(score / math.sqrt(2.0)))


@compiled
def _threat(claim: Any) -> float:
    return _log_tail(claim.score) + claim.backing


@compiled
def _set(claim: Any, score: float, row: int, better: int, worse: int, side: int) -> None:
    claim.score, claim.backing, claim.row = score, 0.0, row
    claim.better, claim.worse, claim.side = better, worse, side


@compiled
def _or(claim: Any, score: float, row: int, better: int, worse: int, side: int) -> None:
    """Add another way in which the claim could hold."""
    backing = claim.backing + _log_tail(min(score, claim.score))
    if score > claim.score:
        _set(claim, score, row, better, worse, side)
    claim.backing = backing
