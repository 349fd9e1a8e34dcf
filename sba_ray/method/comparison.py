"""Every design's gap to the leader, from the best evidence that the regressions hold."""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.regression import FACTOR, FREEDOM, KURTOSIS, RAW, XX, XY, YY, X, Y
from sba_ray.model.family import Array

# The columns of `Comparison.table`.
GAP, VARIANCE, OWN_NOISE, LOADING, DEGREES, ALONE = range(6)

_SIGNIFICANT = 5.0
"""Bartlett's χ² for a correlation, below which (p = 0.025) two designs count as independent."""
_MATCHED = 4.0


class Comparison(NamedTuple):
    """Gaps to the leader at the current θ̂, where larger is better, and how well they are known."""

    leader: int
    mean: float
    """The leader's."""
    effective: float
    """The leader's effective number of replications."""
    table: Array
    """For each design: its GAP; the VARIANCE of that from simulation; one replication's noise,
    split into the variance that is the design's OWN_NOISE and its LOADING on the leader's; the
    DEGREES of freedom; and the variance of one replication ALONE, without pairing."""
    slopes: Array
    """The gradient of each gap in θ."""
    vagueness: Array
    """For each design and input, what g(i, s) gains because the gradient is itself estimated."""
    covariance: Array
    edges: Array

    @property
    def gaps(self) -> Array:
        return self.table[:, GAP]


@compiled
def _paired(pair: Array, anchor: Array, design: Array, out: Array, caution: float) -> None:
    """The gap from shared replications, corrected by those that either design ran alone.

    This is generalised least squares, done as two Kalman updates. Uncorrelated outputs give the
    difference of the designs' own means; perfectly correlated ones give the paired difference.
    """
    yy, xy, xx, factor = pair[YY], pair[XY], pair[XX], pair[FACTOR]
    freedom, theirs = pair[FREEDOM], xx - 2 * xy + yy
    unexplained = (xx * yy - xy * xy) / (xx * theirs) if xx * theirs > 0 else 1.0
    if -(freedom - 0.5) * math.log(min(max(unexplained, 1e-300), 1.0)) < _SIGNIFICANT:
        out[VARIANCE] = math.inf
        return
    # Noise that a design has shown elsewhere but far from matched here, such as a rare event,
    # is not known to cancel.
    missed = max(anchor[YY] - _MATCHED * xx, 0.0)
    yy += missed + max(design[YY] - _MATCHED * theirs, 0.0)
    xy, xx = xy + missed, xx + missed
    # Designs that have moved together for n replications may still part once in n. If their
    # noise comes in rare large events, it is the events that count as n.
    tails = max(anchor[KURTOSIS] / 3, design[KURTOSIS] / 3, 1.0)
    apart = caution * tails / (freedom + caution * tails)
    yy += apart * (anchor[YY] + design[YY] - yy)
    xy += apart * (anchor[YY] - xy)
    xx += apart * (anchor[YY] - xx)
    loading = xy / math.sqrt(xx) if xx > 0 else 0.0
    out[OWN_NOISE], out[LOADING] = max(yy - loading * loading, 1e-9 * yy), loading

    gap, variance, cross = pair[Y], factor * yy, factor * xy
    theirs = max(xx - 2 * xy + yy, 0.0)
    their_mean, their_shift, their_variance = pair[X] - pair[Y], 0.0, factor * theirs
    their_cross = factor * (xy - yy)
    extra = 1 / anchor[FACTOR] - 1 / factor
    if extra > 0.1 and xx > 0:
        scale = 1 / (xx * (1 + extra * factor))
        surprise = (anchor[Y] - pair[X]) / anchor[FACTOR]
        between = factor * (xx - xy)
        gap += cross * scale * surprise
        their_shift = between * scale * surprise
        variance -= cross * cross * scale * extra
        their_cross -= cross * between * scale * extra
        their_variance -= between * between * scale * extra
    extra = 1 / design[FACTOR] - 1 / factor
    if extra > 0.1 and theirs > 0:
        scale = 1 / (theirs + extra * their_variance)
        surprise = (design[Y] - their_mean) / design[FACTOR] - extra * their_shift
        gap += their_cross * scale * surprise
        variance -= their_cross * their_cross * scale * extra
    out[GAP], out[VARIANCE], out[DEGREES] = gap, max(variance, 0.0), pair[FREEDOM]


@compiled
def gaps_to_anchors(found: Array, anchors: Array, caution: float) -> Array:
    """A comparison table for each anchor. That of the own outputs compares with a constant 0."""
    designs = found.shape[1]
    result = np.zeros((len(found), designs, 5))
    # Outputs that have never varied may yet do so. They borrow the size of the others' events.
    own, varied, borrowed = found[0].copy(), 0, 0.0
    for i in range(designs):
        if own[i, RAW] > 0:
            varied += 1
            borrowed += (own[i, RAW] * max(own[i, KURTOSIS] / 3, 1.0) - borrowed) / varied
    for i in range(designs):
        if own[i, RAW] == 0:
            own[i, YY] = borrowed / (own[i, FREEDOM] + 1)
    for t in range(len(found)):
        for i in range(designs):
            row, out = found[t, i], result[t, i]
            if i == anchors[t]:
                out[DEGREES] = math.inf
            elif row[FREEDOM] == 0:
                out[VARIANCE] = math.inf
            elif t == 0:
                out[GAP], out[VARIANCE] = -row[Y], own[i, YY] * row[FACTOR]
                out[OWN_NOISE], out[DEGREES] = own[i, YY], row[FREEDOM]
            else:
                _paired(row, own[anchors[t]], own[i], out, caution)
    return result


@compiled
def gaps_to_leader(
    routes: Array, found: Array, slopes: Array, looseness: Array, leader: int
) -> tuple[Array, Array, Array]:
    """A comparison's table, slopes and vagueness, each design taking its most precise route.

    A route goes through one anchor: (anchor − design) − (anchor − leader). It is direct if the
    leader is that anchor, and keeps what earlier leaders learned if it is not.
    """
    designs = routes.shape[1]
    table = np.zeros((designs, 6))
    slope: Array = np.zeros(slopes.shape[1:])
    vagueness: Array = np.zeros(looseness.shape[1:])
    for i in range(designs):
        out = table[i]
        out[DEGREES], out[ALONE] = math.inf, routes[0, i, OWN_NOISE]
        if i == leader:
            continue
        best, least = 0, math.inf
        for t in range(len(routes)):
            # A variance from few rows is often too small, and must not win by that luck.
            doubted = 0.0
            for end in (i, leader):
                doubted += routes[t, end, VARIANCE] * (1 + 6 / max(routes[t, end, DEGREES], 1.0))
            if doubted < least:
                best, least = t, doubted
        far, near = routes[best, i], routes[best, leader]
        out[GAP], out[VARIANCE] = far[GAP] - near[GAP], far[VARIANCE] + near[VARIANCE]
        out[DEGREES] = min(far[DEGREES], near[DEGREES])
        spread = far[VARIANCE] ** 2 / far[DEGREES] + near[VARIANCE] ** 2 / near[DEGREES]
        if spread > 0:
            out[DEGREES] = out[VARIANCE] ** 2 / spread  # Welch
        if best == 0:
            out[OWN_NOISE], out[LOADING] = far[OWN_NOISE], math.sqrt(near[OWN_NOISE])
        else:
            out[OWN_NOISE] = far[OWN_NOISE] + near[OWN_NOISE]
            out[LOADING] = far[LOADING] - near[LOADING]
        sign = -1.0 if best == 0 else 1.0
        for j in range(slope.shape[1]):
            slope[i, j] = sign * (slopes[best, i, j] - slopes[best, leader, j])
        for s in range(vagueness.shape[1]):
            for end in (i, leader):
                vagueness[i, s] += found[best, end, YY] * looseness[best, end, s]
    return table, slope, vagueness
