"""The forms that observations take, and a sample that grows.

Observations are held in an array whose first axis counts them. Its type is a number's or a text's,
or `object` if rows mix the two. Where their shapes differ it is *ragged*: a flat array of arrays.
Where some are only `bounds`, it is an array of records.
"""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from sba_ray.model import bounds
from sba_ray.model.arrays import Array

_NUMBERS: dict[str, type] = {"b": bool, "i": np.int64, "u": np.int64, "f": float}
_PADDED = 64
"""Texts are padded to one width only if none is longer than this."""


def texts(cells: Any) -> Array:
    """An array of text whose memory follows its content."""
    values = np.array(cells, object).astype(np.dtypes.StringDType())
    longest = int(np.strings.str_len(values).max(initial=1))
    return values if longest > _PADDED else values.astype(f"U{longest}")


def is_text(values: Array) -> bool:
    return values.dtype.kind in "UT"


def side_by_side(columns: Sequence[Array]) -> Array:
    """Columns as rows, in which numbers that stand beside text stay numbers."""
    mixed = len(set(map(is_text, columns))) > 1
    return np.column_stack([column.astype(object) for column in columns] if mixed else columns)


def is_ragged(values: Array) -> bool:
    return values.dtype == object and values.ndim == 1


def ragged(groups: Iterable[Array]) -> Array:
    return np.fromiter(groups, object)


def tidy(raw: Any) -> Array:
    """A sequence of observations in the simplest form that holds them, or a ValueError."""
    if np.ma.is_masked(raw):
        raise ValueError("some values are masked; leave those observations out")
    if bounds.is_censored(raw):
        return raw.copy()
    try:
        values = _unpadded(raw)
    except ValueError:  # their shapes differ
        return _groups(raw)
    if not values.ndim:
        raise ValueError(f"expected a sequence of observations, not {raw!r:.60}")
    if is_ragged(values) and any(_is_several(each) for each in values):
        return _groups(values)
    return _typed(raw, values)


def _is_several(observation: Any) -> bool:
    return isinstance(observation, list | tuple) or (
        not isinstance(observation, str) and np.ndim(observation) > 0
    )


def _unpadded(raw: Any) -> Array:
    """As `np.asarray`, which would pad every text in a list to the longest."""
    return np.asarray(raw, object if _begins_with_text(raw) else None)


def _begins_with_text(raw: Any) -> bool:
    if not (isinstance(raw, list | tuple) and raw):
        return False
    first = raw[0] if isinstance(raw[0], list | tuple) else raw[:1]
    return any(isinstance(cell, str) for cell in first) or (
        first is raw[0] and _begins_with_text(first)
    )


def _typed(raw: Any, values: Array) -> Array:
    kind = values.dtype.kind
    if kind in _NUMBERS or not values.size:
        return values.astype(_NUMBERS.get(kind, float))
    if is_text(values) and isinstance(raw, np.ndarray):
        return values.copy()
    # NumPy makes text of numbers that stand beside text, so look at the cells themselves.
    cells = np.array(raw, object) if kind in "UTO" else values
    for cell in cells.flat:
        if isinstance(cell, list | tuple):
            raise ValueError("the rows of a group differ in length")
        if kind not in "UTO" or not isinstance(cell, str | Real | np.bool_):
            raise ValueError(f"{cell!r:.60} is neither a number nor text")
    table = cells.reshape(-1, cells.shape[-1] if cells.ndim > 1 else 1)
    return side_by_side([_column(each.tolist()) for each in table.T]).reshape(cells.shape)


def _column(cells: list[Any]) -> Array:
    """Of one type: text, or the narrowest number."""
    kinds = {isinstance(cell, str): cell for cell in cells[::-1]}
    if len(kinds) > 1:
        raise ValueError(
            f"the text {str(kinds[True])!r:.40} is mixed with the number {kinds[False]}"
        )
    column = texts(cells) if True in kinds else np.array(cells)
    return column if True in kinds else column.astype(_NUMBERS.get(column.dtype.kind, float))


def _groups(raw: Any) -> Array:
    try:
        groups = [_typed(each, _unpadded(each)) for each in raw]
    except ValueError as error:
        uneven = "inhomogeneous" in str(error)
        raise ValueError("the rows of a group differ in length" if uneven else error) from None
    filled = [group for group in groups if group.size]
    forms = {(group.ndim, group.shape[1:], text_columns(group)): group for group in filled}
    if len(forms) > 1:
        first, second, *_ = (repr(group.tolist())[:40] for group in forms.values())
        raise ValueError(f"observations may differ only in length, unlike {first} and {second}")
    return tidy(groups) if len({group.shape for group in groups}) == 1 else ragged(groups)


def text_columns(values: Array) -> tuple[bool, ...]:
    """For each column of values that are not ragged, whether it is text. One stands for all."""
    if values.dtype == object:
        return tuple(isinstance(cell, str) for cell in values.reshape(-1, values.shape[-1])[0])
    return (is_text(values),)


def joined(parts: Sequence[Array]) -> Array:
    """Several batches as one. A ValueError says why if their observations are of two kinds."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) < 2:
        return parts[0] if parts else np.empty(0)
    if any(map(bounds.is_censored, parts)):
        return np.concatenate([bounds.records(part) for part in parts])
    if len(set(map(_form, parts))) == 1:
        if parts[0].dtype == object:  # the form does not show what it holds, but the first does
            tidy([part[0] for part in parts])
        return np.concatenate(parts)
    return tidy([each for part in parts for each in part])


def _form(values: Array) -> tuple[str, tuple[int, ...]]:
    return values.dtype.kind.replace("T", "U"), values.shape[1:]


class Sample:
    """Observations in order of arrival. Those that it has never change, nor does their form."""

    def __init__(self, values: Array) -> None:
        self._buffer, self._count = values, len(values)

    def __len__(self) -> int:
        return self._count

    def __reduce__(self) -> tuple[Any, ...]:
        return Sample, (self.values,)

    def __deepcopy__(self, memo: Any) -> "Sample":
        # The copy has no spare room, so it moves out before it writes.
        return Sample(self.values)

    @property
    def values(self) -> Array:
        return self._buffer[: self._count]

    def takes(self, new: Array) -> bool:
        """Whether these observations can be put in the sample's form."""
        old = self.values
        if is_ragged(old) or _form(new) == _form(old):
            return True
        return _form(joined([old[:1], new])) == _form(old)

    def shaped(self, new: Array) -> Array:
        """Observations that it takes, in its form."""
        old = self.values
        if _form(new) == _form(old):
            return new
        return ragged(new) if is_ragged(old) else joined([old[:1], new])[1:]

    def extended(self, new: Array) -> "Sample":
        """This sample with more observations, or a new one if they call for another form."""
        old = self.values
        if not self.takes(new):
            return Sample(joined([old, new]))
        new, end = self.shaped(new), self._count + len(new)
        if (kind := np.result_type(old, new)) != old.dtype or end > len(self._buffer):
            self._buffer = np.empty((2 * end, *old.shape[1:]), kind)
            self._buffer[: self._count] = old
        self._buffer[self._count : end], self._count = new, end
        return self
