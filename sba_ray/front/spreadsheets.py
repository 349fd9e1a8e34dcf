"""Tables as CSV files and workbooks, in which no text can act as a formula."""

import csv
import io
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sba_ray.model.errors import ProblemError
from sba_ray.model.text import cell, printable
from sba_ray.store import files

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_ROWS, _MOST_COLUMNS = 2**20 - 1, 2**14
"""Excel's limits."""
_WIDEST = 60


def write_csv(table: "DataFrame", path: Path) -> None:
    file = io.StringIO()
    # Only the characters of the line's end get a cell quoted.
    csv.writer(file, lineterminator="\r\n").writerows(map(cell, row) for row in _rows(table))
    # Without a byte-order mark, Excel reads a file in the machine's own code page.
    encoding = "ascii" if (text := file.getvalue()).isascii() else "utf-8-sig"
    files.replace(path, text.encode(encoding, "backslashreplace"))


def write_workbook(tables: Mapping[str, "DataFrame"], path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.styles import Font

    book = Workbook()
    book.remove(book.active)
    for name, table in tables.items():
        if len(table) > _MOST_ROWS or table.shape[1] > _MOST_COLUMNS:
            raise ProblemError(f"the table of {name} is too large for Excel: export to CSV")
        sheet = book.create_sheet(name)
        for r, row in enumerate(_rows(table), 1):
            for c, value in enumerate(row, 1):
                if isinstance(value, str):
                    sheet.cell(r, c, printable(value)).data_type = "s"
                else:
                    sheet.cell(r, c, value)
        for column in sheet.iter_cols(max_row=min(sheet.max_row, 100)):
            texts = [len(each.value) for each in column if isinstance(each.value, str)]
            width = min(max([10, *texts]) + 2, _WIDEST)
            sheet.column_dimensions[column[0].column_letter].width = width
            column[0].font = Font(bold=True)
        sheet.freeze_panes = "A2"
    file = io.BytesIO()
    book.save(file)
    files.replace(path, file.getvalue())


def _rows(table: "DataFrame") -> Iterator[list[Any]]:
    yield list(map(str, table.columns))
    for row in table.itertuples(index=False, name=None):
        yield list(map(_plain, row))


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)
