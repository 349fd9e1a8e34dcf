"""Validation of plain arguments, with messages that name the field."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from sba_ray.model import limits
from sba_ray.model.errors import ProblemError


def number(field: str, value: Any, *, positive: bool = False) -> float:
    """`value` as a finite float that is at least zero, or above it if `positive`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        amount = math.inf if isinstance(value, int) and abs(value) > 1e308 else float(value)
        if math.isfinite(amount) and (amount > 0 if positive else amount >= 0):
            return amount
    wanted = "a positive number" if positive else "a number of at least 0"
    raise ProblemError(f"{field} must be {wanted}, not {value!r}")


def whole(field: str, value: Any, least: int = 0, most: float = limits.COUNT) -> int:
    """`value` as an int from `least` to `most`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        within(field, int(value), most)
        return int(value)
    raise ProblemError(f"{field} must be a whole number of at least {least}, not {value!r}")


def within(what: str, amount: float, limit: float, advice: str = "") -> None:
    """Refuse an amount that is past one of the `limits`."""
    if amount > limit:
        shown = f"{amount:,.0f}" if amount < 1e15 else f"{min(amount, 1e308):.3g}"
        raise ProblemError(
            f"{what} is {shown}, and the limit is {limit:,}{advice and '. '}{advice}"
        )


def suggestion(name: Any, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: a near miss, or else what there is."""
    known = list(known)
    if close := difflib.get_close_matches(str(name), known, n=1):
        return f"did you mean {close[0]!r}?"
    return f"choose from {', '.join(map(repr, known))}" if known else "there are none"
