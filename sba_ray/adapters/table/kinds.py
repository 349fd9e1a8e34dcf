"""Gives whole numbers and truth values their types back, after they were read as floats."""

import re
from collections.abc import Sequence
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np

from sba_ray.adapters.table.cells import Cells, Truths, Wholes
from sba_ray.model.arrays import Array
from sba_ray.model.observations import is_ragged, ragged, side_by_side, texts

_FRACTION = re.compile(r"[.,]0{1,2}(?!\d)|\d\.0+(?![\d.,])|\d[eE]|%")
"""How a value that happens to be whole shows that its column need not be."""


def kind_of(cells: Cells, values: Array) -> type | None:
    """int, bool, float or str; or None if all the cells, which gave these `values`, are empty."""
    if values.dtype.kind in "UT":
        return str
    if not (filled := ~np.isnan(values)).any():
        return None
    if isinstance(cells, np.ndarray):
        return {Wholes: int, Truths: bool}.get(type(cells), float)
    numbers = values[filled]
    if (numbers != numbers.round()).any() or abs(numbers).max() >= 2**53:
        return float
    seen = list(compress(cells, filled.tolist()))
    if all(isinstance(cell, bool | np.bool_) for cell in seen):
        return bool
    return int if all(map(_is_written_whole, set(seen))) else float


def _is_written_whole(cell: Any) -> bool:
    return not _FRACTION.search(cell) if isinstance(cell, str) else isinstance(cell, Integral)


def typed(values: Array, kinds: Sequence[type | None]) -> Array:
    """Observations with a kind for each column. Rows of numbers alone share the widest kind."""
    if not (len(values) and {int, bool} & set(kinds)):
        return values
    if is_ragged(values):
        return ragged(typed(group, kinds) for group in values)
    table = values.reshape(-1, len(kinds))
    columns: list[Array] = [
        texts(column) if kind is str else column.astype(kind or float)
        for column, kind in zip(table.T, kinds, strict=True)
    ]
    return side_by_side(columns).reshape(values.shape)
