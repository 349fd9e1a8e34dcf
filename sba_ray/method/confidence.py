"""How sure the choice is, where the doubt comes from, and what more of each budget would bring.

A rival's true gap is its estimate plus independent errors: one from simulation, and one from each
input. All rivals share the error in θ̂, through their slopes, and the error in the leader's mean.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from sba_ray.method.comparison import DEGREES, LOADING, VARIANCE, Comparison
from sba_ray.method.inputs import input_variances, root
from sba_ray.model.family import Array

_DRAWS = 8000
_MOST_CELLS = 1_000_000
_MOST_RIVALS = 1000
_HOPELESS = 1e-6
"""A rival with less chance than this of beating the leader is left out of the draws."""


class Forecast(NamedTuple):
    confidence: float
    after: list[float]
    """The confidence to expect after each of the purchases asked about."""


class Doubt:
    """The errors in a comparison. Cause 0 is simulation, and cause s + 1 is input s."""

    def __init__(self, comparison: Comparison, observations: Array, indifference: float) -> None:
        self._now, self._observations, self._indifference = comparison, observations, indifference
        self.gaps = comparison.gaps
        now, table = comparison, comparison.table
        effects = input_variances(now.slopes, now.covariance, now.edges) + now.vagueness
        self.variances = np.column_stack([table[:, VARIANCE], effects / observations])
        """For each design and cause."""
        self.deviations = np.sqrt(self.variances.sum(axis=1))
        self._unsure = unsure = self.deviations > 0
        self._parts = self.variances / np.where(unsure, self.deviations, 1)[:, None] ** 2
        spread = self._parts[:, 0] ** 2 / table[:, DEGREES].clip(1)
        spread += (self._parts[:, 1:] ** 2 / (observations - 1)).sum(axis=1)
        self._degrees = 1 / spread.clip(1e-9)  # Welch
        margins = now.gaps + indifference
        self._scores = np.where(margins < 0, -np.inf, np.inf)
        self._scores[unsure] = margins[unsure] / self.deviations[unsure]
        self.threats = stdtr(self._degrees, -self._scores)
        """Each design's chance of beating the leader by more than the indifference amount."""

    def intervals(self) -> tuple[Array, Array]:
        """95% intervals for the gaps, one rival at a time."""
        reach = stdtrit(self._degrees, 0.975) * self.deviations
        return self.gaps - reach, self.gaps + reach

    def shares(self) -> Array:
        """Each cause's part of the variance of the gaps, with rivals weighted by their threat."""
        if not self._unsure.any():
            return np.zeros(self.variances.shape[1])
        squares = self._scores[self._unsure].clip(0, 1e100) ** 2
        weights = np.exp((squares.min() - squares) / 2)
        return weights @ self._parts[self._unsure] / weights.sum()

    def reaches(self, confidence: float) -> bool:
        """Whether the confidence is at least this. One strong rival settles it without draws."""
        return self.threats.max() <= 1 - confidence and self.forecast([]).confidence >= confidence

    def forecast(self, purchases: list[Array]) -> Forecast:
        """The chance that the leader is the best, and that the leader after each purchase will be.

        A purchase gives, for each cause, the fraction of its variance that would be removed.
        """
        rivals = np.argsort(-self.threats, kind="stable")[:_MOST_RIVALS]
        rivals = np.sort(rivals[self.threats[rivals] > _HOPELESS])
        if not len(rivals):
            return Forecast(1.0, [1.0] * len(purchases))
        draws = min(_DRAWS, _MOST_CELLS // len(rivals))
        rng, gaps = np.random.default_rng(0), self.gaps[rivals]
        errors = [self._error(cause, rivals, draws, rng) for cause in range(len(self._parts.T))]
        truth = np.column_stack([np.zeros(draws), gaps + sum(errors)])
        correct = truth <= truth.min(axis=1, keepdims=True) + self._indifference
        confidence = (correct[:, 0].sum() + 0.5) / (draws + 1)
        after = []
        for fractions in purchases:
            # What a purchase reveals of an error is normal about that fraction of the error.
            estimate = np.column_stack([np.zeros(draws), np.tile(gaps, (draws, 1))])
            for cause in np.flatnonzero(fractions).tolist():
                part, fresh = fractions[cause], self._error(cause, rivals, draws, rng)
                estimate[:, 1:] += part * errors[cause] + np.sqrt(part * (1 - part)) * fresh
            hits = correct[np.arange(draws), estimate.argmin(axis=1)].sum()
            after.append(float(max((hits + 0.5) / (draws + 1), confidence)))
        return Forecast(float(confidence), after)

    def _error(self, cause: int, rivals: Array, draws: int, rng: np.random.Generator) -> Array:
        """Draws of one cause's error in these rivals' gaps."""
        now, own = self._now, rng.standard_normal((draws, len(rivals)))
        if cause == 0:
            deviations = np.sqrt(self.variances[rivals, 0])
            loadings = (now.table[rivals, LOADING] / np.sqrt(now.count)).clip(
                -deviations, deviations
            )
            error = rng.standard_normal((draws, 1)) * loadings
            error += own * np.sqrt((deviations**2 - loadings**2).clip(0))
            degrees = now.table[rivals, DEGREES].clip(1, 1e9)
            return error * np.sqrt(degrees / rng.chisquare(degrees, own.shape))
        s = cause - 1
        block, count = slice(now.edges[s], now.edges[s + 1]), self._observations[s]
        slopes = now.slopes[rivals, block] @ root(now.covariance[block, block])
        error = rng.standard_normal((draws, slopes.shape[1])) @ slopes.T
        error += own * np.sqrt(now.vagueness[rivals, s])
        return error * np.sqrt((count - 1) / count / rng.chisquare(count - 1, (draws, 1)))
