"""Estimates a resampled input: keeps its sample, and features that suit that sample.

The features are chosen afresh whenever the sample has doubled. Replications that were scored on the
old ones are not lost. Each new feature is replaced by its least-squares fit on the old ones, over
the observations that those replications drew from, which leaves a regression on it consistent.
"""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.inputs.tails import Extremes
from sba_ray.model import bounds
from sba_ray.model.arrays import Array, inverse
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.features import Features, digests
from sba_ray.model.observations import Sample

_SMOOTHING = 0.05
"""The ridge on each feature by itself. Where nothing was drawn yet, it lets the trend carry on."""


class Rebasing(NamedTuple):
    """For earlier draws, an input's new features are `offset + matrix @ old`."""

    block: slice
    offset: Array
    matrix: Array

    def of(self, theta: Array) -> Array:
        """A copy of `theta`, or of rows that begin with one, in the new features."""
        moved = theta.copy()
        moved[..., self.block] = self.offset + theta[..., self.block] @ self.matrix.T
        return moved


class FeatureFacts(NamedTuple):
    """What is known of some features from the observations that they were chosen for."""

    observations: int
    trends: Array
    scatter: Array
    """Their covariance without the extremes, which stands in for the inverse information."""
    penalty: Array
    """The shape of the prior precision of their slopes."""
    complete: Array | None
    """The digests of the distinct observations, if the features can fit any effect of them."""
    extremes: Extremes

    @classmethod
    def of(cls, family: Resampled) -> "FeatureFacts":
        features, population = family.basis.features, family.population()
        tamed, count = features.tamed(population), len(family.basis.sample)
        covariance = np.atleast_2d(np.cov(tamed - tamed[0], rowvar=False))
        trends, variances = features.trends, covariance.diagonal()
        distinct = np.unique(digests(population))
        complete = len(distinct) <= 1 + round(np.trace(inverse(covariance) @ covariance))
        weights = np.divide(trends, np.sqrt(variances), out=0 * variances, where=variances > 0)
        return cls(
            count,
            trends,
            covariance,
            _penalty(covariance, features),
            distinct if complete else None,
            Extremes.empty(weights * (features.descriptors.leading > 0)),
        )


def _penalty(covariance: Array, features: Features) -> Array:
    """Shrinks the leading trend as little as a family of one parameter would, its bends as one of
    ten would, and only the rest by their full number. So many features do not drown a few."""
    live, leading = covariance.diagonal() > 0, np.pad(features.axis == 0, (0, features.signs))
    rest = np.arange(len(live)) > 0
    penalty = covariance + np.diag(_SMOOTHING * covariance.diagonal() * rest)
    if not (features.descriptors.leading and live.any()):
        return penalty * max(live.sum(), 1)
    bends = _beyond(penalty, rest, ~rest) * (leading & live).sum()
    return penalty + bends + _beyond(penalty, ~leading, leading) * live.sum()


def _beyond(covariance: Array, these: Array, others: Array) -> Array:
    """The covariance of `these` features that the `others` do not explain, and zeros elsewhere."""
    across = covariance[:, others]
    rest = covariance - across @ inverse(across[others]) @ across.T
    return rest * np.outer(these, these)


class Resampling:
    """`family` is always ready to draw from all the observations so far."""

    def __init__(self, family: Resampled, initial: Array, room: int) -> None:
        self._size = family.size(initial, room)
        self.family = family.based_on(Sample(initial), self._size)
        self.facts = FeatureFacts.of(self.family)

    def missed(self, kept: int) -> float:
        """The most that the first `kept` features miss of an effect, over what they explain."""
        features, scatter = self.family.basis.features, self.facts.scatter.diagonal()
        if self.facts.complete is not None and not scatter[kept:].any():
            return 0.0
        if features.descriptors.freedom == 1:  # a broken line's error falls with its pieces
            return kept**-2.0
        return math.inf if features.signs else 1.0

    def extend(self, values: Array, block: slice) -> Array | Rebasing:
        """Add observations. Returns the exact ones' features, or how the features have changed."""
        old, sample = self.family, self.family.basis.sample
        if len(sample) + len(values) < 2 * self.facts.observations and sample.takes(values):
            values = sample.shaped(values)
            exact = bounds.exact(values)
            if self._cover(exact, rows := old.statistic(exact)):
                sample.extended(values)
                self.family = old.refitted()
                return rows
        earlier = old.population()
        self.family = old.based_on(sample.extended(values), self._size)
        self.facts = FeatureFacts.of(self.family)
        before = old.statistic(earlier)
        after = self.family.statistic(self.family.basis.sample.shaped(earlier))
        return Rebasing(block, *_least_squares(before, after))

    def _cover(self, values: Array, rows: Array) -> bool:
        """False if the observations show something for which there is no feature, but could be."""
        facts = self.facts
        if facts.complete is not None:
            return set(digests(values).tolist()) <= set(facts.complete.tolist())
        return not rows[:, facts.scatter.diagonal() == 0].any()


def _least_squares(before: Array, after: Array) -> tuple[Array, Array]:
    centre, target = before.mean(axis=0), after.mean(axis=0)
    scale = np.where(np.ptp(before, axis=0) > 0, before.std(axis=0), np.inf)
    fit = np.linalg.lstsq((before - centre) / scale, after - target, rcond=1e-9)[0]
    matrix = (fit / scale[:, None]).T
    return target - matrix @ centre, matrix
