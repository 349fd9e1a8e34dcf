"""Reads the sheet of a workbook that has the wanted columns, as it looks on the screen.

The libraries give a merged cell's value to its first corner alone.
"""

import warnings
from collections.abc import Callable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

from sba_ray.adapters.table.cells import MERGED, Blocks, Target, damage_means, folded
from sba_ray.adapters.table.formats.books import Book, Merged
from sba_ray.adapters.table.formats.grid import Grid
from sba_ray.adapters.table.formats.header import Row, filled, find_header, no_header
from sba_ray.adapters.table.numbers import looks_numeric
from sba_ray.adapters.table.options import Options
from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError

_BLOCK = 1024
_DAMAGED = "is not a complete xlsx or other workbook, or is password-protected"


def workbook(path: Path, kind: Callable[[bytes], Book], options: Options, target: Target) -> Blocks:
    """The workbook is held in memory, which leaves the file free to be saved again."""
    # The libraries warn about styles and extensions.
    with damage_means(_DAMAGED), warnings.catch_warnings(action="ignore"):
        book = kind(path.read_bytes())
        title, header, top = _choose(path, book, options)
        merged = book.merged(title)
    grid = Grid(f"{path}, sheet {title!r}", header, top, options, target)
    rows = _filled_in(book.rows(title, checked=grid.positions), merged, header[0], grid.width)
    rows = _once(rows, merged, grid.positions[: len(options.columns)], grid) if merged else rows
    if grid.width > 1:  # several blank rows then mean no more than one
        rows = (row for above, row in pairwise(chain([(0, ())], rows)) if row[1] or above[1])
    while True:
        with damage_means(_DAMAGED), warnings.catch_warnings(action="ignore"):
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
            grid.remarks += [(number, MERGED)] * (began > grid.start)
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
