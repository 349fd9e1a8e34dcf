"""The figure that every plot is drawn on, and the look that they share."""

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import matplotlib.style
import numpy as np
from matplotlib import figure
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from sba_ray.model.arrays import Array

# Okabe and Ito's colours, with the yellow darkened to show on white.
BLUE, RED, GREEN, BLACK = "#0072b2", "#d55e00", "#009e73", "#222222"
ORANGE, PINK, SKY, OLIVE = "#e69f00", "#cc79a7", "#56b4e9", "#8c8400"
GREY, PALE = "#767f88", "#c9d1d9"

WIDTH, HEIGHT = 5.2, 3.3
"""In inches: the text stays legible in a journal's column and on a phone."""

_COLOURS = (BLUE, RED, GREEN, BLACK, ORANGE, PINK, SKY, OLIVE)
_MARKERS = "os^DvPX*"
_DASHES = ("-", (0, (5, 2)), (0, (5, 1.5, 1, 1.5)), (0, (1, 1.5)))
_MOST_POINTS = 600
_MOST_SHOWN, _REACH = 0.7, 2.5
"""An axis has room for values this many times as far out as that share of them lies."""
_LEFT_OUT = {"pdf": ("CreationDate",), "svg": ("Creator", "Date", "Format", "Type")}
_LOCK = threading.RLock()
"""Warning filters and matplotlib's settings are shared by all threads."""


class Figure(figure.Figure):
    """Shows itself in a notebook, and keeps quiet about letters that no installed font has."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with _LOCK, warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib .*not support")
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=110)


def render(plot: figure.Figure, form: str, dpi: int = 200) -> bytes:
    """A "png", "pdf" or "svg" file. Text stays text where the format allows it."""
    file = io.BytesIO()
    with _LOCK, matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        plot.savefig(file, format=form, dpi=dpi, metadata=dict.fromkeys(_LEFT_OUT.get(form, ())))
    return file.getvalue()


@contextmanager
def plain_settings() -> Iterator[None]:
    """Sets aside the user's matplotlib style, which may be dark or need TeX."""
    with _LOCK, matplotlib.style.context("default"):
        yield


def axes(ax: Axes | None, height: float = HEIGHT) -> tuple[figure.Figure, Axes]:
    """The caller's axes as they are, or new ones on a figure of their own."""
    if ax is not None:
        return cast(figure.Figure, ax.figure.figure), ax
    plot = Figure((WIDTH, height), layout="constrained")
    ax = plot.add_subplot(axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY)
    ax.grid(color="#e8ebee", linewidth=0.7)
    return plot, ax


def height_for(rows: float) -> float:
    """Of a plot with one name on each row."""
    return 1.1 + 0.23 * max(rows, 3)


def style(index: int) -> dict[str, Any]:
    """The look of a series. Its marker and dashes tell it apart without its colour."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[(index + index // len(_COLOURS)) % len(_DASHES)],
        "linewidth": 1.4,
        "markersize": 4.5,
    }


def focus(ax: Axes, axis: str, core: ArrayLike, others: ArrayLike) -> Array:
    """Narrows an axis to `core` and most of `others`, and marks those that are then off the scale.

    A design off a cliff, or the vast interval of one that ran twice, would flatten all the rest.
    """
    core, others = np.asarray(core, float), np.asarray(others, float)
    core = core[np.isfinite(core)]
    away = np.maximum(core.min(initial=np.inf) - others, others - core.max(initial=-np.inf))
    if len(outside := away[np.isfinite(away) & (away > 0)]) == 0:
        return np.zeros(others.shape, bool)
    reach = _REACH * (np.ptp(core) + np.quantile(outside, _MOST_SHOWN))
    seen = np.append(core, others[away <= reach])
    (low, high), room = getattr(ax, f"get_{axis}lim")(), np.ptp(seen) / 10
    low, high = max(low, seen.min() - room), min(high, seen.max() + room)
    getattr(ax, f"set_{axis}lim")(low, high)
    return (others < low) | (others > high)


def off_the_scale(marks: Array) -> str:
    """A line to put under an axis's title."""
    if not (count := np.count_nonzero(marks)):
        return ""
    return f"\n({count:,} of the designs {'are' if count > 1 else 'is'} off the scale)"


def thinned(count: int) -> Array:
    """Evenly spaced indices, with the first and the last, and no more than the eye can use."""
    return np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)


def whole_numbers(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    axis.set_major_formatter("{x:,.0f}")
