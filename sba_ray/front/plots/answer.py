"""Plots of named outputs. Each takes a `Result`, or the folder that holds one."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sba_ray.front import stored
from sba_ray.front.plots import canvas, labels
from sba_ray.front.plots.run import PICKED, STANDINGS, Run, closest, intervals, key, shown_of
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError
from sba_ray.model.result import rivals, tables
from sba_ray.model.result.summary import FIGURES, OutputRow, Summary

_MOST_ROWS = 14
_MOST_NUMBERED = 20
_MOST_CROSSES = 40
_MOST_POINTS = 3000
_OUT = rivals.BEATEN, rivals.INFEASIBLE


def output(
    run: Run, name: str | None = None, ax: Axes | None = None, *, top: int = _MOST_ROWS
) -> Figure:
    """One output's mean in the `top` designs, with its 95% interval as a line and the 90% range of
    one real outcome as a band, against any limits.

    By default it is the first goal. The designs are always in the order of that goal.
    """
    summary = stored.result_of(run).summary
    row, goal, standings = named(summary, name), named(summary, None), closest(summary, top)
    sign = 1 if goal["goal"] == "min" else -1
    standings = {i: standings[i] for i in sorted(standings, key=lambda i: sign * goal["mean"][i])}
    values = [[row[it][i] for it in FIGURES] for i in standings]
    figure, ax = canvas.axes(ax, canvas.height_for(len(standings) + 1))
    intervals(summary, standings, values, ax, _limits(row))
    _show_limits(ax, row, "x")
    labels.title(ax.xaxis, title_of(row) + shown_of(summary, standings))
    return figure


def front(run: Run, x: str | None = None, y: str | None = None, ax: Axes | None = None) -> Figure:
    """Every design by two outputs: by default two goals, or the goal and a limited output."""
    summary = stored.result_of(run).summary
    across = named(summary, x)
    others = [row for row in summary["outputs"] if row is not across]
    if not others:
        raise ProblemError("this plot needs two outputs, and the run has one")
    up = others[0] if y is None else named(summary, y)
    standings, chosen = closest(summary, _MOST_POINTS), summary["selected"]
    xs, ys = (np.array([row["mean"], row["low"], row["high"]]) for row in (across, up))
    figure, ax = canvas.axes(ax, 3.9)
    if len(chosen) > 1 and {across["output"], up["output"]} == _goals(summary):
        along = sorted(chosen, key=lambda i: xs[0, i])
        style = "steps-post" if across["goal"] == "min" else "steps-pre"
        ax.plot(xs[0, along], ys[0, along], color=canvas.SKY, linewidth=1, drawstyle=style)
    size = 5.0 if len(standings) < 100 else 3.0
    for standing, look in reversed(STANDINGS.items()):
        these = [i for i, its in standings.items() if its == standing]
        out = standing in _OUT
        ax.plot(
            xs[0, these], ys[0, these], linestyle="", markersize=size, alpha=1 - out / 3, **look
        )
        if these and not out and len(these) <= _MOST_CROSSES:
            line = {"color": look["color"], "linewidth": 0.8, "alpha": 0.6}
            ax.hlines(ys[0, these], *xs[1:, these], **line)
            ax.vlines(xs[0, these], *ys[1:, these], **line)
    numbered = len(_goals(summary)) > 1 and 1 < len(chosen) <= _MOST_NUMBERED
    for place, i in enumerate(chosen if numbered else (), 1):
        at = xs[0, i], ys[0, i]
        ax.annotate(
            str(place), at, (-4, -4), textcoords="offset points", ha="right", va="top", fontsize=8
        )
    picked, off = [i for i, its in standings.items() if its in PICKED], np.array(False)
    for axis, row, table in (("x", across, xs), ("y", up, ys)):
        core = np.append(table[:, picked], _limits(row))
        off = off | canvas.focus(ax, axis, core, table[0, list(standings)])
        _show_limits(ax, row, axis)
    key(ax, set(standings.values()))
    notes = shown_of(summary, standings) + canvas.off_the_scale(off)
    labels.title(ax.xaxis, title_of(across) + notes)
    labels.title(ax.yaxis, title_of(up))
    ax.locator_params(nbins=6)
    return figure


def _goals(summary: Summary) -> set[str]:
    return {row["output"] for row in summary["outputs"] if row["goal"]}


def named(summary: Summary, name: str | None) -> OutputRow:
    """That output, or the first goal."""
    found = {row["output"]: row for row in summary["outputs"]}
    if name is not None and name not in found:
        raise ProblemError(f"the run has no output {name!r}: {checks.suggestion(name, found)}")
    return found[next(iter(found)) if name is None else name]


def title_of(row: OutputRow) -> str:
    return tables.heading({**row, "output": labels.short(row["output"], 32)})


def _limits(row: OutputRow) -> list[float]:
    return [limit["limit"] for limit in row["limits"]]


def _show_limits(ax: Axes, row: OutputRow, axis: str) -> None:
    """A line at each limit, with the side beyond it shaded."""
    line, span = (ax.axvline, ax.axvspan) if axis == "x" else (ax.axhline, ax.axhspan)
    limits = _limits(row)
    for value in limits:
        line(value, color=canvas.BLACK, linewidth=1, linestyle="--", zorder=1)
    low, high = getattr(ax, f"get_{axis}lim")()
    margin = 0.04 * np.ptp([low, high, *limits])
    low, high = (
        min(low, min(limits, default=high) - margin),
        max(high, max(limits, default=low) + margin),
    )
    for limit in row["limits"]:
        beyond = high if limit["kind"] == "at most" else low
        span(limit["limit"], beyond, color=canvas.RED, alpha=0.07, linewidth=0, zorder=0)
    getattr(ax, f"set_{axis}lim")(low, high)
