"""The one way in which inner loops are compiled, and name what they work on."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

STEPS = 1 << 20
"""Compiled code hears no signal, so a loop that a budget bounds pauses after about so many."""


class _Cache(FunctionCache):
    """numba's cache on disk, which here is only ever a help: what fails is compiled again."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()  # or a damaged index would also spoil the saving
            return None
        # Two processes that save at once can leave the index pointing at each other's work.
        return found if found and found.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def compiled(function: Function) -> Function:
    """Compile on first use, with NumPy's rules for division, and cache the result on disk."""
    dispatcher = numba.njit(error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # nowhere to write the cache
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def shared(function: Function) -> Function:
    """Stays plain Python for Python's callers, and compiled code may call it too."""
    return cast(Function, register_jitable(function))


def record(*fields: str) -> np.dtype[Any]:
    """A row of named floats: `row.name` in compiled code, and `rows["name"]` for a column."""
    return np.dtype((np.record, [(name, float) for name in fields]))
