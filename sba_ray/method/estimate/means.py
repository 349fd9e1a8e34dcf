"""Estimates one output's mean in every design, and how well any two of them can be compared.

Each design has a gap to zero, from its own outputs, and one to each anchor, from the replications
that they shared. These *routes* need not agree. The means are their weighted least-squares fit, and
two designs are compared as precisely as the best route between them allows.
"""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.inputs import Inputs, input_variances
from sba_ray.method.estimate.regression import Regressions
from sba_ray.model.arrays import Array

_WIDEST = 1e8
"""The greatest ratio between the weights of one design's routes."""


class Routes(NamedTuple):
    """The last axes are the route and the design. Route 0 is a design's own outputs."""

    variance: Array
    """Of the gap, from simulation."""
    doubted: Array
    """More, where it rests on few rows and may be small by luck."""
    loading: Array
    """The part of the gap's deviation that is the anchor's own noise, and so common to all."""


class Means(NamedTuple):
    values: Array
    slopes: Array
    """Each mean's gradient in θ."""
    routes: Routes
    gaps: Array
    """Of the type GAPS, for each route and design."""
    vagueness: Array
    """As in `Comparison`, for each route, design and input."""
    anchors: Array

    @classmethod
    def of(cls, solved: Regressions, gaps: Array, anchors: Array) -> "Means":
        routes = _routes(gaps, solved.estimates, anchors)
        values, slopes = solved.estimates[0]["y"].copy(), solved.slopes[0]
        if len(anchors) > 1 and routes.variance[0].any():
            values, slopes = _fitted(gaps, solved.slopes, routes.doubted)
        return cls(values, slopes, routes, gaps, solved.vagueness, anchors)

    def effects(self, inputs: Inputs) -> Array:
        """The variance that each input puts into each mean, times its number of observations."""
        plain = input_variances(self.slopes, inputs.covariance, inputs.edges)
        return (plain + self.vagueness[0]) * inputs.inflation(self.slopes)


@compiled
def _routes(gaps: Array, estimates: Array, anchors: Array) -> Routes:
    variance, doubted, loading = np.zeros(gaps.shape), np.zeros(gaps.shape), np.zeros(gaps.shape)
    for t in range(len(gaps)):
        for i in range(gaps.shape[1]):
            row = gaps[t, i]
            variance[t, i] = row.variance
            doubted[t, i] = row.variance * (1 + 6 / max(row.degrees, 1.0))
            if t and row.variance < math.inf:
                most = math.sqrt(0.95 * row.variance)
                shared = row.loading * math.sqrt(estimates[0, anchors[t]].factor)
                loading[t, i] = min(max(shared, -most), most)
    return Routes(variance, doubted, loading)


@compiled
def _fitted(gaps: Array, slopes: Array, doubted: Array) -> tuple[Array, Array]:
    """Fits gap[t, i] = level[t] − mean[i], with level[0] = 0, and likewise each slope."""
    count, designs, width = len(gaps), gaps.shape[1], 1 + slopes.shape[2]
    weights, seen = np.zeros((count, designs)), np.zeros((count, width))
    normal, right = np.zeros((count, count)), np.zeros((count, width))
    fit, least = np.zeros((designs, width)), doubted[0].max() / _WIDEST
    for i in range(designs):
        own = max(doubted[0, i], least)
        for t in range(count):
            weights[t, i] = least / max(doubted[t, i], own / _WIDEST) if t else least / own
            seen[t, 0] = gaps[t, i].gap
            for j in range(1, width):
                seen[t, j] = slopes[t, i, j - 1] if t else -slopes[0, i, j - 1]
        total = weights[:, i].sum()
        for t in range(count):
            for j in range(width):
                fit[i, j] -= weights[t, i] / total * seen[t, j]
        # With each mean eliminated, what is left are normal equations for the levels.
        for t in range(count):
            for j in range(width):
                right[t, j] += weights[t, i] * (seen[t, j] + fit[i, j])
            for u in range(count):
                if u != t:
                    link = weights[t, i] * weights[u, i] / total
                    normal[t, u] -= link
                    normal[t, t] += link
        weights[:, i] /= total
    for t in range(1, count):  # Gauss–Jordan, since the matrix is tiny and diagonally dominant
        for u in range(1, count):
            if u != t:
                ratio = normal[u, t] / normal[t, t]
                normal[u] -= ratio * normal[t]
                right[u] -= ratio * right[t]
    for i in range(designs):
        for t in range(1, count):
            for j in range(width):
                fit[i, j] += weights[t, i] * right[t, j] / normal[t, t]
    return fit[:, 0].copy(), fit[:, 1:].copy()


@compiled
def best_route(routes: Routes, a: int, b: int) -> tuple[int, float]:
    """The most precise route between two designs, and the variance of their difference by it."""
    best, least = 0, math.inf
    for t in range(len(routes.variance)):
        doubted = routes.doubted[t, a] + routes.doubted[t, b]
        doubted -= 2 * routes.loading[t, a] * routes.loading[t, b]
        if doubted < least:
            best, least = t, doubted
    common = 2 * routes.loading[best, a] * routes.loading[best, b]
    return best, routes.variance[best, a] + routes.variance[best, b] - common
