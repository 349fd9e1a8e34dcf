"""Observations that are only bounds, such as the age of a case that is still open.

A batch that has some is an array of `CENSORED` records, and any other is an array of plain values.
"""

import numpy as np

from sba_ray.model.arrays import Array

BELOW, EXACT, ABOVE = -1, 0, 1
"""Where the true value lies, from the one recorded."""
CENSORED = np.dtype([("value", float), ("bound", np.int8)])


def is_censored(values: object) -> bool:
    return isinstance(values, np.ndarray) and values.dtype == CENSORED


def records(values: Array, sides: Array | int = EXACT) -> Array:
    """Numbers as `CENSORED` records, unless they are already."""
    if is_censored(values):
        return values
    if values.ndim != 1 or values.dtype.kind not in "fiub":
        raise ValueError("bounds cannot be mixed with text, rows or groups")
    found = np.empty(len(values), CENSORED)
    found["value"], found["bound"] = values, sides
    return found


def recorded(values: Array) -> Array:
    """What was written down, be it a value or a bound."""
    return np.ascontiguousarray(values["value"]) if is_censored(values) else values


def exact(values: Array) -> Array:
    """The observations that are not bounds."""
    return values["value"][values["bound"] == EXACT] if is_censored(values) else values
