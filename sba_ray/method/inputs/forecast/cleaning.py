"""Finds the steps of a series that say nothing of its level: closed ones, closures and slips."""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.inputs.forecast.cycle import Cycle
from sba_ray.model.arrays import Array

_CHANCE = 0.05
_LATEST, _MOSTLY = 12, 0.8
"""A weekday or an hour is closed if so much of its latest occurrences have no row."""
_APART, _RARE = 3.0, 7.0
"""A slip is this many times as far out as all the rest, and its log so many of their spacings."""
_NEAR, _OUTLYING = 7, 1.5
"""A value pulls a level no further from the median of so many than this times the 90% point of the
changes from step to step."""


class Cleaned(NamedTuple):
    values: Array
    """With NaN for all of those."""
    closed: Array
    """For each place in the cycle."""
    slips: Array
    closures: Array
    """Their places."""


def cleaned(values: Array, cycle: Cycle, as_given: bool) -> Cleaned:
    """Of the steps up to the first that is drawn. `as_given` keeps slips and closures."""
    places, known = np.arange(-len(values), 0), np.flatnonzero(~np.isnan(values))
    recorded, closed = slice(known[0], known[-1] + 1), np.zeros(cycle.length, bool)
    for groups in cycle.groupings.values():
        slots = groups[places[recorded] % cycle.length]
        closed |= _closed(values[recorded], slots, groups.max() + 1, cycle.day)[groups]
    values = np.where(closed[places % cycle.length], np.nan, values)
    slips, closures = np.array([_slips(values, cycle), _closures(values, cycle.day)]) & (
        not as_given
    )
    values[slips | closures] = np.nan
    return Cleaned(values, closed, places[slips], places[closures])


def _closed(values: Array, slots: Array, size: int, day: int) -> Array:
    """Which of so many groups are closed by now: lately without rows or all 0, and not by chance.

    `slots` has each step's group, and `day` the steps of one day.
    """
    from scipy.special import bdtrc

    days = (len(values) - 1 - np.arange(len(values))) // day
    occasions, which = np.unique(slots * len(values) + days, return_inverse=True)
    groups, empty = occasions // len(values), np.bincount(which, np.nan_to_num(values) != 0) == 0
    absent = np.bincount(which, ~np.isnan(values)) == 0
    late = np.arange(len(groups)) - groups.searchsorted(groups) < _LATEST

    def counted(marks: Array) -> Array:
        return np.bincount(groups, marks, size)

    times, idle = counted(late), counted(late & empty)
    found = (times > 0) & ((counted(late & absent) >= _MOSTLY * times) | (idle == times))
    others, before = ~found[groups], counted(~late & empty) / counted(~late).clip(1)
    usual = (empty[others].sum() + 0.5) / (others.sum() + 1)
    chances = bdtrc(idle - 1, times.astype(int), np.maximum(usual, before * (before < _MOSTLY)))
    # Several that are closed, such as a weekend, bear each other out.
    return np.asarray(found & others.any() & (chances * size < _CHANCE * found.sum() ** 2))


def _closures(values: Array, day: int) -> Array:
    """Stretches of zeros that have ended, and that are too long for chance and for a holiday."""
    known = np.flatnonzero(~np.isnan(values))
    zeros, found = values[known] == 0, np.zeros(len(values), bool)
    edges = np.flatnonzero(np.diff(zeros, prepend=False, append=False)).reshape(-1, 2)
    for start, end in edges[(np.diff(edges)[:, 0] > 3 * day) & (edges[:, 1] < len(known))]:
        # Zeros come in runs where the level is low, so it is their own persistence that counts.
        others = np.delete(zeros, slice(start, end))
        again = ((others[1:] & others[:-1]).sum() + others.mean() + 0.1) / (others.sum() + 2)
        chance = max(
            again ** (end - start - 1), 1 / math.comb(len(zeros), min(len(others), end - start, 9))
        )
        found[known[start:end]] = len(edges) * chance < _CHANCE**2
    return found


def _slips(values: Array, cycle: Cycle) -> Array:
    """The few values that are further from their like than the tail of all the rest can explain."""
    distances, found = np.zeros(len(values)), np.zeros(len(values), bool)
    known = np.flatnonzero(~np.isnan(values))
    slots = known % (cycle.length if len(values) > _NEAR * cycle.length else 1)
    for alike in (known[slots == it] for it in np.unique(slots)):
        distances[alike] = np.abs(values[alike] - _running_median(values[alike]))
    count = int(np.count_nonzero(distances))
    most, beside = max(count // 50, 2), math.isqrt(count) + 2
    top = np.sort(distances)[::-1][: most + beside + 1]
    for k in range(1, most + 1) if count > most + beside else ():
        index = np.log(top[k : k + beside] / top[k + beside]).mean()
        if math.log(top[k - 1] / top[k]) > max(math.log(_APART), _RARE * index / k):
            found = distances >= top[k - 1]
    if (latest := int(found[known][::-1].argmin())) > 2:  # those may be a new level
        found[known[-latest:]] = False
    return found


def _running_median(values: Array) -> Array:
    """It follows a step, but no spike."""
    from scipy.ndimage import median_filter

    return np.asarray(median_filter(values, _NEAR, mode="mirror"))


def tamed(levels: Array, scales: Array) -> Array:
    """With outliers pulled in towards a running median."""
    known, found = ~np.isnan(levels), levels.copy()
    middles, changes = _running_median(levels[known]), np.diff(levels[known]) / scales[known][1:]
    reach = max(np.quantile(np.abs(changes), [0.9, 0.97]) * [_OUTLYING, 1]) or np.inf
    reach += 2 * abs(np.median(changes))  # by which that median lags at the end of a trend
    found[known] = levels[known].clip(*middles + np.outer([-reach, reach], scales[known]))
    return found
