"""Estimates θ, and its error, from observations of which some are only bounds.

Both estimates are given as a mean and a covariance of one observation, like those of exact data.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sba_ray.model.arrays import Array, inverse, root
from sba_ray.model.bounds import ABOVE
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.family import Family
from sba_ray.model.families.kaplan_meier import KaplanMeier

_GROUPS = 60
_TAIL_ERROR = 0.5
"""No data says how far a completed tail reaches. This share of its reach counts as an error."""
_SCORES = np.linspace(-8, 8, 1601)
"""The normal scores of the quantiles over which a family's tails are integrated."""
_MOST_STEPS, _HALVINGS = 200, 10


class Moments(NamedTuple):
    size: float
    mean: Array
    comoment: Array


def by_kaplan_meier(family: Resampled) -> Moments:
    """The features' means under the estimate, with their error by the jackknife over groups."""
    observations = family.basis.sample.values

    def mean(law: KaplanMeier) -> Array:
        return law.weights @ family.statistic(law.values)

    count, theta = len(observations), family.centre()
    size = min(count, _GROUPS)
    groups = np.random.default_rng(0).permutation(count) % size
    without = np.array([mean(KaplanMeier.of(observations[groups != g])) for g in range(size)])
    without -= without.mean(axis=0)
    tail = mean(KaplanMeier.of(observations, 1 + _TAIL_ERROR)) - theta
    error = without.T @ without * (size - 1) / size + np.outer(tail, tail)
    return Moments(count, theta, error * count * (count - 1))


def by_family(family: Family, exact: Moments, bounds: Array, start: Array | None = None) -> Moments:
    """Solves θ = M(θ), the mean statistic with each bound's taken as its expectation under θ.

    For an exponential family that is maximum likelihood. The error is the sandwich
    A S Aᵀ, for the scatter S of those statistics and A = (I − ∂M/∂θ)⁻¹.
    """
    count = exact.size + len(bounds)
    theta = _first_guess(family, exact, bounds) if start is None else start
    with np.errstate(all="ignore"):
        if not _has_spread(family, theta):
            return Moments(count, theta, exact.comoment)
        # Where most are bounds, M is nearly flat and the root far off. So their weight is raised
        # by steps, each of which begins at the root of the last.
        steps = math.ceil(math.log2(max(len(bounds) / max(exact.size, 1), 1))) * (start is None)
        for weight in 0.5 ** np.arange(steps, -1, -1):
            theta = (equation := _Equation(family, exact, bounds, weight)).root(theta)
        apart = exact.size**0.5 * (exact.mean - theta)
        rows = np.vstack([apart, _expected(family, theta, bounds) - theta])
        factor = equation.amplifier(theta)
    return Moments(count, theta, factor @ (exact.comoment + rows.T @ rows) @ factor.T)


class _Equation(NamedTuple):
    family: Family
    exact: Moments
    bounds: Array
    weight: float
    """Of each bound."""

    def miss(self, theta: Array) -> Array:
        """M(θ) − θ."""
        family, exact, bounds, weight = self
        total = exact.size * exact.mean + weight * _expected(family, theta, bounds).sum(axis=0)
        return np.asarray(total / (exact.size + weight * len(bounds)) - theta)

    def amplifier(self, theta: Array) -> Array:
        steps = 1e-5 * root(np.atleast_2d(self.family.covariance(theta)))
        slopes = [(self.miss(theta - it) - self.miss(theta + it)) / 2 for it in steps.T]
        return np.asarray(steps @ np.linalg.pinv(np.column_stack(slopes), 1e-14))

    def root(self, theta: Array) -> Array:
        """By Newton's steps, shortened until the next would be shorter (Deuflhard). One that would
        go downhill in the likelihood gives way to that of EM."""
        for _ in range(_MOST_STEPS):
            metric = inverse(np.atleast_2d(self.family.covariance(theta)))
            leap = (newton := self.amplifier(theta)) @ (miss := self.miss(theta))
            if (size := leap @ metric @ leap) < 1e-12:
                return theta + leap
            for halvings in range(_HALVINGS if leap @ metric @ miss > 0 else 0):
                there = theta + leap * 0.5**halvings
                if _has_spread(self.family, there):
                    left = newton @ self.miss(there)
                    if left @ metric @ left < size:
                        break
            else:
                there = theta + miss
            theta = there
        return theta


def _first_guess(family: Family, exact: Moments, bounds: Array) -> Array:
    """As if the bounds were values."""
    rows = family.statistic(bounds["value"][family.accepts(bounds["value"])])
    return (exact.size * exact.mean + rows.sum(axis=0)) / (exact.size + len(rows))


def _has_spread(family: Family, theta: Array) -> bool:
    try:
        quartiles: Any = family.law(family.params(theta)).ppf([0.25, 0.75])
        variances = np.atleast_2d(family.covariance(theta)).diagonal()
    except (ValueError, ArithmeticError):
        return False
    return bool(quartiles[1] - quartiles[0] > 1e-8 * abs(quartiles[1]) and (variances > 0).all())


def _expected(family: Family, theta: Array, bounds: Array) -> Array:
    """The mean statistic beyond each bound."""
    from scipy.special import ndtr, ndtri

    law, middles = family.law(family.params(theta)), (_SCORES[1:] + _SCORES[:-1]) / 2
    chances = ndtr(-np.abs(middles))
    half = len(middles) // 2
    statistic = family.statistic(np.append(law.ppf(chances[:half]), law.isf(chances[half:])))
    weights = np.exp(-middles * middles / 2)
    expected, above = np.empty((len(bounds), len(theta))), bounds["bound"] == ABOVE
    for which, chance, way in ((above, law.sf, -1), (~above, law.cdf, 1)):
        means = (statistic[::way] * weights[:, None]).cumsum(axis=0) / weights.cumsum()[:, None]
        scores = ndtri(chance(bounds["value"][which]))
        expected[which] = np.column_stack([np.interp(scores, _SCORES[1:], it) for it in means.T])
    return expected
