"""Families of counts, outcomes and categories."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family, Params, Size, laws, required

_UNSEEN = 0.5
"""Something never observed is simulated as if it had been seen this often (Jeffreys' prior)."""


class _Count(Family):
    support = "whole numbers of at least 0"

    def accepts(self, x: Array) -> Array:
        return (x == np.floor(abs(x))) & (x < math.inf)


@dataclass(frozen=True)
class Poisson(_Count):
    """Parameter: `mean`."""

    def statistic(self, x: Array) -> Array:
        return x[:, None]

    def params(self, theta: Array) -> Params:
        return {"mean": float(theta[0])}

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        return rng.poisson(params["mean"], size)

    def law(self, params: Params) -> Any:
        return laws().poisson(params["mean"])

    def matching(self, mean: float, sd: float | None) -> Array:
        required(0, mean > 0, "a mean above 0")
        return np.array([mean])

    def covariance(self, theta: Array) -> Array:
        return theta[:, None]

    def score(self, theta: Array, x: Array) -> Array:
        return (x[:, None] - theta[0]) / theta[0]

    def interior(self, theta: Array, count: int) -> Array:
        return theta if theta[0] > 0 else np.array([_UNSEEN / count])


@dataclass(frozen=True)
class Bernoulli(Family):
    """Parameter: `p`. Draws are 0 or 1."""

    support = "0 or 1"

    def statistic(self, x: Array) -> Array:
        return x[:, None]

    def params(self, theta: Array) -> Params:
        return {"p": float(theta[0])}

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        return (rng.random(size) < params["p"]) * 1

    def matching(self, mean: float, sd: float | None) -> Array:
        required(0, 0 <= mean <= 1, "a mean from 0 to 1")
        return np.array([mean])

    def covariance(self, theta: Array) -> Array:
        return (theta * (1 - theta))[:, None]

    def score(self, theta: Array, x: Array) -> Array:
        return (x[:, None] - theta[0]) / (theta[0] * (1 - theta[0]))

    def accepts(self, x: Array) -> Array:
        return (x == 0) | (x == 1)

    def interior(self, theta: Array, count: int) -> Array:
        edge = _UNSEEN / (count + 1)
        return theta if 0 < theta[0] < 1 else theta.clip(edge, 1 - edge)


@dataclass(frozen=True)
class NegativeBinomial(_Count):
    """Parameters: `n` and `p`, as in NumPy, fitted by matching the mean and the variance.

    D = (x − origin, (x − origin)²). Data no more spread than a Poisson is fitted as nearly one.
    """

    origin: float = field(default=0.0, repr=False, kw_only=True)

    def _moments(self, theta: Array) -> tuple[float, float]:
        """The mean, and by how much the variance exceeds it."""
        first, second = theta.tolist()
        mean = max(first + self.origin, 1e-12)
        return mean, max(second - first * first - mean, 1e-3 * mean)

    def statistic(self, x: Array) -> Array:
        y = x - self.origin
        return np.column_stack([y, y * y])

    def params(self, theta: Array) -> Params:
        mean, excess = self._moments(theta)
        return {"n": mean * mean / excess, "p": mean / (mean + excess)}

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        return rng.negative_binomial(params["n"], params["p"], size)

    def law(self, params: Params) -> Any:
        return laws().nbinom(params["n"], params["p"])

    def matching(self, mean: float, sd: float | None) -> Array:
        variance = required(sd, mean > 0, "a mean above 0") ** 2
        required(sd, variance > mean, "sd² above the mean. Use Poisson()")
        return np.array([mean - self.origin, (mean - self.origin) ** 2 + variance])

    def score(self, theta: Array, x: Array) -> Array:
        from scipy.special import digamma

        mean, excess = self._moments(theta)
        n, first = mean * mean / excess, theta[0]
        by_mean = n * (x - mean) / (mean * (n + mean))
        by_n = digamma(x + n) - digamma(n) - math.log1p(mean / n) + (mean - x) / (n + mean)
        by_excess = -by_n * n / excess
        by_first = by_mean + by_n * 2 * n / mean - by_excess * (2 * first + 1)
        return np.column_stack([by_first, by_excess])

    def interior(self, theta: Array, count: int) -> Array:
        first, second = theta.tolist()
        mean = first + self.origin
        if mean > 0 and second - first * first >= 1.001 * mean:
            return theta
        mean = max(mean, _UNSEEN / count)
        return np.array([mean - self.origin, (mean - self.origin) ** 2 + 1.001 * mean])

    def about(self, observation: Any) -> Self:
        return replace(self, origin=float(observation))


@dataclass(frozen=True, init=False)
class Categorical(Family):
    """Parameter: `p`, the probability of each category in order.

    `categories` are all numbers or all strings; an int k stands for `range(k)`.
    D indicates each category but the first.
    """

    support = "one of its categories"
    categories: tuple[Any, ...]

    def __init__(self, categories: int | Iterable[Any]) -> None:
        listed = tuple(range(categories) if isinstance(categories, int) else categories)
        if not any(all(isinstance(c, kind) for c in listed) for kind in (str, Real)):
            raise ProblemError(f"Categorical needs all numbers or all strings, not {listed!r}")
        if len(listed) < 2 or len(set(listed)) < len(listed):
            raise ProblemError(f"Categorical needs two or more distinct categories, not {listed!r}")
        object.__setattr__(self, "categories", listed)

    @cached_property
    def _values(self) -> Array:
        return np.array(self.categories)

    @property
    def numeric(self) -> bool:
        return not isinstance(self.categories[0], str)

    def statistic(self, x: Array) -> Array:
        return (x[:, None] == self._values[1:]).astype(float)

    def params(self, theta: Array) -> Params:
        return {"p": np.append(max(1 - theta.sum(), 0.0), theta)}

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        chosen = params["p"][:-1].cumsum().searchsorted(rng.random(size), side="right")
        return self.categories[chosen] if size is None else self._values[chosen]

    def covariance(self, theta: Array) -> Array:
        return np.diag(theta) - np.outer(theta, theta)

    def score(self, theta: Array, x: Array) -> Array:
        return self.statistic(x) / theta - (x == self._values[0])[:, None] / (1 - theta.sum())

    def accepts(self, x: Array) -> Array:
        return np.isin(x, self._values)

    def interior(self, theta: Array, count: int) -> Array:
        p = np.append(1 - theta.sum(), theta)
        if p.min() > 1e-12:
            return theta
        p = p.clip(_UNSEEN / count)
        return p[1:] / p.sum()
