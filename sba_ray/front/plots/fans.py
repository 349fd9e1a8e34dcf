"""An input's recent data, and the fan of the paths that are drawn from there on."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sba_ray.front import stored
from sba_ray.front.check import Checkup
from sba_ray.front.plots import canvas, labels
from sba_ray.model import checks
from sba_ray.model.calendar import Calendar
from sba_ray.model.errors import ProblemError
from sba_ray.model.result.result import Result
from sba_ray.model.result.summary import ForecastRow

_HEIGHT = 2.8


def fan(
    run: Result | Checkup | str | Path, input: str, ax: Axes | None = None, *, column: int = 0
) -> Figure:
    """The latest data of a `Series` or of dated `Arrivals`, and where the drawn paths lie.

    Args:
        run: A result, its folder, or what `check` returned.
    """
    rows: Any = run.inputs if isinstance(run, Checkup) else stored.result_of(run).summary["inputs"]
    found = {row["input"]: row["forecast"] for row in rows if "forecast" in row}
    if input not in found:
        raise ProblemError(f"no forecast is named {input!r}: {checks.suggestion(input, found)}")
    checks.whole("column", column, most=len(found[input]["fan"]) - 1)
    return draw(input, found[input], ax, column)


def draw(name: str, row: ForecastRow, ax: Axes | None = None, column: int = 0) -> Figure:
    figure, ax = canvas.axes(ax, _HEIGHT)
    lowest, low, middle, high, highest = row["fan"][column]
    past, ahead = np.arange(row["places"][0], row["places"][-1] + 1), np.arange(len(middle))
    values = np.full(len(past), np.nan)  # so that a missing step breaks the line
    values[row["places"] - past[0]] = row["recent"][column]
    if row["begins"] and row["seconds"]:
        calendar = Calendar(np.datetime64(row["begins"], "s"), row["seconds"])
        past, ahead = calendar.times(past), calendar.times(ahead)
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("Steps from the first that is drawn")
    band: dict[str, Any] = {"color": canvas.RED, "linewidth": 0}
    handles = [
        *ax.plot(past, values, ".-", color=canvas.BLUE, linewidth=0.8, markersize=2.5),
        *ax.plot(ahead, middle, color=canvas.RED, linewidth=1),
        ax.fill_between(ahead, low, high, alpha=0.3, **band),
        ax.fill_between(ahead, lowest, highest, alpha=0.15, **band),
    ]
    labels.legend(ax, handles, ["observed", "median drawn", "50%", "90%"])
    labels.title(ax.yaxis, labels.short(name, 24) + f"[{column}]" * (len(row["fan"]) > 1))
    return figure
