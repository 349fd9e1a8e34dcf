"""How much simulation error is in each regression's intercept, when rows are few or noise rare."""

import math

import numpy as np

from sba_ray.method.compiled import compiled, inner, record
from sba_ray.method.estimate.moments import ALONE, PAIRED, Moments
from sba_ray.method.estimate.pairing import Tree
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array

ERROR = record(
    "noise",  # the variance of one more row
    "variance",  # of the intercept; infinite if the table has no rows
    "degrees",
    "scale",  # the regression's σ², which is no less than the noise
)


@compiled
def moderated_errors(
    moments: Moments, fits: Array, tree: Tree, event: float, tuning: Tuning
) -> Array:
    """An ERROR for each table and design.

    If no output has varied, an `event` of that size is allowed for.
    """
    (tables, designs), (_, parents, order) = fits.shape, tree
    found = np.zeros((2, designs), ERROR)
    alone, paired = found[ALONE], found[PAIRED]
    raw, kurtosis = np.zeros(designs), np.zeros((2, designs))
    varied, usual = 0, 0.0
    for i in order:
        raw[i] = _raw(moments, i)
        for t in range(tables):
            total, fit = moments.totals[t, i], fits[t, i]
            if total.squares > 0:
                kurtosis[t, i] = total.rows * (total.typical_square / total.squares)
            # A variance with a high kurtosis rests on a few events, and is known no better.
            degrees = fit.degrees * min(2 / max(kurtosis[t, i] - 1, 1e-9), 1.0)
            own = fit.residual + (fit.loading**2 * alone[parents[i]].noise if t == PAIRED else 0.0)
            if total.rows > 1:
                alone[i].degrees += fit.degrees
                alone[i].noise += (own - alone[i].noise) * fit.degrees / alone[i].degrees
                paired[i].noise = fit.residual * t * (fit.loading != 0)
                found[t, i].variance = max(degrees, min(fit.degrees, 2.0))
        alone[i].degrees = alone[i].variance + paired[i].variance
        paired[i].degrees = paired[i].variance
        if raw[i] > 0:
            varied += 1
            usual += (
                raw[i] * max(kurtosis[ALONE, i] / 3, kurtosis[PAIRED, i] / 3, 1.0) - usual
            ) / varied
    _moderate(alone, tuning)
    _moderate(paired, tuning)
    for i in order:
        if raw[i] == 0:  # it may yet vary, by an event like the others'
            size = usual if varied else event * event
            rows = fits[ALONE, i].count + (fits[PAIRED, i].count if tables > PAIRED else 0.0)
            alone[i].noise = (1 + tuning.event_deviations) * size / rows
        alone[i].variance = paired[i].variance = math.inf
        for t in range(tables):
            fit, error, parent = fits[t, i], found[t, i], parents[i]
            if not fit.count:
                continue
            noise, before, heavy = alone[i].noise, raw[i], kurtosis[t, i]
            if fit.loading:
                rows = tuning.unpaired_rows * max(
                    heavy / 3, kurtosis[ALONE, i] / 3, kurtosis[ALONE, parent] / 3, 1.0
                )
                apart = max(noise - error.noise, 0.0) * rows / (fit.degrees + rows)
                noise, before = error.noise + apart, fit.raw
            else:
                error.degrees = alone[i].degrees
            if t == PAIRED:
                error.noise = noise
            if moments.means.shape[2] > 2 or fit.count < 2:
                prior = tuning.unexplained_rows
                noise += max(before - noise, 0.0) * prior / (fit.degrees + prior)
            error.scale = max(fit.scale, noise)
            error.variance = (
                noise / fit.count + tuning.slope_margin * error.scale * fit.leverage
            ) / (fit.weight if raw[i] else 1.0)
            if fit.loading:  # the parent's mean in these rows is not its mean in all
                error.variance += fit.loading_variance * max(
                    alone[parent].noise * (1 / fit.count - 1 / max(fits[ALONE, parent].count, 1)), 0
                )
            rarity = max(heavy - tuning.ordinary_kurtosis, 0.0) / max(fit.degrees, 1.0)
            error.variance *= 1 + tuning.event_deviations * math.sqrt(min(rarity, 1.0))
            error.degrees = max(error.degrees, 1.0)
    return found


@inner
def _raw(moments: Moments, i: int) -> float:
    """The plain variance of all of a design's outputs."""
    squares = weight = squared = mean = 0.0
    for t in range(len(moments.totals)):
        total = moments.totals[t, i]
        if total.rows:
            step, share = moments.means[t, i, -1] - mean, total.weight / (weight + total.weight)
            squares += moments.centred[t, i, -1, -1] + (
                step * step * weight * share if weight else 0
            )
            mean, weight = mean + share * step, weight + total.weight
            squared += total.squared_weight
    return squares / max(weight - squared / weight, squared / weight) if weight else 0.0


@compiled
def _log_moments(degrees: float) -> tuple[float, float]:
    """About the mean and the variance of log(χ² / degrees)."""
    x = 1 / max(degrees, 1.0)
    return -x - x * x / 3, 2 * x + 2 * x * x + x**3


@inner
def _moderate(errors: Array, tuning: Tuning) -> None:
    """Empirical Bayes for the logs of the variances: they move towards their mean as far as
    chance explains their spread. Among many designs, some would else look steady by luck."""
    count = mean = squares = chance = 0.0
    for error in errors:
        if error.noise > 0:
            bias, variance = _log_moments(error.degrees)
            log, count = math.log(error.noise) - bias, count + 1
            step = log - mean
            mean += step / count
            squares, chance = squares + step * (log - mean), chance + (variance - chance) / count
    if count < 2 or not tuning.pooled_degrees:
        return
    spread = max(squares / (count - 1) - chance, 0.0) + chance * math.sqrt(2 / (count - 1))
    for error in errors:
        if error.noise > 0:
            degrees = max(error.degrees, 1.0)
            bias, variance = _log_moments(degrees)
            kept = max(spread / (spread + variance), degrees / (degrees + tuning.pooled_degrees))
            # One design may be unlike all the rest, so none is lowered beyond its own error.
            move = max((1 - kept) * (mean - math.log(error.noise) + bias), -2 * math.sqrt(variance))
            error.degrees = degrees / kept
            error.noise *= math.exp(move - bias + _log_moments(error.degrees)[0])
