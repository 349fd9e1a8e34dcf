"""Cells, as every reader hands them on."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, time
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.families.discrete import Bernoulli, Categorical
from sba_ray.model.families.empirical import Empirical
from sba_ray.model.families.family import Family

Cells: TypeAlias = Sequence[Any] | Array
"""Part of a column: text or typed values with "" for an empty cell, or numbers with NaN."""
Remark: TypeAlias = tuple[int, str]
"""A row, and what the user should be told about it."""

EMPTY = "skipped for an empty cell"

OPEN = 2
"""In place of a bound's side: the value is still the instant at which an open case began."""

TRUTH = {
    **dict.fromkeys(["true", "t", "yes", "y", "ja", "oui", "sí", "wahr", "vrai"], 1.0),
    **dict.fromkeys(["false", "f", "no", "n", "nein", "non", "falsch", "faux"], 0.0),
}
GARBLED = "\ufdd0"
"""Stands before text that was decoded wrongly, which is an error only if it is read."""
_INVISIBLE = dict.fromkeys(map(ord, f"\0\x1a\u200b\u200e\u200f\ufeff{GARBLED}"))


class Target(NamedTuple):
    """All that reading depends on in a family."""

    numeric: bool | None = True
    """None leaves each column to tell by its first cell."""
    truth: bool = False
    """Whether TRUE and "no" count as numbers."""
    categories: tuple[str, ...] = ()

    @classmethod
    def of(cls, family: Family) -> Self:
        if isinstance(family, Categorical) and not family.numeric:
            return cls(numeric=False, categories=family.categories)
        if isinstance(family, Empirical) and family.numeric:
            return cls(numeric=None)
        return cls(family.numeric, isinstance(family, Bernoulli))


@dataclass(frozen=True)
class Block:
    """The wanted columns of some consecutive rows."""

    place: str
    """The file, and the sheet if it has any, for messages."""
    rows: Array
    """Their numbers as the user sees them."""
    columns: list[Cells]
    remarks: list[Remark] = field(default_factory=list)
    usual_mark: str = ""
    """The decimal mark that the file as a whole suggests, if it suggests one."""


Blocks: TypeAlias = Iterator[Block | None]
"""None means that there is no more for now, but may be once the file has grown."""


class UnreadableError(Exception):
    """A file that holds no table, or none yet if it is still being written."""


@contextmanager
def if_damaged(said: str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file, and one written in Rust may panic."""
    try:
        yield
    except (ProblemError, UnreadableError, PermissionError):
        raise
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise UnreadableError(f"{said} ({error})") from None


class OutOfReachError(RunError):
    """A database does not answer."""


@dataclass(frozen=True)
class Refused:
    """A cell whose value cannot be known. It is an error only if it is read."""

    reason: str

    def __str__(self) -> str:
        return "=?"


UNSAVED = Refused("its formula has no saved value; open the workbook and save it")
_BINARY = Refused("it holds bytes, and not one bit; cast it to a number or to text")


class Wholes(np.ndarray):
    """Floats that stand for a column of whole numbers."""


class Truths(np.ndarray):
    """Floats that stand for a column of truth values."""


def of_series(series: Any) -> Cells:
    """A column of a DataFrame, with the numbers that it prints."""
    kind = series.dtype.kind
    if kind == "f" and series.dtype.itemsize < 8:  # a 32-bit 0.1 is not 0.1
        narrow = series.to_numpy(dtype=f"f{series.dtype.itemsize}", na_value=np.nan)
        distinct, places = np.unique(narrow, return_inverse=True)
        return distinct.astype(str).astype(float)[places]
    if kind in "iufb":
        values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if kind == "f" or not (np.abs(values) >= 2**53).any():
            return values if kind == "f" else values.view(Truths if kind == "b" else Wholes)
    return ["" if gone else entered(cell) for cell, gone in zip(series, series.isna(), strict=True)]


def entered(value: Any) -> Any:
    """A database's or a frame's value as a cell."""
    if isinstance(value, bytes | bytearray | memoryview):
        return value[0] if value in (b"\0", b"\1") else _BINARY
    return "" if value is None else value


def text(cell: Any) -> str:
    """A cell as a spreadsheet would show it, without the differences that nobody can see."""
    if isinstance(cell, float) and (cell.is_integer() or cell != cell):
        return str(int(cell)) if cell == cell else ""
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())
    return unicodedata.normalize("NFC", str(cell).translate(_INVISIBLE)).strip()


def folded(cell: Any) -> str:
    """A cell as names are compared: whatever its letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text(cell)).casefold().split())


class CellError(Exception):
    """Why the cell at `index` of a block cannot be read."""

    def __init__(self, index: int, reason: str) -> None:
        self.index, self.reason = index, reason


def each(read: Callable[[Any], Any], cells: Cells, empty: Any) -> list[Any]:
    """`read` of each cell that is not empty, worked out once for each distinct text."""
    known: dict[str, Any] = {}
    values = []
    for index, cell in enumerate(cells.tolist() if isinstance(cells, np.ndarray) else cells):
        if isinstance(cell, str) and cell in known:
            values.append(known[cell])
            continue
        if isinstance(cell, Refused):
            raise CellError(index, cell.reason)
        if isinstance(cell, str) and GARBLED in cell:
            raise CellError(index, 'it is not in UTF-8 or Western; give encoding=, as in "cp1251"')
        try:
            values.append(read(cell) if text(cell) else empty)
        except (ValueError, OverflowError) as error:
            raise CellError(index, str(error)) from None
        if isinstance(cell, str):
            known[cell] = values[-1]
    return values


def present(cells: Cells, missing: Sequence[Any]) -> Cells:
    """With those that stand for an empty cell made empty."""
    keys = set(map(folded, missing))
    return ["" if folded(cell) in keys else cell for cell in cells] if keys else cells


def require_finite(values: Array, cells: Cells) -> None:
    if (infinite := np.isinf(values)).any():
        index = int(infinite.argmax())
        raise CellError(index, f"{text(cells[index])!r} is not a finite number")
