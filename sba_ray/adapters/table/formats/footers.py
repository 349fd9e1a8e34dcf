"""Tells the rows that sum up a table, such as Total or Max, from its data.

Libraries skip only a number of last rows that they are told.
"""

import re
from collections.abc import Sequence
from typing import Any

from sba_ray.adapters.table.cells import folded, text
from sba_ray.adapters.table.formats.header import Row
from sba_ray.adapters.table.numbers import looks_numeric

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
LABEL = rf"(?:{_PLAIN}|{_DOUBTFUL}){_END}"
_ANY, _SURE = (re.compile(it, re.IGNORECASE) for it in (LABEL, rf"(?:{_PLAIN}){_END}"))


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
