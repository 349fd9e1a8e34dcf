"""Picks the wanted columns from the rows under a header, leaving out what is not data."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import Any

import numpy as np

from sba_ray.adapters.table import cells as remarked
from sba_ray.adapters.table.cells import TRUTH, Block, Remark, Target, folded, text
from sba_ray.adapters.table.formats.footers import LABEL, Footers
from sba_ray.adapters.table.formats.header import Row, positions
from sba_ray.adapters.table.numbers import looks_numeric
from sba_ray.adapters.table.options import Options
from sba_ray.model import limits
from sba_ray.model.errors import ProblemError

_ODD_START = re.compile(rf"\n[ \t\0\x1a\xa0]*(?:{LABEL}|# .*)?\n", re.IGNORECASE)
_UNIT = re.compile(
    r"[\[(].+[\])]|(?!n/a)[^\W\d]+ ?/ ?[^\W\d]+|per .+|[%‰$€£¥]|°[cfk]?|[hms:]+|[ymd/.-]{6,}.*"
    r"|[kmgµμcn]?(?:m[23²³]?|g|s|l|t|w|wh|v|j|b|pa|hz)|h|d|(?:milli)?sec(?:ond)?s?|min(?:ute)?s?"
    r"|h(?:ou)?rs?|days?|weeks?|months?|years?|units?|pcs|pieces|count|percent|lbs?|tonnes?|tons?"
    r"|miles?|mph|ft|bar|psi|rpm|ppm|usd|eur|gbp|dollars?|euros?"
)


class Grid:
    """The layout of a text file or a sheet."""

    def __init__(
        self, place: str, header: Row, options: Options, target: Target, usual_mark: str
    ) -> None:
        self.place, self.usual_mark, self.target = place, usual_mark, target
        self.start, self.width = header[0], len(header[1])
        self.positions = positions(place, header[1], options.wanted)
        self.names = [folded(name) for name in header[1]]
        self.words = sum(bool(name) and not looks_numeric(name) for name in self.names)
        self.usual = math.inf
        """The length of the shortest full row, which exceeds `width` if rows end in a delimiter."""
        self._values, self._last = self.positions[: len(options.columns)], max(self.positions)
        tests = self.positions[len(self.positions) - len(options.where) - len(options.censored) :]
        timed = options.stamped or options.duration
        self._footers = Footers(tests if timed else self._values + tests)
        self._blanks = range(0)
        """The blank rows since the last that was not."""
        self._begun = options.header == 0

    def blocks(
        self, numbers: Sequence[int], rows: Sequence[Sequence[Any]], last: bool = False
    ) -> Iterator[Block]:
        """These rows as one block; after it, an error if one of them did not fit the header."""
        remarks: list[Remark] = []
        misfit = None
        first = bisect_right(numbers, self.start)
        numbers, rows = numbers[first:], rows[first:]
        lengths = set(map(len, rows))
        self.usual = min([self.usual, *(length for length in lengths if length >= self.width)])
        if rows and not self._begun:
            numbers, rows = self._below_units(numbers, rows, remarks)
        if rows and lengths == {self.width} and self._regular(rows):
            self._footers.reached(rows[-1])
        else:
            numbers, rows, misfit = self._sifted(numbers, rows, remarks)
        if last:
            remarks += [(number, remarked.TOTAL) for number, _ in self._footers.end()]
        columns: list[Any] = [[cells[i] for cells in rows] for i in self.positions]
        yield Block(self.place, np.array(numbers, dtype=int), columns, remarks, self.usual_mark)
        if misfit:
            raise ProblemError(
                f"{self.place}, row {misfit}: there are more cells than the {self.width} expected, "
                "so the columns cannot be told apart. Put quotes round a value that holds the "
                "delimiter, such as 1,234, or give delimiter="
            )

    def _regular(self, rows: Sequence[Sequence[Any]]) -> bool:
        """A quick test, true of most blocks of full rows, that `_sifted` would change nothing."""
        if self._footers.held or self._blanks:
            return False
        starts = "\n".join(["", *{str(cells[0]) for cells in rows}, ""])
        repeats = f"\n{self.names[0]}\n" in starts.casefold()
        return not repeats and not _ODD_START.search(starts)

    def _slipped(self, cells: Sequence[Any]) -> bool:
        """Whether a row overflows the header, if only by pushing out cells that are empty."""
        if any(map(text, cells[self.width :])):
            return True
        near = map(text, cells[: self._last + 2]) if len(cells) > self.usual else ()
        return any(left[-1:].isdigit() and right[:1].isdigit() for left, right in pairwise(near))

    def _repeats_header(self, cells: Sequence[Any]) -> bool:
        """As where two exports were joined. A lone name, or a number, could be data as well."""
        if self.words < 2 or len(cells) < self.width:
            return False
        return all(folded(cell) == name for cell, name in zip(cells, self.names, strict=False))

    def _below_units(
        self, numbers: Sequence[int], rows: Sequence[Sequence[Any]], remarks: list[Remark]
    ) -> tuple[Sequence[int], Sequence[Sequence[Any]]]:
        """The rows without their first, if that only gives the columns' units."""
        full = list(islice((i for i, cells in enumerate(rows) if any(map(text, cells))), 2))
        self._begun = bool(full)
        if not (full and self._gives_units(rows[full[0]], rows[full[-1]])):
            return numbers, rows
        remarks.append((numbers[full[0]], remarked.UNITS))
        return numbers[full[0] + 1 :], rows[full[0] + 1 :]

    def _gives_units(self, cells: Sequence[Any], below: Sequence[Any]) -> bool:
        words = [word for i in self._values if i < len(cells) and (word := folded(cells[i]))]
        if self.target.numeric is False or not words or any(map(looks_numeric, cells)):
            return False
        if self.target.truth and any(word in TRUTH for word in words):
            return False
        numbers = [i for i, cell in enumerate(below) if looks_numeric(cell)]
        if not (self.target.numeric or set(self._values) & set(numbers)):
            return False
        return len(numbers) > 1 or all(map(_UNIT.fullmatch, words))

    def _sifted(
        self, numbers: Sequence[int], rows: Sequence[Sequence[Any]], remarks: list[Remark]
    ) -> tuple[list[int], list[Sequence[Any]], int | None]:
        """The rows that hold data, up to the first one that is too long, and that one's number."""
        kept: dict[int, Sequence[Any]] = {}
        for number, cells in zip(numbers, rows, strict=True):
            first = next((i for i, it in enumerate(cells) if text(it)), None) if cells else None
            if first is None:
                self._blank(number)
                continue
            if self.width == 1:  # where a blank row is an empty cell, unless it trails the data
                remarks += [(blank, remarked.EMPTY) for blank in self._blanks]
            self._blanks = range(0)
            if text(cells[0]).startswith("# ") and (len(cells) < self.width or self._numbers_only):
                remarks.append((number, remarked.COMMENT))
            elif self._slipped(cells):
                return list(kept), list(kept.values()), number
            elif self._repeats_header(cells):
                remarks.append((number, remarked.HEADER))
            else:
                row = number, [*cells, *[""] * (self.width - len(cells))]
                data, summary = self._footers.add(row, first)
                kept.update(data)
                remarks += [(at, remarked.TOTAL) for at, _ in summary]
                if data and self._last < len(cells) < self.width:
                    remarks.append((number, remarked.SHORT))
        return list(kept), list(kept.values()), None

    @property
    def _numbers_only(self) -> bool:
        """Whether the first column can hold no text."""
        return 0 in self._values and bool(self.target.numeric)

    def _blank(self, number: int) -> None:
        self._blanks = range(self._blanks.start if self._blanks else number, number + 1)
        if len(self._blanks) > limits.BLANK_ROWS:
            raise ProblemError(
                f"{self.place} has more than {limits.BLANK_ROWS:,} blank rows from row "
                f"{self._blanks.start} on, the limit"
            )
