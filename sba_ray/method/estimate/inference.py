"""From one output's moments to its part of the posterior."""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.inputs import freedom
from sba_ray.method.estimate.moments import ALONE, PAIRED, Moments
from sba_ray.method.estimate.pairing import Tree, factorise, propagate
from sba_ray.method.estimate.posterior import Posterior
from sba_ray.method.estimate.regression import Regressors, regress
from sba_ray.method.estimate.variances import errors
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array

_ADAPTATIONS = 8
"""Steps of the fixed point for the priors."""


class Links(NamedTuple):
    """For each cause and design, its error is `inherited` times its parent's, plus an independent
    one with this `variance`."""

    variance: Array
    inherited: Array


@compiled
def adapt(moments: Moments, inputs: Regressors, tree: Tree, draws: Array, tuning: Tuning) -> None:
    """Fit the priors that `moments` carries to its rows."""
    for _ in range(_ADAPTATIONS if len(inputs.theta) else 0):
        regress(moments, inputs, tree.parents, draws, tuning, True)


@compiled
def infer(
    posterior: Posterior,
    j: int,
    moments: Moments,
    inputs: Regressors,
    features: Array,
    tree: Tree,
    draws: Array,
    event: float,
    curvature: float,
    tuning: Tuning,
) -> Links:
    """Fill in output j, but for the errors, which are returned for `inflate`."""
    solved = regress(moments, inputs, tree.parents, draws, tuning, False)
    fits, slopes, unresolved, fitted, missed = solved
    found = errors(moments, fits, tree.parents, tree.order, event, tuning)
    (tables, designs), causes = fits.shape, len(inputs.read) + 1
    links = Links(np.zeros((causes, designs)), np.zeros((causes, designs)))
    loadings, variances = fits[-1]["loading"].copy(), np.full((2, designs), math.inf)
    for c in range(causes - 1, -1, -1):  # the means last, since they use the slopes
        first, end = (inputs.edges[c - 1], inputs.edges[c]) if c else (0, 1)
        values = np.zeros((2, designs, end - first))
        for t in range(tables):
            for i in range(designs):
                fit = fits[t, i]
                if fit.count and c:
                    # Each table has its own prior, so they are weighted by what their rows say.
                    unresolved[t, i, c - 1] *= found[t, i].scale
                    informed = max(fitted[t, i, c - 1] / (end - first), 1e-9)
                    variances[t, i] = unresolved[t, i, c - 1] / informed
                    for k in range(first, end):
                        values[t, i, k - first] = slopes[t, i, k]
                elif fit.count:
                    values[t, i, 0], variances[t, i] = fit.intercept, found[t, i].variance
                    for k, feature in enumerate(features):  # those that both tables give
                        slope = posterior.slopes[j, i, feature] - slopes[t, i, k]
                        slope -= fit.loading * posterior.slopes[j, tree.parents[i], feature]
                        values[t, i, 0] += slope * (inputs.theta[k] - moments.means[t, i, k])
                    plain = moments.means[t, i, -1] - fit.loading * moments.means[t, i, -2]
                    variances[t, i] += (curvature * (values[t, i, 0] - plain)) ** 2
        weights, local = propagate(values, variances, loadings, tree)
        for i in range(designs):
            links.variance[c, i], links.inherited[c, i] = local[i], weights[i] * loadings[i]
            if not c:
                posterior.means[j, i] = values[ALONE, i, 0]
                _describe_noise(posterior, j, i, fits, found, weights[i])
                continue
            for k in range(first, end):
                posterior.slopes[j, i, features[k]] = values[ALONE, i, k - first]
            # Old outputs cannot be corrected for what the features miss, so that shrinks only with
            # the observations that they drew from.
            stale = most = 0.0
            for t in range(tables):
                weight = moments.totals[t, i].weight
                if weight:
                    share = weights[i] if t == PAIRED else 1 - weights[i]
                    most += share * unresolved[t, i, c - 1]
                    stale += share * missed[t, i, c - 1] * moments.overlaps[t, i, c - 1] / weight**2
            links.variance[c, i] = min(local[i], most) / inputs.observations[c - 1] + stale
            posterior.missed[j, i, c] = stale / links.variance[c, i] if stale else 0.0
    return links


@compiled
def _describe_noise(
    posterior: Posterior, j: int, i: int, fits: Array, found: Array, weight: float
) -> None:
    alone, paired = found[ALONE, i], found[PAIRED, i]
    spread = weight**2 / max(paired.degrees, 1.0) + (1 - weight) ** 2 / max(alone.degrees, 1.0)
    posterior.degrees[j, i, 0] = min(1 / spread, max(alone.degrees, paired.degrees, 1.0))
    posterior.noise[j, i, ALONE] = alone.noise
    posterior.noise[j, i, PAIRED] = paired.noise if weight else alone.noise
    for t in range(len(fits)):
        posterior.counts[j, i] += fits[t, i].count


@compiled
def inflate(
    posterior: Posterior, j: int, links: Links, tree: Tree, centre: int, factors: Array
) -> None:
    """Finish output j. Each design's slopes have had those of `centre` taken off, unless that is
    itself or nobody, and `factors` multiply the variance that each input then puts into them."""
    slopes, edges = posterior.slopes[j], posterior.edges
    for s in range(len(edges) - 1):
        for i in range(len(slopes)):
            links.variance[s + 1, i] *= factors[i, s]
            posterior.degrees[j, i, s + 1] = freedom(posterior.observations[s], factors[i, s])
            for k in range(edges[s], edges[s + 1]):
                slopes[i, k] *= math.sqrt(factors[i, s])
    for i in range(len(slopes) if centre >= 0 else 0):
        for k in range(slopes.shape[1] if i != centre else 0):
            slopes[i, k] += slopes[centre, k]
    for c in range(len(edges)):
        own, loadings = posterior.own[j, :, c], posterior.loadings[j, :, c]
        factorise(links.variance[c], links.inherited[c], tree, own, loadings)


@compiled
def recentre(slopes: Array, centre: int) -> None:
    """Take the slopes of `centre` off those of the others."""
    for i in range(len(slopes)):
        for k in range(slopes.shape[1] if i != centre else 0):
            slopes[i, k] -= slopes[centre, k]
