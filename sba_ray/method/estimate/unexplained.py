"""Estimates how well a resampled input's features capture its effect.

What they miss is in the regression's residual, among noise and interactions that more data would
not change. With m draws in a replication it is at most m times the residual variance (Efron and
Stein), and an input's gauges may show it to be less. Old outputs cannot be corrected for it, so it
shrinks with the observations that they drew from rather than with those in hand.

What they seem to capture is partly noise, the more so the more features there are. The vagueness
counts that noise, so it is taken out of the slopes and the gauges.
"""

import math

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.regression import Regressions, Tables
from sba_ray.model.arrays import Array


@compiled
def allow_for(
    solved: Regressions,
    tables: Tables,
    gauges: Array,
    covariance: Array,
    s: int,
    at: int,
    count: float,
) -> None:
    """Change the vagueness and slopes of input s, which begins at θ's element `at`."""
    size = len(covariance)
    for t in range(len(solved.slopes)):
        for i in range(solved.slopes.shape[1]):
            total, noise = tables.totals[t, i], solved.vagueness[t, i, s]
            if total.rows < 2:
                continue
            slope = solved.slopes[t, i, at : at + size]
            missed = solved.estimates[t, i].yy * tables.draws[t, i, s] / total.rows
            for g in range(len(gauges)):
                missed = min(missed, max(_variance(slope, gauges[g]) - noise, 0.0))
            staleness = count * tables.overlaps[t, i, s] / total.weight**2
            solved.vagueness[t, i, s] += missed * staleness

            # Keep the part along the first feature, and shrink the rest as James and Stein would.
            along = 0.0
            for j in range(size if covariance[0, 0] > 0 else 0):
                along += covariance[0, j] * slope[j] / covariance[0, 0]
            rest = _variance(slope, covariance) - along * along * covariance[0, 0]
            kept = math.sqrt(1 - noise / rest) if rest > noise else 0.0
            for j in range(size):
                slope[j] *= kept
            slope[0] += (1 - kept) * along


@compiled
def _variance(slope: Array, covariance: Array) -> float:
    total = 0.0
    for j in range(len(slope)):
        for k in range(len(slope)):
            total += slope[j] * covariance[j, k] * slope[k]
    return total
