"""The three kinds of factor in a space, each of which turns its values into numbers and back.

An ordered factor's coordinate runs from 0 to 1. An unordered one's is the place of its option.
"""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.designs import plain, size_of
from sba_ray.model.errors import ProblemError

_DIGITS = 4
"""Values are rounded to between 10⁴ and 10⁵ steps of their range, so that they can be read."""


def _is_number(value: Any) -> bool:
    real = isinstance(value, Real) and not isinstance(value, bool)
    return real and bool(abs(value) < 1e100)


@dataclass(frozen=True)
class Between:
    """A factor that takes any number from `low` to `high`.

    With `log`, equal ratios count as equal steps, which suits a rate that spans several decades.
    """

    low: float
    high: float
    _: KW_ONLY
    log: bool = False

    ordered, size = True, math.inf

    def __repr__(self) -> str:
        """Stored runs know their space by this, so a new field may show only if it is given."""
        return f"Between(low={self.low!r}, high={self.high!r}, log={self.log!r})"

    def __post_init__(self) -> None:
        said = f"Between({self.low!r:.30}, {self.high!r:.30})"
        if not (_is_number(self.low) and _is_number(self.high)):
            raise ProblemError(f"{said} needs two finite numbers")
        if self.low >= self.high:
            fault = "reversed" if self.low > self.high else "equal. For one value, give a list"
            raise ProblemError(f"the bounds of {said} are {fault}")
        if self.log and self.low <= 0:
            raise ProblemError(f"{said} with log=True needs a lower bound above 0")
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))

    def values(self, coordinates: Array) -> list[Any]:
        low, high = self.low, self.high
        if self.log:
            exact = low * (high / low) ** coordinates
            places = _DIGITS - np.floor(np.log10(exact * min(math.log(high / low), 1)))
        else:
            exact = low + (high - low) * coordinates
            places = np.full(len(exact), _DIGITS - math.floor(math.log10(high - low)))
        # Only whole powers of ten are exact, and so give the nearest float to a short decimal.
        up, down = 10 ** places.clip(0), 10 ** (-places).clip(0)
        rounded = (np.round(exact * up / down) * down / up).clip(low, high) + 0.0
        return list(np.select([coordinates <= 0, coordinates >= 1], [low, high], rounded).tolist())

    def coordinate(self, value: Any) -> float | None:
        """None if the factor does not take the value."""
        if not (_is_number(value) and self.low <= value <= self.high):
            return None
        if self.log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (float(value) - self.low) / (self.high - self.low)


@dataclass(frozen=True, repr=False)
class Steps:
    """Whole numbers, in rising order."""

    levels: range

    ordered = True

    @property
    def size(self) -> int:
        return len(self.levels)

    def values(self, coordinates: Array) -> list[Any]:
        return [self.levels[at] for at in np.rint(coordinates * (self.size - 1)).astype(int)]

    def coordinate(self, value: Any) -> float | None:
        if not (_is_number(value) and value == int(value) and int(value) in self.levels):
            return None
        return self.levels.index(int(value)) / max(self.size - 1, 1)

    def __repr__(self) -> str:
        return repr(self.levels)


class Options:
    """Values in no order. They are told apart as a journal would write them."""

    ordered = False

    def __init__(self, options: list[Any]) -> None:
        self.options, self.size = options, len(options)
        self._places = {_written(option): at for at, option in enumerate(options)}

    def values(self, coordinates: Array) -> list[Any]:
        return [self.options[at] for at in coordinates.astype(int)]

    def coordinate(self, value: Any) -> float | None:
        return self._places.get(_written(value))

    def restored(self, written: Any) -> Any:
        return self.options[self._places[_written(written)]]

    @property
    def distinct(self) -> bool:
        return len(self._places) == self.size

    def __repr__(self) -> str:
        return repr(plain(self.options))


def _written(option: Any) -> str:
    option = plain(option)
    return repr(int(option) if isinstance(option, float) and option.is_integer() else option)


Factor: TypeAlias = Between | Steps | Options


def factor_from(name: str, given: Any) -> Factor:
    if isinstance(given, Between):
        return given
    if isinstance(given, range):
        if not size_of(given):
            hint = ": its bounds are reversed" * (given.start != given.stop)
            raise ProblemError(f"Space: {name} is {given}, which is empty{hint}")
        checks.within(f"the number of levels of {name}", size_of(given), limits.LEVELS)
        return Steps(given if given.step > 0 else given[::-1])
    if isinstance(given, tuple) and len(given) == 2 and all(map(_is_number, given)):
        raise ProblemError(
            f"Space: {name} is {given}. For all that lies between them write sba.Between{given}, "
            f"and for just those two, {list(given)}"
        )
    if not isinstance(given, list | tuple | np.ndarray) or not np.iterable(given):
        raise ProblemError(f"Space: {name} must be a Between, a range or a list, not {given!r:.60}")
    if not len(given):
        raise ProblemError(f"Space: {name} is an empty list")
    advice = "Numbers that have an order belong in a range or a Between"
    checks.within(f"the number of options of {name}", len(given), limits.OPTIONS, advice)
    options = Options([it.item() if isinstance(it, np.generic) else it for it in given])
    if not options.distinct:
        raise ProblemError(f"Space: {name} has options that are equal, or that print alike")
    return options
