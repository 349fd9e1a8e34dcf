"""Bayesian regressions of each design's outputs on the inputs and on its parent's outputs.

A table's rows follow y = α + βᵀ(z − θ̂) + b x + ε, with the variance σ². Half the difference of a
mirrored pair follows the same without α, and has a variance of its own. A priori input s has
βₛ ~ N(0, σ² τₛ Pₛ⁻¹), and b ~ N(b₀, v). The τₛ maximise the marginal likelihood, by MacKay's
fixed point (automatic relevance determination), and all designs together give b₀ and v.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, inner, record
from sba_ray.method.estimate.moments import ALONE, PAIRED, Moments
from sba_ray.method.estimate.regressors import Regressors
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array

_COLLINEAR = 1e-10
"""A regressor is dropped if those before it leave less than this share of its variance."""
_WIDEST = 1e6
"""The greatest ratio between the precisions of a row and of a difference."""
_CHANCE = 2.0
"""Standard errors within which the designs' common loading is taken for none."""
_ADAPTATIONS = 8
"""Steps of the fixed point for the priors."""

FIT = record(
    "count",  # the effective number of rows
    "weight",  # that of a typical row
    "degrees",  # of freedom that the regressors leave them
    "pairs",  # the same two for the differences
    "pair_degrees",
    "xx",  # what z leaves of the sums of squares and products
    "xy",
    "yy",
    "leverage",  # the variance, over σ², that the slopes' error puts into α
    "intercept",  # α
    "loading",  # b
    "loading_variance",
    "residual",  # the variance that is left in a row
    "scale",  # σ², from rows and differences together
    "raw",  # the variance of y − b x
    "pair_precision",  # of a difference, over that of a row
)


class Regressions(NamedTuple):
    """The first two axes are the table and the design. Variances are for one observation."""

    fits: Array
    slopes: Array
    unresolved: Array
    """For each input, E[eᵀΣe] / σ² for the error e in its slopes."""
    fitted: Array
    """For each input, its part of the trace of the hat matrix."""
    missed: Array
    """For each input, the variance of the part of its effect that no feature has."""


class _Work(NamedTuple):
    """Room to work in. The first three have the axes table and design."""

    draws: Array
    """The mean number of each input, in the longer of the two runs if the table is paired."""
    signals: Array
    """Each τₛ."""
    by_parent: Array
    """The slopes of x."""
    system: Array
    columns: Array


@compiled
def adapt(
    moments: Moments, inputs: Regressors, parents: Array, draws: Array, tuning: Tuning
) -> None:
    """Fit the priors that `moments` carries to its rows."""
    for _ in range(_ADAPTATIONS if len(inputs.theta) else 0):
        fits, slopes, _, fitted, _ = regress(moments, inputs, parents, draws, tuning)
        scales, edges = fits["scale"], list(inputs.edges)
        for t, i in np.ndindex(fits.shape):
            moments.totals[t, i]["pair_precision"] = fits[t, i]["pair_precision"]
        for t, i, s in np.ndindex(fitted.shape):
            if fitted[t, i, s] > 0 and scales[t, i] > 0:
                seen = _form(inputs.precision, slopes[t, i], edges[s], edges[s + 1])
                moments.signals[t, i, s] = seen / (fitted[t, i, s] * scales[t, i]) + 1e-300


@compiled
def regress(
    moments: Moments, inputs: Regressors, parents: Array, draws: Array, tuning: Tuning
) -> Regressions:
    """Solve every table."""
    shape, size, count = moments.totals.shape, len(inputs.theta), len(inputs.read)
    each, slopes = np.zeros((5, *shape, count)), np.zeros((2, *shape, size))
    found = Regressions(np.zeros(shape, FIT), slopes[0], each[0], each[1], each[2])
    work = _Work(
        each[3], each[4], slopes[1], np.zeros((size + 2, size + 2)), np.zeros((2, size + 2))
    )
    for t, i, s in np.ndindex(work.draws.shape):
        work.draws[t, i, s] = max(draws[i, s], draws[parents[i], s] if t == PAIRED else 0.0)
    _solve(moments, inputs, tuning, work, found)
    if shape[0] > PAIRED:
        steepest = _steepest(found.fits, parents, tuning)
        _shrink_loadings(found.fits[PAIRED], moments.centred[PAIRED], steepest)
    _finish(moments, inputs, tuning, work, found)
    return found


@inner
def _solve(
    moments: Moments, inputs: Regressors, tuning: Tuning, work: _Work, found: Regressions
) -> None:
    """For the inputs' slopes, of y and of x."""
    for t in range(len(found.fits)):
        for i in range(found.fits.shape[1]):
            if moments.totals[t, i].rows:
                _assemble(moments, (t, i), inputs, tuning, work, found.fits[t, i])
                _sweep(work.system, work.columns[0], work.columns[1])
                _read_off(moments, (t, i), inputs, work, found)


@inner
def _finish(
    moments: Moments, inputs: Regressors, tuning: Tuning, work: _Work, found: Regressions
) -> None:
    """Once each loading is known: the slopes, the residuals, and what the features miss."""
    size, weights = len(inputs.theta), work.columns[0]
    for t in range(len(found.fits)):
        for i in range(found.fits.shape[1]):
            if not moments.totals[t, i].rows:
                continue
            fit, slopes, missed = found.fits[t, i], found.slopes[t, i], found.missed[t, i]
            for j in range(size):
                slopes[j] -= fit.loading * work.by_parent[t, i, j]
                weights[j] = -slopes[j]
            weights[size], weights[size + 1] = -fit.loading, 1.0
            paired, claimed = _residuals(moments, (t, i), inputs.theta, weights, tuning, fit), 0.0
            for s, draws in enumerate(work.draws[t, i]):
                found.unresolved[t, i, s] *= tuning.slope_margin / math.sqrt(fit.weight)
                if inputs.missed[s] and draws:
                    # Efron and Stein: the main effects of its draws are no more than the residual.
                    most = fit.residual * draws
                    if fit.pairs and draws > inputs.observations[s]:
                        most = min(most, paired * inputs.observations[s])
                    signal = work.signals[t, i, s]
                    missed[s] = min(
                        most, _gauge(moments, (t, i, s), inputs, slopes, signal, tuning)
                    )
                    claimed += missed[s] / draws
            for s in range(len(missed) if claimed > fit.residual else 0):
                missed[s] *= fit.residual / claimed  # the bound is on all inputs together


@inner
def _form(matrix: Array, vector: Array, first: int, end: int) -> float:
    """vᵀMv within a block, from the lower half of M."""
    total = 0.0
    for j in range(first, end):
        row = matrix[j, j] * vector[j]
        for k in range(first, j):
            row += 2 * matrix[j, k] * vector[k]
        total += vector[j] * row
    return max(total, 0.0)


@compiled
def _factors(total: Any) -> tuple[float, float, float]:
    """What makes the weights of rows, and of differences, add up to their effective numbers; and
    the precision of a difference, which is 2 if none of the noise cancels."""
    mirrored = total.pair_weight / total.squared_pair_weight if total.pair_weight else 0.0
    return total.weight / total.squared_weight, mirrored, total.pair_precision or 2.0


@inner
def _assemble(
    moments: Moments, at: tuple[int, int], inputs: Regressors, tuning: Tuning, work: _Work, fit: Any
) -> None:
    """Fill the lower half of the system with one table's normal equations, and find each τₛ."""
    (t, i), size, system = at, len(inputs.theta), work.system
    total, draws, signals = moments.totals[t, i], work.draws[t, i], work.signals[t, i]
    plain, mirrored, precision = _factors(total)
    fit.count, fit.pairs, fit.weight = plain * total.weight, mirrored * total.pair_weight, 1 / plain
    for j in range(size + 2):
        for k in range(j + 1):
            system[j, k] = plain * moments.centred[t, i, j, k]
        for k in range(j + 1 if mirrored else 0):
            system[j, k] += precision * mirrored * moments.differences[t, i, j, k]
    for s in range(len(signals)):
        first, end, information, live = inputs.edges[s], inputs.edges[s + 1], 0.0, 0
        for j in range(first, end):
            if inputs.covariance[j, j] > 0 and (draws[s] > 0 or inputs.read[s]):
                information, live = information + system[j, j] / inputs.covariance[j, j], live + 1
        if live:
            # An effect that no row has measured is taken to be as large as a row's noise.
            expected = tuning.least_signal / inputs.observations[s]
            if not inputs.read[s]:
                expected = max(fit.count - 1, 1e-3) / draws[s]
            information = max(information / live, expected)
            signal = moments.signals[t, i, s] or 1 / information
            signals[s] = max(signal, tuning.least_signal / information)
        for j in range(first, end):
            for k in range(first, j + 1):
                system[j, k] += inputs.precision[j, k] / signals[s] if live else 0.0
            if not (live and inputs.covariance[j, j] > 0):
                system[j, j] = 0.0


@inner
def _sweep(system: Array, column: Array, least: Array) -> None:
    """Sweep all but the last two rows. That leaves minus the inverse, the coefficients below it,
    and in the corner the residual products. LAPACK would fail on a collinear regressor."""
    size = len(system) - 2
    for p in range(size):
        least[p] = _COLLINEAR * system[p, p]
    for p in range(size):
        inverse = 1 / system[p, p] if system[p, p] > least[p] > 0 else 0.0
        for j in range(size + 2):
            column[j] = system[p, j] if j < p else system[j, p]
        for j in range(size + 2 if inverse else 0):
            factor = column[j] * inverse
            for k in range(j + 1):
                system[j, k] -= factor * column[k]
        for j in range(size + 2):
            system[max(j, p), min(j, p)] = column[j] * inverse
        system[p, p] = -inverse


@inner
def _read_off(
    moments: Moments, at: tuple[int, int], inputs: Regressors, work: _Work, found: Regressions
) -> None:
    """What the swept system says of one table."""
    (t, i), size, theta, system = at, len(inputs.theta), inputs.theta, work.system
    means, signals, by_parent = moments.means[t, i], work.signals[t, i], work.by_parent[t, i]
    fit, slopes = found.fits[t, i], found.slopes[t, i]
    unresolved, fitted = found.unresolved[t, i], found.fitted[t, i]
    _, mirrored, precision = _factors(moments.totals[t, i])
    everything = in_pairs = 0.0
    for s in range(len(signals)):
        for j in range(inputs.edges[s], inputs.edges[s + 1]):
            if system[j, j] == 0:
                continue
            by_parent[j], slopes[j] = system[size, j], system[size + 1, j]
            fitted[s] += 1
            for k in range(j + 1):
                inverse = -system[j, k] * (1 if k == j else 2)
                fit.leverage += inverse * (theta[j] - means[j]) * (theta[k] - means[k])
                if mirrored:
                    in_pairs += inverse * precision * mirrored * moments.differences[t, i, j, k]
                if k >= inputs.edges[s]:
                    unresolved[s] += inverse * inputs.covariance[j, k]
                    fitted[s] -= inverse * inputs.precision[j, k] / signals[s]
        unresolved[s], everything = max(unresolved[s], 0.0), everything + fitted[s]
    fit.degrees = max(fit.count - 1 - (everything - in_pairs), 0.0)
    fit.pair_degrees, fit.leverage = max(fit.pairs - in_pairs, 0.0), max(fit.leverage, 0.0)
    fit.xx, fit.xy, fit.yy = system[size, size], system[size + 1, size], system[size + 1, size + 1]


@compiled
def _steepest(fits: Array, parents: Array, tuning: Tuning) -> Array:
    """The largest b that is believed of each design. Times its parent's deviation in all rows, a
    steeper one would be far more than its own: it was fitted where the parent hardly moved."""
    variances, found = np.zeros(len(parents)), np.full(len(parents), tuning.steepest_loading)
    for i in range(len(parents)):
        alone, paired = fits[ALONE, i], fits[PAIRED, i]
        rows = alone.count + alone.pairs + paired.count + paired.pairs
        variances[i] = (alone.yy + paired.yy) / max(rows - 1, 1.0)
    for i in range(len(parents)):
        if 0 < variances[parents[i]] < variances[i]:
            found[i] *= math.sqrt(variances[i] / variances[parents[i]])
    return found


@compiled
def _shrink_loadings(fits: Array, centred: Array, steepest: Array) -> None:
    """Empirical Bayes for the b. A small pilot shows chance correlations, and taking each at its
    word would make some of many rivals look far more precise than they are."""
    known = np.zeros(len(fits), np.bool_)
    across = along = squares = rows = spread = chance = counted = 0.0
    for i in range(len(fits)):
        known[i] = fits[i].xx > 0 and centred[i, -1, -1] > 0 and centred[i, -2, -2] > 0
        if known[i]:
            across, along = across + fits[i].xy, along + fits[i].xx
            squares, rows = squares + fits[i].yy, rows + fits[i].count + fits[i].pairs - 1
    centre = 0.0
    if across > 0:
        # A root is chosen for its luck, and a chance loading would pass that on to every design.
        doubt = (squares * along / across**2 - 1) / max(rows - 1, 1.0)
        centre = min(across / along * max(1 - _CHANCE**2 * doubt, 0.0), 1.0)
    for i in np.flatnonzero(known):
        fit, degrees = fits[i], fits[i].count + fits[i].pairs - 2
        estimate = fit.xy / fit.xx
        if degrees >= 2 and abs(estimate) <= steepest[i]:
            noise = (fit.yy / fit.xx - estimate**2) / degrees
            spread, counted = spread + (estimate - centre) ** 2 - noise, counted + 1
            chance += 2 * noise * noise
    # Less two standard errors, or among very many designs a chance spread would seem real.
    spread = max((spread - 2 * math.sqrt(chance)) / max(counted, 1.0), 1 / max(known.sum(), 1))
    for i in np.flatnonzero(known):
        fit, degrees = fits[i], max(fits[i].count + fits[i].pairs - 1, 1.0)
        estimate = fit.xy / fit.xx
        least = max(fit.yy / fit.xx - estimate**2, 0.0)
        noise = (least + (least + (estimate - centre) ** 2) / degrees) / degrees
        trust = spread / (spread + noise) if abs(estimate) <= steepest[i] else 0.0
        fit.loading = centre + trust * (estimate - centre)
        fit.loading_variance = (1 - trust) * spread
        fit.degrees *= 1 - trust / max(degrees, 2.0)


@inner
def _residuals(
    moments: Moments, at: tuple[int, int], theta: Array, weights: Array, tuning: Tuning, fit: Any
) -> float:
    """Finish `fit`, whose residual is `weights` times a row. Returns the residual variance of a
    difference."""
    (t, i), size, prior = at, len(theta), tuning.unexplained_rows
    means = moments.means[t, i]
    plain, mirrored, precision = _factors(moments.totals[t, i])
    fit.intercept = means[size + 1] - fit.loading * means[size]
    for j in range(size):
        fit.intercept -= weights[j] * (theta[j] - means[j])
    fit.degrees = max(fit.degrees, (fit.count - 1) / 4, 1e-9)
    squares = plain * _form(moments.centred[t, i], weights, 0, size + 2)
    fit.raw = plain * _form(moments.centred[t, i], weights, size, size + 2) / max(fit.count - 1, 1)
    fit.residual = squares / fit.degrees
    fit.scale = (squares + prior * fit.raw) / (fit.degrees + prior)
    if not mirrored:
        return 0.0
    squares = mirrored * _form(moments.differences[t, i], weights, 0, size + 2)
    raw = mirrored * _form(moments.differences[t, i], weights, size, size + 2) / fit.pairs
    level, degrees = fit.scale, fit.pair_degrees + prior
    paired = (squares + prior * (raw + level / 2)) / degrees
    fit.scale = (level * (fit.degrees + prior) + precision * paired * degrees) / (
        fit.degrees + prior + degrees
    )
    ratio = level / paired if paired > 0 else 2.0
    fit.pair_precision = min(max(ratio, 1 / _WIDEST), _WIDEST)
    return squares / max(fit.pair_degrees, fit.pairs / 4)


@inner
def _gauge(
    moments: Moments,
    at: tuple[int, int, int],
    inputs: Regressors,
    slopes: Array,
    signal: float,
    tuning: Tuning,
) -> float:
    """The most that the slopes themselves suggest of what input s's features miss."""
    t, i, s = at
    first, end, signs = inputs.edges[s], inputs.edges[s + 1], inputs.signs[s]
    if not signs:
        explained = _form(inputs.covariance, slopes, first, end)
        along = 0.0
        for j in range(first, end):
            along += inputs.covariance[j, first] * slopes[j]
        bends = max(explained - along**2 / (inputs.covariance[first, first] + 1e-300), 0.0)
        return inputs.missed[s] * explained + bends if inputs.missed[s] < math.inf else math.inf
    # A random sign is one of N directions in which the observations' effects can lie.
    plain, mirrored, precision = _factors(moments.totals[t, i])
    total = 0.0
    for j in range(end - signs, end):
        information = plain * moments.centred[t, i, j, j]
        information += precision * mirrored * moments.differences[t, i, j, j] if mirrored else 0.0
        if not (information > 0 and signal > 0):
            return math.inf
        total += (slopes[j] * (1 + inputs.precision[j, j] / (signal * information))) ** 2
    return tuning.sign_margin * inputs.observations[s] * total / signs
