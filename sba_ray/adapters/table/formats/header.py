"""Finds the header among the first rows, and the wanted columns in it.

Libraries must be told which row it is, below titles and comments.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from typing import Any, TypeAlias

from sba_ray.adapters.table.cells import TRUTH, Target, UnreadableError, folded, text
from sba_ray.adapters.table.numbers import looks_numeric
from sba_ray.adapters.table.options import Column, Options
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError

Row: TypeAlias = tuple[int, Sequence[Any]]
"""A row's number and its cells."""

_MOST_LEVELS = 4
_INDEX_START = re.compile(r"0|\d{1,4}([-/.])\d\d?\1\d\d.*")
_UNIT = re.compile(
    r"[\[(].+[\])]|(?!n/a)[^\W\d]+ ?/ ?[^\W\d]+|per .+|[%‰$€£¥]|°[cfk]?|[hms:]+|[ymd/.-]{6,}.*"
    r"|[kmgµμcn]?(?:m[23²³]?|g|s|l|t|w|wh|v|j|b|pa|hz)|h|d|(?:milli)?sec(?:ond)?s?|min(?:ute)?s?"
    r"|h(?:ou)?rs?|days?|weeks?|months?|years?|units?|pcs|pieces|count|percent|lbs?|tonnes?|tons?"
    r"|miles?|mph|ft|bar|psi|rpm|ppm|usd|eur|gbp|dollars?|euros?"
)


def filled(cells: Sequence[Any]) -> int:
    return sum(bool(text(cell)) for cell in cells)


def find_header(top: Sequence[Row], options: Options) -> Row | None:
    """The row that names every wanted column. With header=0, a nameless row 0 of the same width."""
    if options.header == 0:
        return next(((0, [""] * len(cells)) for _, cells in top if filled(cells)), None)
    names = [folded(column) for column in options.wanted if isinstance(column, str)]
    best: Row | None = None
    below: list[Sequence[Any]] = []
    place = 0
    for at, (number, cells) in enumerate(top):
        if best and _under(below[-1:], place) and filled(best[1]) > 1:
            break  # it has numbers under it, so nothing can replace it
        keys = [folded(cell) for cell in cells]
        if len(lacking := set(names) - set(keys)) == 1 < len(set(names)):
            rows = levels(cells, top[at + 1 :])
            if rows and {folded(rows[-1][1][0])} == lacking:  # the name of pandas' index
                cells, keys = [rows[-1][1][0], *cells[1:]], [*lacking, *keys[1:]]
        named = options.header in (None, number) and set(names) <= set(keys)
        if named and (best is None or _replaces(cells, best[1], below, place)):
            best, place, below = (number, cells), keys.index(names[0]) if names else 0, []
        elif best:
            below.append(cells)
    return best


def _replaces(
    later: Sequence[Any], earlier: Sequence[Any], between: Sequence[Sequence[Any]], place: int
) -> bool:
    """Whether `earlier` was only a title or an export's details, which can hold a name too."""
    if filled(earlier) == 1 < filled(later):
        return True
    if _under(between, place):
        return False
    if filled(later) != filled(earlier):
        return filled(later) > filled(earlier)
    # Rows of one shape with no blank row between them are one table, whatever they say.
    apart = bool(between) and not filled(between[-1])
    again = list(map(folded, later)) == list(map(folded, earlier)) and any(map(filled, between))
    return apart and not again and not any(map(looks_numeric, later))


def _under(rows: Sequence[Sequence[Any]], place: int) -> bool:
    return any(place < len(cells) and looks_numeric(cells[place]) for cells in rows)


def levels(names: Sequence[Any], below: Sequence[Row]) -> list[Row]:
    """The rows that carry on a header, as pandas writes columns that have several levels.

    A level may be numbers, so only the first column tells. That is the index, and beside a level
    it is empty or has the level's name. The index's own name has a last row to itself.
    """
    rows = list(islice((row for row in below if filled(row[1])), _MOST_LEVELS + 3))
    firsts = [text(cells[0]) for _, cells in rows]
    unnamed = not (text(names[0]) or any(firsts[:1]))
    in_data = [bool(first) if unnamed else looks_numeric(first) for first in firsts]
    count = in_data.index(True) if any(in_data) else 0
    if len(names) < 2 or not 0 < count <= _MOST_LEVELS or not all(in_data[count:]):
        return []
    last = count if unnamed else count - 1
    has_name = filled(rows[last][1]) == 1 and firsts[last] and not looks_numeric(firsts[last])
    depth = last if has_name else count
    whole = not depth or filled(rows[depth - 1][1][1:]) == len(names) - 1
    if not (whole and (unnamed or all(firsts[:count]))):
        return []
    if has_name:
        return rows[: last + 1] if rows[last + 1 :] else []
    # A row of data may lack its label too, or have a word for it, so one sign is not enough.
    repeats = any(len(set(it[1:])) < len(it) - 1 for it in (names, rows[0][1]))
    signs = unnamed + repeats + bool(_INDEX_START.fullmatch(firsts[count]))
    return rows[:count] if signs > 1 else []


def gives_units(
    cells: Sequence[Any], below: Sequence[Any], read: list[int], target: Target
) -> bool:
    """Whether the row under a header only has the units of the columns that are `read`."""
    words = [word for i in read if i < len(cells) and (word := folded(cells[i]))]
    if target.numeric is False or not words or any(map(looks_numeric, cells)):
        return False
    if target.truth and any(word in TRUTH for word in words):
        return False
    numbers = [i for i, cell in enumerate(below) if looks_numeric(cell)]
    if not (target.numeric or set(read) & set(numbers)):
        return False
    return len(numbers) > 1 or all(map(_UNIT.fullmatch, words))


def positions(place: str, names: Sequence[Any], wanted: Sequence[Column]) -> list[int]:
    """Where each wanted column stands among `names`."""
    spelt: dict[tuple[bool, str], list[int]] = defaultdict(list)
    for i, name in enumerate(names):
        spelt[True, text(name)].append(i)
        spelt[False, folded(name)].append(i)
    chosen = []
    for column in wanted:
        found = spelt[True, text(column)] or spelt[False, folded(column)]
        if not isinstance(column, str):
            if column >= len(names):
                raise ProblemError(f"{place} has no column {column}: its {len(names)} count from 0")
        elif len(found) > 1:
            raise ProblemError(
                f"{place} has {len(found)} columns named {column!r}; rename one, or give a "
                f"position such as column={found[0]} (for a text file or a sheet, with header=)"
            )
        elif not found:
            hint = checks.suggestion(column, [text(it)[:40] for it in names[:50] if text(it)])
            raise ProblemError(f"{place} has no column {column!r}: {hint}")
        chosen.append(found[0] if isinstance(column, str) else column)
    return chosen


def no_header(place: str, top: Sequence[Row], options: Options) -> Exception:
    """The error for rows in which `find_header` found nothing."""
    rows = [cells for number, cells in top if filled(cells) and options.header in (None, number)]
    if not rows:
        return UnreadableError(f"has no row {options.header}" if options.header else "is empty")
    worded = [cells for cells in rows if not any(map(looks_numeric, cells))]
    if options.follow and len(worded) == len(rows) and len(rows) < 10:
        return UnreadableError("has no header with the wanted columns")  # perhaps a title so far
    hint = "" if worded else ". If it has no header, give header=0 and the column's position"
    likeliest = max(worded or rows, key=filled)
    if not all(text(cell).isascii() for cell in likeliest):
        hint += ". If these names look garbled, give encoding="
    try:
        positions(place, likeliest, options.wanted)
    except ProblemError as error:
        return ProblemError(f"{error}{hint.replace('.', '', str(error).endswith('?'))}")
    return ProblemError(f"{place} has no clear header; give its row number as header=")
