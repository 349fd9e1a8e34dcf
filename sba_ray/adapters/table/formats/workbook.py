"""Reads the sheet of a workbook that has the wanted columns, as it looks on the screen.

openpyxl reads xlsx, and calamine the other kinds. calamine is quicker, but shows a formula with no
saved value as an empty cell, and needs memory for every cell between the table and a stray value
far away. Both give a merged cell's value to its first corner alone.
"""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import date, datetime, timedelta
from functools import cache, cached_property, partial
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from xml.etree import ElementTree

from sba_ray.adapters.table.cells import UNSAVED, Blocks, Target, folded, if_damaged
from sba_ray.adapters.table.clock import from_iso_duration
from sba_ray.adapters.table.formats.grid import Grid
from sba_ray.adapters.table.formats.header import Row, filled, find_header, no_header
from sba_ray.adapters.table.numbers import looks_numeric
from sba_ray.adapters.table.options import Options
from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError

_MERGED = re.compile(rb"""mergeCell\s[^>]{0,99}?ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_EPOCH = datetime(1899, 12, 30)
_BLOCK = 1024
_CARRIED = "skipped as the rest of a merged cell, whose number counts once"
_DAMAGED = "is not a complete xlsx or other workbook, or is password-protected"


class Merged(NamedTuple):
    """Cells that show as one. Rows count from 1 and columns from 0, and the last are included."""

    top: int
    bottom: int
    left: int
    right: int


class Xlsx:
    def __init__(self, content: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            settings = b"".join(map(archive.read, names))
            self._content = _transitional(archive) if _STRICT.search(settings) else content
        self._uncalculated = bool(_UNCALCULATED.search(settings))
        """Whether the program that wrote it left its formulas to whatever opens it."""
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
        """Without the empty cells at their ends. A `checked` column may have `UNSAVED` ones."""
        from openpyxl.cell.read_only import EMPTY_CELL

        formulas, zeros = None, cache(partial(self._has_placeholders, title))
        for number, row in enumerate(self._values[title].iter_rows(), 1):
            if not row:
                yield number, ()
                continue
            cells: list[Any] = [cell.value for cell in row]
            stored = [i for i in checked if i < len(row) and row[i] is not EMPTY_CELL]
            blank = [i for i in stored if cells[i] is None and row[i].data_type == "n"]
            if blank := blank + [i for i in stored if cells[i] == 0 and zeros(i)]:
                formulas = formulas or enumerate(self._formulas[title].values, 1)
                written = next(values for at, values in formulas if at == number)
                for i in blank:
                    cells[i] = cells[i] if written[i] == cells[i] else UNSAVED
            yield number, _shown(cells, self._values.epoch)

    def _has_placeholders(self, title: str, column: int) -> bool:
        """Whether a column's formulas all have the value 0, which is what XlsxWriter puts there."""
        if not self._uncalculated:
            return False
        at = {"min_col": column + 1, "max_col": column + 1}
        cells = (book[title].iter_rows(**at) for book in (self._values, self._formulas))
        pairs = zip(*cells, strict=True)
        saved = {value.value for (value,), (written,) in pairs if written.data_type == "f"}
        return saved - {None} == {0}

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


def _transitional(strict: zipfile.ZipFile) -> bytes:
    """A Strict workbook under the usual namespaces, which are all that openpyxl knows."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as usual:
        for name in strict.namelist():
            part = _STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/", strict.read(name))
            usual.writestr(name, part)
    return content.getvalue()


class Calamine:
    """An xls or xlsb workbook."""

    def __init__(self, content: bytes) -> None:
        from python_calamine import CalamineWorkbook

        self._book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        self.titles = self._book.sheet_names

    def rows(self, title: str, checked: list[int]) -> Iterator[Row]:
        return enumerate((_shown(row, _EPOCH) for row in self._values(title)), 1)

    def _values(self, title: str) -> list[list[Any]]:
        sheet = self._book.get_sheet_by_name(title, load_merged_cells=False)
        rows = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        return [[getattr(cell, "value", cell) for cell in row] for row in rows]  # errors as text

    def merged(self, title: str) -> list[Merged]:
        ranges = self._book.get_sheet_by_name(title, load_merged_cells=True).merged_cell_ranges
        return [Merged(top + 1, end + 1, left, right) for (top, left), (end, right) in ranges]


class Ods(Calamine):
    """calamine passes over its merged cells and unsaved formulas, and leaves durations as text."""

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self._merged: dict[str, list[Merged]] = defaultdict(list)
        self._unsaved: dict[str, list[tuple[int, int]]] = defaultdict(list)
        title, top = "", 1
        with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("content.xml") as part:
            for event, element in ElementTree.iterparse(part, ["start", "end"]):
                if event == "start" and element.tag == f"{_ODS}table":
                    title, top = element.get(f"{_ODS}name"), 1
                elif event == "end" and element.tag == f"{_ODS}table-row":
                    self._note(title, top, element)
                    top += _number(element, "rows-repeated")
                    element.clear()

    def _note(self, title: str, top: int, row: ElementTree.Element) -> None:
        left = 0
        for cell in row:
            down, across = _number(cell, "rows-spanned"), _number(cell, "columns-spanned")
            if down * across > 1:
                self._merged[title].append(Merged(top, top + down - 1, left, left + across - 1))
            values = (it for it in cell.attrib if it.startswith(_OFFICE) and it.endswith("value"))
            if f"{_ODS}formula" in cell.attrib and not (len(cell) or any(values)):
                self._unsaved[title].append((top, left))
            left += _number(cell, "columns-repeated")

    def _values(self, title: str) -> list[list[Any]]:
        rows = [list(map(from_iso_duration, row)) for row in super()._values(title)]
        for number, column in self._unsaved[title]:
            rows += [[] for _ in range(number - len(rows))]
            rows[number - 1] += [""] * (column + 1 - len(rows[number - 1]))
            rows[number - 1][column] = UNSAVED
        return rows

    def merged(self, title: str) -> list[Merged]:
        return self._merged[title]


Book: TypeAlias = Xlsx | Calamine


def _number(element: ElementTree.Element, of: str) -> int:
    return int(element.get(f"{_ODS}number-{of}", 1))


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


def workbook(path: Path, kind: Callable[[bytes], Book], options: Options, target: Target) -> Blocks:
    """The workbook is held in memory, which leaves the file free to be saved again."""
    # The libraries warn about styles and extensions.
    with if_damaged(_DAMAGED), warnings.catch_warnings(action="ignore"):
        book = kind(path.read_bytes())
        title, header, top = _choose(path, book, options)
        merged = book.merged(title)
    grid = Grid(f"{path}, sheet {title!r}", header, top, options, target)
    rows = _filled_in(book.rows(title, checked=grid.positions), merged, header[0], grid.width)
    rows = _once(rows, merged, grid.positions[: len(options.columns)], grid) if merged else rows
    if grid.width > 1:  # several blank rows then mean no more than one
        rows = (row for above, row in pairwise(chain([(0, ())], rows)) if row[1] or above[1])
    while True:
        with if_damaged(_DAMAGED), warnings.catch_warnings(action="ignore"):
            block = list(islice(rows, _BLOCK))
        # A sheet's cells cannot slip sideways, so notes beside the table are harmless.
        cells = [[*row, *[""] * (grid.width - len(row))][: grid.width] for _, row in block]
        yield from grid.blocks([number for number, _ in block], cells, last=not block)
        if not block:
            return


def _filled_in(rows: Iterator[Row], merged: list[Merged], header: int, width: int) -> Iterator[Row]:
    """Gives a merged cell's value to all that it covers. A title does not spread sideways."""
    ahead = sorted(merged, reverse=True)
    covering: list[tuple[Merged, Any]] = []
    for number, cells in rows:
        while ahead and ahead[-1].top <= number:
            area = ahead.pop()
            if area.left < len(cells) and cells[area.left] != "":
                covering.append((area, cells[area.left]))
        if covering and (covering := [each for each in covering if each[0].bottom >= number]):
            cells = [*cells, *[""] * (width - len(cells))]
            for area, value in covering:
                end = min((area.right if area.top > header else area.left) + 1, width)
                cells[area.left : end] = [value] * (end - area.left)
        yield number, cells


def _once(rows: Iterator[Row], merged: list[Merged], read: list[int], grid: Grid) -> Iterator[Row]:
    """Leaves out the rows that only carry on the header, or a number from the row above."""
    tops = {(it.top, at): it.bottom for it in merged for at in read if it.left <= at <= it.right}
    bottoms, began = dict.fromkeys(read, 0), 0
    for number, cells in rows:
        carried = all(number <= bottom for bottom in bottoms.values()) and len(cells) > max(read)
        for at in read:
            if (number, at) in tops:
                bottoms[at], began = tops[number, at], number
        if carried and (began <= grid.start or any(looks_numeric(cells[at]) for at in read)):
            grid.remarks += [(number, _CARRIED)] * (began > grid.start)
        else:
            yield number, cells


def _choose(path: Path, book: Book, options: Options) -> tuple[str, Row, list[Row]]:
    """The title of the sheet to read, its header and its first rows."""
    titles = book.titles
    if options.sheet is not None:
        titles = [title for title in titles if folded(title) == folded(options.sheet)]
        if not titles:
            hint = checks.suggestion(options.sheet, book.titles)
            raise ProblemError(f"{path} has no sheet {options.sheet!r}: {hint}")
    depth = (options.header or limits.HEADER_ROWS) + 20
    tops = {title: list(islice(book.rows(title, []), depth)) for title in titles}
    for title, top in tops.items():  # a header of two rows may have names that span both
        if any(cells for _, cells in top):
            width = max(len(cells) for _, cells in top)
            tops[title] = list(_filled_in(iter(top), book.merged(title), depth, width))
    headers = {title: row for title, top in tops.items() if (row := find_header(top, options))}
    if len(headers) > 1:
        raise ProblemError(
            f"{path}: the sheets {', '.join(map(repr, headers))} all have the wanted "
            "columns; choose one with sheet="
        )
    if not headers:
        fullest = max(tops, key=lambda title: sum(filled(cells) for _, cells in tops[title]))
        raise no_header(f"{path}, sheet {fullest!r},", tops[fullest], options)
    title, (number, names) = headers.popitem()
    width = max(len(cells) for _, cells in tops[title])
    return title, (number, [*names, *[""] * (width - len(names))]), tops[title]
