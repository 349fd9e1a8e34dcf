"""Arrivals whose rate changes through a period, and whose periods differ as wholes."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from sba_ray.model import checks
from sba_ray.model.arrays import Array
from sba_ray.model.families.empirical import Basis, Resampled
from sba_ray.model.families.family import Params, Size
from sba_ray.model.families.features import Features
from sba_ray.model.observations import Sample, is_ragged, ragged, tidy

_HALVINGS = 11
"""The rate is constant on each of 2¹¹ cells of the period."""
_CHANCE = 2.0
"""Two halves keep one rate unless their difference has a χ² above this."""
_MOST_BANDS, _FOR_EACH_BAND = 64, 4
"""A period's own shape is followed in bands of equal traffic, with at least so many arrivals."""
_NOVELTY = 0.08
"""Steady counts are drawn with this much more variance, so that they are not just the old ones."""
_COUNTED = 8
_FEATURES = 26
_REFIT_GROWTH = 1.03
_STUDIED = 600


class Pattern(NamedTuple):
    """How to make a new period in the likeness of an observed one."""

    periods: int
    """How many it was fitted to."""
    mean: float
    """Arrivals in a period."""
    shares: Array
    """Of all arrivals, up to each edge of the cells."""
    kept: float
    """Where counts vary less than a Poisson's, the share of a period's own count that is kept."""
    own_level: float
    """Where they vary more, how much of a count's distance from the mean is not Poisson noise."""
    own_shape: tuple[float, ...]
    """Likewise for how its arrivals divide between two halves of the traffic, then between the
    halves of those, and so on down to the bands."""
    cuts: Array
    """The times between the bands."""


@dataclass(frozen=True, eq=False)
class _Counts:
    """Describes a period by its total, its busiest stretch, and each stretch's count."""

    cuts: Array
    leading = 2
    freedom = np.inf

    def __call__(self, observations: Array) -> Array:
        counts = _counts(observations, self.cuts)
        return np.column_stack([counts.sum(axis=1), counts.max(axis=1), counts]).astype(float)


def _counts(periods: Array, cuts: Array) -> Array:
    """Each period's arrivals before the first cut, between each two, and from the last."""
    ends = np.concatenate([[-np.inf], cuts, [np.inf]])
    return np.diff([times.searchsorted(ends) for times in periods])


@dataclass(frozen=True)
class Arrivals(Resampled):
    """An observation is one period's arrival times, from 0 up to `length`. So is a draw, sorted.

    A draw is a Poisson process at the rate of an observed period that is picked at random. That
    rate is shrunk towards the mean of all periods by as much as takes the observed period's own
    Poisson noise out, so that drawn periods vary as much as real ones and no more.
    """

    length: float

    def __post_init__(self) -> None:
        checks.number("Arrivals: length", self.length, positive=True)

    @property
    def support(self) -> str:  # type: ignore[override]
        return f"each period's times, from 0 up to {self.length:g}, in the same unit as that"

    @property
    def ragged(self) -> bool:
        return True

    @property
    def axes(self) -> int:
        return 0

    def convert(self, raw: Any) -> Array:
        values = tidy(raw)
        first = values[0] if len(values) else np.empty(0)
        if np.ndim(first) != 1 or (not is_ragged(values) and values.dtype.kind in "UO"):
            raise ValueError(
                f"an observation of {self!r} is a whole period's times, not {first!r:.40}. "
                'Give a list for each period, or a Table with period="day" or the like'
            )
        return ragged(np.sort(times.astype(float)) for times in values)

    def accepts(self, x: Array) -> Array:
        return np.array([((times >= 0) & (times <= self.length)).all() for times in x], bool)

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        shape = () if size is None else tuple(np.atleast_1d(size))
        periods, count = self.basis.sample.values, params["observations"]
        likenesses = (periods[int(rng.random() * count)] for _ in range(math.prod(shape)))
        return ragged(self._like(times, rng) for times in likenesses).reshape(shape)

    def _like(self, times: Array, rng: np.random.Generator) -> Array:
        pattern = self.basis.model
        fresh = (1 - pattern.kept) * pattern.mean + pattern.own_level * (len(times) - pattern.mean)
        total = rng.binomial(len(times), pattern.kept) + rng.poisson(fresh)
        own, counts = _counts(ragged([times]), pattern.cuts), np.array([total])
        for level, weight in enumerate(pattern.own_shape):
            left, right = _halves(own, level)
            lean = weight * (left - right)[0] / np.maximum(left + right, 1)[0]
            first = rng.binomial(counts, (1 + lean) / 2)
            counts = np.column_stack([first, counts - first]).ravel()
        bands = np.repeat(np.arange(len(counts)), counts)
        return self._times(pattern.shares, np.sort(bands + rng.random(total)) / len(counts))

    def _times(self, shares: Array, levels: Array) -> Array:
        """The times by which these shares of the traffic have arrived."""
        cell = (shares.searchsorted(levels, "right") - 1).clip(0, len(shares) - 2)
        within = (levels - shares[cell]) / (shares[cell + 1] - shares[cell] + 1e-300)
        return (cell + within.clip(0, 1 - 1e-9)) * (self.length / (len(shares) - 1))

    def _cuts(self, shares: Array, bands: int) -> Array:
        return self._times(shares, np.arange(1, bands) / bands)

    def _pattern(self, periods: Array) -> Pattern:
        totals = np.fromiter(map(len, periods), float)
        cells = np.histogram(np.concatenate(list(periods)), 2**_HALVINGS, (0, self.length))[0]
        shares, mean = np.append(0, _smoothed(cells).cumsum()), float(totals.mean())
        shares /= shares[-1]
        levels = int(math.log2(np.clip(mean / _FOR_EACH_BAND, 2, _MOST_BANDS)))
        cuts = self._cuts(shares, 2**levels)
        counts = _counts(periods, cuts)
        own_shape = tuple(_own(_dispersion(*_halves(counts, level))) for level in range(levels))
        ratio = totals.var() / mean if mean else 1.0
        kept = math.sqrt(1 - _NOVELTY * ratio / (1 - ratio)) if ratio * (1 + _NOVELTY) < 1 else 0.0
        return Pattern(len(periods), mean, shares, kept, _own(ratio), own_shape, cuts)

    def size(self, initial: Array, room: int) -> int:
        return min(_FEATURES, room)

    def based_on(self, sample: Sample, size: int) -> Self:
        pattern = self._pattern(sample.values)
        drawn = self.about(Basis(sample, None, pattern)).population()  # type: ignore[arg-type]
        counts = _Counts(self._cuts(pattern.shares, _COUNTED))
        return self.about(Basis(sample, Features.of(counts, drawn, size, 0), pattern))

    def refitted(self) -> Self:
        """In steps, so that a stage's cost does not grow with the log."""
        if len(self.basis.sample) < _REFIT_GROWTH * self.basis.model.periods:
            return self
        return self.about(self.basis._replace(model=self._pattern(self.basis.sample.values)))

    def _drawing_from(self, values: Array) -> Self:
        mean, family = sum(map(len, values)) / len(values), super()._drawing_from(values)
        return self.about(family.basis._replace(model=self.basis.model._replace(mean=mean)))

    def population(self) -> Array:
        return self.sample(self.params(np.empty(0)), np.random.default_rng(0), _STUDIED)

    def described(self) -> Params:
        totals = np.fromiter(map(len, self.basis.sample.values), float)
        return {"mean count": float(totals.mean()), "sd": float(totals.std())}


def _halves(counts: Array, level: int) -> Array:
    """For each period, the arrivals in the first and in the second half of 2^level stretches."""
    return counts.reshape(len(counts), 2**level, 2, -1).sum(axis=3).transpose(2, 0, 1)


def _dispersion(left: Array, right: Array) -> float:
    """Pearson's χ² over its degrees of freedom: 1 if all periods divide alike."""
    both = left + right
    lean = (left - right).sum(axis=0) / np.maximum(both.sum(axis=0), 1)
    misfit = (left - right - lean * both) ** 2 / np.maximum(both * (1 - lean * lean), 1e-12)
    return float(misfit.sum() / max(np.count_nonzero(both) - both.any(axis=0).sum(), 1))


def _own(dispersion: float) -> float:
    """The factor that shrinks a deviation by as much as fresh Poisson noise will add to it."""
    return math.sqrt(1 - 1 / max(dispersion, 1))


def _smoothed(cells: Array) -> Array:
    """Each cell's share, by halving the period again and again and keeping real differences.

    Unlike a kernel this keeps an opening time sharp, and it is flat where the data is thin.
    """
    shares = np.ones(1)
    for level in range(1, _HALVINGS + 1):
        left, right = cells.reshape(2**level, -1).sum(axis=1).reshape(-1, 2).T
        both = np.maximum(left + right, 1)
        evidence = (left - right) ** 2 / both
        lean = (left - right) / both * (1 - (_CHANCE / evidence.clip(_CHANCE)) ** 2)
        # A half in which nothing ever arrived, beside one that is busy, is closed.
        closed = (left * right == 0) & (evidence > 4 * _CHANCE)
        lean = np.where(closed, np.sign(left - right), lean)
        shares = np.column_stack([shares * (1 + lean), shares * (1 - lean)]).ravel() / 2
    return shares
