"""Continuous families whose shape has to be solved for."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.families.family import Family, Params, Size, laws, required

_EDGE = 1e-16


@dataclass(frozen=True)
class _Positive(Family):
    """A positive variable that is fitted by its mean and its mean logarithm.

    With u = x / unit − 1, D = (u, u − log(1 + u)): the usual (x, log x), rearranged so that
    its two parts stay distinct when the data hardly varies.
    """

    support = "numbers above 0"
    takes_bounds = True
    unit: float = field(default=1.0, repr=False, kw_only=True)

    def matching(self, mean: float, sd: float | None) -> Array:
        gap, u = self._gap(required(sd, mean > 0, "a mean above 0") / mean), mean / self.unit - 1
        return np.array([u, gap + u - math.log(mean / self.unit)])

    @abstractmethod
    def _gap(self, variation: float) -> float:
        """log E[x] − E[log x] at this coefficient of variation."""

    def statistic(self, x: Array) -> Array:
        ratio = np.maximum(x / self.unit, 1e-300)  # draws with a tiny shape underflow to 0
        return np.column_stack([ratio - 1, ratio - 1 - np.log(ratio)])

    def _moments(self, theta: Array) -> tuple[float, float]:
        """E[x] in units, and log E[x] − E[log x], which the shape alone decides."""
        return 1 + float(theta[0]), float(theta[1] - theta[0]) + math.log1p(theta[0])

    def accepts(self, x: Array) -> Array:
        return (x > 0) & (x < math.inf)

    def about(self, observation: Any) -> Self:
        return replace(self, unit=float(observation))


@dataclass(frozen=True)
class Gamma(_Positive):
    """Parameters: `shape` and `scale`, fitted by maximum likelihood."""

    def params(self, theta: Array) -> Params:
        mean, gap = self._moments(theta)
        shape = _gamma_shape(gap)
        return {"shape": shape, "scale": mean * self.unit / shape}

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        return rng.gamma(params["shape"], params["scale"], size)

    def law(self, params: Params) -> Any:
        return laws().gamma(params["shape"], scale=params["scale"])

    def _gap(self, variation: float) -> float:
        return _log_gap(variation**-2)[0]

    def covariance(self, theta: Array) -> Array:
        u, shape = float(theta[0]), self.params(theta)["shape"]
        mean, curvature = 1 + u, -_log_gap(shape)[1]
        return np.array([[mean * mean, mean * u], [mean * u, u * u + shape * curvature]]) / shape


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
class Weibull(_Positive):
    """Parameters: `shape` and `scale`, fitted by matching the mean and the mean logarithm."""

    def params(self, theta: Array) -> Params:
        mean, gap = self._moments(theta)
        spread = _weibull_spread(gap)
        return {"shape": 1 / spread, "scale": mean * self.unit * math.exp(-math.lgamma(1 + spread))}

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        return params["scale"] * rng.weibull(params["shape"], size)

    def law(self, params: Params) -> Any:
        return laws().weibull_min(params["shape"], scale=params["scale"])

    def _gap(self, variation: float) -> float:
        from scipy.optimize import brentq

        def excess(spread: float) -> float:
            wanted = math.log1p(variation * variation)
            return math.lgamma(1 + 2 * spread) - 2 * math.lgamma(1 + spread) - wanted

        return _weibull_gap(brentq(excess, 0, 100, xtol=1e-15))[0]

    def _jacobian(self, theta: Array) -> Array:
        """Of θ in (log scale, 1 / shape), which are the location and spread of log x."""
        mean, gap = self._moments(theta)
        by_spread = _weibull_gap(_weibull_spread(gap))[1] - np.euler_gamma
        return np.array([[mean, mean * by_spread], [mean - 1, mean * by_spread + np.euler_gamma]])

    def covariance(self, theta: Array) -> Array:
        jacobian, c = self._jacobian(theta), 1 - np.euler_gamma
        gumbel = np.array([[math.pi**2 / 6 + c * c, -c], [-c, 1]]) * 6 / math.pi**2
        return jacobian @ gumbel @ jacobian.T / self.params(theta)["shape"] ** 2

    def score(self, theta: Array, x: Array) -> Array:
        shape, scale = self.params(theta).values()
        z = shape * np.log(np.maximum(x / scale, 1e-300))
        by_location, by_spread = shape * np.expm1(z), shape * (z * np.expm1(z) - 1)
        inverse = np.linalg.inv(self._jacobian(theta))
        return by_location[:, None] * inverse[0] + by_spread[:, None] * inverse[1]


def _weibull_gap(spread: float) -> tuple[float, float]:
    """log E[x] − E[log x] at the shape 1 / `spread`, and its derivative."""
    if spread < 1e-4:  # the direct form cancels
        return math.pi**2 / 12 * spread**2, math.pi**2 / 6 * spread
    from scipy.special import digamma

    gamma = np.euler_gamma
    return math.lgamma(1 + spread) + gamma * spread, float(digamma(1 + spread)) + gamma


def _weibull_spread(gap: float) -> float:
    """Invert `_weibull_gap`, which is convex, by Newton's method."""
    gap = max(gap, 1e-20)  # constant data
    spread = math.sqrt(12 * gap) / math.pi
    for _ in range(8):
        value, slope = _weibull_gap(spread)
        spread -= (value - gap) / slope
    return spread


@dataclass(frozen=True)
class Beta(Family):
    """Parameters: `a` and `b`, fitted by maximum likelihood. D = (log x, log(1 − x))."""

    support = "numbers above 0 and below 1"
    takes_bounds = True

    def statistic(self, x: Array) -> Array:
        inside = x.clip(1e-300, 1 - _EDGE)  # draws with a tiny a or b round to the ends
        return np.column_stack([np.log(inside), np.log1p(-inside)])

    def params(self, theta: Array) -> Params:
        from scipy.special import digamma

        means = np.exp(theta)
        shapes = 0.5 + means / (2 * max(1 - means.sum(), 1e-9))
        # Newton's method. Beyond a million, the start is already as close as rounding allows.
        for _ in range(100 if shapes.min() < 1e6 else 0):
            miss = digamma(shapes) - digamma(shapes.sum()) - theta
            step = np.linalg.solve(_beta_covariance(shapes), miss) / shapes
            shapes *= np.exp(-step.clip(-1, 1))
            if np.abs(step).max() < 1e-8:
                break
        return {"a": float(shapes[0]), "b": float(shapes[1])}

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        return rng.beta(params["a"], params["b"], size)

    def law(self, params: Params) -> Any:
        return laws().beta(params["a"], params["b"])

    def matching(self, mean: float, sd: float | None) -> Array:
        from scipy.special import digamma

        total = mean * (1 - mean) / required(sd) ** 2 - 1
        required(sd, total > 0, "a mean between 0 and 1, and sd² below mean × (1 − mean)")
        return np.asarray(digamma([mean * total, (1 - mean) * total]) - digamma(total))

    def covariance(self, theta: Array) -> Array:
        return _beta_covariance(np.array(list(self.params(theta).values())))

    def accepts(self, x: Array) -> Array:
        return (x > 0) & (x < 1)

    def interior(self, theta: Array, count: int) -> Array:
        total = np.exp(theta).sum()
        return theta if total < 1 - 1e-9 else theta + math.log((1 - 1e-8) / total)


def _beta_covariance(shapes: Array) -> Array:
    from scipy.special import zeta

    return np.diag(zeta(2, shapes)) - zeta(2, shapes.sum())
