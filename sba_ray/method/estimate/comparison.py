"""Every design's gap to the leader, from the best evidence that the regressions hold."""

import math
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, record
from sba_ray.method.estimate.inputs import input_variances
from sba_ray.model.arrays import Array

GAPS = record(
    "gap",  # δᵢ
    "variance",  # of the gap, from simulation
    "own_noise",  # the part of one replication's variance that the leader does not share
    "loading",  # one replication's deviation along the leader's noise
    "degrees",  # of freedom
    "alone",  # one replication's variance without pairing
)

_SIGNIFICANT = 5.0
"""Bartlett's χ² for a correlation, below which (p = 0.025) two designs count as independent."""
_ORDINARY_KURTOSIS = 9.0
"""The exponential distribution's."""
_UNSEEN_DEVIATIONS = 2.5
_MATCHED = 4.0
"""A design's variance may be this many times what its shared replications show, by chance."""


class Comparison(NamedTuple):
    """Gaps to the leader at the current θ̂, where larger is better, and how well they are known."""

    leader: int
    mean: float
    """The leader's."""
    effective: float
    """The leader's effective number of replications."""
    table: Array
    """Floats: for each design, the fields of GAPS. `rows` has them by name."""
    slopes: Array
    """The gradient of each gap in θ."""
    vagueness: Array
    """For each design and input, what g(i, s) gains because the gradient is itself estimated, and
    because a resampled input's features miss a part of its effect."""
    covariance: Array
    """Of one observation's statistic."""
    edges: Array
    """Input s owns the elements `edges[s]:edges[s + 1]` of θ."""
    inflation: Array | float = 1.0
    """For each design and input, what correlation in time and an unseen tail multiply both by."""

    def effects(self) -> Array:
        """The variance that each input puts into each gap, times its number of observations."""
        plain = input_variances(self.slopes, self.covariance, self.edges)
        return (plain + self.vagueness) * self.inflation

    @property
    def gaps(self) -> Array:
        return self.table[:, 0]

    @property
    def rows(self) -> Array:
        return np.frombuffer(np.ascontiguousarray(self.table), GAPS)  # quicker than `view`


def as_table(rows: Array) -> Array:
    """Records of the type GAPS, as `Comparison.table` holds them."""
    return np.frombuffer(rows).reshape(len(rows), -1)


@compiled
def _paired(pair: Any, anchor: Any, design: Any, out: Any, caution: float) -> None:
    """The gap from shared replications, corrected by those that either design ran alone.

    This is generalised least squares, done as two Kalman updates. Uncorrelated outputs give the
    difference of the designs' own means; perfectly correlated ones give the paired difference.
    """
    yy, xy, xx, factor = pair.yy, pair.xy, pair.xx, pair.factor
    freedom, theirs = pair.freedom, xx - 2 * xy + yy
    unexplained = (xx * yy - xy * xy) / (xx * theirs) if xx * theirs > 0 else 1.0
    if -(freedom - 0.5) * math.log(min(max(unexplained, 1e-300), 1.0)) < _SIGNIFICANT:
        out.variance = math.inf
        return
    # Noise that a design has shown elsewhere but far from matched here, such as a rare event,
    # is not known to cancel.
    missed = max(anchor.yy - _MATCHED * xx, 0.0)
    yy += missed + max(design.yy - _MATCHED * theirs, 0.0)
    xy, xx = xy + missed, xx + missed
    # Designs that have moved together for n replications may still part once in n. If their
    # noise comes in rare large events, it is the events that count as n.
    tails = max(anchor.kurtosis / 3, design.kurtosis / 3, 1.0)
    apart = caution * tails / (freedom + caution * tails)
    yy += apart * (anchor.yy + design.yy - yy)
    xy += apart * (anchor.yy - xy)
    xx += apart * (anchor.yy - xx)
    loading = xy / math.sqrt(xx) if xx > 0 else 0.0
    out.own_noise, out.loading = max(yy - loading * loading, 1e-9 * yy), loading

    gap, variance, cross = pair.y, factor * yy, factor * xy
    theirs = max(xx - 2 * xy + yy, 0.0)
    their_mean, their_shift, their_variance = pair.x - pair.y, 0.0, factor * theirs
    their_cross = factor * (xy - yy)
    extra = 1 / anchor.factor - 1 / factor
    if extra > 0.1 and xx > 0:
        scale = 1 / (xx * (1 + extra * factor))
        surprise = (anchor.y - pair.x) / anchor.factor
        between = factor * (xx - xy)
        gap += cross * scale * surprise
        their_shift = between * scale * surprise
        variance -= cross * cross * scale * extra
        their_cross -= cross * between * scale * extra
        their_variance -= between * between * scale * extra
    extra = 1 / design.factor - 1 / factor
    if extra > 0.1 and theirs > 0:
        scale = 1 / (theirs + extra * their_variance)
        surprise = (design.y - their_mean) / design.factor - extra * their_shift
        gap += their_cross * scale * surprise
        variance -= their_cross * their_cross * scale * extra
    out.gap, out.variance, out.degrees = gap, max(variance, 0.0), pair.freedom


@compiled
def gaps_to_anchors(estimates: Array, anchors: Array, caution: float, event: float) -> Array:
    """Each design's GAPS to each anchor, from ESTIMATES. Own outputs compare with a constant 0."""
    designs = estimates.shape[1]
    result = np.zeros((len(estimates), designs), GAPS)
    # Outputs that have never varied may yet do so. They borrow the size of the others' events,
    # or failing that take it to be `event`.
    own, varied, borrowed = estimates[0].copy(), 0, 0.0
    for i in range(designs):
        if own[i].raw > 0:
            varied += 1
            borrowed += (own[i].raw * max(own[i].kurtosis / 3, 1.0) - borrowed) / varied
    borrowed = borrowed if varied else event * event
    for i in range(designs):
        if own[i].raw == 0:
            own[i].yy = (1 + _UNSEEN_DEVIATIONS) * borrowed / (own[i].freedom + 1)
    for t in range(len(estimates)):
        for i in range(designs):
            row, out = estimates[t, i], result[t, i]
            if i == anchors[t]:
                out.degrees = math.inf
            elif row.freedom == 0:
                out.variance = math.inf
            elif t == 0:
                out.gap, out.variance = -row.y, own[i].yy * row.factor
                out.own_noise, out.degrees = own[i].yy, row.freedom
            else:
                _paired(row, own[anchors[t]], own[i], out, caution)
            if row.kurtosis > 3 and out.degrees > 0:
                _allow_for_events(row, out)
    return result


@compiled
def _allow_for_events(row: Any, out: Any) -> None:
    """With a high kurtosis, a variance rests on about n / kurtosis large events.

    Where those were too few, the mean is off and the variance too small, both at once. So, as in
    a score interval, the variance is that of a count a few deviations higher.
    """
    out.degrees = min(out.degrees, max(2 * row.freedom / (row.kurtosis - 1), 2.0))
    rarity = max(row.kurtosis - _ORDINARY_KURTOSIS, 0.0) / row.freedom
    out.variance *= 1 + _UNSEEN_DEVIATIONS * math.sqrt(min(rarity, 1.0))


@compiled
def gaps_to_leader(
    routes: Array, slopes: Array, vague: Array, leader: int
) -> tuple[Array, Array, Array]:
    """A comparison's rows, slopes and vagueness, each design taking its most precise route.

    A route goes through one anchor: (anchor − design) − (anchor − leader). It is direct if the
    leader is that anchor, and keeps what earlier leaders learned if it is not.
    """
    designs = routes.shape[1]
    table = np.zeros(designs, GAPS)
    slope: Array = np.zeros(slopes.shape[1:])
    vagueness: Array = np.zeros(vague.shape[1:])
    for i in range(designs):
        out = table[i]
        out.degrees, out.alone = math.inf, routes[0, i].own_noise
        if i == leader:
            continue
        best, least = 0, math.inf
        for t in range(len(routes)):
            # A variance from few rows is often too small, and must not win by that luck.
            doubted = 0.0
            for end in (i, leader):
                doubted += routes[t, end].variance * (1 + 6 / max(routes[t, end].degrees, 1.0))
            if t and routes[t, leader].variance == 0:  # two anchors' routes tie but for rounding
                doubted *= 1 - 1e-6
            if doubted < least:
                best, least = t, doubted
        far, near = routes[best, i], routes[best, leader]
        out.gap, out.variance = far.gap - near.gap, far.variance + near.variance
        out.degrees = min(far.degrees, near.degrees)
        spread = far.variance**2 / far.degrees + near.variance**2 / near.degrees
        if spread > 0:
            out.degrees = out.variance**2 / spread  # Welch
        if best == 0:
            out.own_noise, out.loading = far.own_noise, math.sqrt(near.own_noise)
        else:
            out.own_noise = far.own_noise + near.own_noise
            out.loading = far.loading - near.loading
        sign = -1.0 if best == 0 else 1.0
        for j in range(slope.shape[1]):
            slope[i, j] = sign * (slopes[best, i, j] - slopes[best, leader, j])
        for s in range(vagueness.shape[1]):
            for end in (i, leader):
                vagueness[i, s] += vague[best, end, s]
    return table, slope, vagueness
