"""Workbooks as sheets of rows: xlsx through openpyxl, and the other kinds through calamine.

calamine is quicker, but shows an error or a formula with no saved value as an empty cell.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import Any, NamedTuple, Protocol
from xml.etree import ElementTree

from sba_ray.adapters.table.cells import Unsaved
from sba_ray.adapters.table.formats.header import Row

_MERGED = re.compile(rb"""mergeCell\s[^>]{0,99}?ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_EPOCH = datetime(1899, 12, 30)


class Merged(NamedTuple):
    """Cells that show as one. Rows count from 1 and columns from 0, and the last are included."""

    top: int
    bottom: int
    left: int
    right: int


class Book(Protocol):
    titles: list[str]

    def rows(self, title: str, checked: list[int]) -> Iterator[Row]:
        """Each row's values, without the empty cells at its end.

        In the `checked` columns, a formula with no saved value is `Unsaved`.
        """

    def merged(self, title: str) -> list[Merged]: ...


class Xlsx:
    def __init__(self, content: bytes) -> None:
        self._content = content
        self._values = self._load(data_only=True)
        self.titles = [sheet.title for sheet in self._values.worksheets]

    def _load(self, data_only: bool) -> Any:
        from openpyxl import load_workbook

        content = io.BytesIO(self._content)
        book = load_workbook(content, read_only=True, data_only=data_only, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs declare too few rows
        return book

    @cached_property
    def _formulas(self) -> Any:
        return self._load(data_only=False)

    def rows(self, title: str, checked: list[int]) -> Iterator[Row]:
        from openpyxl.cell.read_only import EMPTY_CELL

        formulas = None
        for number, row in enumerate(self._values[title].iter_rows(), 1):
            if not row:
                yield number, ()
                continue
            cells: list[Any] = [cell.value for cell in row]
            stored = [i for i in checked if i < len(row) and row[i] is not EMPTY_CELL]
            if blank := [i for i in stored if cells[i] is None and row[i].data_type == "n"]:
                formulas = formulas or enumerate(self._formulas[title].values, 1)
                written = next(values for at, values in formulas if at == number)
                for i in blank:
                    cells[i] = None if written[i] is None else Unsaved()
            yield number, _shown(cells, self._values.epoch)

    def merged(self, title: str) -> list[Merged]:
        """openpyxl gives these only if it holds the whole sheet as objects."""
        from openpyxl.utils import range_boundaries

        ranges, seam = set(), b""
        with self._values[title]._get_source() as source:
            while chunk := source.read(1 << 20):
                ranges.update(_MERGED.findall(seam + chunk))
                seam = chunk[-200:]
        corners = (range_boundaries(each.decode()) for each in ranges)
        return [Merged(top, bottom, left - 1, right - 1) for left, top, right, bottom in corners]


class Calamine:
    """An xls, xlsb or ods workbook."""

    def __init__(self, content: bytes) -> None:
        from python_calamine import CalamineWorkbook

        self._content, self._book = content, CalamineWorkbook.from_filelike(io.BytesIO(content))
        self.titles = self._book.sheet_names

    def rows(self, title: str, checked: list[int]) -> Iterator[Row]:
        rows = self._book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        return ((number, _shown(list(row), _EPOCH)) for number, row in enumerate(rows, 1))

    def merged(self, title: str) -> list[Merged]:
        ranges = self._book.get_sheet_by_name(title).merged_cell_ranges
        if ranges is None:  # calamine does not look for them in ods
            return list(_spans(self._content, title))
        return [Merged(top + 1, end + 1, left, right) for (top, left), (end, right) in ranges]


def _spans(content: bytes, title: str) -> Iterator[Merged]:
    def count(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{_ODS}number-{what}", 1))

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "content.xml" not in archive.namelist():
            return
        sheet, top = None, 1
        for event, element in ElementTree.iterparse(archive.open("content.xml"), ["start", "end"]):
            if event == "start" and element.tag == f"{_ODS}table":
                sheet, top = element.get(f"{_ODS}name"), 1
            elif event == "end" and element.tag == f"{_ODS}table-row":
                left = 0
                for cell in element if sheet == title else ():
                    down, across = count(cell, "rows-spanned"), count(cell, "columns-spanned")
                    if down * across > 1:
                        yield Merged(top, top + down - 1, left, left + across - 1)
                    left += count(cell, "columns-repeated")
                top += count(element, "rows-repeated")
                element.clear()


def _shown(cells: list[Any], epoch: datetime) -> list[Any]:
    while cells and cells[-1] in (None, ""):
        cells.pop()
    for i, cell in enumerate(cells):
        if cell is None:
            cells[i] = ""
        elif isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
            cells[i] = int(cell)  # a sheet has only one kind of number
        elif isinstance(cell, date) and epoch.year <= cell.year <= 1900 + 4 * (epoch != _EPOCH):
            # A duration of a day or more in the format h:mm, which comes as a date.
            moment = cell if isinstance(cell, datetime) else datetime(*cell.timetuple()[:3])
            leap = moment < datetime(1900, 3, 1)  # Excel counts a 29 February 1900
            cells[i] = moment - epoch - timedelta(days=leap)
    return cells
