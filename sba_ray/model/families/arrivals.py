"""Arrivals that keep what real periods have: a course, busy and quiet days, parties and surges."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from sba_ray.model import checks
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.empirical import Basis, Resampled
from sba_ray.model.families.family import Params, Size
from sba_ray.model.families.features import Features
from sba_ray.model.observations import Sample, is_ragged, ragged, tidy

_COMPANIONS = 32
"""A drawn period is made of stretches from among so many observed ones."""
_FEWEST_STRETCHES, _MOST_STRETCHES, _FOR_EACH_STRETCH = 3, 8, 20
"""A seam breaks any rhythm that crosses it, so stretches are few and have this many arrivals."""
_ALIKE = 1.0
"""Two stretches may stand for each other if their counts are within so many Poisson deviations."""
_NUDGE = 0.1
"""Of the gap to its nearer neighbour, the most by which an arrival is moved. More would blur a
rhythm, and lengthen the queue."""
_COUNTED = 8
_FEATURES = 26
_STUDIED = 600


@dataclass(frozen=True, eq=False)
class _Counts:
    """Describes a period by its total, its busiest stretch, and each stretch's count."""

    cuts: Array
    leading = 2
    freedom = np.inf

    def __call__(self, observations: Array) -> Array:
        counts = np.diff(_places(observations, self.cuts))
        return np.column_stack([counts.sum(axis=1), counts.max(axis=1), counts]).astype(float)


def _places(periods: Array, cuts: Array) -> Array:
    """Where each period's stretches begin, and where its last one ends."""
    ends = np.concatenate([[-np.inf], cuts, [np.inf]])
    return np.array([times.searchsorted(ends) for times in periods])


@dataclass(frozen=True, repr=False)
class Arrivals(Resampled):
    """An observation is one period's arrival times, from 0 up to `length`. So is a draw, sorted.

    A draw follows an observed period that is picked at random, through a few stretches. Each is
    filled with the real arrivals of a period that was about as busy just then, moved a little.

    Args:
        rounded: The step to which times were rounded down, if arrivals that share a time did not
            come together. They are spread over that step. 0 says that they did come together.
        replay: Draw the observed periods as they were.
    """

    length: float
    _: KW_ONLY
    rounded: float | None = None
    replay: bool = False

    def __post_init__(self) -> None:
        checks.number("Arrivals: length", self.length, positive=True)
        if self.rounded is not None:
            step = checks.number("Arrivals: rounded", self.rounded)
            checks.within("Arrivals: rounded", step, self.length)
        if not isinstance(self.replay, bool):
            raise ProblemError(f"Arrivals: replay must be True or False, not {self.replay!r:.40}")

    def __repr__(self) -> str:
        rounded = f", rounded={self.rounded!r}" * (self.rounded is not None)
        return f"{self.name}(length={self.length!r}{rounded}{', replay=True' * self.replay})"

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
        if np.ndim(first) != 1 or (not is_ragged(values) and values.dtype.kind in "UTO"):
            raise ValueError(
                f"an observation of {self!r} is a whole period's times, not {first!r:.40}. "
                'Give a list for each period, or a Table with period="day" or the like'
            )
        return ragged(np.sort(times.astype(float)) for times in values)

    def accepts(self, x: Array) -> Array:
        return np.array([((times >= 0) & (times <= self.length)).all() for times in x], bool)

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        shape = () if size is None else tuple(np.atleast_1d(size))
        periods = self.basis.sample.values[: params["observations"]]
        picks = (int(rng.random() * len(periods)) for _ in range(math.prod(shape)))
        return ragged(self.like(periods, pick, rng) for pick in picks).reshape(shape)

    def like(self, periods: Array, pick: int, rng: np.random.Generator) -> Array:
        """A new period that follows the course of `periods[pick]`."""
        times = periods[pick].copy()
        if not self.replay and len(periods) > 1:
            others = rng.choice(len(periods) - 1, min(len(periods), _COMPANIONS) - 1, replace=False)
            companions = periods[np.append(pick, others + (others >= pick))]
            times = _spliced(companions, rng)
            if not self.rounded:
                times = _nudged(times, companions[:3], self.length, rng)
        if self.rounded:
            room = np.minimum(self.rounded, self.length - times)
            times = np.sort(times + room * rng.random(len(times)))
        return times

    def resized(self, periods: Array, pick: int, count: int, rng: np.random.Generator) -> Array:
        """A new period with so many arrivals. They are those of one that follows `periods[pick]`,
        as far as it has enough, and then of others. Parties come or stay away together."""
        parts, others = [np.empty(0)], np.flatnonzero(list(map(len, periods)))
        while count and len(others):
            moments, sizes = np.unique(self.like(periods, pick, rng), return_counts=True)
            order = rng.permutation(len(moments))
            parts.append(moments[order].repeat(sizes[order])[:count])
            count, pick = count - len(parts[-1]), rng.choice(others)
        return np.sort(np.concatenate(parts))

    def size(self, initial: Array, room: int) -> int:
        return min(_FEATURES, room)

    def based_on(self, sample: Sample, size: int) -> Self:
        drawn = self.about(Basis(sample, None)).population()  # type: ignore[arg-type]
        pooled = np.concatenate([*drawn, [self.length / 2]])
        cuts = np.quantile(pooled, np.arange(1, _COUNTED) / _COUNTED)
        if self.rounded:  # so that spreading an arrival never takes it across one
            cuts = ((cuts / self.rounded).round() - 1e-3) * self.rounded
        return self.about(Basis(sample, Features.of(_Counts(cuts), drawn, size, 0)))

    def population(self) -> Array:
        return _studied(self, tuple(hash(times.tobytes()) for times in self.basis.sample.values))

    def described(self) -> Params:
        totals = np.fromiter(map(len, self.basis.sample.values), float)
        return {"mean count": float(totals.mean()), "sd": float(totals.std())}


@lru_cache(maxsize=4)
def _studied(family: Arrivals, _periods: tuple[int, ...]) -> Array:
    """The same data is studied several times. Families are equal whatever their data is."""
    return family.sample(family.params(np.empty(0)), np.random.default_rng(0), _STUDIED)


def _spliced(companions: Array, rng: np.random.Generator) -> Array:
    """Each stretch of the first period, from the one that is next to it in count there.

    Half of the steps, at random, are up, and the seams treat all companions alike. So every
    observed stretch is drawn equally often, and no time of the period gains or loses traffic.
    """
    places = _places(companions, _seams(companions, rng))
    counts = np.diff(places)
    order = (counts + rng.random(counts.shape)).argsort(axis=0)
    stretches = np.arange(counts.shape[1])
    steps = (rng.permutation(stretches) + rng.integers(2)) % 2 * 2 - 1
    ranks = (order == 0).argmax(axis=0) + steps
    donors = order[ranks.clip(0, len(companions) - 1), stretches]
    own, theirs = counts[0], counts[donors, stretches]
    donors *= (own - theirs) ** 2 <= _ALIKE**2 * (own + theirs)
    return np.concatenate(
        [companions[j][places[j, k] : places[j, k + 1]] for k, j in enumerate(donors.tolist())]
    )


def _seams(companions: Array, rng: np.random.Generator) -> Array:
    """Times that part the traffic about evenly, each at a lull, so as not to cut a surge."""
    pooled = np.sort(np.concatenate(list(companions)))
    wanted = len(pooled) // (_FOR_EACH_STRETCH * len(companions))
    count = min(max(wanted, _FEWEST_STRETCHES), _MOST_STRETCHES)
    if (width := (len(pooled) - 1) // (2 * count)) < 1:
        return pooled[:0]
    starts = ((np.arange(count - 1) + 0.25 + rng.random()) * 2 * width).astype(int)
    at = starts + np.diff(pooled)[starts[:, None] + np.arange(width)].argmax(axis=1)
    return (pooled[at] + pooled[at + 1]) / 2


def _nudged(times: Array, companions: Array, length: float, rng: np.random.Generator) -> Array:
    """Parties stay together and order is kept. A time that all periods share is a timetable's."""
    moments, sizes = np.unique(times, return_counts=True)
    gaps = np.diff(moments, prepend=0, append=length)
    freedom = np.zeros(len(moments))
    for other in companions:
        around = np.concatenate([[-np.inf], other, [np.inf]])
        at = other.searchsorted(moments)
        freedom = np.maximum(freedom, np.minimum(moments - around[at], around[at + 1] - moments))
    reach = np.minimum(_NUDGE * np.minimum(gaps[:-1], gaps[1:]), freedom)
    return np.repeat(moments + reach * rng.uniform(-1, 1, len(moments)), sizes)
