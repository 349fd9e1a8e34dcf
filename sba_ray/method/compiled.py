"""The one way in which inner loops are compiled, and name what they work on."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from sba_ray.model.machine_code import Cache

Function = TypeVar("Function", bound=Callable[..., Any])

STEPS = 1 << 20
"""Compiled code hears no signal, so a loop that a budget bounds pauses after about so many."""


def compiled(function: Function, short: bool = False) -> Function:
    """Compile on first use, with NumPy's rules for division, and cache the result on disk."""
    dispatcher = numba.njit(error_model="numpy", _nrt=not short, forceinline=short)(function)
    with suppress(RuntimeError, OSError):  # nowhere to write the cache
        dispatcher._cache = Cache(function, __file__)
    return cast(Function, dispatcher)


def inner(function: Function) -> Function:
    """The same for one that only indexes arrays, and neither makes any nor calls their methods.

    It is inlined, and counts no references. To pass a tuple of arrays takes longer than its sums.
    """
    return compiled(function, short=True)


def shared(function: Function) -> Function:
    """Stays plain Python for Python's callers, and compiled code may call it too."""
    return cast(Function, register_jitable(function))


def record(*fields: str) -> np.dtype[Any]:
    """A row of named floats: `row.name` in compiled code, and `rows["name"]` for a column."""
    return np.dtype((np.record, [(name, float) for name in fields]))
