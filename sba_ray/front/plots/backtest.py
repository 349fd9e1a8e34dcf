"""Plots of a backtest, with a row for each origin."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas import DataFrame

from sba_ray.front.backtest.result import BacktestResult
from sba_ray.front.backtest.verdict import held
from sba_ray.front.plots import canvas, labels
from sba_ray.model.calendar import shown


def ranges(tested: BacktestResult, output: str) -> Figure:
    """The range that each choice was given beforehand, and what really came of it."""
    figure, ax, rows = _by_origin(tested, output)
    inside = held(rows)
    missed, ends = inside.index[~inside], rows[["outcome_low", "outcome_high"]].to_numpy().T
    marks = {
        "90% range": ax.hlines(rows.index, *ends, color=canvas.PALE, linewidth=8, zorder=1),
        "expected": ax.scatter(rows["mean"], rows.index, 90, canvas.GREY, marker="|"),
        "real": ax.scatter(rows["real"].drop(missed), rows.index.drop(missed), 30, canvas.BLUE),
    }
    if len(missed):
        marks["real, outside"] = ax.scatter(
            rows["real"][missed], missed, 40, canvas.RED, marker="X"
        )
    labels.legend(ax, list(marks.values()), list(marks))
    return figure


def gains(tested: BacktestResult, output: str) -> Figure:
    """The choice and the baseline on what really came, with anything that was observed."""
    figure, ax, rows = _by_origin(tested, output)
    ax.hlines(rows.index, rows["real"], rows["baseline_real"], color=canvas.PALE, zorder=1)
    hollow = {"facecolors": "none", "edgecolors": canvas.BLACK}
    marks = {
        "choice": ax.scatter(rows["real"], rows.index, 30, canvas.BLUE),
        "baseline": ax.scatter(rows["baseline_real"], rows.index, 55, marker="s", **hollow),  # type: ignore[arg-type]
    }
    if "observed" in rows and rows["observed"].notna().any():
        marks["observed"] = ax.scatter(rows["observed"], rows.index, 70, canvas.ORANGE, marker="+")
    labels.legend(ax, list(marks.values()), list(marks))
    return figure


def _by_origin(tested: BacktestResult, output: str) -> tuple[Figure, Axes, DataFrame]:
    rows, row = tested.table[tested.table["output"] == output].reset_index(), tested.outputs[output]
    figure, ax = canvas.axes(None, canvas.height_for(len(rows) + 1))
    labels.name_rows(ax, list(map(shown, np.asarray(rows["origin"]))))
    unit = f" ({labels.short(row['unit'])})" if "unit" in row else ""
    labels.title(
        ax.xaxis, labels.short(output) + unit + "; dashed: the limit" * bool(row["limits"])
    )
    for limit in row["limits"]:
        ax.axvline(limit["limit"], color=canvas.RED, linestyle="--", linewidth=1)
    return figure, ax, rows
