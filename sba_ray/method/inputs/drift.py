"""Finds a step or a trend in an input's data, and brings the data to the present.

A *break* is a step, a trend that ends, or one that begins, at any observation. All are weighed at
once by their likelihoods. So no one place is taken for granted, in the test or in the level.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from sba_ray.method.inputs import series
from sba_ray.method.inputs.record import Course
from sba_ray.model.arrays import Array
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.family import Family
from sba_ray.model.families.mended import Level
from sba_ray.model.families.tails import bounds_of, is_quantity, step_of
from sba_ray.model.observations import Sample

STEP, ENDING, BEGINNING = range(3)
_CHANCES, _THROUGHOUT = (0.4, 0.15, 0.15), 0.3
"""Of each kind of break, and of a trend through all the data."""
_WAVE = 14.0
"""The squared score that a slow wave must add to a break."""
_TURNS, _BINS = np.arange(1, 12, 1 / 16), 64
_TWICE = 1.75
"""Until a season has come round about twice, a trend beneath it cannot be told from its shape."""
_RETURNED = 0.3
"""If the ends of the data differ by under this share of what the break says, it has come back."""
_KNOWN, _ANOTHER = 0.05, 0.01
"""The levels at which data that is known to drift is tested, for one break and for a second."""
FEWEST = 10
_POWERS = (1.0, 0.5, 0.0)
"""The spread grows as one of these powers of the level."""


class Breaks:
    """Every break's least-squares fit to a series, beside those of an orthonormal `basis`."""

    def __init__(self, values: Array, basis: Array) -> None:
        count, margin = len(values), max(4, len(values) // 100)
        self.basis, rest = basis, values - basis @ (basis.T @ values)
        # A break's regressor is its depth below the present, so each sum runs up to its place.
        steps = np.column_stack([rest, basis]).cumsum(axis=0)
        steps = np.vstack([0 * steps[:1], steps[:-1]])
        ramps = steps.cumsum(axis=0)
        sums, before = np.array([steps, ramps, ramps[-1] - ramps]), np.arange(count + 0.0)
        after = count - 1 - before
        squares = np.array([before, _pyramid(before), before * after**2 + _pyramid(after)])
        self._squares = (squares - (sums[..., 1:] ** 2).sum(axis=2)).clip(1e-9)
        self._depths = np.abs(sums[..., 1]) / math.sqrt(count)
        self._sizes = sums[..., 0] / self._squares
        possible = np.array([before, before / 2, before]) >= margin
        possible &= np.array([after + 1, after, after / 2]) >= margin
        self._chances = possible * (_CHANCES / possible.sum(axis=1).clip(1))[:, None]
        self._chances[ENDING, -1] = _THROUGHOUT
        self._gains = self._sizes * sums[..., 0] * (self._chances > 0)
        self.gain = float(self._gains.max())
        best = self._path(self._gains == self.gain)
        self.residuals = rest - best + basis @ (basis.T @ best)

    def weighed(self, variance: float) -> tuple[Array, float]:
        """Each one's chance, and the score that they have together."""
        logs = self._gains / variance / 2
        weights = self._chances * np.exp(logs - logs.max())
        return weights / weights.sum(), math.sqrt(2 * max(logs.max() + math.log(weights.sum()), 0))

    def level(self, weights: Array) -> tuple[Array, float, float]:
        """The path of the level, less its present value. Also, for that value, the variance that it
        has beyond a mean's if the data's is 1, and its variance between the breaks."""
        presents = self._sizes * self._depths
        between = (weights * (presents - (weights * presents).sum()) ** 2).sum()
        return self._path(weights), (weights * self._depths**2 / self._squares).sum(), between

    def _path(self, weights: Array) -> Array:
        steps, endings, beginnings = self._sizes * weights / weights.sum()
        ramps = endings - beginnings
        ramps[-1] += beginnings.sum()
        steps = steps + ramps[::-1].cumsum()[::-1]
        return np.asarray(steps[::-1].cumsum()[::-1] - steps)


def _pyramid(count: Array) -> Array:
    return count * (count + 1) * (2 * count + 1) / 6


class Drift(NamedTuple):
    row: int
    """Of the series that `followed` gives."""
    kind: int
    first: int
    last: int
    """The observations between which the level most likely moved."""
    score: float
    basis: Array

    @property
    def recent(self) -> int:
        """From where on the observations are near enough to the present as they are. Along a trend,
        their mean is then half a standard error from it."""
        count = len(self.basis)
        if self.last < count - 1 or self.kind == STEP:
            return self.last
        return count - round((count - self.first) / (12 * self.score**2 + 1) ** (1 / 3))


def find(rows: Array, level: float) -> Drift | None:
    """In the first of some centred series that has one."""
    tests = zip(rows, level * series.shares(len(rows)), strict=True)
    return next(filter(None, (_drift(at, *each) for at, each in enumerate(tests))), None)


def _drift(row: int, values: Array, level: float) -> Drift | None:
    from scipy.special import ndtri, stdtrit

    count = len(values)
    fit = Breaks(values, np.full((count, 1), count**-0.5))
    if fit.gain * count <= ndtri(level / 2) ** 2 * (fit.residuals @ fit.residuals):
        return None
    wavy, turns = _beside_a_wave(values), _turns(values)
    variance = series.long_run_variance(wavy.residuals, 6)[0]
    seasonal = ((values @ _wave(count, turns)) ** 2).sum() > fit.gain + 2 * variance
    if seasonal and turns < _TWICE:
        return None
    if seasonal or count * (fit.residuals.var() - wavy.residuals.var()) > _WAVE * variance:
        fit = wavy
    variance, degrees = series.long_run_variance(fit.residuals, 1 + fit.basis.shape[1])
    weights, score = fit.weighed(variance)
    path, end = fit.level(weights)[0], max(count // 10, 3)
    seen, said = (it[-end:].mean() - it[:end].mean() for it in (values, path))
    if score < -stdtrit(degrees, level / 2) or seen * said < _RETURNED * said**2:
        return None
    return Drift(row, *_likeliest(weights), score, fit.basis)


def _likeliest(weights: Array) -> tuple[int, int, int]:
    """The kind of break, and the observations between which it moves the level."""
    kind = int(weights.sum(axis=1).argmax())
    place = int(weights[kind].argmax())
    first, last = ((place, place), (0, place), (place, weights.shape[1] - 1))[kind]
    return kind, first, last


def _beside_a_wave(values: Array) -> Breaks:
    """Of a centred series. The wave is the best beside a trend, or beside the best break."""
    alone = Breaks(values, _wave(len(values), 1)[:, :1])
    turns = {_turns(values), _turns(values, trend=True), _turns(alone.residuals)}
    fits = (Breaks(values, _wave(len(values), it)) for it in sorted(turns))
    return min(fits, key=lambda it: it.residuals.var())


def _turns(values: Array, trend: bool = False) -> float:
    """How often the slow wave that fits best goes round, of those that do so at least once."""
    count = len(values)
    means = np.diff(
        np.interp(np.linspace(0, count, _BINS + 1), range(count + 1), np.append(0, values.cumsum()))
    )
    turns = _TURNS[max(count / 8, 1) >= _TURNS]
    return float(turns[((means @ _waves(trend)[: len(turns)]) ** 2).sum(axis=1).argmax()])


@cache
def _waves(trend: bool) -> Array:
    waves = [np.column_stack([_wave(_BINS, it), np.arange(_BINS)]) for it in _TURNS]
    return np.asarray(np.linalg.qr(np.array(waves))[0][..., : 3 + trend])


def _wave(count: int, turns: float) -> Array:
    """An orthonormal basis, which begins with a constant."""
    angles = 2 * np.pi * turns * np.arange(count) / count
    return np.linalg.qr(np.column_stack([np.ones(count), np.cos(angles), np.sin(angles)]))[0]


class Present(NamedTuple):
    """An input's observations as they would be now."""

    values: Array
    start: int = 0
    """Those before this one are unlike the present, and could not be brought to it."""
    level: Level | None = None
    drift: Drift | None = None
    """The first that was found, if any was."""
    means: tuple[float, float] | None = None
    """The level at the start and now, if that is a number."""


def present(family: Family, course: Course, cycle: int) -> Present:
    """Quantities are moved to the present level. Otherwise, or if that leaves a drift, the earlier
    observations are left out, and the rest is looked at again."""
    values, phases, start, first = course.values, course.places % max(cycle, 1), 0, None

    def drift_in(part: Array, level: float) -> Drift | None:
        rows = series.followed(family, part)
        return find(series.without_cycle(rows, phases[start:]), level) if len(rows) else None

    while len(values) - start >= 2 * FEWEST - 5 and (found := drift_in(values[start:], _KNOWN)):
        first, cut = first or found, found.recent
        if found.row == 0 and (moved := _levelled(family, values[start:], phases[start:], found)):
            if not (again := drift_in(moved.values, _ANOTHER)):
                whole = np.concatenate([values[:start], moved.values])
                return moved._replace(
                    values=whole, start=start, drift=first if start else moved.drift
                )
            places = [it for it in (*found[2:4], *again[2:4]) if 0 < it < len(moved.values) - 1]
            cut = min(places, default=len(moved.values) // 2)
        start = min(start + max(cut, len(values) // 20, 1), len(values) - FEWEST)
    return Present(values, start, drift=first)


def _levelled(family: Family, values: Array, phases: Array, drift: Drift) -> Present | None:
    """None unless they are quantities, and the family takes them once they are moved."""
    named = None if isinstance(family, Resampled) else family
    if values.ndim > 1 or values.dtype.kind not in "fi" or not is_quantity(values, named):
        return None
    rest = series.without_cycle(values[None] + 0.0, phases)[0]
    fit = _beside_a_wave(rest) if drift.basis.shape[1] > 1 else Breaks(rest, drift.basis)
    variance = series.long_run_variance(fit.residuals, 1 + drift.basis.shape[1])[0]
    path, leverage, between = fit.level(weights := fit.weighed(variance)[0])
    levels = path + (values.mean() - path.mean())
    candidates = (_moved(values, levels, power) for power in _POWERS)
    misfit, moved, slopes = min(candidates, key=lambda it: it[0])
    if misfit == math.inf:
        return None
    # Correlation in time multiplies the whole of the error later, so it is left out here.
    single = fit.residuals.var() + 1e-300
    spread = max(single, series.without_cycle(moved[None], phases).var())
    error = math.sqrt(spread * leverage + between * min(single / variance, 1))
    (least, most), step = bounds_of(values), step_of(values)
    # Nearer to a bound than the data has been, but not on it.
    least = max((least + min(values.min(), moved.min())) / 2, least)
    least = math.ceil(least / step) * step if step and least > 0 else least
    level = Level(Sample(error * slopes), least, (most + values.max()) / 2, step)
    moved = level.settled(moved, np.random.default_rng(0).random(len(moved))).astype(values.dtype)
    if not family.accepts(moved).all():
        return None
    kind, first, last = _likeliest(weights)
    drift = drift._replace(kind=kind, first=first, last=last)
    return Present(moved, 0, level, drift, (levels[0], levels[-1]))


def _moved(values: Array, levels: Array, power: float) -> tuple[float, Array, Array]:
    """If the spread grows as this power of the level: how badly that fits, by Laplace's law; the
    values at the last level; and their derivatives in it."""
    now, positive = levels[-1], values.min() >= 0
    if power and not (positive and levels.min() > 0):
        return math.inf, values, values
    scales = (levels / now) ** power if power else np.ones(len(values))
    moved = now + (values - levels) / scales
    misfit = math.log(np.abs(moved - now).mean() + 1e-300) + np.log(scales).mean()
    if positive and moved.min() < -0.5 * bool(step_of(values)):
        misfit = math.inf
    return misfit, moved, 1 + power * (moved / (now or 1) - 1)
