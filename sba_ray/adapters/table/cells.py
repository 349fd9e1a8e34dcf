"""Cells, as every reader hands them on."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time
from typing import Any, TypeAlias

from sba_ray.model.arrays import Array

Cells: TypeAlias = Sequence[Any] | Array
"""Part of a column: text or typed values with "" for an empty cell, or numbers with NaN."""
Remark: TypeAlias = tuple[int, str]
"""A row, and what the user should be told about it."""

EMPTY = "skipped for an empty cell"
TOTAL = "skipped as a total or other summary, going by the first cell"
HEADER = "skipped for repeating the header"
SHORT = "with fewer cells than the header, taken to lack the last ones"
BREAK = "skipped for following a gap longer than max_gap"
IDLE = "after periods with no row, which are read as having no arrivals; see empty_periods="
UNLOGGED = "after periods with no row, which are left out as not recorded; see empty_periods="
SUM = "read as an observation, but equal to the sum of the rows above; delete it if it is a total"

_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\u200b\u200e\u200f\ufeff"))


@dataclass(frozen=True)
class Block:
    """The wanted columns of some consecutive rows."""

    place: str
    """The file, and the sheet if it has any, for messages."""
    rows: Array
    """Their numbers as the user sees them."""
    columns: list[Cells]
    remarks: list[Remark] = field(default_factory=list)
    habit: str = ""
    """The decimal mark that the file as a whole suggests, if it suggests one."""


Blocks: TypeAlias = Iterator[Block | None]
"""None means that there is no more for now, but may be once the file has grown."""


class UnreadableError(Exception):
    """A file that holds no table, or none yet if it is still being written."""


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
