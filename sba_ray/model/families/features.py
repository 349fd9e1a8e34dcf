"""The features of an observation, whose means play the part of θ for a resampled input.

What an observation does to a design's mean, its influence function, is estimated as a combination
of these. Each is an *axis* clipped to an interval. An axis is a descriptor or a principal direction
of the descriptors. Unclipped it gives a trend, and clipped to quantiles it gives bends.

The last few features are random signs. No smooth effect lies along them, so what they explain is a
fair sample of what the others miss.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.bounds import recorded
from sba_ray.model.families.descriptors import Descriptors

SIGNS = 6
_FINE = (0.3, 0.55, 0.75, 0.9, 0.97), (0.4, 0.75, 0.93)
_COARSE = (0.5, 0.9), (0.6,)
"""Where bends lie: quantiles of the values above the median, and of those below it."""
_DIRECTIONS = 2
_NARROW = 8
"""Up to this many descriptors each get bends of their own."""


class _Clip(NamedTuple):
    axis: int
    low: float = -np.inf
    high: float = np.inf


@dataclass(frozen=True, eq=False)
class Features:
    descriptors: Descriptors
    directions: Array
    """Each row weights the descriptors into one more axis."""
    axis: Array
    low: Array
    high: Array
    origin: Array
    """For each feature but the signs: its axis, its interval, and its value at the median."""
    signs: int

    @classmethod
    def of(cls, descriptors: Descriptors, observations: Array, size: int, signs: int) -> "Features":
        """Up to `size` features that suit these observations, and constants to fill the rest."""
        described, room = descriptors(observations), size - signs
        spare = room - 2 * sum(map(len, _FINE))
        wide = described.shape[1] > max(spare, _NARROW) and descriptors.leading > 0
        count = max(spare, _DIRECTIONS) if wide else _DIRECTIONS * (descriptors.leading > 1)
        directions = _principal_directions(described[:, descriptors.leading :], count)
        directions = np.pad(directions, [(0, 0), (descriptors.leading, 0)])
        axes = _axes(described, directions)
        clips = list(islice(_clips(axes, descriptors.leading, described.shape[1], wide), room))
        clips += [_Clip(0, 0.0, 0.0)] * (room - len(clips))
        axis, low, high = map(np.array, zip(*clips, strict=True))
        origin = np.median(axes, axis=0)[axis].clip(low, high)
        return cls(descriptors, directions, axis, low, high, origin, signs)

    def __call__(self, observations: Array) -> Array:
        axes = _axes(self.descriptors(observations), self.directions)
        smooth = np.minimum(np.maximum(axes[:, self.axis], self.low), self.high) - self.origin
        if not self.signs:
            return smooth
        bits = digests(observations)[:, None] >> np.arange(self.signs, dtype=np.uint64)
        return np.column_stack([smooth, (bits & np.uint64(1)) * 2.0 - 1])

    @property
    def trends(self) -> Array:
        """Which of the features are whole axes."""
        return np.pad(np.isinf(self.low) & np.isinf(self.high), (0, self.signs))

    def tamed(self, observations: Array) -> Array:
        """The features, with the few most extreme values of each pulled in."""
        features = self(observations)
        unbounded = np.isinf(self.low) | np.isinf(self.high)
        for column in (features[:, j] for j in np.flatnonzero(unbounded)):
            above, below = _bends(column, 0.0, (_FINE[0][-1:],) * 2)
            column.clip(min([0.0, *below]), max([0.0, *above]), out=column)
        return features


def _axes(described: Array, directions: Array) -> Array:
    if not len(directions):
        return described
    # Not a matrix product, whose rounding depends on the number of rows.
    return np.column_stack([described, *((described * row).sum(axis=1) for row in directions)])


def _principal_directions(described: Array, count: int) -> Array:
    """Of the standardised descriptors, with signs that do not depend on the solver."""
    if not (count and described.shape[1]):
        return np.zeros((0, described.shape[1]))
    centred = described - described.mean(axis=0)
    scale = np.abs(centred).mean(axis=0)
    scale[scale == 0] = 1
    directions = np.linalg.svd((centred / scale).clip(-5, 5), full_matrices=False)[2][:count]
    largest = np.take_along_axis(directions, np.abs(directions).argmax(axis=1)[:, None], axis=1)
    return directions * np.sign(largest) / scale


def _clips(axes: Array, leading: int, described: int, wide: bool) -> Iterator[_Clip]:
    """The features, most useful first. Principal directions stand in for `wide` descriptors."""
    others, principal = range(leading, described), range(described, axes.shape[1])
    for axis in range(leading):
        yield _Clip(axis)
        yield from _bent(axes, axis, _COARSE if axis else _FINE)
    yield from map(_Clip, principal if wide else others)
    for axis in [*others, *principal] if len(others) <= _NARROW else principal[:_DIRECTIONS]:
        yield from _bent(axes, axis, _COARSE)


def _bent(axes: Array, axis: int, levels: tuple[tuple[float, ...], ...]) -> Iterator[_Clip]:
    """Bends are bounded on the long side, so that one outlier cannot make them all alike."""
    values = axes[:, axis]
    median = float(np.quantile(values, 0.5, method="lower"))
    above, below = _bends(values, median, levels)
    if above and below:
        yield _Clip(axis, high=median)
    most, least = values.max(), values.min()
    yield from (_Clip(axis, median, knot) for knot in above if knot < most)
    yield from (_Clip(axis, knot, median) for knot in below if knot > least)


def _bends(
    values: Array, median: float, levels: tuple[tuple[float, ...], ...]
) -> list[list[float]]:
    """Distinct quantiles of each side by itself, which serves data that is mostly one value."""
    sides = [(sign, sign * values[sign * values > sign * median]) for sign in (1, -1)]
    return [
        (sign * np.unique(np.quantile(side, at, method="lower"))).tolist() if len(side) else []
        for (sign, side), at in zip(sides, levels, strict=True)
    ]


def digests(observations: Array) -> Array:
    """64 bits for each observation, which are as good as random and the same on every machine."""
    observations = recorded(observations)
    if observations.dtype.kind in "UTO":
        words = np.fromiter(map(_checksum, observations), np.uint64)[:, None]
    else:
        words = (observations.reshape(len(observations), -1) + 0.0).view(np.uint64)
    places = np.arange(1, words.shape[1] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    # SplitMix64's mixing, of each word together with its place.
    mixed = words + places
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    return (mixed ^ mixed >> np.uint64(31)).sum(axis=1)


def _checksum(observation: Array) -> int:
    if isinstance(observation, str):
        return zlib.crc32(repr(str(observation)).encode(errors="replace"))
    observation = np.asarray(observation)
    if observation.dtype.kind in "UTO":
        return zlib.crc32(repr(observation.tolist()).encode(errors="replace"))
    return zlib.crc32((observation + 0.0).tobytes())
