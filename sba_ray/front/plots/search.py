"""Plots of a search. Each takes a `Result`, or the folder that holds one."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from sba_ray.front import stored
from sba_ray.front.plots import canvas, labels
from sba_ray.front.plots.answer import named, title_of
from sba_ray.front.plots.run import STANDINGS, Run
from sba_ray.model import checks
from sba_ray.model.designs import label
from sba_ray.model.errors import ProblemError
from sba_ray.model.result import rivals
from sba_ray.model.result.summary import excess

_MOST_OPTIONS = 12


def progress(run: Run, ax: Axes | None = None) -> Figure:
    """Each design's estimate at the stage that first tried it, and the leader after each stage."""
    summary = stored.result_of(run).summary
    search, goal = rivals.rivals(summary).search, named(summary, None)
    means, debuts = np.array(goal["mean"]), np.array(search["debuts"])
    leaders, out = np.array([row[0] for row in summary["history"]], int), excess(summary) > 0
    figure, ax = canvas.axes(ax)
    shown: dict[str, Any] = {}
    for name, these, marker in (("tried", ~out, "o"), ("beyond a limit", out, "x")):
        if these.any():
            look: Any = {"color": canvas.GREY, "alpha": 0.55, "markersize": 3, "linestyle": ""}
            (shown[name],) = ax.plot(debuts[these], means[these], marker=marker, **look)
    (shown["leader"],) = ax.plot(means[leaders], color=canvas.BLUE, drawstyle="steps-post")
    if summary["selected"]:
        last, best = len(leaders) - 1, summary["best_index"]
        ax.vlines(last, goal["low"][best], goal["high"][best], color=canvas.BLUE)
        (shown["choice"],) = ax.plot(last, means[best], linestyle="", **STANDINGS[rivals.CHOSEN])
    if search["stages"] < len(leaders) - 1:
        span = search["stages"] + 0.5, len(leaders) - 0.5
        shown["confirming"] = ax.axvspan(*span, color=canvas.SKY, alpha=0.15, linewidth=0)
    choice = [goal[end][summary["best_index"]] for end in ("mean", "low", "high")]
    off = canvas.focus(ax, "y", choice, means)
    labels.legend(ax, list(shown.values()), list(shown))
    ax.set_xlabel("Stage" + canvas.off_the_scale(off))
    labels.title(ax.yaxis, title_of(goal))
    canvas.whole_numbers(ax.xaxis)
    return figure


def effect(run: Run, factor: str, name: str | None = None, ax: Axes | None = None) -> Figure:
    """How an output, by default the goal, would change if one factor of the choice were moved.

    It is what the search's surface suggests, with a 95% band. No replications confirm it.
    """
    summary = stored.result_of(run).summary
    output, rows = named(summary, name), rivals.rivals(summary).search["effects"]
    found = {it["factor"]: it for it in rows if it["output"] == output["output"]}
    if factor not in found:
        raise ProblemError(
            f"the run has no effect of {factor!r} on {output['output']!r}: "
            + checks.suggestion(factor, found)
        )
    row, (figure, ax) = found[factor], canvas.axes(ax, 2.5)
    change, low, high = np.array([row["change"], row["low"], row["high"]])
    titles = [labels.short(factor, 36), f"Change in {labels.short(output['output'], 16)}"]
    if row["scale"] == "unordered":
        order = np.argsort(change * (-1 if output["goal"] == "max" else 1), kind="stable")
        order = np.append(row["chosen"], order[order != row["chosen"]])[:_MOST_OPTIONS]
        ax.axvline(0, color=canvas.GREY, linewidth=0.9)
        ax.hlines(range(len(order)), low[order], high[order], color=canvas.SKY, linewidth=2)
        ax.plot(change[order], range(len(order)), "o", color=canvas.BLUE, markersize=4)
        labels.name_rows(ax, [label(row["values"][at]) for at in order])
        chosen, titles = 0, titles[::-1]
    else:
        values, whole = row["values"], all(isinstance(it, int) for it in row["values"])
        ax.axhline(0, color=canvas.GREY, linewidth=0.9)
        ax.fill_between(values, low, high, color=canvas.SKY, alpha=0.25, linewidth=0)
        ax.plot(values, change, color=canvas.BLUE, marker="o" * whole, markersize=3)
        ax.set_xscale(row["scale"])
        if row["scale"] == "log":
            ax.set_xticks([float(f"{it:.2g}") for it in np.geomspace(values[0], values[-1], 5)])
            ax.xaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())
        if whole:
            canvas.whole_numbers(ax.xaxis)
        chosen = values[row["chosen"]]
    ax.plot(chosen, 0, **STANDINGS[rivals.CHOSEN])
    labels.title(ax.xaxis, titles[0])
    labels.title(ax.yaxis, titles[1])
    return figure
