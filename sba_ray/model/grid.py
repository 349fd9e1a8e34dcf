"""Designs that are combinations of factors."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice, product
from typing import Any

from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError
from sba_ray.model.factors import arguments, levels_of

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
    where, factors = arguments("grid", where, factors)
    levels = [levels_of(name, given) for name, given in factors.items()]
    most = limits.DESIGNS if where is None else _MOST_TRIED
    checks.within("the number of combinations in grid", math.prod(map(len, levels)), most)
    designs = (dict(zip(factors, each, strict=True)) for each in product(*levels))
    kept = list(islice(filter(where, designs), limits.DESIGNS + 1))
    if not kept:
        raise ProblemError("grid: where keeps no design")
    return kept


def factors_of(designs: Sequence[Any]) -> list[str]:
    """The keys that all the designs have, with a number, a text or None for each."""
    if not all(isinstance(design, Mapping) for design in designs):
        return []
    return [
        name
        for name in designs[0]
        if all(isinstance(design.get(name, ()), int | float | str | None) for design in designs)
    ]
