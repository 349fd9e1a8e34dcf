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


def compiled(function: Function) -> Function:
    """Compile on first use, with NumPy's rules for division, and cache the result on disk."""
    dispatcher = numba.njit(error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # nowhere to write the cache
        dispatcher._cache = Cache(function)
    return cast(Function, dispatcher)


def shared(function: Function) -> Function:
    """Stays plain Python for Python's callers, and compiled code may call it too."""
    return cast(Function, register_jitable(function))


def record(*fields: str) -> np.dtype[Any]:
    """A row of named floats: `row.name` in compiled code, and `rows["name"]` for a column."""
    return np.dtype((np.record, [(name, float) for name in fields]))
