"""The three kinds of factor in a space, each of which turns its values into numbers and back.

An ordered factor's coordinate runs from 0 to 1. An unordered one's is the place of its option.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.designs import find, is_flat, label, listed, plain, same, size_of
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
            # Just above a lower bound, a wide range keeps two digits too.
            least = max(min(abs(low) or 1, (high - low) / 100), (high - low) * 1e-12)
            places = np.maximum(places, 1 - np.floor(np.log10(exact - low + least)))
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
    """Values in no order, of which equal ones count as one."""

    ordered = False

    def __init__(self, name: str, given: list[Any]) -> None:
        self.options: list[Any] = []
        alike: dict[str, list[Any]] = defaultdict(list)
        advice = "Numbers that have an order belong in a range or a Between"
        for option in given:
            group = alike[_written(option)]
            if not any(same(option, it) or is_flat([option, it]) for it in group):
                group.append(option)
                self.options.append(option)
                checks.within(f"the number of options of {name}", self.size, limits.OPTIONS, advice)
        self.written = [
            f"{label(it)} #{at}" if alike[_written(it)][1:] else plain(it)
            for at, it in enumerate(self.options, 1)
        ]
        """As a journal has them. Those that print alike are numbered, as in a list of designs."""
        self.namesakes = len(alike) < self.size
        self._places = {_written(it): at for at, it in enumerate(self.written)}

    @property
    def size(self) -> int:
        return len(self.options)

    def values(self, coordinates: Array) -> list[Any]:
        return [self.options[at] for at in coordinates.astype(int)]

    def coordinate(self, value: Any) -> int | None:
        at = self._places.get(_written(value))
        return find(value, self.options) if at is None else at

    def __repr__(self) -> str:
        return repr(self.written)


def _written(option: Any) -> str:
    option = plain(option)
    return repr(int(option) if isinstance(option, float) and option.is_integer() else option)


Factor: TypeAlias = Between | Steps | Options


def is_factor(given: Any) -> bool:
    """Whether what is given as `where` or `start` is rather the levels of a factor of that name."""
    if isinstance(given, str | Mapping) or not (np.iterable(given) and hasattr(given, "__len__")):
        return isinstance(given, Between)
    others = Mapping | list | tuple | np.ndarray | bool | np.bool_
    levels = (
        listed("levels", given[:2] if isinstance(given, range) else given) if size_of(given) else ()
    )
    return bool(levels) and not any(isinstance(it, others) or callable(it) for it in levels)


def arguments(maker: str, where: Any, factors: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The `where` and the factors of a grid or a space."""
    if is_factor(where):
        where, factors = None, {"where": where} | factors
    if not factors:
        raise ProblemError(f"{maker} needs factors, as in {maker}(beds=range(9), rule=['a', 'b'])")
    if not (where is None or callable(where)):
        raise ProblemError(f"{maker}: where must be a function of a design, not {where!r:.60}")
    return where, factors


def levels_of(name: str, given: Any) -> list[Any]:
    """With Python's own types in place of NumPy's, where it has one."""
    return [
        _own(it) if isinstance(it, np.generic) else it for it in listed(f"levels of {name}", given)
    ]


def _own(level: Any) -> Any:
    if level.dtype.kind not in "mM" or not isinstance(level.item(), int):
        return level.item()
    # Python's times end at microseconds, and NumPy gives a bare count for other units.
    coarse = level.astype(f"{level.dtype.kind}8[us]")
    return coarse.item() if np.datetime_data(level.dtype)[0] == "ns" and coarse == level else level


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
    return Options(name, levels_of(name, given))
