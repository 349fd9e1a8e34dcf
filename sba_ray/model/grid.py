"""Designs that are combinations of factors."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice, product
from typing import Any

import numpy as np

from sba_ray.model import checks, limits
from sba_ray.model.designs import size_of
from sba_ray.model.errors import ProblemError

_MOST_TRIED = 10 * limits.DESIGNS


def grid(
    *, where: Callable[[dict[str, Any]], Any] | None = None, **factors: Iterable[Any]
) -> list[dict[str, Any]]:
    """Every combination of the factors' levels as a dict, with the last factor changing fastest.

    Args:
        where: Keeps the designs for which it is true.

    Examples:
        >>> sba.grid(nurses=[2, 3], beds=[8, 10], where=lambda d: d["beds"] <= 4 * d["nurses"])
        [{'nurses': 2, 'beds': 8}, {'nurses': 3, 'beds': 8}, {'nurses': 3, 'beds': 10}]
    """
    if not factors:
        raise ProblemError("grid needs factors, as in grid(nurses=range(2, 7), beds=[8, 10])")
    if not (where is None or callable(where)):
        raise ProblemError(f"grid: where must be a function of a design, not {where!r:.60}")
    levels = [_levels(name, given) for name, given in factors.items()]
    most = limits.DESIGNS if where is None else _MOST_TRIED
    checks.within("the number of combinations in grid", math.prod(map(len, levels)), most)
    designs = (dict(zip(factors, each, strict=True)) for each in product(*levels))
    kept = list(islice(filter(where, designs), limits.DESIGNS + 1))
    if not kept:
        raise ProblemError("grid: where keeps no design")
    return kept


def _levels(name: str, given: Any) -> list[Any]:
    if isinstance(given, str | set | frozenset) or not np.iterable(given):
        raise ProblemError(f"grid: {name} must be a list or a range of levels, not {given!r:.60}")
    if hasattr(given, "__len__"):
        checks.within(f"the number of levels of {name}", size_of(given), limits.DESIGNS)
    levels = list(islice(given, limits.DESIGNS + 1))
    if not levels:
        raise ProblemError(f"grid: {name} has no levels")
    return [level.item() if isinstance(level, np.generic) else level for level in levels]


def factors_of(designs: Sequence[Any]) -> list[str]:
    """The keys that all the designs have, with a number, a text or None for each."""
    if not all(isinstance(design, Mapping) for design in designs):
        return []
    return [
        name
        for name in designs[0]
        if all(isinstance(design.get(name, ()), int | float | str | None) for design in designs)
    ]
