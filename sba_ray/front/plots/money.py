"""Plots of what data is worth, and of what a design loses in each of several cases."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sba_ray.front import stored
from sba_ray.front.plots import canvas, labels
from sba_ray.front.plots.run import Run
from sba_ray.front.scenarios.result import ScenariosResult
from sba_ray.model.errors import ProblemError
from sba_ray.model.result import advice
from sba_ray.model.result.wording import roughly

_POINTS, _BANDED = 25, 4
"""A curve has so many points, and its error is worked out at every so many."""
_MOST_CASES, _MOST_DESIGNS = 24, 4


def value(run: Run, source: str, ax: Axes | None = None) -> Figure:
    """What more of an input, or of "simulation", would save, against its price if it has one.

    With the problem's `worth`, the saving is in money too, and the best amount is marked.
    """
    summary = stored.result_of(run).summary
    prospects, cause = advice.prospects_of(summary), advice.cause_of(summary, source)
    price, worth = prospects.prices.item(cause), summary.get("worth")
    best = advice.best_alone(summary, prospects, cause)
    most = 2.5 * best if best > 0 else 4 * prospects.held[cause]
    amounts = most * np.linspace(0, 1, _POINTS) ** 2
    savings = (worth or 1) * np.array(
        [prospects.value(prospects.only(cause, it)) for it in amounts]
    )
    known = [prospects.with_error(prospects.only(cause, it)).error for it in amounts[::_BANDED]]
    errors = (worth or 1) * np.interp(amounts, amounts[::_BANDED], known)
    figure, ax = canvas.axes(ax)
    spent = amounts * price if price < math.inf else amounts
    band = (savings - errors).clip(0), savings + errors
    ax.fill_between(spent, *band, color=canvas.BLUE, alpha=0.15, linewidth=0)
    marks = {"saving": ax.plot(spent, savings, color=canvas.BLUE)[0]}
    if best >= 0 and worth:
        ax.set_ylim(0, 1.1 * max(band[1].max(), spent[-1] / 10))
        (marks["price"],) = ax.plot(spent, spent, color=canvas.GREY, linestyle="--")
        saving = worth * prospects.value(prospects.only(cause, best))
        mark = ax.plot(best * price, saving, "D", color=canvas.RED, clip_on=False)[0]
        marks[f"best: buy {roughly(best) if best else 'none'}"] = mark
        labels.legend(ax, list(marks.values()), list(marks))
    what = "observations" if cause else "replications"
    ax.set_xlabel(
        f"Price of more {what}, at {price:.6g} each" if price < math.inf else f"More {what}"
    )
    unit = "money" if worth else summary["outputs"][0].get("unit")
    labels.title(ax.yaxis, "Expected saving" + f" ({labels.short(unit or '', 20)})" * bool(unit))
    ax.set(xlim=(0, spent[-1]), ylim=(0, None))
    ax.locator_params(nbins=5)
    return figure


def regret(cases: ScenariosResult | str | Path, ax: Axes | None = None) -> Figure:
    """What each of the most robust designs loses in each case, with 95% intervals."""
    cases = cases if isinstance(cases, ScenariosResult) else ScenariosResult(cases)
    if not (regrets := cases.regrets):
        raise ProblemError("this plot needs finished cases that share their designs and their goal")
    designs, shown = regrets.foremost(_MOST_DESIGNS), regrets.hardest(_MOST_CASES)
    figure, ax = canvas.axes(ax, canvas.height_for(len(shown) * (1 + len(designs) / 3) + 1))
    marks = []
    for k, design in enumerate(designs):
        losses, lows, highs = regrets.figures[:, shown, design]
        rows, look = np.arange(len(shown)) + 0.18 * (k - (len(designs) - 1) / 2), canvas.style(k)
        kept = losses < np.inf
        ax.hlines(rows[kept], lows[kept], highs[kept], color=look["color"], linewidth=1.2)
        look["linestyle"] = ""
        marks += ax.plot(losses[kept], rows[kept], **look)
        for row in rows[~kept]:
            place = {"ha": "right", "va": "center", "transform": ax.get_yaxis_transform()}
            ax.text(1, row, "breaks a limit", color=look["color"], size=7, **place)  # type: ignore[arg-type]
    labels.name_rows(ax, [regrets.cases[at] for at in shown])
    labels.legend(ax, marks, list(map(regrets.name, designs)))
    labels.title(ax.xaxis, "Loss against the case's own choice")
    return figure
