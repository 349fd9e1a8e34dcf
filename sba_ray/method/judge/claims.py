"""The comparisons on which an answer rests: a design against another, or against a limit."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, inner, record
from sba_ray.method.estimate.posterior import NOBODY, Posterior, contrast, reducible, skew, unskewed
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
