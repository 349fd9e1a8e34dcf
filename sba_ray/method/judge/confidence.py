"""How sure the choice is, where the doubt comes from, and what more of each budget would bring.

A rival's true gap is its estimate plus independent errors: one from simulation, and one from each
input. All rivals share the error in θ̂, through their slopes, and the error in the leader's mean.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.comparison import Comparison
from sba_ray.method.estimate.inputs import freedom
from sba_ray.method.judge import shrinkage
from sba_ray.model.arrays import Array, root, shielded

_DRAWS, _FEW_DRAWS = 6000, 600
_MOST_CELLS = 1_000_000
_MOST_RIVALS = 400
_HOPELESS = 1e-6
"""If no rival has this much chance of beating the leader, there is no need to draw."""


class Forecast(NamedTuple):
    confidence: float
    after: list[float]
    """The confidence to expect after each of the purchases asked about."""


class Drawn(ABC):
    """A confidence that is found by drawing from the errors, and never exceeds `_ceiling`."""

    _ceiling: float

    @abstractmethod
    def forecast(self, purchases: list[Array], draws: int = _DRAWS) -> Forecast: ...

    def reaches(self, confidence: float) -> bool:
        """Whether the confidence is at least this. One strong threat settles it without draws."""
        if self._ceiling < confidence:
            return False
        slack = 2 * np.sqrt((1 - confidence) / _FEW_DRAWS)
        if self.forecast([], _FEW_DRAWS).confidence < confidence - slack:
            return False
        return self.forecast([]).confidence >= confidence


class Doubt(Drawn):
    """The errors in a comparison. Cause 0 is simulation, and cause s + 1 is input s."""

    @shielded
    def __init__(
        self,
        comparison: Comparison,
        observations: Array,
        indifference: float,
        ceiling: float = 1.0,
        twins: Sequence[int] = (),
    ) -> None:
        """No confidence exceeds `ceiling`. The leader's `twins` are the same design as it."""
        self._now, self._observations, self._indifference = comparison, observations, indifference
        self.gaps = comparison.gaps
        now, rows = comparison, comparison.rows
        effects = now.effects()
        self._inflation = np.broadcast_to(now.inflation, effects.shape)
        self._freedom = freedom(observations, self._inflation)
        self.variances = np.column_stack([rows["variance"], effects / observations])
        """For each design and cause."""
        self.deviations = np.sqrt(self.variances.sum(axis=1))
        noise = np.sqrt(self.variances[:, 0])
        self._loadings = (rows["loading"] / np.sqrt(now.effective)).clip(-noise, noise)
        self._unsure = unsure = self.deviations > 0
        self._parts = self.variances / np.where(unsure, self.deviations, 1)[:, None] ** 2
        spread = self._parts[:, 0] ** 2 / rows["degrees"].clip(1)
        spread += (self._parts[:, 1:] ** 2 / self._freedom).sum(axis=1)
        self._degrees = 1 / spread.clip(1e-9)  # Welch
        margins = now.gaps + indifference
        self._scores = np.where(margins < 0, -np.inf, np.inf)
        self._scores[unsure] = margins[unsure] / self.deviations[unsure]
        self.twins = [each for each in twins if each != comparison.leader]
        self._scores[self.twins] = np.inf
        from scipy.special import stdtr  # late, since a study never needs it

        self.threats = stdtr(self._degrees, -self._scores)
        """Each design's chance of beating the leader by more than the indifference amount."""
        self.unseen = 1 - ceiling
        """The chance of something that has not shown itself yet."""
        # The prior may halve the chance of the strongest rival, and no more.
        self._ceiling = min(ceiling, 1 - float(self.threats.max()) / 2)

    @shielded
    def intervals(self) -> tuple[Array, Array]:
        """95% intervals for the gaps, one rival at a time."""
        from scipy.special import stdtrit

        reach = stdtrit(self._degrees, 0.975) * self.deviations
        return self.gaps - reach, self.gaps + reach

    @shielded
    def shares(self) -> Array:
        """Each cause's part of the variance of the gaps, with rivals weighted by their threat."""
        if not self._unsure.any():
            return np.zeros(self.variances.shape[1])
        squares = self._scores[self._unsure].clip(0, 1e100) ** 2
        weights = np.exp((squares.min() - squares) / 2)
        return weights @ self._parts[self._unsure] / weights.sum()

    @shielded
    def forecast(self, purchases: list[Array], draws: int = _DRAWS) -> Forecast:
        """The chance that the leader is the best, and that the leader after each purchase will be.

        A purchase gives, for each cause, the fraction of its variance that would be removed.
        """
        if self.threats.max() < _HOPELESS:
            return Forecast(1 - self.unseen, [1 - self.unseen] * len(purchases))
        rivals = np.argsort(self._scores, kind="stable")[:_MOST_RIVALS]
        rivals = np.sort(rivals[self._scores[rivals] < np.inf])
        draws = min(draws, _MOST_CELLS // len(rivals))
        rng, gaps = np.random.default_rng(0), self.gaps[rivals]
        errors = [self._error(cause, rivals, draws, rng) for cause in range(len(self._parts.T))]
        truth = gaps + sum(errors)
        staying = np.ones(truth.shape)
        doubt = max(self._misses(self._tempered(truth, rivals, rng), staying), 1 - self._ceiling)
        after = []
        for fractions in purchases:
            # What a purchase reveals of an error is normal about that fraction of the error.
            estimate = np.tile(gaps, (draws, 1))
            for cause in np.flatnonzero(fractions).tolist():
                part, fresh = fractions[cause], self._error(cause, rivals, draws, rng)
                estimate += part * errors[cause] + np.sqrt(part * (1 - part)) * fresh
            left = self._misses(truth, estimate) / self._misses(truth, staying)
            after.append(1 - max(doubt * min(left, 1), self.unseen))
        return Forecast(1 - doubt, after)

    def _misses(self, truth: Array, estimate: Array) -> float:
        """How often the design that looks best is not. Rows are draws of the rivals' gaps."""
        rows, picked = np.arange(len(truth)), estimate.argmin(axis=1)
        chosen = np.where(estimate[rows, picked] < 0, truth[rows, picked], 0)
        wrong = chosen > np.minimum(truth.min(axis=1), 0) + self._indifference
        return (int(wrong.sum()) + 0.5) / (len(truth) + 1)

    def _tempered(self, truth: Array, rivals: Array, rng: np.random.Generator) -> Array:
        if not self._unsure[rivals].all():  # a rival is known to be better
            return truth
        slopes = [self._slopes(s, rivals) for s in range(len(self._observations))]
        factors = np.column_stack([self._loadings[rivals], *slopes])
        covariance = factors @ factors.T
        np.fill_diagonal(covariance, self.deviations[rivals] ** 2)
        places = np.append(self._now.leader, rivals) / len(self.gaps)
        return shrinkage.shrunk(truth, self.gaps[rivals], covariance, places, rng)

    def _slopes(self, s: int, rivals: Array) -> Array:
        """What each gap gains from a standard normal error in each parameter of input s."""
        now = self._now
        block = slice(now.edges[s], now.edges[s + 1])
        slopes = now.slopes[rivals, block] * np.sqrt(self._inflation[rivals, s, None])
        return slopes @ root(now.covariance[block, block] / self._observations[s])

    def _error(self, cause: int, rivals: Array, draws: int, rng: np.random.Generator) -> Array:
        """Draws of one cause's error in these rivals' gaps, with Student's tails."""
        now, own = self._now, rng.standard_normal((draws, len(rivals)))
        if cause == 0:
            loadings = self._loadings[rivals]
            error = rng.standard_normal((draws, 1)) * loadings
            error += own * np.sqrt((self.variances[rivals, 0] - loadings**2).clip(0))
            degrees = now.rows["degrees"][rivals].clip(1, 1e9)
            return error * np.sqrt(degrees / rng.chisquare(degrees, own.shape))
        s = cause - 1
        slopes, count = self._slopes(s, rivals), self._observations[s]
        error = rng.standard_normal((draws, slopes.shape[1])) @ slopes.T
        error += own * np.sqrt(now.vagueness[rivals, s] * self._inflation[rivals, s] / count)
        degrees = np.median(self._freedom[rivals, s])
        return error * np.sqrt(degrees / rng.chisquare(degrees, (draws, 1)))
