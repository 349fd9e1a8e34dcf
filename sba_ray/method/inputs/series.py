"""Observations of any form as series of numbers, and what those show of cycles and of memory."""

import math

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.descriptors import descriptors_for
from sba_ray.model.families.discrete import Categorical
from sba_ray.model.families.family import Family
from sba_ray.model.forms import LONGEST_CYCLE

_MOST_FOLLOWED = 6
_CALENDAR = (2, 3, 4, 5, 6, 12, 14, 24, 48, 52, 96, 168)
_BATCHES = 100


def described(family: Family, values: Array) -> Array:
    """A row of numbers for each observation, the most telling first."""
    if isinstance(family, Arrivals):
        return np.fromiter(map(len, values), float)[:, None]
    values = values.astype(str) if isinstance(family, Categorical) else values
    return descriptors_for(values, _MOST_FOLLOWED)(values)[:, :_MOST_FOLLOWED].astype(float)


def followed(family: Family, values: Array) -> Array:
    """Series of normal scores: each descriptor's level, and then its spread. Those that hardly ever
    change are left out, since one coincidence in them would look like a pattern."""
    levels = [scores(column) for column in described(family, values).T]
    spreads = [np.abs(it) for it in levels if len(np.unique(it)) > 2]
    fewest = min(len(values) / 4, 12)
    kept = [it for it in levels + spreads if (it != np.median(it)).sum() >= fewest]
    return centred(np.array(kept).reshape(-1, len(values)))


def shares(count: int) -> Array:
    """Of a test's allowance for false alarms, for so many series. The first has the most."""
    return np.append(0.8, np.full(count - 1, 0.2 / (count - 1))) if count > 1 else np.ones(count)


def scores(column: Array) -> Array:
    """Van der Waerden's, with ties at their middle rank."""
    from scipy.special import ndtri

    _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    return np.asarray(ndtri((counts.cumsum() - (counts - 1) / 2) / (len(column) + 1))[codes])


def centred(series: Array) -> Array:
    return series - series.mean(axis=-1, keepdims=True)


def without_cycle(series: Array, phases: Array) -> Array:
    """Each row less its mean at the same place in the cycle."""
    counts = np.bincount(phases).clip(1)
    return series - np.array([np.bincount(phases, row) / counts for row in series])[:, phases]


def autocorrelations(series: Array, lags: int) -> Array:
    """Of each centred row, at lags from 1."""
    size = 1 << (series.shape[-1] + lags).bit_length()
    sums = np.fft.irfft(np.abs(np.fft.rfft(series, size)) ** 2, size)
    return sums[..., 1 : lags + 1] / sums[..., :1].clip(1e-300)


def whitened(series: Array) -> Array:
    """What each centred row's value before does not foretell."""
    found = series.copy()
    found[:, 1:] -= autocorrelations(series, 1) * series[:, :-1]
    return centred(found)


def cycle(series: Array, places: Array, level: float) -> int:
    """The length of the pattern that an F test finds in any row, or else 1. A week is likeliest."""
    from scipy.special import fdtrc

    count, series = series.shape[1], whitened(series)
    chances = {7: 0.5} | dict.fromkeys(_CALENDAR, 0.3 / len(_CALENDAR))
    if (longest := min(count // 3, LONGEST_CYCLE)) > 1:
        for row in autocorrelations(series, longest):
            chances.setdefault(int(row[1:].argmax()) + 2, 0.2 / longest)
    best, most, totals = 1, -math.inf, (series**2).sum(axis=1)
    for length in (it for it in sorted(chances) if 2 * it < count):
        left = (without_cycle(series, places % length) ** 2).sum(axis=1)
        ratios = (totals + 1e-9) / (left + 1e-9)
        beyond = fdtrc(length - 1, count - length, (ratios - 1) * (count - length) / (length - 1))
        found = beyond < level * chances[length] * shares(len(series))
        # Its multiples fit as well, so each further parameter must earn its place.
        gain = (count - length) * np.log(ratios[found]).sum() - 3.0 * length * found.sum()
        if found.any() and gain > most:
            best, most = length, gain
    return best


def long_run_variance(residuals: Array, fitted: int) -> tuple[float, float]:
    """And its degrees of freedom, after a fit of so many parameters. It is that of batch means,
    corrected as for an AR(1) process."""
    length = max(len(residuals) // _BATCHES, 1)
    count = len(residuals) // length
    means = residuals[-count * length :].reshape(count, length).mean(axis=1)
    squares, degrees = means @ means + 1e-300, max(count - fitted, 1)
    r = means[1:] @ means[:-1] / squares
    r = float(np.clip(r + (fitted + 4 * max(r, 0)) / count, 0, 1 - 2 / count))
    ratio = (1 + r) / (1 - r)
    return length * squares / degrees * ratio, max(degrees / (1 + ratio), 2.0)
