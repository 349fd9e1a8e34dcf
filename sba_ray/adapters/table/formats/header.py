"""Finds the header among the first rows, and the wanted columns in it.

Libraries must be told which row it is, below titles and comments.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeAlias

from sba_ray.adapters.table.cells import UnreadableError, folded, text
from sba_ray.adapters.table.numbers import looks_numeric
from sba_ray.adapters.table.options import Column, Options
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError

Row: TypeAlias = tuple[int, Sequence[Any]]
"""A row's number and its cells."""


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
    for number, cells in top:
        if best and _under(below[-1:], place) and filled(best[1]) > 1:
            break  # it has numbers under it, so nothing can replace it
        keys = [folded(cell) for cell in cells]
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


def positions(place: str, names: Sequence[Any], wanted: Sequence[Column]) -> list[int]:
    """Where each wanted column stands among `names`."""
    spelt: dict[tuple[bool, str], list[int]] = defaultdict(list)
    for i, name in enumerate(names):
        spelt[True, text(name)].append(i)
        spelt[False, folded(name)].append(i)
    return [
        _position(place, names, column, spelt[True, text(column)] or spelt[False, folded(column)])
        for column in wanted
    ]


def _position(place: str, names: Sequence[Any], column: Column, found: list[int]) -> int:
    if not isinstance(column, str):
        if column < len(names):
            return column
        raise ProblemError(f"{place} has no column {column}: its {len(names)} count from 0")
    if len(found) > 1:
        raise ProblemError(
            f"{place} has {len(found)} columns named {column!r}; rename one, or give a position "
            f"such as column={found[0]} (for a text file or a sheet, with header=)"
        )
    if not found:
        known = [text(name)[:40] for name in names[:50] if text(name)]
        raise ProblemError(f"{place} has no column {column!r}: {checks.suggestion(column, known)}")
    return found[0]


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
