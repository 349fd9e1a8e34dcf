"""Picks the wanted columns from the rows under a header, leaving out what is not data.

Libraries skip only a number of last rows that they are told, and not those that sum up a table.
"""

import math
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from sba_ray.adapters.table.cells import EMPTY, Block, Remark, Target, folded, text
from sba_ray.adapters.table.formats.header import Row, filled, gives_units, levels, positions
from sba_ray.adapters.table.numbers import looks_numeric, usual_mark
from sba_ray.adapters.table.options import Options
from sba_ray.model import limits
from sba_ray.model.errors import ProblemError

_TOTAL = "skipped as a total or other summary, going by the first cell"
_LEVEL = "skipped as a further row of the header"
_SHORT = "with fewer cells than the header, taken to lack the last ones"
_MOST_TITLES = 5
_PLAIN = (
    r"(?:.+ |sub-?)?tota(?:l|ls|le|al|ux)|sum|summe|suma|somme|gesamt|gesamtergebnis|итого"
    r"|合計|合计|总计|합계|average|mean|mittelwert|moyenne"
)
_DOUBTFUL = (
    r"min|max|minimum|maximum|count|n|avg|median|mode|range|var|variance|sd|se|std|anzahl|overall"
    r"|(?:std?|standard)[. _]*(?:dev|deviation|err|error)|standardabweichung|écart[- ]type"
    r"|(?:25|50|75)%|p\d\d|(?:\d\d?(?:th|st|nd|rd) )?(?:percentile|quartile)"
)
"""Labels that may as well be a name or a category."""
_END = r"[ :.]*(?:\(.*\)|\d{4})?"
_LABEL = rf"(?:{_PLAIN}|{_DOUBTFUL}){_END}"
_ANY, _SURE = (re.compile(it, re.IGNORECASE) for it in (_LABEL, rf"(?:{_PLAIN}){_END}"))
_ODD_START = re.compile(rf"\n[ \t\0\x1a\xa0]*(?:{_LABEL}|# .*)?\n", re.IGNORECASE)


class Grid:
    """The layout of a text file or a sheet, which its `top` rows show."""

    def __init__(
        self,
        place: str,
        header: Row,
        top: Sequence[Row],
        options: Options,
        target: Target,
        delimiter: str = "",
    ) -> None:
        self._place, self._options, self._target = place, options, target
        (self.start, names), self.width = header, len(header[1])
        below = [row for row in top if row[0] > self.start and filled(row[1])]
        further = levels(names, below) if self.start else []
        # A name over several columns of the next level is written once.
        spread = list(accumulate(names, lambda left, it: it or left)) if further else names
        self.positions = positions(place, spread, options.wanted)
        self._values = self.positions[: len(options.columns)]
        self.remarks: list[Remark] = [(number, _LEVEL) for number, _ in further]
        """For the next block."""
        if self.start and below and not further:
            units = gives_units(below[0][1], below[:2][-1][1], self._values, target)
            self.remarks += [(below[0][0], "skipped as the units under the header")] * units
        data = [cells for _, cells in below[len(self.remarks) :]]
        self._last_of_header = max([self.start, *(number for number, _ in self.remarks)])
        self._usual_mark = usual_mark((cell for cells in data for cell in cells), delimiter)
        self._names = [folded(name) for name in names]
        self._words = sum(bool(name) and not looks_numeric(name) for name in self._names)
        self._numeric = {i for cells in data[:1] for i, it in enumerate(cells) if looks_numeric(it)}
        self._usual = math.inf
        """The length of the shortest full row, which exceeds `width` if rows end in a delimiter."""
        tests = self.positions[len(self.positions) - len(options.where) - len(options.censored) :]
        timed = options.stamped or options.duration
        self._footers = Footers(tests if timed else self._values + tests)
        self._blanks = range(0)
        """The blank rows since the last that was not."""
        self._own_titles = {_title(cells) for number, cells in top if number < self.start}
        self._titles: list[Row] = []
        """Rows that are another table's title if its header follows, and data if not."""
        self._ended = False
        """Whether another table has begun."""

    def blocks(
        self, numbers: Sequence[int], rows: Sequence[Sequence[Any]], last: bool = False
    ) -> Iterator[Block]:
        """These rows as one block; after it, an error if one of them did not fit the table."""
        first, misfit = bisect_right(numbers, self._last_of_header), None
        numbers, rows = numbers[first:], rows[first:]
        lengths = set(map(len, rows))
        self._usual = min([self._usual, *(length for length in lengths if length >= self.width)])
        if lengths == {self.width} and self._regular(rows):
            self._footers.reached(rows[-1])
        else:
            kept: dict[int, Sequence[Any]] = {}
            try:
                for row in self._of_this_table(zip(numbers, rows, strict=True), last):
                    kept.update(self._data(row))
            except ProblemError as error:
                misfit = error
            numbers, rows = list(kept), list(kept.values())
        self._remark(self._footers.end() if last else [], _TOTAL)
        columns: list[Any] = [[cells[i] for cells in rows] for i in self.positions]
        remarks, self.remarks = self.remarks, []
        yield Block(self._place, np.array(numbers, dtype=int), columns, remarks, self._usual_mark)
        if misfit:
            raise misfit

    def _regular(self, rows: Sequence[Sequence[Any]]) -> bool:
        """A quick test, true of most blocks of full rows, that all of them are data."""
        if self._footers.held or self._blanks or self._titles or self._ended:
            return False
        starts = "\n".join(["", *{str(cells[0]) for cells in rows}, ""])
        repeats = f"\n{self._names[0]}\n" in starts.casefold()
        return not repeats and not _ODD_START.search(starts)

    def _remark(self, rows: Sequence[Row], remark: str) -> None:
        self.remarks += [(number, remark) for number, _ in rows]

    def _of_this_table(self, rows: Iterator[Row], last: bool) -> Iterator[Row]:
        """Without blank rows, comments, titles, headers and other tables."""
        for number, cells in rows:
            if not any(map(text, cells)):
                self._blank(number)
                continue
            blanks, self._blanks = self._blanks, range(0)
            if self.width == 1:  # where a blank row is an empty cell, unless it trails the data
                self.remarks += [(blank, EMPTY) for blank in blanks]
            apart = bool(blanks or self._titles) and self.width > 1
            if self._is_comment(cells):
                self.remarks.append((number, "skipped as a comment"))
            elif self._may_be_title(cells, apart):
                self._titles.append((number, cells))
            elif self._repeats_header(cells) or (apart and self._is_other_header(cells)):
                self._begin_table((number, cells))
            else:
                yield from self._released((number, cells))
        yield from self._released() if last else ()

    def _released(self, *more: Row) -> list[Row]:
        rows, self._titles = [*self._titles, *more], []
        self._remark(rows if self._ended else [], "skipped as part of another table")
        return [] if self._ended else rows

    def _blank(self, number: int) -> None:
        self._blanks = range(self._blanks.start if self._blanks else number, number + 1)
        if len(self._blanks) > limits.BLANK_ROWS:
            raise ProblemError(
                f"{self._place} has more than {limits.BLANK_ROWS:,} blank rows from row "
                f"{self._blanks.start} on, the limit"
            )

    def _is_comment(self, cells: Sequence[Any]) -> bool:
        numbers_only = 0 in self._values and bool(self._target.numeric)
        return text(cells[0]).startswith("# ") and (len(cells) < self.width or numbers_only)

    def _may_be_title(self, cells: Sequence[Any], apart: bool) -> bool:
        """Words by themselves, below a blank row or where the data has a number or a date."""
        odd = self.width > 1 and 0 in self._numeric and not looks_numeric(cells[0])
        if not (apart or odd) or len(self._titles) == _MOST_TITLES or filled(cells) > 1:
            return False
        return bool(re.search(r"[^\W\d]{3}", _title(cells))) and not self._repeats_header(cells)

    def _repeats_header(self, cells: Sequence[Any]) -> bool:
        """A lone name, or a number, could be data as well, unless it has a title."""
        if self._words < 2 - bool(self._titles) or len(cells) < self.width:
            return False
        return all(folded(cell) == name for cell, name in zip(cells, self._names, strict=False))

    def _is_other_header(self, cells: Sequence[Any]) -> bool:
        """Whether a row has distinct words where the data has numbers."""
        words = {i: folded(cell) for i, cell in enumerate(cells) if text(cell)}
        names = set(words.values()) - set(map(folded, self._options.missing))
        if not self.start or len(names) < len(words) or any(map(looks_numeric, names)):
            return False
        turned = len(words.keys() & self._numeric)
        return words.keys() >= set(self._values) and turned + bool(self._titles) > 1

    def _begin_table(self, header: Row) -> None:
        """Exports that were joined are one table. Under a title of its own, it may be any other."""
        titles = {_title(cells) for _, cells in self._titles}
        if not self._ended and self._repeats_header(header[1]) and titles <= self._own_titles:
            self._remark([*self._titles, header], "skipped for repeating the header")
            self._titles = []
            return
        named = {self._names[i] for i in self._values} <= set(map(folded, header[1]))
        plainly_other = self._ended or (titles and len(self._numeric) > 1)
        if self._options.header is None and (named or not plainly_other):
            raise ProblemError(
                f"{self._place}, row {header[0]}: a second table begins here. Give "
                f"header={self.start} to read only the first, or header={header[0]} for this one. "
                "To read both as one, delete what stands between their rows"
            )
        self._ended = True
        self._released(header)

    def _data(self, row: Row) -> list[Row]:
        """The rows that this one shows to be data and no summary, each with all its cells."""
        number, cells = row
        if self._slipped(cells):
            raise ProblemError(
                f"{self._place}, row {number}: there are more cells than the {self.width} "
                "expected, so the columns cannot be told apart. Put quotes round a value that "
                "holds the delimiter, such as 1,234, or give delimiter=. If the rows begin with "
                "row names, begin the header with a name for those"
            )
        data, summary = self._footers.add((number, [*cells, *[""] * (self.width - len(cells))]))
        self._remark(summary, _TOTAL)
        if data and max(self.positions) < len(cells) < self.width:
            self.remarks.append((number, _SHORT))
        return data

    def _slipped(self, cells: Sequence[Any]) -> bool:
        """Whether a row overflows the header, if only by pushing out cells that are empty."""
        if any(map(text, cells[self.width :])):
            return True
        near = map(text, cells[: max(self.positions) + 2]) if len(cells) > self._usual else ()
        return any(left[-1:].isdigit() and right[:1].isdigit() for left, right in pairwise(near))


def _title(cells: Sequence[Any]) -> str:
    """Without its digits, since each export may give its date."""
    return re.sub(r"\d", "", "".join(map(folded, cells)))


class Footers:
    """A doubtful label sums up if it stands under a number, beside another label, or at the end."""

    def __init__(self, read: Sequence[int]) -> None:
        self.held: list[Row] = []
        """Rows that the next one will decide."""
        self._above: Sequence[Any] | None = None
        self._read = set(read)
        """Columns that hold the user's own words, unless they hold numbers."""
        self._labels: set[str] = set()
        self._ordinary: set[str] = set()
        """Doubtful labels that have turned out to be data."""

    def add(self, row: Row) -> tuple[list[Row], list[Row]]:
        """The rows of data and of summary that this one settles."""
        first = next(i for i, cell in enumerate(row[1]) if text(cell))
        label, above = folded(row[1][first]), self._above
        kind = "" if above is None else text(above[first])
        if label in self._ordinary or not _ANY.fullmatch(label):
            return self._data(row)
        if looks_numeric(kind) and not looks_numeric(label):
            return [], [row]
        if first in self._read or (looks_numeric(label) and not self._labels):
            return self._data(row)
        if _SURE.fullmatch(label):
            self._labels.add(label)
            return [], [row]
        if above is None or (label in self._labels and self.held):
            self._ordinary |= self._labels | {label}
            data = [*self.held, row]
            self.reached(row[1])
            return data, []
        self._labels.add(label)
        self.held.append(row)
        return [], []

    def reached(self, cells: Sequence[Any]) -> None:
        """Take note of a row of data."""
        self.held, self._labels, self._above = [], set(), cells

    def _data(self, row: Row) -> tuple[list[Row], list[Row]]:
        held, labels = self.held, self._labels
        self.reached(row[1])
        if len(labels) > 1:
            return [row], held
        self._ordinary |= labels if held else set()
        return [*held, row], []

    def end(self) -> list[Row]:
        """The summary at the foot of the table."""
        held, self.held = self.held, []
        return held
