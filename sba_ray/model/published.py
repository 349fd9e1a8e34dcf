"""`Published`: an input's history that is known only by its summary."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family

_MOST_QUANTILES = 2000


class Summarised(NamedTuple):
    """What a summary says of θ."""

    theta: Array
    covariance: Array
    """That of its estimate, times the number of observations."""


@dataclass(frozen=True, kw_only=True)
class Published:
    """A study's mean, standard deviation and number of observations, as an input's `history`.

    It counts as `n` observations, to which those of a source are added. The family's member with
    this mean and deviation is simulated, and their sampling error reaches the intervals.

    Args:
        sd: Of single observations. For a standard error, give that times √n. It may be left out
            for a family that the mean alone determines.

    Examples:
        >>> stay = sba.Input(sba.LogNormal(), history=sba.Published(mean=7, sd=4, n=100))
    """

    mean: float
    sd: float | None = None
    n: int

    def __post_init__(self) -> None:
        if not (isinstance(self.mean, Real) and math.isfinite(self.mean)):
            raise ProblemError(f"Published: mean must be a number, not {self.mean!r:.60}")
        if self.sd is not None:
            checks.number("Published: sd", self.sd, positive=True)
        checks.whole("Published: n", self.n, 2, limits.PUBLISHED)

    def summarised(self, family: Family) -> Summarised:
        """For a family that is `about` the mean. A ValueError says why it does not suit."""
        theta = family.matching(mean := float(self.mean), self.sd)
        if self.sd is None:
            return Summarised(theta, np.atleast_2d(family.covariance(theta)))
        if len(theta) == 1:
            return Summarised(theta, np.array([[self.sd**2]], float))
        sd, step = float(self.sd), 1e-6 * self.sd
        # The delta method, from the errors of a mean and a deviation.
        nudged = family.matching(mean + step, sd), family.matching(mean, sd + step)
        slopes = (np.column_stack(nudged) - theta[:, None]) / step
        skew, kurtosis = self._shape(family, theta)
        errors = sd * sd * np.array([[1, skew / 2], [skew / 2, (kurtosis - 1) / 4]])
        return Summarised(theta, slopes @ errors @ slopes.T)

    def _shape(self, family: Family, theta: Array) -> tuple[float, float]:
        """The skewness and kurtosis of a typical sample. A heavy tail's own are far beyond it."""
        count = int(np.clip(self.n, 100, _MOST_QUANTILES))
        law = family.law(family.params(family.interior(theta, self.n)))
        values = np.zeros(1) if law is None else law.ppf((np.arange(count) + 0.5) / count)
        if not values.std() > 0:
            return 0.0, 3.0
        z = (values - values.mean()) / values.std()
        return float(np.mean(z**3)), float(np.mean(z**4))

    def check(self, family: Family, where: str) -> None:
        try:
            family.matching(self.mean, self.sd)
        except ValueError as error:
            raise ProblemError(f"{where}: {self!r} does not suit {family!r}, {error}") from None
