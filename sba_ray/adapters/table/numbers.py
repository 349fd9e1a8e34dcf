"""Reads numbers as people write them, and refuses those that could mean two things.

pandas must be told the marks, then reads 1,5 as 15, and takes no currency or brackets.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from sba_ray.adapters.table.cells import text
from sba_ray.model.arrays import Array


def _form(mark: str, other: str) -> re.Pattern[str]:
    """Numbers with this decimal mark, grouped in threes, in India's lakhs or not at all."""
    grouped = rf"[1-9]\d{{0,2}}([{other} '])(?:\d{{3}}\1)*\d{{3}}|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    digits = rf"(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?", re.ASCII)


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
_PLAIN = {mark: re.compile(rf"[0-9eE+\-\n {mark}]*") for mark in ("", ".", ",")}
_SIGNS = str.maketrans("−’", "-'")
_CURRENCY = (
    r"(?:[A-Z]{1,2})?\$|[¢-¥₠-⃀]|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|SEK|NOK|DKK|PLN|CZK|BRL|MXN"
    r"|ZAR|kr\.?|zł|Kč|Rs\.?|円|元"
)
_DRESSED = re.compile(
    rf"([+-]?)(?:({_CURRENCY}) ?)?(\()?([+-]?)(?:({_CURRENCY}) ?)?([.,]?\d[\d.,' ]*?)"
    rf" ?(%|{_CURRENCY})?(?(3)\))"
)
"""A number with a currency or a per cent sign, or in an accountant's brackets."""
_START = re.compile(rf"(?:[<>≤≥]=? ?)?[+(-]?(?:(?:{_CURRENCY}) ?[(-]?)?[.,]?\d")


def _undressed(cell: str) -> tuple[str, str]:
    """The number in a cell, and the sign of its currency or of per cent."""
    spelling = _spelling(cell)
    if not (match := _DRESSED.fullmatch(spelling)):
        return spelling, ""
    outer, before, bracket, inner, within, digits, after = match.groups("")
    if bool(before) + bool(within) + bool(after) > 1:
        return spelling, ""
    return outer + "-" * len(bracket) + inner + digits, before + within + after


def _spelling(cell: str) -> str:
    if cell.isascii() and cell.isprintable():
        return cell.strip()
    # Not NFKC throughout, which would read 10² as 102.
    wide = (unicodedata.normalize("NFKC", c) if c.isspace() or c >= "！" else c for c in text(cell))
    return "".join(wide).translate(_SIGNS)


def _marks(spelling: str) -> str:
    """The decimal marks with which this is a number."""
    return "".join(mark for mark, form in _FORMS.items() if form.fullmatch(spelling))


def looks_numeric(cell: Any) -> bool:
    """Whether a cell starts as numbers, bounds, dates and times do."""
    return bool(_START.match(text(cell)))


def usual_mark(cells: Iterable[Any], delimiter: str) -> str:
    """The decimal mark that a file's cells suggest or else its delimiter does; "" if neither."""
    seen = {_marks(_undressed(cell)[0]) for cell in cells if isinstance(cell, str)}
    if "," in seen or (delimiter == ";" and "." not in seen):
        return ","
    return "." if delimiter == "," else ""


class Numbers:
    """Reads one column, whose decimal mark is that of its first cell that can have only one."""

    def __init__(self, decimal: str | None, usual_mark: str) -> None:
        self.mark, self.usual_mark = decimal or "", usual_mark
        self.given = self.grouped = decimal is not None
        self.signs: set[str] = set()
        """The currencies and per cent signs of its texts so far, and "" if any had none."""

    def study(self, cells: Sequence[Any]) -> None:
        """Learn the column's style from cells that are about to be read."""
        if self.grouped:
            return
        written = [cell for cell in cells if isinstance(cell, str)]
        # Once the mark is known, only the other sign has anything left to tell.
        signs, joined = ".,".replace(self.mark, "") if self.mark else ".,．，", "".join(written)
        if not any(sign in joined for sign in signs):
            return
        unclear = []
        for spelling, _ in map(_undressed, written):
            marks = _marks(spelling)
            if len(marks) == 1 and self.mark in ("", marks):
                self.mark = marks
                self.grouped |= ".,".replace(marks, "") in spelling
                if self.grouped or ".,".replace(marks, "") not in joined:
                    return
            elif "." in spelling and marks:
                unclear.append(spelling)
        if unclear and not self.mark and self.usual_mark != ",":
            # 1.234 is a fraction to nearly everyone, but no program writes both 950 and 1.200,
            # and only the habit of the file tells what 1.234 is beside 950.
            whole = len(written) < len(cells) or any(_undressed(it)[0].isdigit() for it in written)
            if not whole or (self.usual_mark and not any(s.endswith("0") for s in unclear)):
                self.mark = "."

    def all(self, cells: Sequence[Any]) -> Array | None:
        """The cells at once with NaN for empty ones, or None if they need a closer look."""
        try:
            joined = "\n".join(cells)
            if not _PLAIN[self.mark].fullmatch(joined) or "%" in self.signs:
                return None
            self.signs.update([""] * bool(joined.strip("0\n ")))
            if self.mark == ",":
                cells = [cell.replace(",", ".") for cell in cells]
            return np.array([cell or "nan" for cell in cells] if "" in cells else cells, float)
        except (TypeError, ValueError):
            return None

    def one(self, cell: Any) -> float:
        """The number in a cell that is not empty. A ValueError says why there is none."""
        if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            return float(cell)
        spelling, sign = _undressed(cell) if isinstance(cell, str) else ("", "")
        if not (marks := _marks(spelling)):
            raise ValueError(_refusal(cell))
        value = self._read(spelling, marks)
        if value and sign not in self.signs:
            for other in self.signs:
                if "%" in (sign, other) or (sign and other):
                    raise ValueError(
                        f"{text(cell)!r:.40} is not in the unit of the numbers above it, which "
                        f"have {repr(other) if other else 'no sign'}; write them all one way"
                    )
            self.signs.add(sign)
        return float(Decimal(repr(value)) / 100) if sign == "%" else value

    def _read(self, spelling: str, marks: str) -> float:
        if self.mark not in marks:
            cause = f'decimal="{self.mark}"' if self.given else "the rest of the column"
            raise ValueError(
                f"{spelling!r} has {marks!r} as its decimal mark, against {cause}; "
                "write all its numbers one way"
            )
        bare = spelling.replace(" ", "").replace("'", "")
        readings = {
            mark: float(bare.replace(".,".replace(mark, ""), "").replace(",", "."))
            for mark in marks
        }
        if len(set(readings.values())) == 1:
            return readings[marks[0]]
        if self.mark and (self.mark in spelling or self.grouped or self.mark == self.usual_mark):
            return readings[self.mark]
        raise ValueError(
            f"{spelling!r} is ambiguous: its sign may separate thousands or decimals. Give "
            f'decimal="." to read {readings["."]:g}, or decimal="," to read {readings[","]:g}'
        )

    def maybe(self, cell: Any) -> float:
        """Like `one`, but NaN for a cell that is no number in any style."""
        if isinstance(cell, str):
            return self.one(cell) if _marks(_undressed(cell)[0]) else math.nan
        return float(cell) if isinstance(cell, Real | Decimal) else math.nan


def _refusal(cell: Any) -> str:
    shown = f"{text(cell)!r:.60}"
    if text(cell).lstrip("+-").lower() in ("inf", "infinity", "∞"):
        return f"{shown} is not a finite number"
    if isinstance(cell, date) or re.match(r"\d{1,4}([-/.])\d\d?\1\d\d", text(cell)):
        return f"{shown} is a date, not a number; interarrival=True reads the times between dates"
    return f"{shown} is not a number; correct it, or skip such cells with missing=[{shown}]"
