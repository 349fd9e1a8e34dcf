"""Users' names on plots: as plain text, short enough to fit, in fonts that have their letters."""

import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ft2font import FT2Font

from sba_ray.front.plots.canvas import Figure
from sba_ray.front.text import printable

_WIDEST = 26
_KEY_WIDTH = 8
_LEGEND_WIDTH = 68
"""Widths are in Latin letters."""


def short(name: str, widest: int = _WIDEST) -> str:
    """`name` without its middle if it is too long, since names tend to differ at an end."""
    text = printable(name)
    if _width(text) <= widest:
        return text
    kept = widest // 2
    while _width(cut := f"{text[:kept]}…{text[-kept:]}") > widest + 1:
        kept -= 1
    return cut


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text)


def literal(texts: Iterable[str]) -> dict[str, Any]:
    """The properties with which matplotlib draws these texts letter for letter."""
    letters = sorted({letter for text in texts for letter in text if not letter.isascii()})
    fallbacks = dict.fromkeys(filter(None, map(_family_with, letters)))
    families = [*matplotlib.rcParams["font.family"], *fallbacks]
    return {"parse_math": False, "usetex": False, "fontfamily": families}


@cache
def _family_with(letter: str) -> str | None:
    return next((name for name, font in _fonts().items() if font.get_char_index(ord(letter))), None)


@cache
def _fonts() -> dict[str, FT2Font]:
    """One regular face of each installed family, matplotlib's own and then sans-serif first."""
    entries = font_manager.fontManager.ttflist
    regular = {e.name: e.fname for e in entries if (e.style, e.weight) == ("normal", 400)}
    fonts = {}
    for name in sorted(regular, key=lambda name: (name != "DejaVu Sans", "Sans" not in name, name)):
        if not name.startswith(("Last Resort", "cm")):  # placeholders, and TeX's private codes
            with suppress(OSError, RuntimeError):  # removed since matplotlib listed it
                fonts[name] = FT2Font(regular[name])
    return fonts


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Label rows 0, 1, ... from the top down."""
    texts = [short(name) for name in names]
    ax.set_yticks(range(len(texts)), texts, **literal(texts))
    ax.set_ylim(len(texts) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(False, axis="y")


def legend(ax: Axes, handles: Sequence[Artist], names: Sequence[str]) -> None:
    """Above a plot that has the figure to itself, where it hides nothing; else within its axes."""
    texts = [short(name, 44) for name in names]
    # matplotlib drops a label that begins with an underscore, so the names go in afterwards.
    blanks = [" "] * len(texts)
    look: dict[str, Any] = {"frameon": False, "fontsize": 9, "handlelength": 2.6}
    if isinstance(ax.figure, Figure):
        look |= {"loc": "outside upper center", "ncols": _columns(texts), "columnspacing": 1.2}
        box = ax.figure.legend(handles, blanks, **look)
    else:
        box = ax.legend(handles, blanks, **look)
    for entry, text in zip(box.get_texts(), texts, strict=True):
        entry.set(text=text, **literal([text]))


def _columns(texts: Sequence[str]) -> int:
    """Enough for a legend to have as few rows as the figure's width allows."""
    widths = [_width(text) + _KEY_WIDTH for text in texts]
    for rows in range(1, len(texts)):
        count = -(-len(texts) // rows)
        if sum(map(max, np.array_split(widths, count))) <= _LEGEND_WIDTH:
            return count
    return 1
