"""Generalised least squares: one output's two regressions for each design, combined on the tree."""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.moments import ALONE, PAIRED, Moments
from sba_ray.method.estimate.pairing import Tree, factorise, propagate
from sba_ray.method.estimate.posterior import NOBODY, InputErrors, Posterior
from sba_ray.method.estimate.regression import Regressions, regress
from sba_ray.method.estimate.regressors import Regressors
from sba_ray.method.estimate.variances import moderated_errors
from sba_ray.method.inputs.model import freedom
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array, read_only


class Estimates(NamedTuple):
    """The fields that a `Posterior` has too are as there, for one output."""

    means: Array
    slopes: Array
    noise: Array
    missed: Array
    counts: Array
    degrees: Array
    """Of each design's error from simulation."""
    variance: Array
    inherited: Array
    """For each cause and design, its error is `inherited` times its parent's, plus an independent
    one with this `variance`."""

    def contrasted(self, centre: int) -> Array:
        """The slopes less those of `centre`, if there is one, which keeps its own."""
        return _contrasted(self.slopes, centre)

    def posterior(
        self,
        inflation: Array,
        centre: int,
        tree: Tree,
        errors: InputErrors,
        extent: tuple[float, float],
    ) -> Posterior:
        """`inflation` multiplies the variance that each input puts into the `contrasted` slopes."""
        slopes, own, loadings, degrees = _inflated(self, inflation, centre, tree, errors)
        return Posterior(
            means=read_only(self.means),
            slopes=read_only(slopes),
            own=read_only(own),
            loadings=read_only(loadings),
            degrees=read_only(degrees),
            noise=read_only(self.noise),
            missed=read_only(self.missed),
            counts=read_only(self.counts),
            skews=Posterior.unskewed(1, len(tree.parents)),
            extents=read_only(np.array([extent])),
            covariance=errors.covariance,
            observations=errors.observations,
            edges=errors.edges,
            controls=tree.controls,
            parents=tree.parents,
        )


@compiled
def least_squares(
    moments: Moments,
    inputs: Regressors,
    tree: Tree,
    draws: Array,
    allowances: tuple[float, float],
    tuning: Tuning,
) -> Estimates:
    """`allowances` has the size of an event that is yet to be seen, and the share of a mean's move
    to θ̂ that counts as its error."""
    (event, curvature), causes = allowances, len(inputs.read) + 1
    solved = regress(moments, inputs, tree.parents, draws, tuning)
    errors = moderated_errors(moments, solved.fits, tree, event, tuning)
    designs = len(tree.parents)
    found = Estimates(
        np.zeros((1, designs)),
        np.zeros((1, designs, inputs.size)),
        np.zeros((1, designs, 2)),
        np.zeros((1, designs, causes)),
        np.zeros((1, designs)),
        np.zeros(designs),
        np.zeros((causes, designs)),
        np.zeros((causes, designs)),
    )
    for s in range(causes - 1):
        _fill_gradients(found, s, moments, inputs, tree, (solved, errors))
    _fill_means(found, curvature, moments, inputs, tree, (solved, errors))
    return found


@compiled
def _fill_gradients(
    found: Estimates,
    s: int,
    moments: Moments,
    inputs: Regressors,
    tree: Tree,
    regressions: tuple[Regressions, Array],
) -> None:
    """In input s, and the error that it leaves beyond them."""
    (fits, slopes, unresolved, fitted, missed), errors = regressions
    (tables, designs), first, end = fits.shape, inputs.edges[s], inputs.edges[s + 1]
    values, variances = np.zeros((2, designs, end - first)), np.full((2, designs), math.inf)
    loadings = fits[-1]["loading"].copy()
    for t in range(tables):
        for i in range(designs):
            if fits[t, i].count:
                # Each table has its own prior, so they are weighted by what their rows say.
                informed = max(fitted[t, i, s] / (end - first), 1e-9)
                variances[t, i] = unresolved[t, i, s] * errors[t, i].scale / informed
                for k in range(first, end):
                    values[t, i, k - first] = slopes[t, i, k]
    weights, local = propagate(values, variances, loadings, tree)
    for i in range(designs):
        for k in range(first, end):
            found.slopes[0, i, inputs.used[k]] = values[ALONE, i, k - first]
        # Old outputs cannot be corrected for what the features miss, so that shrinks only with
        # the observations that they drew from.
        stale = most = 0.0
        for t in range(tables):
            weight = moments.totals[t, i].weight
            if weight:
                share = weights[i] if t == PAIRED else 1 - weights[i]
                most += share * (unresolved[t, i, s] * errors[t, i].scale)
                stale += share * missed[t, i, s] * moments.overlaps[t, i, s] / weight**2
        found.variance[s + 1, i] = min(local[i], most) / inputs.observations[s] + stale
        found.inherited[s + 1, i] = weights[i] * loadings[i]
        found.missed[0, i, s + 1] = stale / found.variance[s + 1, i] if stale else 0.0


@compiled
def _fill_means(
    found: Estimates,
    curvature: float,
    moments: Moments,
    inputs: Regressors,
    tree: Tree,
    regressions: tuple[Regressions, Array],
) -> None:
    """Read off at θ̂, along the gradients that both tables give."""
    (fits, slopes, _, _, _), errors = regressions
    (tables, designs), loadings = fits.shape, fits[-1]["loading"].copy()
    values, variances = np.zeros((2, designs, 1)), np.full((2, designs), math.inf)
    for t in range(tables):
        for i in range(designs):
            fit = fits[t, i]
            if not fit.count:
                continue
            mean = fit.intercept
            for k, feature in enumerate(inputs.used):
                slope = found.slopes[0, i, feature] - slopes[t, i, k]
                slope -= fit.loading * found.slopes[0, tree.parents[i], feature]
                mean += slope * (inputs.theta[k] - moments.means[t, i, k])
            plain = moments.means[t, i, -1] - fit.loading * moments.means[t, i, -2]
            values[t, i, 0] = mean
            variances[t, i] = errors[t, i].variance + (curvature * (mean - plain)) ** 2
            found.counts[0, i] += fit.count
    weights, local = propagate(values, variances, loadings, tree)
    for i, weight in enumerate(weights):
        alone, paired = errors[ALONE, i], errors[PAIRED, i]
        spread = weight**2 / max(paired.degrees, 1.0) + (1 - weight) ** 2 / max(alone.degrees, 1.0)
        found.means[0, i] = values[ALONE, i, 0]
        found.variance[0, i], found.inherited[0, i] = local[i], weight * loadings[i]
        found.degrees[i] = min(1 / spread, max(alone.degrees, paired.degrees, 1.0))
        found.noise[0, i, ALONE] = alone.noise
        found.noise[0, i, PAIRED] = paired.noise if weight else alone.noise


@compiled
def _contrasted(slopes: Array, centre: int) -> Array:
    found = slopes[0].copy()
    for i in range(len(found) if centre != NOBODY else 0):
        for k in range(found.shape[1] if i != centre else 0):
            found[i, k] -= found[centre, k]
    return found


@compiled
def _inflated(
    found: Estimates, factors: Array, centre: int, tree: Tree, errors: InputErrors
) -> tuple[Array, Array, Array, Array]:
    """A posterior's slopes, own variances, loadings and degrees."""
    slopes, variance, edges = _contrasted(found.slopes, centre), found.variance.copy(), errors.edges
    own = np.zeros(found.missed.shape)
    loadings, degrees = np.zeros((*own.shape, len(tree.controls))), np.zeros(own.shape)
    for i in range(len(slopes)):
        degrees[0, i, 0] = found.degrees[i]
        for s in range(len(edges) - 1):
            variance[s + 1, i] *= factors[i, s]
            degrees[0, i, s + 1] = freedom(errors.observations[s], factors[i, s])
            for k in range(edges[s], edges[s + 1]):
                slopes[i, k] *= math.sqrt(factors[i, s])
    for i in range(len(slopes) if centre != NOBODY else 0):
        for k in range(slopes.shape[1] if i != centre else 0):
            slopes[i, k] += slopes[centre, k]
    for c in range(len(edges)):
        factorise(variance[c], found.inherited[c], tree, own[0, :, c], loadings[0, :, c])
    return slopes.reshape(found.slopes.shape), own, loadings, degrees
