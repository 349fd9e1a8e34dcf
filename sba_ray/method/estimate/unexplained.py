"""Estimates the part of a resampled input's effect that its features miss.

That part is in the regression's residual, among noise and interactions that more data would not
change. With m draws in a replication it is at most m times the residual variance (Efron and Stein),
and an input's gauges may show it to be less. Old outputs cannot be corrected for it, so it shrinks
with the observations that they drew from rather than with those in hand.
"""

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.regression import Regressions, Tables
from sba_ray.model.arrays import Array


@compiled
def add_to_vagueness(
    solved: Regressions, tables: Tables, gauges: Array, s: int, at: int, observations: float
) -> None:
    """For input s, which begins at θ's element `at`."""
    slopes, size = solved.slopes, gauges.shape[1]
    for t in range(len(slopes)):
        for i in range(slopes.shape[1]):
            total = tables.totals[t, i]
            if total.rows < 2:
                continue
            missed = solved.estimates[t, i].yy * tables.draws[t, i, s] / total.rows
            for g in range(len(gauges)):
                gauged = 0.0
                for j in range(size):
                    for k in range(size):
                        gauged += slopes[t, i, at + j] * gauges[g, j, k] * slopes[t, i, at + k]
                missed = min(missed, max(gauged, 0.0))
            staleness = observations * tables.overlaps[t, i, s] / total.weight**2
            solved.vagueness[t, i, s] += missed * staleness
