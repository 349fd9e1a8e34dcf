"""What the method needs to know about a family of input distributions."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from sba_ray.model.arrays import Array, inverse
from sba_ray.model.errors import ProblemError

Params: TypeAlias = dict[str, Any]
Size: TypeAlias = int | tuple[int, ...] | None


class Family(ABC):
    """A parametric family whose parameter θ is the mean of a statistic D of one observation.

    A family of your own defines `statistic`, `params` and `sample`, and one of two more:
    `covariance` if it is an exponential family with D as its sufficient statistic, else `score`.

    Examples:
        What a family makes of some observations:

        >>> import numpy as np
        >>> family = sba.Poisson()
        >>> family.params(family.statistic(np.array([2.0, 5.0, 8.0])).mean(axis=0))
        {'mean': 5.0}
    """

    support: ClassVar[str] = "finite numbers"
    """Ends the sentence "... takes", in messages about a bad observation."""

    @abstractmethod
    def statistic(self, x: Array) -> Array:
        """D for each of n observations, with shape (n, p)."""

    @abstractmethod
    def params(self, theta: Array) -> Params:
        """The textbook parameters of the member whose mean statistic is `theta`."""

    @abstractmethod
    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        """Draws from the member with these parameters; one plain value if `size` is None."""

    def covariance(self, theta: Array) -> Array:
        """The inverse of one observation's Fisher information, with shape (p, p).

        For an exponential family this is Cov(D). By default it is estimated from `score`.
        """
        if type(self).score is Family.score:
            raise ProblemError(f"the family {self.name} must define covariance() or score()")
        draws = self.sample(self.params(theta), np.random.default_rng(0), 2000)
        scores = self.score(theta, np.asarray(draws))
        return inverse(scores.T @ scores / len(scores))

    def score(self, theta: Array, x: Array) -> Array:
        """The gradient in θ of each observation's log density, with shape (n, p)."""
        centred = self.statistic(x) - theta
        information = inverse(np.atleast_2d(self.covariance(theta)))
        # Not a matrix product: BLAS rounds a row differently according to how many rows there
        # are, and results must not depend on how replications were grouped into tasks.
        score = np.zeros_like(centred)
        for column, weights in zip(centred.T, information, strict=True):
            score += column[:, None] * weights
        return score

    def accepts(self, x: Array) -> Array:
        """Whether each observation lies in the support."""
        return np.logical_and.reduce(np.isfinite(x).reshape(len(x), -1), axis=1)

    def interior(self, theta: Array, count: int) -> Array:
        """A θ near `theta`, estimated from `count` observations, at which the score exists.

        An estimate on the boundary, such as a Poisson mean of 0, would simulate an input that
        never varies, and so hide that the input matters. Return `theta` itself if it is inside.
        """
        return theta

    def about(self, observation: Any) -> Self:
        """The same family with D measured from a typical observation, so that it cannot cancel."""
        return self

    def law(self, params: Params) -> Any:
        """The member with these parameters as a frozen distribution of SciPy's, if there is one.

        The report draws the fit from it.
        """
        return None

    def matching(self, mean: float, sd: float | None) -> Array:
        """The θ of the member with this mean and deviation, for `Published`.

        A ValueError says why there is none, in words that follow the family's name.
        """
        raise ValueError(
            "which a mean and a deviation do not determine. Name a family such as Gamma(), "
            "LogNormal(), Beta() or Normal()"
        )

    takes_bounds: ClassVar[bool] = False
    """Whether an observation may be only a bound. A named family needs a continuous `law`."""

    stepped: ClassVar[bool] = False
    """Whether its observations are successive steps of time, each with a date of its own."""

    predictive: ClassVar[bool] = False
    """Whether its draws already vary by all that the data leaves unknown."""

    @property
    def numeric(self) -> bool:
        """False if observations are text, which sources then leave as it is."""
        return True

    @property
    def vector(self) -> bool:
        """True if an observation is a row of several numbers."""
        return False

    @property
    def name(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        return f"{self.name}()"


def typical(values: Array) -> Any:
    """The observation nearest the mean, or the first if they are text or vectors."""
    numbers = values.ndim == 1 and values.dtype.kind == "f"
    return values[abs(values - values.mean()).argmin() if numbers else 0].tolist()


def fitted(family: Family, values: Array) -> Params:
    """The parameters of a named family's fit to those of the values that it takes."""
    values = values.astype(float) if family.numeric else values
    values = values[family.accepts(values)]
    family = family.about(typical(values))
    theta = np.asarray(family.statistic(values), float).reshape(len(values), -1).mean(axis=0)
    return family.params(family.interior(theta, len(values)))


def required(sd: float | None, holds: bool = True, otherwise: str = "") -> float:
    """For `Family.matching`: the deviation, if it was given and a condition on the mean holds."""
    if not holds:
        raise ValueError(f"which needs {otherwise}")
    if sd is None:
        raise ValueError("which needs sd= as well")
    return sd


def laws() -> Any:
    """`scipy.stats`, which is slow to import."""
    from scipy import stats

    return stats
