"""Whether a source hands over new observations in no particular order, as it should."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sba_ray.method.judge.diagnostics.chance import Finding
from sba_ray.model.arrays import Array
from sba_ray.model.families.features import digests

_WIDTHS = (3, 8, 24, 96)
_SURPRISE = 12.0
"""Chance must be below e to the minus this."""
_REPEATED = 0.15
"""The share of the observations from which repeats matter."""
_STUCK = 12

_REPEATS = Finding(
    "repeats",
    "Its source repeats itself: the same observations come again in the same order, and count as "
    "new ones.",
    "A function should go on from its parameter start, and take any randomness from rng. Keep "
    "history out of the source.",
)
_SORTED = Finding(
    "sorted",
    "The observations come sorted, so those so far do not stand for the rest.",
    "Shuffle the file, or give it whole as history=.",
)


def findings(values: Array) -> list[Finding]:
    """Either of these makes the confidence void."""
    if is_sorted(values):
        return [_SORTED]
    return [_REPEATS] if repeats(values) else []


def _codes(values: Array) -> tuple[Array, Array]:
    _, codes, counts = np.unique(digests(values), return_inverse=True, return_counts=True)
    return codes, counts


def is_sorted(values: Array) -> bool:
    """Whether a column only rises or falls, or equal values stand together, beyond all chance."""
    if len(values) < 8 or (values.dtype == object and values.ndim == 1):
        return False
    for column in values.reshape(len(values), -1).T[:3]:
        starts = np.flatnonzero(np.append(True, column[1:] != column[:-1]))
        runs, firsts = np.diff(starts, append=len(column)), column[starts]
        monotone = (firsts[1:] > firsts[:-1]).all() or (firsts[1:] < firsts[:-1]).all()
        if monotone or (len(runs) < len(column) / 2 and len(set(firsts.tolist())) == len(runs)):
            sizes, many = np.unique(runs, return_counts=True)
            ties = sum(n * math.lgamma(size + 1) for size, n in zip(sizes, many, strict=True))
            orders = math.log(2) if monotone else math.lgamma(len(runs) + 1)
            if math.lgamma(len(column) + 1) - ties - orders > _SURPRISE:
                return True
    return False


def repeats(values: Array) -> bool:
    codes, counts = _codes(values)
    # A value that merely stays, as a count does through the night, is no surprise.
    changes = np.diff(codes, prepend=-1) != 0
    surprise = np.append(0, (changes * np.log(len(codes) / counts[codes])).cumsum())
    for width in (width for width in _WIDTHS if 2 * width <= len(codes)):
        weights = np.random.default_rng(0).integers(2**62, size=width)
        windows = sliding_window_view(codes, width) @ weights
        again = np.ones(len(windows), bool)
        again[np.unique(windows, return_index=True)[1]] = False
        again &= surprise[width:] - surprise[:-width] > math.log(len(codes)) + _SURPRISE
        if again.any() and again.sum() + width > max(_REPEATED * len(codes), 5):
            return True
    # One observation at a time, and always the same, from data that otherwise has no ties.
    stays = len(codes) - np.flatnonzero(changes)[-1]
    return bool(stays >= _STUCK and len(counts) > max(0.9 * (len(codes) - stays), 7))
