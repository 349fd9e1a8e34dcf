"""Checks what a simulator returns: a number, or named outputs."""

import math
from collections.abc import Collection, Mapping
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.designs import text
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.measures import Measure, require_sources
from sba_ray.model.question import UNNAMED

LARGEST = 1e100
"""Beyond this, squares of sums overflow."""
WAY_ON = (
    "The question needs this output in every replication. If it can be undefined, give the value "
    "that should count then, and resume with --accept-changes; or ask about a total instead"
)


def number(value: Any, what: str = "", needed: bool = True) -> float:
    """One replication's output, or NaN if it has none and is not `needed`. `what` names it."""
    if value.__class__ is not float:
        value = _seconds(math.nan if value is None and what else value)
        plain = isinstance(value, Real | np.bool_)
        if not (plain or (hasattr(value, "__float__") and not np.ndim(value))):
            raise RunError(f"it must return one number{what}, not {value!r:.60}{_hint(value)}")
        value = float(value)
    if -LARGEST < value < LARGEST:
        return value
    if needed or math.isfinite(value):
        raise _unusable(value, what)
    return math.nan


def _seconds(value: Any) -> Any:
    """Durations as seconds, and what is masked or missing as NaN. Anything else is left."""
    if isinstance(value, timedelta):
        return value / timedelta(seconds=1)
    if type(value).__name__ in ("NAType", "NaTType"):  # pandas's
        return math.nan
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), math.nan, _seconds(value.data))
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind == "M":
        raise RunError(f"it returned the date {value!r:.60}. Return a duration, or a number")
    if kind == "m":
        return np.asarray(value) / np.timedelta64(1, "s")
    if isinstance(value, list | tuple) or (kind == "O" and np.ndim(value) == 1):
        return list(map(_seconds, value))
    return value


def numbers(returned: Any, count: int, what: str = "", needed: bool = True) -> Array:
    """A vectorised call's outputs. A named one may be a single number, as a price is."""
    if returned.__class__ is np.ndarray and returned.dtype.char == "d":
        values = returned.copy()
    elif not what and (hint := _hint(returned)):
        raise RunError(f"it must return rep.count = {count} numbers{hint}")
    else:
        try:
            values = np.array(_seconds(returned), dtype=float)
        except (TypeError, ValueError):
            raise RunError(f"it must return numbers{what}, not {returned!r:.60}") from None
    if what and not values.ndim and (returned is not None or not needed):
        values = values.repeat(count)
    if values.shape != (count,):
        raise RunError(
            f"a vectorised simulator must return rep.count = {count} numbers{what}, "
            f"not {'None' if returned is None else f'an array of shape {values.shape}'}"
        )
    if not (np.vdot(values, values) < LARGEST or abs(values).max() < LARGEST):  # the first is quick
        unusable = ~(abs(values) < LARGEST)
        values[unusable] = [number(each, what, needed) for each in values[unusable].tolist()]
    return values


class Named:
    """Puts named outputs in a fixed order. The first that it sees settles which there are."""

    def __init__(self, required: tuple[str, ...], measures: Mapping[str, Measure]) -> None:
        self._required, self._measures = required, measures
        self.names: tuple[str, ...] = ()
        self._keys: dict[Any, tuple[str, bool]] = {}

    def row(self, returned: Any) -> list[float]:
        returned = self._mapping(returned)
        return [number(returned[key], *how) for key, how in self._keys.items()]

    def rows(self, returned: Any, count: int) -> Array:
        returned = self._mapping(returned)
        return np.column_stack([numbers(returned[k], count, *it) for k, it in self._keys.items()])

    def _mapping(self, returned: Any) -> Mapping[Any, Any]:
        if not isinstance(returned, Mapping):
            returned = returned._asdict() if hasattr(returned, "_asdict") else returned
            if self._required == (UNNAMED,) and not hasattr(returned, "items"):
                returned = {UNNAMED: returned}
            if not hasattr(returned, "items"):
                example = ", ".join(f"{name!r}: ..." for name in self._required)
                raise ProblemError(
                    f"goal names outputs, so simulate must return {{{example}}}, "
                    f"not {returned!r:.60}"
                )
            returned = dict(returned.items())
        if not self.names or returned.keys() != self._keys.keys():
            self._learn(returned)
        return returned

    def _learn(self, returned: Mapping[Any, Any]) -> None:
        checks.within("the number of outputs", len(returned), limits.OUTPUTS)
        keys = {text(key) if isinstance(key, str) else repr(key): key for key in returned}
        require_sources(self._measures, keys)
        names = in_order(keys, self._required)
        self.names = same_names(self.names or names, names)
        self._keys = {keys[name]: (f" for {name!r}", name in self._required) for name in names}


def in_order(names: Collection[str], required: tuple[str, ...]) -> tuple[str, ...]:
    """The outputs that a simulator returns, with those that are `required` first."""
    for name in required:
        if name not in names:
            hint = checks.suggestion(name, names)
            raise ProblemError(f"the simulator returned no output {name!r}: {hint}")
    return *required, *sorted(set(names) - set(required))


def same_names(before: tuple[str, ...], now: tuple[str, ...]) -> tuple[str, ...]:
    if before != now:
        raise ProblemError(
            f"the simulator returned the output {min(set(before) ^ set(now), default='')!r} in "
            "some replications and not in others. It must return the same names every time, "
            "with None for an output that is undefined"
        )
    return now


def _hint(value: Any) -> str:
    if not (isinstance(value, Mapping) and value):
        return ""
    return (
        f". For named outputs, say which to go by, as in goal={{{next(iter(value))!r}: 'min'}}; "
        "or a Command's field= picks one"
    )


def _unusable(value: float, what: str) -> RunError:
    if math.isfinite(value):
        return RunError(f"it returned {value:g}{what}, which is too large to average")
    return RunError(f"it returned {'NaN' if math.isnan(value) else value}{what}. {WAY_ON}")
