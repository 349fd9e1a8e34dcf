"""The one way in which inner loops are compiled, and name what they work on."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use, with NumPy's rules for division, and cache the result on disk."""
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # nowhere to write the cache
        return cast(Function, numba.njit(error_model="numpy")(function))


def record(*fields: str) -> np.dtype[Any]:
    """A row of named floats: `row.name` in compiled code, and `rows["name"]` for a column."""
    return np.dtype((np.record, [(name, float) for name in fields]))
