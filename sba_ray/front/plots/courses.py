"""Inputs whose observations run through time: groups of rows, and periods of arrivals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sba_ray.front.plots import canvas, labels
from sba_ray.front.run_contents import Observed
from sba_ray.model.arrays import Array
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.observations import Sample, is_ragged, text_columns

_HEIGHT = 2.8
_MOST_LINES = 40
_SCATTERED = 12
"""Rows of up to this many numbers are plotted in pairs of columns."""
_BINS = 48
_DRAWN = 400
_LINE: dict[str, Any] = {"color": canvas.BLUE, "alpha": 0.3, "linewidth": 0.8}


def suits(observed: Observed) -> bool:
    values = observed.values
    long = values.ndim == 2 and values.shape[1] > _SCATTERED and values.dtype.kind not in "UTO"
    if observed.family is not None and observed.family.vector:
        return False
    return isinstance(observed.family, Arrivals) or is_ragged(values) or values.ndim > 2 or long


def figures(observed: Observed) -> list[Figure]:
    if isinstance(observed.family, Arrivals):
        return [draw(observed), _totals(observed, observed.family)]
    return [draw(observed)]


def draw(observed: Observed, ax: Axes | None = None) -> Figure:
    figure, ax = canvas.axes(ax, _HEIGHT)
    if isinstance(observed.family, Arrivals):
        _rates(observed, observed.family, ax)
    else:
        _groups(observed, ax)
    ax.locator_params(nbins=6, steps=[1, 2, 5, 10])
    return figure


def _some(values: Array) -> Array:
    return values[np.unique(np.linspace(0, len(values) - 1, _MOST_LINES).round().astype(int))]


def _label(ax: Axes, observed: Observed, what: str) -> None:
    labels.title(ax.xaxis, f"{labels.short(observed.name, 24)}: {what}")


def _groups(observed: Observed, ax: Axes) -> None:
    """Each group's first column of numbers; or the groups' lengths, if they are all text."""
    groups = _some(observed.values)
    if all(texts := text_columns(groups[0])):
        ax.hist(list(map(len, observed.values)), color=canvas.BLUE, alpha=0.5)
        ax.set_ylabel("Observations")
        return _label(ax, observed, "rows in a group")
    for group in groups:
        course = group.reshape(len(group), -1)[:, texts.index(False)].astype(float)
        at = canvas.thinned(len(course))
        lines = ax.plot(at, course[at], marker="." * (len(course) == 1), **_LINE)
    shown = f"{len(groups)} of " * (len(groups) < observed.count)
    labels.legend(ax, lines, [f"{shown}{observed.count:,} observations"])
    ax.set_ylabel("Value" if groups[0].ndim == 1 else f"Column {texts.index(False)}")
    return _label(ax, observed, "place within an observation")


def _periods(observed: Observed, family: Arrivals) -> tuple[Array, Array]:
    """The observed periods, and some that are drawn from their fit."""
    periods = family.convert(observed.values)
    fitted = family.based_on(Sample(periods), family.size(periods, _BINS))
    return periods, fitted.population()[:_DRAWN]


def _rates(observed: Observed, family: Arrivals, ax: Axes) -> None:
    periods, drawn = _periods(observed, family)
    mean_count = np.mean(list(map(len, periods)))
    bins = next((n for n in (_BINS, 24, 12) if mean_count > 4 * n), 6)
    edges = np.linspace(0, family.length, bins + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    seen, made = (np.array([np.histogram(t, edges)[0] for t in each]) for each in (periods, drawn))
    lines = ax.plot(centres, _some(seen).T, **_LINE)
    mean = ax.plot(centres, made.mean(axis=0), color=canvas.RED)
    band = ax.fill_between(centres, *np.quantile(made, [0.05, 0.95], axis=0), color=canvas.RED)
    band.set(alpha=0.13, linewidth=0)
    labels.legend(ax, [lines[0], mean[0], band], ["observed", "mean drawn", "90% of drawn"])
    ax.set(ylabel=f"Arrivals in {edges[1]:.4g}", xlim=(0, family.length), ylim=(0, None))
    _label(ax, observed, "time within a period")


def _totals(observed: Observed, family: Arrivals) -> Figure:
    figure, ax = canvas.axes(None, _HEIGHT)
    totals = [list(map(len, each)) for each in _periods(observed, family)]
    lines = [ax.ecdf(x, color=c) for x, c in zip(totals, (canvas.BLUE, canvas.RED), strict=True)]
    labels.legend(ax, lines, [f"{observed.count:,} observed periods", "drawn periods"])
    ax.set_ylabel("Share with at most so many")
    _label(ax, observed, "arrivals in a period")
    return figure
