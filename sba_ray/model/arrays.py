"""The array type, and operations on covariance matrices that ignore the units of their rows."""

import copy
from collections.abc import Callable, Iterable
from functools import cache, wraps
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])


def inverse(matrix: Array) -> Array:
    """The pseudo-inverse of a covariance matrix, whatever the units of its rows."""
    diagonal = matrix.diagonal()
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(matrix)), where=diagonal > 0)
    if len(matrix) == 1:
        return (scale * scale)[:, None]
    scales = np.outer(scale, scale)
    return np.linalg.pinv(matrix * scales, rcond=1e-12, hermitian=True) * scales


def root(covariance: Array) -> Array:
    """A matrix R with R Rᵀ = `covariance`, which does not depend on the units of its rows."""
    sd = np.sqrt(covariance.diagonal().clip(0))
    if len(sd) == 1:
        return sd[:, None]
    safe = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    return sd[:, None] * ((vectors * np.sqrt(values.clip(0))) @ vectors.T)


def ignoring_float_errors(function: Function) -> Function:
    """Out of reach of the user's `np.seterr`, which is meant for the user's own arithmetic."""
    return np.errstate(all="ignore")(function)


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 - which has a BLAS of its own, to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def single_threaded(function: Function) -> Function:
    """Threads change the rounding, and a run would then differ from one engine to another."""

    @wraps(function)
    def limited(*arguments: Any, **named: Any) -> Any:
        with _libraries().limit(limits=1, user_api="blas"):
            return function(*arguments, **named)

    return cast(Function, limited)


def read_only(array: Array) -> Array:
    """The array itself, which nothing can write to from now on."""
    array.setflags(False)
    return array


def deep_copy(value: Value, sharing: Iterable[Any] = ()) -> Value:
    """One in which read-only arrays stay so, or numba would compile their users a second time."""
    copies: dict[int, Any] = {id(each): each for each in sharing}
    twin = copy.deepcopy(value, copies)
    for original in copies[id(copies)]:  # where `deepcopy` keeps all that it has copied alive
        if isinstance(original, np.ndarray) and not original.flags.writeable:
            read_only(copies[id(original)])
    return twin


def widened(array: Array, *sizes: int) -> Array:
    """A copy whose first axes have these sizes, with zeros in what is new."""
    wider = np.zeros((*sizes, *array.shape[len(sizes) :]), array.dtype)
    wider[tuple(map(slice, array.shape))] = array
    return wider
