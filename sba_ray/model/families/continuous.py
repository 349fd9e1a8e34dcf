"""Families of continuous inputs."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.families.family import Family, Params, Size


@dataclass(frozen=True)
class Exponential(Family):
    """Parameter: `mean`."""

    support = "numbers of at least 0"

    def statistic(self, x: Array) -> Array:
        return x[:, None]

    def params(self, theta: Array) -> Params:
        return {"mean": float(theta[0])}

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        return rng.exponential(params["mean"], size)

    def covariance(self, theta: Array) -> Array:
        return (theta * theta)[:, None]

    def score(self, theta: Array, x: Array) -> Array:
        mean = theta[0]
        return (x[:, None] - mean) * (1 / (mean * mean) if mean > 0 else 0.0)

    def accepts(self, x: Array) -> Array:
        return (x >= 0) & (x < math.inf)


@dataclass(frozen=True)
class _Gaussian(Family):
    """A variable that is normal on some scale y, with D = (y − origin, (y − origin)²)."""

    origin: float = field(default=0.0, repr=False, kw_only=True)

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


@dataclass(frozen=True)
class Gamma(Family):
    """Parameters: `shape` and `scale`, fitted by maximum likelihood.

    With u = x / unit − 1, D = (u, u − log(1 + u)): the usual (x, log x), rearranged so that
    its two parts stay distinct when the data hardly varies.
    """

    support = "numbers above 0"
    unit: float = field(default=1.0, repr=False, kw_only=True)

    def statistic(self, x: Array) -> Array:
        ratio = np.maximum(x / self.unit, 1e-300)  # draws with a tiny shape underflow to 0
        return np.column_stack([ratio - 1, ratio - 1 - np.log(ratio)])

    def params(self, theta: Array) -> Params:
        mean = 1 + float(theta[0])
        shape = _gamma_shape(float(theta[1] - theta[0]) + math.log1p(theta[0]))
        return {"shape": shape, "scale": mean * self.unit / shape}

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        return rng.gamma(params["shape"], params["scale"], size)

    def covariance(self, theta: Array) -> Array:
        u, shape = float(theta[0]), self.params(theta)["shape"]
        mean, curvature = 1 + u, -_log_gap(shape)[1]
        return np.array([[mean * mean, mean * u], [mean * u, u * u + shape * curvature]]) / shape

    def accepts(self, x: Array) -> Array:
        return (x > 0) & (x < math.inf)

    def about(self, observation: Any) -> Self:
        return replace(self, unit=float(observation))


def _log_gap(shape: float) -> tuple[float, float]:
    """log k − ψ(k), which is log E[x] − E[log x] at shape k, and its derivative."""
    if shape > 1e3:  # the direct form cancels
        return 1 / (2 * shape) + 1 / (12 * shape**2), -1 / (2 * shape**2) - 1 / (6 * shape**3)
    from scipy.special import digamma, zeta

    return math.log(shape) - float(digamma(shape)), 1 / shape - float(zeta(2, shape))


def _gamma_shape(gap: float) -> float:
    """Invert `_log_gap` by Newton's method on 1/k, in which it is nearly linear."""
    gap = max(gap, 1e-20)  # constant data
    shape = (3 - gap + math.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(4):
        value, slope = _log_gap(shape)
        shape = 1 / (1 / shape + (value - gap) / (shape * shape * slope))
    return shape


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

    def about(self, observation: Any) -> Self:
        return replace(self, origin=tuple(map(float, observation)))
