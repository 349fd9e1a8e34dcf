"""Users' names on plots: as plain text, short enough to fit, in fonts that have their letters."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from itertools import zip_longest
from string import digits
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ft2font import FT2Font

from sba_ray.front.plots.canvas import Figure
from sba_ray.model.text import printable

_WIDEST = 23
_KEY_WIDTH = 8
_LEGEND_WIDTH = 64
"""Widths are in multiples of the letter e."""
_WORD = re.compile(r"\d[\d.]*|[A-Za-z_]+\W*|.", re.DOTALL)


def short(name: str, widest: int = _WIDEST) -> str:
    """`name` without its middle if it is too long, since names tend to differ at an end."""
    text = printable(name)
    if _width(text) <= widest:
        return text
    kept = min(widest, len(text) - 1) // 2
    while _width(text[:kept] + text[-kept:]) > widest:
        kept -= 1
    head, tail = text[:kept], text[-kept:]
    # Part of a number would read as another number.
    if text[kept].isdigit():
        head = head.rstrip(digits) or head
    if text[-kept - 1].isdigit():
        tail = tail.lstrip(digits) or tail
    return f"{head}…{tail}"


def _distinct(names: Sequence[str], widest: int) -> list[str]:
    """Short names. Those that would look alike are cut down to where they differ instead."""
    cut = {name: short(name, widest) for name in names}
    if len(set(cut.values())) < len(cut):
        together = [short(_differing(name, list(cut)), widest) for name in names]
        if len(set(together)) == len(cut):
            return together
    lookalikes = ([other for other in cut if cut[other] == cut[name]] for name in names)
    return [
        short(_differing(name, alike), widest) if len(alike) > 1 else cut[name]
        for name, alike in zip(names, lookalikes, strict=True)
    ]


def _differing(name: str, alike: list[str]) -> str:
    """The words of `name` that the others lack, each with the word before it, such as its key."""
    words = _WORD.findall(name)
    varies = [len(set(column)) > 1 for column in zip_longest(*map(_WORD.findall, alike))]
    kept = (word if any(varies[at : at + 2]) else "…" for at, word in enumerate(words))
    return re.sub("…+", "…", "".join(kept))


def _width(text: str) -> float:
    return sum(map(_letter_width, text))


@cache
def _letter_width(letter: str) -> float:
    font = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
    if not font.get_char_index(ord(letter)):
        return 1.7  # as in Chinese
    font.set_size(10, 72)
    return (
        font.load_char(ord(letter)).linearHoriAdvance / font.load_char(ord("e")).linearHoriAdvance
    )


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


def title(axis: Axis, text: str) -> None:
    axis.set_label_text(text, **literal([text]))


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Label rows 0, 1, ... from the top down."""
    texts = _distinct(names, _WIDEST)
    ax.set_yticks(range(len(texts)), texts, **literal(texts))
    ax.set_ylim(len(texts) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(False, axis="y")


def legend(ax: Axes, handles: Sequence[Artist], names: Sequence[str]) -> None:
    """Above a plot that has the figure to itself, where it hides nothing; else within its axes."""
    texts = _distinct(names, 44)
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
