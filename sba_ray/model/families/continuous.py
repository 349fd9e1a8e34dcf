"""Continuous families whose parameters follow directly from their moments."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.families.family import Family, Params, Size, laws, required


@dataclass(frozen=True)
class Exponential(Family):
    """Parameter: `mean`."""

    support = "numbers of at least 0"
    takes_bounds = True

    def statistic(self, x: Array) -> Array:
        return x[:, None]

    def params(self, theta: Array) -> Params:
        return {"mean": float(theta[0])}

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        if size is None:  # the same value, by a quicker call
            return rng.standard_exponential() * params["mean"]
        return rng.exponential(params["mean"], size)

    def covariance(self, theta: Array) -> Array:
        return (theta * theta)[:, None]

    def score(self, theta: Array, x: Array) -> Array:
        mean = theta.item(0)
        return ((x - mean) * (1 / (mean * mean) if mean > 0 else 0.0))[:, None]

    def accepts(self, x: Array) -> Array:
        return (x >= 0) & (x < math.inf)

    def law(self, params: Params) -> Any:
        return laws().expon(scale=params["mean"])

    def matching(self, mean: float, sd: float | None) -> Array:
        required(0, mean > 0, "a mean above 0")
        return np.array([mean])


@dataclass(frozen=True)
class _Gaussian(Family):
    """A variable that is normal on some scale y, with D = (y − origin, (y − origin)²)."""

    takes_bounds = True
    origin: float = field(default=0.0, repr=False, kw_only=True)

    def _theta(self, mean: float, variance: float) -> Array:
        return np.array([mean - self.origin, (mean - self.origin) ** 2 + variance])

    def _scale(self, x: Any) -> Any:
        return x

    def _moments(self, theta: Array) -> tuple[float, float]:
        """The mean, measured from the origin, and the variance."""
        first, second = theta.tolist()
        return first, max(second - first * first, 0.0)

    def statistic(self, x: Array) -> Array:
        y = self._scale(x) - self.origin
        return np.column_stack([y, y * y])

    def covariance(self, theta: Array) -> Array:
        mean, variance = self._moments(theta)
        return variance * np.array([[1, 2 * mean], [2 * mean, 4 * mean * mean + 2 * variance]])

    def score(self, theta: Array, x: Array) -> Array:
        mean, variance = self._moments(theta)
        if variance == 0:
            return np.zeros((len(x), 2))
        by_mean = (self._scale(x) - self.origin - mean) / variance
        by_variance = (by_mean * by_mean - 1 / variance) / 2
        return np.column_stack([by_mean - 2 * mean * by_variance, by_variance])

    def about(self, observation: Any) -> Self:
        return replace(self, origin=float(self._scale(observation)))


@dataclass(frozen=True)
class Normal(_Gaussian):
    """Parameters: `mean` and `sd`."""

    def params(self, theta: Array) -> Params:
        mean, variance = self._moments(theta)
        return {"mean": mean + self.origin, "sd": math.sqrt(variance)}

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        return rng.normal(params["mean"], params["sd"], size)

    def law(self, params: Params) -> Any:
        return laws().norm(params["mean"], params["sd"])

    def matching(self, mean: float, sd: float | None) -> Array:
        return self._theta(mean, required(sd) ** 2)


@dataclass(frozen=True)
class LogNormal(_Gaussian):
    """Parameters: `mu` and `sigma`, the mean and deviation of the logarithm."""

    support = "numbers above 0"

    def _scale(self, x: Any) -> Any:
        return np.log(x)

    def params(self, theta: Array) -> Params:
        mean, variance = self._moments(theta)
        return {"mu": mean + self.origin, "sigma": math.sqrt(variance)}

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        return rng.lognormal(params["mu"], params["sigma"], size)

    def accepts(self, x: Array) -> Array:
        return (x > 0) & (x < math.inf)

    def law(self, params: Params) -> Any:
        return laws().lognorm(params["sigma"], scale=math.exp(params["mu"]))

    def matching(self, mean: float, sd: float | None) -> Array:
        variance = math.log1p((required(sd, mean > 0, "a mean above 0") / mean) ** 2)
        return self._theta(math.log(mean) - variance / 2, variance)


@dataclass(frozen=True)
class MultivariateNormal(Family):
    """Parameters: `mean` and `cov`. An observation is a row, and draws gain a last axis.

    D is y = x − origin followed by the upper triangle of y yᵀ.
    """

    support = "rows of finite numbers"
    dimension: int | None = None
    """If given, observations of another length are refused."""
    origin: tuple[float, ...] | float = field(default=0.0, repr=False, kw_only=True)

    @property
    def vector(self) -> bool:
        return True

    def _moments(self, theta: Array) -> tuple[Array, Array]:
        d = (math.isqrt(9 + 8 * len(theta)) - 3) // 2
        i, j = np.triu_indices(d)
        second = np.empty((d, d))
        second[i, j] = second[j, i] = theta[d:]
        return theta[:d], second - np.outer(theta[:d], theta[:d])

    def statistic(self, x: Array) -> Array:
        y = x - self.origin
        i, j = np.triu_indices(y.shape[1])
        return np.column_stack([y, y[:, i] * y[:, j]])

    def params(self, theta: Array) -> Params:
        mean, cov = self._moments(theta)
        return {"mean": mean + self.origin, "cov": cov}

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        mean, cov = params["mean"], params["cov"]
        # The symmetric root of the correlation matrix ignores units, survives singularity and
        # moves smoothly with θ, which keeps common random numbers common.
        sd = np.sqrt(cov.diagonal().clip(0))
        safe = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(cov / np.outer(safe, safe))
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T * sd
        shape = () if size is None else np.atleast_1d(size).tolist()
        return mean + rng.standard_normal((*shape, len(mean))) @ root

    def covariance(self, theta: Array) -> Array:
        m, c = self._moments(theta)
        i, j = np.triu_indices(len(m))
        mixed = c[:, i] * m[j] + c[:, j] * m[i]
        # Isserlis' theorem, for moments that are not centred.
        squares = c[np.ix_(i, i)] * c[np.ix_(j, j)] + c[np.ix_(i, j)] * c[np.ix_(j, i)]
        squares += m[j, None] * mixed[i] + m[i, None] * mixed[j]
        return np.block([[c, mixed], [mixed.T, squares]])

    def accepts(self, x: Array) -> Array:
        return super().accepts(x) & (self.dimension in (None, x.shape[1]))

    def law(self, params: Params) -> Any:
        """Of the first column."""
        return laws().norm(params["mean"][0], max(params["cov"][0][0], 0) ** 0.5)

    def about(self, observation: Any) -> Self:
        return replace(self, origin=tuple(map(float, observation)))
