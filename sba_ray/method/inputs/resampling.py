"""Estimates a resampled input: keeps its sample, and features that suit that sample.

The features are chosen afresh whenever the sample has doubled. Replications that were scored on the
old ones are not lost. Each new feature is replaced by its least-squares fit on the old ones, over
the observations that those replications drew from, which leaves a regression on it consistent.
"""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.model import bounds
from sba_ray.model.arrays import Array, inverse
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.family import Family, Params, fitted
from sba_ray.model.families.features import Features, digests
from sba_ray.model.families.tails import Tails, step_of
from sba_ray.model.observations import Sample

_SMOOTHING = 0.05
"""The ridge on each feature by itself. Where nothing was drawn yet, it lets the trend carry on."""
_PROMPT, _GROWTH = 1000, 0.01


def is_due(new: int, taken: int) -> bool:
    """Whether a fit that goes through all its observations should take in the new ones. Those that
    wait would move it by a tenth of a standard error, and its cost for each stays constant."""
    return new > 0 and (taken < _PROMPT or new >= _GROWTH * taken)


def as_drawn(family: Family, values: Array) -> Array:
    """Observations in the type that the family's own draws have."""
    if isinstance(family, Resampled) or values.dtype.kind != "f" or not len(values):
        return values
    drawn = np.asarray(family.sample(fitted(family, values), np.random.default_rng(0), 1))
    whole = step_of(values) or not values.any()
    return values.astype(drawn.dtype) if drawn.dtype.kind in "iub" and whole else values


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

    @classmethod
    def of(cls, family: Resampled, steps: int = 1) -> "FeatureFacts":
        """Its population may be of so many `steps` in turn, whose differences are not by chance."""
        features, population = family.basis.features, family.population()
        tamed, count = features.tamed(population), len(family.basis.sample)
        parts = [it - it[0] for it in np.split(tamed, steps)]
        covariance = np.atleast_2d(np.mean([np.cov(it, rowvar=False) for it in parts], axis=0))
        distinct = np.unique(digests(population))
        complete = len(distinct) <= 1 + round(np.trace(inverse(covariance) @ covariance))
        penalty = _penalty(covariance, features)
        return cls(count, features.trends, covariance, penalty, distinct if complete else None)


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

    def __init__(
        self,
        family: Resampled,
        initial: Array,
        room: int,
        tail: bool = False,
        named: Family | None = None,
    ) -> None:
        """With `tail` it draws beyond them too. It may stand in for a `named` family."""
        self._size, self._tail, self._named = family.size(initial, room), tail, named
        initial = as_drawn(named or family, initial)
        self.family = self._with_tails(family.based_on(Sample(initial), self._size))
        self.facts = FeatureFacts.of(self.family)

    def _with_tails(self, family: Resampled) -> Resampled:
        tails = Tails.of(family.basis.sample.values, self._named) if self._tail else None
        return family.about(family.basis._replace(tails=tails))

    def params(self, s: int) -> Params:
        """Those of input s's named family, or else some figures of its observations."""
        if self._named is None:
            return self.family.described()
        return fitted(self._named, self.family.population())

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
        if self._named and sample.values.dtype.kind in "iub" and values.dtype.kind == "f":
            values = values.astype(sample.values.dtype)
        if len(sample) + len(values) < 2 * self.facts.observations and sample.takes(values):
            values = sample.shaped(values)
            exact = bounds.exact(values)
            if self._cover(exact, rows := old.statistic(exact)):
                sample.extended(values)
                self.family = old.refitted()
                if old.basis.tails and not old.basis.tails.hold(values):
                    self.family = self._with_tails(self.family)
                return rows
        earlier = old.population()
        self.family = self._with_tails(old.based_on(sample.extended(values), self._size))
        self.facts = FeatureFacts.of(self.family)
        before = old.statistic(earlier)
        after = self.family.statistic(self.family.basis.sample.shaped(earlier))
        return Rebasing(block, *least_squares(before, after))

    def _cover(self, values: Array, rows: Array) -> bool:
        """False if the observations show something for which there is no feature, but could be."""
        facts = self.facts
        if facts.complete is not None:
            return set(digests(values).tolist()) <= set(facts.complete.tolist())
        return not rows[:, facts.scatter.diagonal() == 0].any()


def least_squares(before: Array, after: Array) -> tuple[Array, Array]:
    centre, target = before.mean(axis=0), after.mean(axis=0)
    scale = np.where(np.ptp(before, axis=0) > 0, before.std(axis=0), np.inf)
    fit = np.linalg.lstsq((before - centre) / scale, after - target, rcond=1e-9)[0]
    matrix = (fit / scale[:, None]).T
    return target - matrix @ centre, matrix
