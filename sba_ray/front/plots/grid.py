"""A heat map of an output over two factors of the designs."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from sba_ray.front import stored
from sba_ray.front.plots import canvas, labels
from sba_ray.front.plots.answer import named, title_of
from sba_ray.front.plots.run import Run
from sba_ray.model.errors import ProblemError
from sba_ray.model.grid import factors_of
from sba_ray.model.result import wording
from sba_ray.model.result.designs import column
from sba_ray.model.result.summary import Summary, broken, excess

_MOST_LEVELS = 60
_MOST_WRITTEN = 9, 14
"""Columns and rows, up to which each cell has its value written in it."""
_MOST_TICKS = 12
_SHADES = LinearSegmentedColormap.from_list("", ["#f4f9fc", "#4da3d4"], 32)
"""Light enough throughout for dark text."""
_OUTLINE: dict[str, Any] = {"fill": False, "edgecolor": canvas.BLACK, "linewidth": 1.8}
_CROSS: dict[str, Any] = {"color": canvas.RED, "marker": "x", "markersize": 4, "linestyle": ""}


def levels_of(summary: Summary) -> dict[str, list[Any]]:
    """The factors that a map can show, with the most levels first."""
    designs, found = column(summary["designs"], "design"), {}
    for name in factors_of(designs):
        levels = list(dict.fromkeys(design[name] for design in designs))
        if 1 < len(levels) <= _MOST_LEVELS:
            texts = any(isinstance(it, str) for it in levels)
            found[name] = levels if texts else sorted(levels, key=lambda it: (it is None, it or 0))
    return dict(sorted(found.items(), key=lambda item: -len(item[1])))


def heat_map(
    run: Run, name: str | None = None, ax: Axes | None = None, *, factors: Sequence[str] = ()
) -> Figure:
    """An output's mean, by default the first goal's, over two `factors`: down, and across.

    Where other factors give a cell several designs, it shows a chosen one, or else the best by the
    first goal, with the feasible before the others.
    """
    summary = stored.result_of(run).summary
    row, levels = named(summary, name), levels_of(summary)
    factors = list(factors or _fullest(summary, list(levels)))[:2]
    if len(set(factors) & set(levels)) < 2:
        raise ProblemError(
            f"a heat map needs two factors of 2 to {_MOST_LEVELS} levels; "
            f"the designs have {list(levels) or 'none'}"
        )
    down, across = (levels[factor] for factor in factors)
    cells = _cells(summary, {factor: levels[factor] for factor in factors})
    chosen = summary["selected"]
    values = np.full((len(down), len(across)), np.nan)
    for cell, i in cells.items():
        values[cell] = row["mean"][i]
    figure, ax = canvas.axes(ax, float(np.clip(canvas.height_for(len(down) + 3), 3.5, 5)))
    ax.grid(False)
    edges = np.arange(len(across) + 1) - 0.5, np.arange(len(down) + 1) - 0.5
    mesh = ax.pcolormesh(*edges, values, cmap=_SHADES, edgecolors="face", linewidth=0.2)
    written = len(across) <= _MOST_WRITTEN[0] and len(down) <= _MOST_WRITTEN[1]
    crossed = [cell for cell, i in cells.items() if broken(summary, i)]
    for (y, x), i in cells.items():
        if i in chosen:
            ax.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, **_OUTLINE, zorder=3, clip_on=False))
        if written and not np.isnan(values[y, x]):
            ax.text(x, y, wording.figure(values[y, x], 3), ha="center", va="center", fontsize=8)
    if crossed:
        ys, xs = np.transpose(crossed)
        ax.plot(xs + 0.38 * written, ys - 0.22 * written, **_CROSS)
    handles: dict[str, Any] = {"chosen": Patch(**_OUTLINE)} if chosen else {}
    handles |= {"beyond a limit": Line2D([], [], **_CROSS)} if crossed else {}
    labels.legend(ax, list(handles.values()), list(handles))
    for axis, factor in zip((ax.yaxis, ax.xaxis), factors, strict=True):
        texts = [
            labels.short(f"{it:g}" if isinstance(it, float) else str(it), 14)
            for it in levels[factor]
        ]
        step = -(-len(texts) // _MOST_TICKS)
        axis.set_ticks(range(0, len(texts), step), texts[::step], **labels.literal(texts))
        labels.title(axis, labels.short(factor))
        if axis is ax.xaxis and max(map(len, texts)) * len(texts[::step]) > 40:
            axis.set_tick_params(rotation=90)
    bar = ax.figure.colorbar(mesh, ax=ax)
    cast(Any, bar.solids).set_rasterized(False)  # a report loads no images
    bar.set_label(title_of(row), **labels.literal([title_of(row)]))
    return figure


def _fullest(summary: Summary, factors: list[str]) -> list[str]:
    """The first factor, and the one that fills most cells with it: some may follow from it."""
    designs = column(summary["designs"], "design")

    def cells(other: str) -> int:
        return len({(design[factors[0]], design[other]) for design in designs})

    return [factors[0], max(factors[1:], key=cells)] if len(factors) > 2 else factors


def _cells(summary: Summary, levels: dict[str, list[Any]]) -> dict[tuple[int, ...], int]:
    goal, designs = named(summary, None), column(summary["designs"], "design")
    sign, cells = 1 if goal["goal"] == "min" else -1, dict[tuple[int, ...], int]()
    others = ~np.isin(np.arange(len(designs)), summary["selected"])
    for i in np.lexsort([sign * np.asarray(goal["mean"]), excess(summary) > 0, others]).tolist():
        cells.setdefault(tuple(each.index(designs[i][name]) for name, each in levels.items()), i)
    return cells
