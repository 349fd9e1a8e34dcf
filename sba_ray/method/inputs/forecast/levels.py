"""Averages many state-space models of a level by their likelihoods, with Kalman's filter.

Each has white noise about a mean, and may have any of: a step, a trend since some time, a random
walk, and a slow and a quick departure that fade. The last axis of all arrays is the model's.
"""

from typing import NamedTuple

import numpy as np

from sba_ray.model.arrays import Array

STEP, SLOPE, MEAN, WALK, SLOW, QUICK = range(6)
_MODELS, KEPT = 1024, 32
_PRIMES = 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43
_POINTS = np.outer(np.sqrt(_PRIMES), range(_MODELS)) % 1
"""Richtmyer's, which spread evenly."""
_GOLDEN = (5**0.5 - 1) / 2
_STEADY = (0.8, 0.25)
"""The prior chance of a level that never moves: if the calendar does nothing to it, and if it does.
What follows people's weeks seldom stands still."""
_CHANCES = np.array([0.2, 0.3, 1, 0.3, 0.4, 0.5])
"""And otherwise, of each part."""
_SPELL = 8
"""Days. A step of this age is as likely as not to be a spell that passes, such as a holiday."""
_LASTING = 4.0
"""A trend slows down over this many times its age."""
_HEAT = 0.7
"""Likelihoods are raised to this power, since none of the models is quite the truth."""


class Observed(NamedTuple):
    values: Array
    """Of the level, at each step up to the first that is drawn. NaN where there is none."""
    noise: Array
    motion: Array
    """What multiplies, at each step, the variance of the white noise, and that of the others."""


class Models(NamedTuple):
    """Variances are over that of the white noise."""

    decays: Array
    shocks: Array
    priors: Array
    """For each part: its decay, the variance that a step adds, and its variance at first."""
    step: Array
    onset: Array
    """Where the level steps, and where its trend begins."""

    def chosen(self, which: Array) -> "Models":
        return Models(*(it.take(which, axis=-1) for it in self))


class Level(NamedTuple):
    """The fields of `Levels` for one column, and what the models made of its past."""

    states: Array
    unknown: Array
    unforeseen: Array
    decays: Array
    gains: Array
    foreseen: Array
    deviations: Array
    """For each step, one step ahead."""
    chances: Array
    """Of each part."""

    @property
    def wandering(self) -> float:
        return float(min(self.chances[WALK:QUICK].sum(), 1))


def _between(low: float, high: float, shares: Array) -> Array:
    return np.asarray(low * (max(high, low) / low) ** shares)


def _prior(seen: Observed, day: float, steady: float) -> tuple[Models, Array]:
    """Draws of it, the steady model first, and their log weights."""
    known, u = np.flatnonzero(~np.isnan(seen.values)), _POINTS
    count, has = known[-1] + 1 - known[0], np.insert(u[:5] < 0.5, MEAN, True, axis=0)
    has[:, 0] = np.arange(6) == MEAN
    age = np.minimum(_between(count / 12, count * 3, u[5]), count)
    decays, shocks, priors = np.ones(has.shape), np.zeros(has.shape), np.zeros(has.shape)
    decays[QUICK] = 0.2 + 0.7 * u[6]
    decays[SLOW] = np.exp(-1 / _between(7, min(150 * max(day, 1), count / 2), u[7]))
    priors[STEP], priors[MEAN] = _between(1, 400, u[8]) / (1 - u[8]), 1e6
    priors[SLOPE] = _between(0.5, 1000, u[9]) / (1 - u[9]) / age**2
    priors[QUICK], priors[SLOW] = _between(0.15, 30, u[10]), _between(0.05, 30, u[11])
    shocks[SLOW:] = (priors * (1 - decays**2))[SLOW:]
    shocks[WALK] = _between(min(30 / count**2, 0.03), 20, u[12])
    places = _steps(seen.values[known], seen.noise[known])
    step = known[places[(u[13] * len(places)).astype(int)]]
    logs = np.log(np.where(has.T, _CHANCES, 1 - _CHANCES)).sum(axis=1)
    logs += has[STEP] * np.log(min(4 * len(places) / count, 1))  # those places were looked for
    logs[1:][has.sum(axis=0)[1:] == 1] = -np.inf
    logs[0] = np.log(np.exp(logs[1:]).sum() * steady / (1 - steady))
    return Models(decays, shocks * has, priors * has, step, known[-1] - age), logs


def _steps(values: Array, noise: Array) -> Array:
    """The likeliest places for one: in all the data, in its last quarter, and by near steps."""
    sums, weights = (np.append(0, it.cumsum()) for it in (values / noise, 1 / noise))
    count, found = len(values), []
    for first, width in ((0, count), (count * 3 // 4, count), (0, 8)):
        at = np.arange(min(first + 1, count - 1), count)
        ends = (at - width).clip(min(first, count - 2)), at, (at + width).clip(max=count)
        totals, sizes = (np.diff(it[list(ends)], axis=0) for it in (sums, weights))
        before, after = totals / sizes
        found.append(at[((after - before) ** 2 / (1 / sizes).sum(axis=0)).argmax()])
    return np.unique(found)


class _Filtered(NamedTuple):
    state: Array
    covariance: Array
    errors: Array
    variances: Array
    """Of the forecasts one step ahead, at each known step."""
    gains: Array
    usual: Array
    """The root mean square by which a step moves each part, and the covariance after one. Both are
    over the later half of the steps, and for a `motion` of 1."""


def _filter(seen: Observed, models: Models, state: Array) -> _Filtered:
    """A trend is measured from the last step."""
    size, last = len(models.step), len(seen.values) - 1
    covariance = np.eye(6)[..., None] * models.priors
    known = np.flatnonzero(~np.isnan(seen.values))
    errors, variances = np.empty((2, len(known), size))
    fading, loads, at = models.decays[:, None] * models.decays, np.ones((6, size)), 0
    gains, usual, later = np.zeros((6, size)), np.zeros(covariance.shape), len(known) // 2
    diagonal = np.einsum("iim->im", covariance)  # a view
    for t, (value, noise, motion) in enumerate(zip(*seen, strict=True)):
        state = state * models.decays
        covariance *= fading
        diagonal += motion * models.shocks
        if value != value:
            continue
        loads[STEP], loads[SLOPE] = t >= models.step, np.maximum(t, models.onset) - last
        along = np.einsum("ijm,jm->im", covariance, loads)
        variances[at] = variance = np.einsum("im,im->m", along, loads) + noise
        errors[at] = error = value - np.einsum("im,im->m", state, loads)
        state += (gain := along / variance) * error
        covariance -= gain[:, None] * along
        if at >= later and size <= KEPT:
            gains, usual = gains + gain * along / motion, usual + covariance / motion
        at += 1
    gains = np.sqrt(gains.clip(0) / (known[-1] + 1 - known[later]))
    return _Filtered(state, covariance, errors, variances, gains, usual / (len(known) - later))


def fit(seen: Observed, day: float, patterned: float) -> Level:
    """`day` has the steps of one, and `patterned` is the chance that the calendar has effects."""
    models, logs = _prior(seen, day, float(np.interp(patterned, [0.5, 1], _STEADY)))
    centre = np.outer(np.arange(6) == MEAN, np.full(_MODELS, np.nanmean(seen.values)))
    first = _filter(seen, models, centre)
    count = len(first.errors) - 1
    scales = (first.errors**2 / first.variances).sum(axis=0) / count + 1e-24
    fits = -(count * np.log(scales) + np.log(first.variances).sum(axis=0)) / 2
    weights = np.exp((logs := logs + _HEAT * fits) - logs.max()).cumsum()
    kept = weights.searchsorted((np.arange(KEPT) + 0.5) / KEPT * weights[-1])
    models, state, scales = models.chosen(kept), first.state[:, kept], scales[kept]
    # Again, as if what never changes had been known: the errors are then those of any later step.
    fixed = (np.arange(6) <= MEAN)[:, None]
    again = _filter(seen, models._replace(priors=models.priors * ~fixed), state * fixed)
    known, motion = ~np.isnan(seen.values), seen.motion[-1]
    foreseen, deviations = np.full((2, len(known)), np.nan)
    foreseen[known] = seen.values[known] - again.errors.mean(axis=1)
    deviations[known] = np.sqrt((again.variances * scales).mean(axis=1))
    covariance, (decays, parts) = first.covariance[..., kept], _fading(models, known, day)
    return Level(
        np.einsum("mij,jm->mi", parts, state),
        parts @ _roots(covariance * scales),
        parts @ _roots((covariance - again.usual * motion) * scales),
        decays.T,
        (again.gains * np.sqrt(scales * motion))[WALK:].T,
        foreseen,
        deviations,
        (models.priors + models.shocks > 0).mean(axis=1),
    )


def _fading(models: Models, known: Array, day: float) -> tuple[Array, Array]:
    """Each part's decay from now on, and for each model a matrix that makes its slope a part."""
    decays, parts = models.decays.copy(), np.tile(np.eye(6), (KEPT, 1, 1))
    step, trend = np.flatnonzero(known)[-1] + 1 - np.array([models.step, models.onset])
    chances = 1 / (1 + (step / max(_SPELL * day, 2)) ** 3)
    passing = (np.arange(KEPT) * _GOLDEN + 0.5) % 1 < chances
    decays[STEP], decays[SLOPE] = np.exp(-2 * passing / step), np.exp(-1 / _LASTING / trend)
    parts[:, [MEAN, SLOPE], SLOPE] = np.outer(decays[SLOPE] / (1 - decays[SLOPE]), [1, -1])
    return decays, parts


def _roots(covariances: Array) -> Array:
    values, vectors = np.linalg.eigh(covariances.T)
    return np.asarray(vectors * np.sqrt(values.clip(0))[:, None] @ vectors.swapaxes(1, 2))
