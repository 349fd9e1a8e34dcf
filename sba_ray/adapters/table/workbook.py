"""Reads a sheet of an xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from sba_ray.adapters.table import limits
from sba_ray.adapters.table.cells import Blocks, UnreadableError, folded
from sba_ray.adapters.table.grid import Grid
from sba_ray.adapters.table.header import Row, filled, find_header, no_header
from sba_ray.adapters.table.numbers import Unsaved, habit
from sba_ray.adapters.table.options import Options
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError

_BLOCK = 1024


def workbook(path: Path, options: Options) -> Blocks:
    """The blocks of the sheet that holds the wanted columns."""
    with _reading():
        book = _Book(path)
        title, header, top = _choose(book, options)
    place = f"{path}, sheet {title!r}"
    grid = Grid(place, header, options, habit((cell for _, row in top for cell in row), ""))
    rows = book.rows(title, checked=grid.positions)
    while True:
        with _reading():
            block = list(islice(rows, _BLOCK))
        if not block:
            return
        # A sheet's cells cannot slip sideways, so notes beside the table are harmless.
        cells = [(list(row) + [""] * grid.width)[: grid.width] for _, row in block]
        yield from grid.blocks([number for number, _ in block], cells)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            yield
    except (ProblemError, UnreadableError, PermissionError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise UnreadableError(f"is not a complete xlsx workbook ({error})") from None


class _Book:
    """A workbook held in memory, which leaves the file free to be saved again."""

    def __init__(self, path: Path) -> None:
        with zipfile.ZipFile(path) as archive:
            size = max(sum(part.file_size for part in archive.infolist()), path.stat().st_size)
        if size > limits.WORKBOOK_BYTES:
            raise ProblemError(
                f"{path} unpacks to {size >> 20:,} MB, and the limit for a workbook is "
                f"{limits.WORKBOOK_BYTES >> 20:,} MB; save the sheet as CSV"
            )
        self.path, self._content = path, path.read_bytes()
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
        """Each row's values. In the `checked` columns, a formula with no value is not empty."""
        from openpyxl.cell.read_only import EMPTY_CELL

        formulas = None
        for number, row in enumerate(self._values[title].iter_rows(), 1):
            cells: list[Any] = ["" if cell.value is None else cell.value for cell in row]
            stored = [i for i in checked if i < len(row) and row[i] is not EMPTY_CELL]
            if blank := [i for i in stored if row[i].value is None and row[i].data_type == "n"]:
                formulas = formulas or enumerate(self._formulas[title].values, 1)
                written = next(values for at, values in formulas if at == number)
                for i in blank:
                    cells[i] = "" if written[i] is None else Unsaved()
            yield number, cells


def _choose(book: _Book, options: Options) -> tuple[str, Row, list[Row]]:
    """The title of the sheet to read, its header and its first rows."""
    titles = book.titles
    if options.sheet is not None:
        titles = [title for title in titles if folded(title) == folded(options.sheet)]
        if not titles:
            hint = checks.suggestion(options.sheet, book.titles)
            raise ProblemError(f"{book.path} has no sheet {options.sheet!r}: {hint}")
    depth = (options.header or limits.HEADER_ROWS) + 20
    tops = {title: list(islice(book.rows(title, []), depth)) for title in titles}
    headers = {title: row for title, top in tops.items() if (row := find_header(top, options))}
    if len(headers) > 1:
        raise ProblemError(
            f"{book.path}: the sheets {', '.join(map(repr, headers))} all have the wanted "
            "columns; choose one with sheet="
        )
    if not headers:
        fullest = max(tops, key=lambda title: sum(filled(cells) for _, cells in tops[title]))
        raise no_header(f"{book.path}, sheet {fullest!r},", tops[fullest], options)
    title, (number, names) = headers.popitem()
    width = max(len(cells) for _, cells in tops[title])
    return title, (number, [*names, *[""] * (width - len(names))]), tops[title]
