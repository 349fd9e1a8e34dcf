"""Picks the wanted columns from the rows under a header, leaving out what is not data."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from sba_ray.adapters.table.cells import EMPTY, HEADER, SHORT, TOTAL, Block, Remark, folded, text
from sba_ray.adapters.table.header import Row, positions
from sba_ray.adapters.table.numbers import looks_numeric
from sba_ray.adapters.table.options import Options
from sba_ray.model.errors import ProblemError

_SUMMARY = (
    r"(?:(?:.+ |sub-?)?tota(?:l|ls|le|al|ux)|sum|summe|suma|somme|gesamt|gesamtergebnis|итого"
    r"|合計|合计|总计|합계|average|mean|mittelwert|moyenne)[ :]*(?:\(.*\)|\d{4})?"
)
_LABEL = re.compile(_SUMMARY, re.IGNORECASE)
_ODD_START = re.compile(rf"\n[ \t\0\x1a\xa0]*(?:{_SUMMARY})?\n", re.IGNORECASE)


class Grid:
    """The layout of a text file or a sheet."""

    def __init__(self, place: str, header: Row, options: Options, habit: str) -> None:
        self.place, self.habit = place, habit
        self.start, self.width = header[0], len(header[1])
        self.positions = positions(place, header[1], options.wanted)
        self.names = [folded(name) for name in header[1]]
        self.words = sum(bool(name) and not looks_numeric(name) for name in self.names)
        self.usual = math.inf
        """The length of the shortest full row, which exceeds `width` if rows end in a delimiter."""

    def blocks(self, numbers: Sequence[int], rows: Sequence[Sequence[Any]]) -> Iterator[Block]:
        """These rows as one block; after it, an error if one of them did not fit the header."""
        remarks: list[Remark] = []
        misfit = None
        first = bisect_right(numbers, self.start)
        numbers, rows = numbers[first:], rows[first:]
        lengths = set(map(len, rows))
        self.usual = min([self.usual, *(length for length in lengths if length >= self.width)])
        if lengths != {self.width} or not self._regular(rows):
            numbers, rows, misfit = self._sifted(numbers, rows, remarks)
        columns: list[Any] = [[cells[i] for cells in rows] for i in self.positions]
        yield Block(self.place, np.array(numbers, dtype=int), columns, remarks, self.habit)
        if misfit:
            raise ProblemError(
                f"{self.place}, row {misfit}: there are more cells than the {self.width} expected, "
                "so the columns cannot be told apart. Put quotes round a value that holds the "
                "delimiter, such as 1,234, or give delimiter="
            )

    def _regular(self, rows: Sequence[Sequence[Any]]) -> bool:
        """A quick test, true of most blocks of full rows, that `_sifted` would change nothing."""
        starts = "\n".join(["", *{str(cells[0]) for cells in rows}, ""])
        repeats = f"\n{self.names[0]}\n" in starts.casefold()
        return not repeats and not _ODD_START.search(starts)

    def _slipped(self, cells: Sequence[Any]) -> bool:
        """Whether a row overflows the header, if only by pushing out cells that are empty."""
        if any(map(text, cells[self.width :])):
            return True
        near = map(text, cells[: max(self.positions) + 2]) if len(cells) > self.usual else ()
        return any(left[-1:].isdigit() and right[:1].isdigit() for left, right in pairwise(near))

    def _repeats_header(self, cells: Sequence[Any]) -> bool:
        """As where two exports were joined. A lone name, or a number, could be data as well."""
        if self.words < 2 or len(cells) < self.width:
            return False
        return all(folded(cell) == name for cell, name in zip(cells, self.names, strict=False))

    def _sifted(
        self, numbers: Sequence[int], rows: Sequence[Sequence[Any]], remarks: list[Remark]
    ) -> tuple[list[int], list[Sequence[Any]], int | None]:
        """The rows that hold data, up to the first one that is too long, and that one's number."""
        kept: dict[int, Sequence[Any]] = {}
        blanks: list[Remark] = []
        for number, cells in zip(numbers, rows, strict=True):
            first = next((i for i, cell in enumerate(cells) if text(cell)), None)
            if first is None:
                # In a lone column a blank row is an empty cell, unless it trails the data.
                blanks += [(number, EMPTY)] * (self.width == 1)
                continue
            remarks += blanks
            blanks = []
            if self._slipped(cells):
                return list(kept), list(kept.values()), number
            if self._repeats_header(cells):
                remarks.append((number, HEADER))
                continue
            if first not in self.positions and _LABEL.fullmatch(text(cells[first])):
                remarks.append((number, TOTAL))
                continue
            if max(self.positions) < len(cells) < self.width:
                remarks.append((number, SHORT))
            kept[number] = [*cells, *[""] * (self.width - len(cells))]
        return list(kept), list(kept.values()), None
