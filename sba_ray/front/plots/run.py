"""Plots of a run's result. Each takes a `Result`, or the folder that holds one."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sba_ray.front import stored
from sba_ray.front.plots import canvas, labels
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError
from sba_ray.model.grid import factors_of
from sba_ray.model.result import rivals, wording
from sba_ray.model.result.designs import column
from sba_ray.model.result.result import Result
from sba_ray.model.result.summary import Summary

Run: TypeAlias = Result | str | Path

_MOST_ROWS = 12
_MOST_LEADERS = 8
_MOST_STEPS = 400
STANDINGS: dict[str, dict[str, Any]] = {
    rivals.CHOSEN: {"color": canvas.BLUE, "marker": "D"},
    rivals.NEAREST: {"color": canvas.BLACK, "marker": "s"},
    rivals.OPEN: {"color": canvas.RED, "marker": "o"},
    rivals.BEATEN: {"color": canvas.GREY, "marker": "o", "markerfacecolor": "white"},
    rivals.INFEASIBLE: {"color": canvas.GREY, "marker": "x"},
}
_BAND: dict[str, Any] = {"linewidth": 9, "alpha": 0.22, "zorder": 1.5}
PICKED = rivals.CHOSEN, rivals.NEAREST


def gaps(run: Run, ax: Axes | None = None, *, top: int = _MOST_ROWS) -> Figure:
    """By how much each of the `top` designs trails the chosen one, with 95% intervals."""
    summary = stored.result_of(run).summary
    standings = closest(summary, top)
    rows = [summary["designs"][i] for i in standings]
    figure, ax = canvas.axes(ax, canvas.height_for(len(standings) + 1))
    ax.axvline(0, color=canvas.BLUE, linewidth=0.9)
    intervals(summary, standings, [(row["gap"], row["low"], row["high"]) for row in rows], ax)
    ax.set_xlabel("Gap to the choice" + shown_of(summary, standings))
    return figure


def closest(summary: Summary, top: int) -> dict[int, str]:
    return rivals.ranked(summary, checks.whole("top", top, 1))


def shown_of(summary: Summary, standings: dict[int, str]) -> str:
    total = len(summary["designs"])
    return f"\n(top {len(standings):,} of {total:,} designs)" * (total > len(standings))


def intervals(
    summary: Summary,
    standings: dict[int, str],
    values: Sequence[Sequence[float]],
    ax: Axes,
    limits: Sequence[float] = (),
) -> None:
    """A row for each of these designs, with its value, the ends of an interval, and those of any
    outcome's range."""
    table, looks = np.array(values, float), [STANDINGS[it] for it in standings.values()]
    for at, ((value, *ends), look) in enumerate(zip(table, looks, strict=True)):
        ax.plot(ends[:2], [at, at], color=look["color"], linewidth=1.6)
        ax.plot(value, at, markersize=5.5, **look)
    if banded := bool(np.isfinite(table[:, 3:]).any()):
        colours = [look["color"] for look in looks]
        ax.hlines(range(len(table)), table[:, 3], table[:, 4], colours, **_BAND)
    chosen = table[[it in PICKED for it in standings.values()]]
    for at in np.flatnonzero(canvas.focus(ax, "x", np.append(chosen, limits), table)[:, 0]):
        value = table[at, 0]
        right = value > ax.get_xlim()[1]
        text, side = (f"{value:.4g} ▶", "right") if right else (f"◀ {value:.4g}", "left")
        box, edge = {"color": "white", "pad": 1}, ax.get_yaxis_transform()
        ax.text(int(right), at, text, ha=side, va="center", size=8, bbox=box, transform=edge)
    key(ax, standings.values(), banded)
    _name_designs(ax, summary, list(standings))
    ax.locator_params(axis="x", nbins=5)


def _name_designs(ax: Axes, summary: Summary, places: list[int]) -> None:
    """By their labels or, if those are too long, by the levels in which they differ."""
    designs = [wording.shown(summary, i) for i in places]
    names = [wording.name_of(summary, i) for i in places]
    factors = [name for name in factors_of(designs) if len({it[name] for it in designs}) > 1]
    levels = [", ".join(str(design[name]) for name in factors) for design in designs]
    if factors and len(set(levels)) == len(places) and any(labels.short(it) != it for it in names):
        names = levels
        labels.title(ax.yaxis, labels.short(", ".join(factors), 36))
    labels.name_rows(ax, names)


def key(ax: Axes, standings: Collection[str], banded: bool = False) -> None:
    looks = {it: {"linestyle": "", **look} for it, look in STANDINGS.items() if it in standings}
    looks |= {"90% of outcomes": {"color": canvas.GREY, **_BAND}} if banded else {}
    labels.legend(ax, [Line2D([], [], **look) for look in looks.values()], list(looks))


def leader(run: Run, ax: Axes | None = None) -> Figure:
    """Which design led after each stage."""
    summary = stored.result_of(run).summary
    leaders = np.array([row[0] for row in summary["history"]], int)
    reigns, best = np.bincount(leaders, minlength=len(summary["designs"])), summary["best_index"]
    order = sorted(np.flatnonzero(reigns), key=lambda i: (i != best, -reigns[i]))
    shown = order if len(order) <= _MOST_LEADERS else order[: _MOST_LEADERS - 1]
    names = [wording.name_of(summary, i) for i in shown]
    led = [leaders == i for i in shown]
    if len(shown) < len(order):
        names.append(f"{len(order) - len(shown):,} others")
        led.append(~np.isin(leaders, shown))
    figure, ax = canvas.axes(ax, canvas.height_for(len(names)))
    # In a long run, a step stands for several stages and shows every design that led in any.
    edges = np.append(np.arange(0, len(leaders), -(-len(leaders) // _MOST_STEPS)), len(leaders))
    for at, stages in enumerate(led):
        steps = np.logical_or.reduceat(stages, edges[:-1])
        spans = edges[np.flatnonzero(np.diff(steps, prepend=False, append=False))].reshape(-1, 2)
        bars = [(first - 0.5, end - first) for first, end in spans]
        ax.broken_barh(bars, (at - 0.3, 0.6), color=canvas.GREY if at else canvas.BLUE, lw=0.3)
    labels.name_rows(ax, names)
    ax.set(xlabel="Stage", xlim=(-0.5, len(leaders) - 0.5))
    canvas.whole_numbers(ax.xaxis)
    return figure


def spending(run: Run, ax: Axes | None = None, *, budget: str | None = None) -> Figure:
    """Each design's replications or, given the name of a data `budget`, what each input cost it."""
    summary = stored.result_of(run).summary
    if budget is None:
        runs, best = column(summary["designs"], "replications"), summary["best_index"]
        named = {best, *np.argsort(-runs, kind="stable")[:_MOST_ROWS].tolist()}
        counts = [
            (wording.name_of(summary, i) if i in named else "", it)
            for i, it in enumerate(runs.tolist())
        ]
        return _bars(ax, counts, "Replications", "{:,.0f}".format, summary["best_index"])
    amounts = [(row["input"], row["spent"]) for row in summary["inputs"] if row["budget"] == budget]
    if not amounts:
        known = [row["budget"] for row in summary["budgets"] if row["kind"] == "collected"]
        raise ProblemError(f"the run has no data budget {budget!r}; it has {known or 'none'}")
    return _bars(ax, amounts, f"Spent from {labels.short(budget, 16)}", wording.figure)


def uncertainty(run: Run, ax: Axes | None = None) -> Figure:
    """The share of the remaining uncertainty that is due to simulation and to each input's data."""
    summary = stored.result_of(run).summary
    shares = [("Simulation noise", summary["simulation_uncertainty"])]
    shares += [(row["input"], row["uncertainty"]) for row in summary["inputs"]]
    return _bars(ax, shares, "Share of the remaining uncertainty", "{:.0%}".format)


def _bars(
    ax: Axes | None,
    amounts: Sequence[tuple[str, float]],
    title: str,
    written: Callable[[float], str],
    chosen: int | None = None,
) -> Figure:
    """The `chosen` one, then the largest first. Those that do not fit are summed in one bar."""
    order = sorted(range(len(amounts)), key=lambda i: (i != chosen, -amounts[i][1]))
    rows = [amounts[i] for i in order]
    colours = [canvas.BLUE if chosen in (i, None) else canvas.GREY for i in order]
    if len(rows) > _MOST_ROWS:
        rest = [amount for _, amount in rows[_MOST_ROWS - 1 :]]
        rows[_MOST_ROWS - 1 :] = [(f"{len(rest):,} others", sum(rest))]
        colours[_MOST_ROWS - 1 :] = [canvas.PALE]
    names, sizes = zip(*rows, strict=True)
    figure, ax = canvas.axes(ax, canvas.height_for(len(rows) - 1))
    bars = ax.barh(range(len(rows)), sizes, 0.68, color=colours)
    ax.bar_label(bars, [written(size) for size in sizes], padding=3, fontsize=9)
    labels.name_rows(ax, names)
    labels.title(ax.xaxis, title)
    ax.set(xticks=[], xlim=(0, 1.22 * max(sizes) or 1))
    ax.spines["bottom"].set_visible(False)
    return figure
