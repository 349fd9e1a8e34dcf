"""Inputs with no named family, which are simulated from the observations themselves."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sba_ray.model import bounds
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.descriptors import descriptors_for
from sba_ray.model.families.family import Family, Params, Size
from sba_ray.model.families.features import SIGNS, Features
from sba_ray.model.families.kaplan_meier import KaplanMeier
from sba_ray.model.families.tails import Tails
from sba_ray.model.observations import Sample, is_ragged, text_columns, tidy

_MOST_STUDIED = 20_000
"""Features are chosen from at most about this many observations."""
_QUANTILES = 2000
"""So many stand for a Kaplan–Meier estimate."""
FOR_A_NUMBER = 10
_FOR_EACH_AXIS = 5


class Basis(NamedTuple):
    """What a resampled family needs in order to draw and to score: its `Fit.typical`."""

    sample: Sample
    features: Features
    model: Any = None
    """The sample's `KaplanMeier` estimate, if it has bounds."""
    tails: Tails | None = None


@dataclass(frozen=True)
class Resampled(Family):
    """A family that draws from its input's `Sample`. Its θ is the mean of some `Features`.

    Its `score` is left as the centred features. They are all that the regressions need, and a
    few observations may not be enough to invert their covariance.
    """

    basis: Any = field(default=None, repr=False, compare=False, kw_only=True)

    def about(self, observation: Any) -> Self:
        return replace(self, basis=observation)

    def statistic(self, x: Array) -> Array:
        return self.basis.features(bounds.recorded(x))

    def score(self, theta: Array, x: Array) -> Array:
        """A draw beyond the sample counts as the extreme observation that it came from."""
        x = x.clip(*tails.seen) if (tails := self.basis.tails) else x
        return self.statistic(x) - theta if len(x) else np.zeros((0, len(theta)))

    def params(self, theta: Array) -> Params:
        """The sample grows on, so a stage keeps how much of it there was."""
        return {"observations": len(self.basis.sample)}

    @property
    def ragged(self) -> bool:
        """Whether draws differ in shape. `sample` then gives an array of arrays, even for one."""
        return is_ragged(self.basis.sample.values)

    @property
    def axes(self) -> int:
        return self.basis.sample.values.ndim - 1

    def convert(self, raw: Any) -> Array:
        """What a source gave, as an array of observations. A ValueError says what is wrong."""
        return tidy(raw)

    @abstractmethod
    def size(self, initial: Array, room: int) -> int:
        """How many features to have for the whole run, at most `room`."""

    @abstractmethod
    def based_on(self, sample: Sample, size: int) -> Self:
        """The family with `size` features that are chosen afresh."""

    def refitted(self) -> Self:
        """The family with the same features, brought up to date with its sample."""
        return self

    def in_world(self, params: Params) -> tuple[Self, Params]:
        """What to draw from. If `params` has a `half`, as a seed and a side, it is one of two
        random halves. A half differs from the whole as the whole does from the truth."""
        if "half" not in params:
            return self, params
        (seed, side), count = params["half"], params["observations"]
        shuffled = np.random.default_rng(seed).permutation(count)
        half = self.basis.sample.values[shuffled[side > 0 :: 2]]
        return self._drawing_from(half).refitted(), {"observations": len(half)}

    def centre(self) -> Array:
        """The mean features of what it draws."""
        if (law := self.basis.model) is not None:
            return np.asarray(law.weights @ self.statistic(law.values))
        return np.asarray(self.statistic(_spread_out(self.basis.sample.values)).mean(axis=0))

    def _drawing_from(self, values: Array) -> Self:
        # In order, so that the same random numbers pick like values from both halves.
        single = values.ndim == 1 and values.dtype != object
        keys = bounds.recorded(values) if single else self.statistic(values)[:, 0]
        return self.about(self.basis._replace(sample=Sample(values[keys.argsort(kind="stable")])))

    @abstractmethod
    def population(self) -> Array:
        """Observations that stand for what is drawn."""

    @abstractmethod
    def described(self) -> Params:
        """A few figures for people to read."""


@dataclass(frozen=True, repr=False)
class Empirical(Resampled):
    """Draws the observations in hand at random, with replacement.

    An observation is a number, a text, a row or a group of rows, and is always drawn whole. Single
    numbers now and then go beyond the most extreme ones, unless they look like codes. If some are
    only bounds, draws come from the Kaplan–Meier estimate.

    Args:
        text: Read every cell as text, as for postcodes. By default each column tells for itself.
    """

    support = "finite numbers or text, alone, in rows or in groups that are not empty"
    takes_bounds = True
    text: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.text, bool):
            raise ProblemError(
                f"Empirical takes no data, but was given {self.text!r:.40}. "
                "Give that to its Input, as the source or as history="
            )

    def __repr__(self) -> str:
        return f"{self.name}({'text=True' * self.text})"

    @property
    def numeric(self) -> bool:
        return not self.text

    def convert(self, raw: Any) -> Array:
        return tidy(_as_text(raw) if self.text and not np.ma.is_masked(raw) else raw)

    def accepts(self, x: Array) -> Array:
        if is_ragged(x):
            return np.array([len(group) and self.accepts(group).all() for group in x], bool)
        if x.dtype == object:
            x = x[..., np.logical_not(text_columns(x))].astype(float)
        if x.dtype.kind == "f" and x.size:
            return super().accepts(x)
        return np.full(len(x), x.size > 0)

    def sample(self, params: Params, rng: np.random.Generator, size: Size) -> Any:
        if (law := self.basis.model) is not None:
            drawn = law.quantiles(rng.random(size))
            return drawn.item() if size is None else drawn
        values, tails = self.basis.sample.values, self.basis.tails
        places: Any = rng.random(size) * params["observations"]
        if size is not None:
            drawn = values[np.asarray(places, np.intp)]
            return tails.stretched(np.asarray(drawn), np.asarray(places % 1)) if tails else drawn
        drawn = values[int(places), ...]
        if drawn.ndim or drawn.dtype == object:
            return drawn.copy()
        if tails and drawn.item() in tails.seen:
            drawn = tails.stretched(drawn.copy(), np.array(places % 1))
        return drawn.item()

    def size(self, initial: Array, room: int) -> int:
        initial = _spread_out(bounds.recorded(initial))
        descriptors = descriptors_for(initial, room)
        if descriptors.freedom == 1:
            return FOR_A_NUMBER
        width = descriptors(initial[:1]).shape[1]
        if not descriptors.leading:  # categories that are rare or new so far foretell more
            return room if 4 * width > len(initial) else min(2 * width + SIGNS, room)
        return min(FOR_A_NUMBER + min(_FOR_EACH_AXIS * (width + 1), width + 25) + SIGNS, room)

    def based_on(self, sample: Sample, size: int) -> Self:
        family = self.about(Basis(sample, None)).refitted()  # type: ignore[arg-type]
        studied = family.population()
        descriptors = descriptors_for(studied, size - SIGNS)
        features = Features.of(descriptors, studied, size, SIGNS * (descriptors.freedom > 1))
        return self.about(family.basis._replace(features=features))

    def refitted(self) -> Self:
        if not bounds.is_censored(values := self.basis.sample.values):
            return self
        return self.about(self.basis._replace(model=KaplanMeier.of(values)))

    def population(self) -> Array:
        if (law := self.basis.model) is not None:
            return law.quantiles((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        return _spread_out(self.basis.sample.values)

    def described(self) -> Params:
        values = self.basis.sample.values
        if (law := self.basis.model) is not None:
            mean = float(law.weights @ law.values)
            sd = float(law.weights @ (law.values - mean) ** 2) ** 0.5
            return {"mean": mean, "sd": sd, "bounds": int(np.count_nonzero(values["bound"]))}
        if self.ragged:
            lengths = list(map(len, values))
            return {"shortest": min(lengths), "longest": max(lengths)}
        if values.ndim > 1:
            return {"columns": values.shape[1]} if values.ndim == 2 else {"shape": values.shape[1:]}
        if values.dtype.kind in "UT":
            return {"categories": len(set(values.tolist()))}
        return {"mean": float(values.mean()), "sd": float(values.std())}


def _as_text(raw: Any) -> Any:
    if isinstance(raw, str) or not np.iterable(raw):
        return raw if raw is None or raw != raw else str(raw)  # what is missing is refused later
    return list(map(_as_text, np.asarray(raw) if hasattr(raw, "__array__") else raw))


def _spread_out(values: Array) -> Array:
    """All the observations or, of very many, a fixed random choice and each column's extremes."""
    if len(values) <= _MOST_STUDIED:
        return values
    chosen = np.random.default_rng(0).choice(len(values), _MOST_STUDIED, replace=False)
    if values.dtype.kind in "UTO":
        return values[chosen]
    table = values.reshape(len(values), -1)
    return values[np.concatenate([chosen, table.argmin(axis=0), table.argmax(axis=0)])]
