"""Estimates the calendar's factors: those of hours and weekdays, and the waves of the year.

Each is shrunk by as much as chance could explain of it, so a series that has none gets none.
"""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.inputs.forecast.cycle import SEASON, Cycle
from sba_ray.model.arrays import Array
from sba_ray.model.forecast import Pattern

_SIZES = np.append(0, np.geomspace(0.5, 300, 24))
"""The deviations that a set of effects may have, in their typical standard errors."""
_NONE = 0.6
"""The prior chance of the first."""
_RECENT, _STEPS = 26, 1100
"""The cycle is fitted to so many of the latest cycles or steps, whichever is more."""
_POWERS = np.linspace(0, 1, 5)
_WAVES = 16
_BINS = 122
"""The year's waves are fitted to the means of at most so many stretches of a year."""


class Effects(NamedTuple):
    factors: Array
    errors: Array
    """Relative ones."""
    chance: float
    """That there are any."""
    spent: float
    """Degrees of freedom."""


def pattern(values: Array, closed: Array, cycle: Cycle) -> tuple[Pattern, dict[str, float], float]:
    """Of the steps up to the first that is drawn. Also the chance of each of its parts, and the
    degrees of freedom that they took."""
    steps, factors, found = np.arange(-len(values), 0), 1.0 * ~closed, dict[str, Effects]()
    end, slots = np.flatnonzero(~np.isnan(values))[-1] + 1, steps % cycle.length
    recent = slice(max(end - max(_RECENT * cycle.length, _STEPS), 0), end)
    for _ in range(2):  # the level is better known once the cycle is
        level, factors = smooth(values[recent], factors[slots[recent]], cycle), 1.0 * ~closed
        for name, groups in cycle.groupings.items():
            means, days = level * factors[slots[recent]], steps[recent] // cycle.day
            found[name] = _effects(values[recent], means, groups, slots[recent], days)
            factors *= found[name].factors[groups]
    chances = {name: it.chance for name, it in found.items()}
    count = min(_WAVES, int(cycle.year / 2))
    waves, errors = np.zeros(count, complex), np.zeros(2 * count)
    if count and SEASON not in cycle.lacking(np.ptp(steps[~np.isnan(values)]) + 1):
        waves, errors = _waves(values, factors[slots], np.arange(1, count + 1), cycle.year)
        chances[SEASON] = float(np.abs(waves).max() > errors.max())
    firsts = np.cumsum([0, *(len(it.errors) for it in found.values())])[:-1]
    groups = np.array([*cycle.groupings.values()], int).reshape(-1, cycle.length).T + firsts
    errors = np.concatenate([*(it.errors for it in found.values()), errors])[:, None]
    made = Pattern(factors[:, None], groups, waves[:, None], cycle.year or 1, errors, np.zeros(1))
    return made, chances, sum(it.spent for it in found.values())


def _shrunk(squares: Array, variances: Array, degrees: float) -> tuple[Array, float]:
    """The posterior share to keep of each of some estimates, and the chance that any is real. The
    `variances` of their errors rest on so many `degrees` of freedom."""
    signals = _SIZES[:, None] ** 2 * np.median(variances)
    totals = variances + signals
    misfits = (len(squares) + degrees) * np.log1p((squares / totals).sum(axis=1) / degrees)
    logs = -(np.log(totals).sum(axis=1) + misfits) / 2
    weights = np.exp(logs - logs.max()) * np.where(_SIZES, (1 - _NONE) / len(_SIZES), _NONE)
    weights /= weights.sum()
    return weights @ (signals / totals), 1 - weights[0]


def smooth(values: Array, factors: Array, cycle: Cycle) -> Array:
    """The level around each step, without its own value, as far as it differs beyond chance."""
    known = ~np.isnan(values) & (factors > 0)
    totals, weights = np.where(known, values, 0), factors * known
    mean, places = totals.sum() / weights.sum(), np.arange(len(values))
    width = max(2 * cycle.length, 28) + 1
    first = (places - width // 2).clip(0, max(len(values) - width, 0))

    def around(each: Array) -> Array:
        sums = np.append(0, each.cumsum())
        return np.asarray(sums[(first + width).clip(max=len(each))] - sums[first] - each)

    # One step's worth of the mean keeps it positive, and defined in a gap.
    near, rests = around(weights) + weights[known].mean(), totals - mean * weights
    shifts, scatter = around(rests) / near, np.square(np.diff(rests[known])).mean() / 2
    noise = scatter * around(known) / near**2
    real = 1 - 1.5 * noise[known].mean() / (np.square(shifts[known]).mean() + 1e-300)
    return np.asarray(mean + max(real, 0) * shifts)


def power(values: Array, means: Array) -> float:
    """The power of the mean by which the noise grows, by Laplace's law and averaged."""
    known = ~np.isnan(values) & (means > 0)
    errors, logs = np.abs(values - means)[known], np.log(means[known])
    logs -= logs.mean()
    misfits = np.log([(errors * np.exp(-it * logs)).mean() + 1e-300 for it in _POWERS])
    weights = np.exp(len(errors) * (misfits.min() - misfits) - (_POWERS - 0.6) ** 2 / 0.3)
    return float(weights @ _POWERS / weights.sum())


def _effects(values: Array, means: Array, groups: Array, slots: Array, days: Array) -> Effects:
    """What multiplies the `means` in each group of slots. One day's steps share their errors."""
    known, size = ~np.isnan(values) & (means > 0), groups.max() + 1
    cells, which = np.unique((days * size + groups[slots])[known], return_inverse=True)
    seen, due = np.bincount(which, values[known]), np.bincount(which, means[known])
    owners = cells % size
    totals, live = np.bincount(owners, due, size), np.unique(owners)
    ratios = np.bincount(owners, seen, size) / totals.clip(1e-300)
    degrees, fitted = len(cells) - len(live), due * ratios[owners].clip(0.01)
    found = Effects(np.ones(size), np.zeros(size), 0.0, 0.0)
    if len(live) < 2 or degrees < len(live):
        return found
    growth = 2 * power(seen, fitted)
    scales, rounding = fitted**growth, 1e-18 * (due**2 / fitted**growth).mean()
    dispersion = (np.square(seen - fitted) / scales).sum() / degrees + rounding
    # Whether there are any is judged as if there were none, lest a low count look precise.
    plain = scales.mean() * due**growth / (due**growth).mean()
    null, variances = (
        dispersion * np.bincount(owners, it)[live] / totals[live] ** 2 for it in (plain, scales)
    )
    centre = seen.sum() / due.sum()
    shifts = ratios[live] / centre - 1
    kept, chance = _shrunk(shifts**2 * len(live) / (len(live) - 1), null, degrees)
    found.factors[live] += kept * shifts
    errors = np.sqrt(kept * (kept * variances + (1 - kept) * null))
    found.errors[live] = errors / found.factors[live]
    return found._replace(errors=found.errors.clip(max=0.5), chance=chance, spent=kept.sum())


def _waves(values: Array, factors: Array, orders: Array, year: float) -> tuple[Array, Array]:
    """The amplitudes of the year's harmonics in the logarithm, and their standard errors.

    A harmonic counts as far as it stands out from the other frequencies near it, where a wandering
    level shows as much but a season shows nothing.
    """
    known = ~np.isnan(values) & (factors > 0)
    places = np.arange(-len(values), 0)
    bins = ((places - places[0]) // math.ceil(year / _BINS))[known]
    weights = np.bincount(bins, factors[known])
    full = weights > 0
    times = np.bincount(bins, (places * factors)[known])[full] / weights[full]
    means = np.bincount(bins, values[known])[full] / weights[full]
    logs = np.log(means.clip(np.quantile(means, 0.02)) + 0.05 * means.mean() * (means.min() <= 0))
    span = np.ptp(times)
    trend = np.vander((times - times.mean()) / span, 2)
    turns = np.exp(2j * np.pi * np.outer(times, orders) / year)
    basis = np.column_stack([turns.real, -turns.imag, trend])
    fit = np.linalg.lstsq(basis, logs, rcond=1e-2)[0]
    rest, (real, imaginary) = logs - basis @ fit, fit[:-2].reshape(2, -1)
    noise, degrees = _spectrum(rest, times / year, orders)
    falls = np.tile(orders**2.0, 2)  # a season is smooth, so its harmonics fall off
    squares, variances = np.append(real, imaginary) ** 2 * falls, np.tile(noise, 2) * falls
    kept = _shrunk(squares, variances, degrees)[0][: len(orders)]
    return kept * (real + 1j * imaginary), np.tile(np.sqrt(2 * kept * noise), 2)


def _spectrum(residuals: Array, years: Array, orders: Array) -> tuple[Array, int]:
    """The variance that chance gives each harmonic, and how many frequencies that rests on.

    It is Whittle's fit of an AR(1) process and white noise, at the frequencies between those.
    """
    apart = 1 / np.ptp(years)
    others = np.arange(1, len(years) // 2 + 1) * apart
    others = others[(np.abs(others - others.round()) > 0.4 * apart) | (others > orders[-1] + 0.5)]
    seen = 2 * np.abs(residuals @ np.exp(2j * np.pi * np.outer(years, others)) / len(years)) ** 2
    corners, shares = np.meshgrid(np.geomspace(0.3, 30, 7), np.append(0, np.geomspace(1, 1e4, 9)))

    def shapes(frequencies: Array) -> Array:
        return 1 + shares.reshape(-1, 1) / (1 + (frequencies / corners.reshape(-1, 1)) ** 2)

    sizes = (seen / shapes(others)).mean(axis=1) + 1e-18
    misfits = len(others) * np.log(sizes) + np.log(shapes(others)).sum(axis=1)
    chances = np.exp(misfits.min() - misfits)
    return chances * sizes @ shapes(orders) / chances.sum(), len(others)
