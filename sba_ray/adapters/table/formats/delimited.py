"""Reads CSV, TSV and their relatives.

`csv` splits the rows. pyarrow would let two stray quotes swallow those between them.
"""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from sba_ray.adapters.table.cells import Blocks, Target
from sba_ray.adapters.table.formats.grid import Grid
from sba_ray.adapters.table.formats.header import Row, filled, find_header, no_header
from sba_ray.adapters.table.formats.text_file import TextFile
from sba_ray.adapters.table.options import Options
from sba_ray.model import limits
from sba_ray.model.errors import ProblemError

_DELIMITERS = "\t;|,"
_NONE = "\x1f"
"""The delimiter of a file with one column, where a comma belongs to the number."""
_SPACED = re.compile(r'"[^"]*"(?: "[^"]*")+')
_SEP_LINE = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)


class _Split(NamedTuple):
    """Lines split into rows, each numbered by its first line."""

    numbers: Sequence[int]
    rows: list[list[str]]
    rest: list[str]
    """The lines from the first row that is incomplete or broken."""
    broken: bool = False


def delimited(text_file: TextFile, options: Options, target: Target) -> Blocks:
    """The blocks of a text file."""
    place, depth = str(text_file.path), options.header or limits.HEADER_ROWS
    lines: list[str] = []
    while len(lines) <= depth and (more := text_file.lines()):
        lines += more
    given = options.delimiter
    if lines and (declared := _SEP_LINE.fullmatch(lines[0])):
        lines[0], given = "", given or declared[1]
    _uncomment(lines, options)
    delimiter, grid = _layout(place, lines[: depth + 20], given, options, target)

    number = 1
    while True:
        split = _split(lines, number, delimiter)
        yield from grid.blocks(split.numbers, split.rows)
        number += len(lines) - len(split.rest)
        while not split.broken and not (more := text_file.lines()):
            if split.rest and not text_file.growing:
                break
            if not text_file.growing:
                yield from grid.blocks([], [], last=True)
            yield None
        if split.broken or not more:
            raise ProblemError(
                f"{place}, row {number}: a quotation mark is not closed where its cell ends, "
                f"or a cell is longer than the limit of {csv.field_size_limit():,} characters"
            )
        lines = split.rest + more


def _uncomment(lines: list[str], options: Options) -> None:
    """Blank the comments at the top. The last may be the header, as NumPy writes it."""
    count = next((i for i, x in enumerate(lines) if x.strip() and x[0] != "#"), len(lines))
    if options.header == 0:
        lines[:count] = [""] * count
    elif count and not any(str(name).startswith("#") for name in options.wanted):
        lines[count - 1] = re.sub(r"^# ?(?=\w)", "", lines[count - 1])


def _layout(
    place: str, lines: list[str], given: str | None, options: Options, target: Target
) -> tuple[str, Grid]:
    """The delimiter under which the fullest header appears, and the grid below that header."""
    if sum(line.count("\0") for line in lines) > sum(map(len, lines)) / 3:
        raise ProblemError(
            f'{place} is not a text file, or needs an encoding= such as "utf-16-le"; save it as '
            "CSV, xlsx or Parquet"
        )
    tops: dict[str, list[Row]] = {}
    spaced = any(map(_SPACED.fullmatch, lines[:1]))
    for delimiter in given or _DELIMITERS + " " * spaced:
        split = _split(lines, 1, delimiter)
        if _has_row_names(lines, split, delimiter):
            split.rows[0].insert(0, "")
        tops[delimiter] = list(zip(split.numbers, split.rows, strict=True))
    headers = {mark: row for mark, top in tops.items() if (row := find_header(top, options))}
    if not headers:
        widest = max(tops.values(), key=lambda top: max((len(row) for _, row in top), default=0))
        raise no_header(place, widest, options)

    if options.header == 0:
        delimiter = max(headers, key=lambda mark: len(headers[mark][1]) > 1)
    else:
        delimiter = max(headers, key=lambda mark: (filled(headers[mark][1]), len(headers[mark][1])))
    header, top = headers[delimiter], tops[delimiter]
    if not given and len(header[1]) == 1:
        delimiter = _NONE
    elif not given and options.header == 0 and all(re.fullmatch(r"(-?\d+,\d+)?", x) for x in lines):
        raise ProblemError(
            f"{place}: its rows could be two columns or one number with a comma; "
            'give delimiter="," for two or delimiter=";" for one'
        )
    elif not given and delimiter == "," and all(";" in x for x in lines[header[0] - 1 :] if x):
        raise ProblemError(
            f"{place}: every row has a semicolon, but its header has the wanted names only when "
            'split at commas; give the full name of the column, or delimiter=","'
        )
    return delimiter, Grid(place, header, top, options, target, delimiter)


def _has_row_names(lines: list[str], split: _Split, delimiter: str) -> bool:
    """As R writes a table: each row begins with a quoted name, for which the header has no cell."""
    names = [row[0] for row in split.rows[1:] if row]
    quoted = all(lines[number - 1][:1] in '"' for number in split.numbers)
    longer = all(len(row) == len(split.rows[0]) + 1 for row in split.rows[1:] if row)
    # After a comma, the extra cell may as well be the rest of a number.
    plain = delimiter != "," or all(map(str.isdigit, names))
    return 0 < len(set(names)) == len(names) and bool(split.rows[0]) and quoted and longer and plain


def _split(lines: list[str], first: int, delimiter: str) -> _Split:
    """The complete rows in `lines`, which start at line number `first`."""
    parsed = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
    with suppress(csv.Error):
        # The extra line comes back as a row of its own unless a quotation is still open.
        rows = list(parsed([*lines, ""]))
        if len(rows) > len(lines):
            return _Split(range(first, first + len(lines)), rows[:-1], [])

    numbers, rows, done = [], [], 0
    ended = [line + "\n" for line in [*lines, ""]]
    reader = parsed(ended)
    try:
        for row in reader:
            if reader.line_num > len(lines):
                break
            if reader.line_num > done + 1:
                # Two stray quotes would swallow the rows between them, so spanning lines is strict.
                list(parsed(ended[done : reader.line_num], strict=True))
            numbers.append(first + done)
            rows.append(row)
            done = reader.line_num
    except csv.Error:
        return _Split(numbers, rows, lines[done:], broken=True)
    return _Split(numbers, rows, lines[done:])
