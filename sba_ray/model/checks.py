"""Validation of plain arguments, with messages that name the field."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from sba_ray.model.errors import ProblemError


def number(field: str, value: Any, *, positive: bool = False) -> float:
    """`value` as a finite float that is at least zero, or above it if `positive`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        amount = float(value)
        if math.isfinite(amount) and (amount > 0 if positive else amount >= 0):
            return amount
    wanted = "a positive number" if positive else "a number of at least 0"
    raise ProblemError(f"{field} must be {wanted}, not {value!r}")


def whole(field: str, value: Any, least: int = 0) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise ProblemError(f"{field} must be a whole number of at least {least}, not {value!r}")


def suggestion(name: Any, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: a near miss, or else what there is."""
    known = list(known)
    if close := difflib.get_close_matches(str(name), known, n=1):
        return f"did you mean {close[0]!r}?"
    return f"choose from {', '.join(map(repr, known))}" if known else "there are none"
