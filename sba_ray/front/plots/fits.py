"""An input's fit, drawn over its observations."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sba_ray.front import run_contents
from sba_ray.front.plots import canvas, courses, labels
from sba_ray.front.run_contents import Observed
from sba_ray.model import checks
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import is_censored
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.discrete import Bernoulli, Categorical
from sba_ray.model.families.kaplan_meier import KaplanMeier
from sba_ray.model.observations import tidy
from sba_ray.model.result import wording

_HEIGHT = 2.8
_MOST_BINS = 40
_MOST_CATEGORIES = 12
_DATA = "#a9c7dd"


def fit(
    out: str | Path, input: str, ax: Axes | None = None, *, columns: tuple[int, int] = (0, 1)
) -> Figure:
    """An input's observations in a run's folder, under the fit if its family is built in.

    Args:
        columns: Which two to plot against each other, if an observation is a row of numbers. Of a
            row that holds text, the first of them is plotted alone.
    """
    inputs = run_contents.read(out).inputs
    if input not in inputs:
        raise ProblemError(f"the run has no input {input!r}: {checks.suggestion(input, inputs)}")
    if not inputs[input].count:
        raise ProblemError(f"input {input!r} has no observations yet")
    return draw(inputs[input], ax, columns)


def draw(observed: Observed, ax: Axes | None = None, columns: tuple[int, int] = (0, 1)) -> Figure:
    if is_censored(observed.values):
        return _survival(observed, ax)
    if courses.suits(observed):
        return courses.draw(observed, ax)
    if observed.values.ndim == 2 and observed.values.dtype.kind in "UTO":
        observed = column(observed, columns[0])
    values = observed.values
    if values.dtype.kind in "UT" or isinstance(observed.family, Bernoulli | Categorical):
        figure, ax, handles = _categories(observed, ax)
    else:
        figure, ax = canvas.axes(ax, _HEIGHT)
        rows = values[0].size > 1
        handles = _scatter(observed, ax, columns) if rows else _histogram(observed, ax)
    names = [f"{observed.count:,} observations", f"fitted {observed.family_name}"]
    labels.legend(ax, handles, names[: len(handles)])
    return figure


def column(observed: Observed, at: int) -> Observed:
    """One column of rows that hold text, as an input by itself."""
    if at not in range(observed.values.shape[1]):
        raise ProblemError(f"columns must be from 0 to {observed.values.shape[1] - 1}, not {at!r}")
    values = tidy(observed.values[:, at].tolist())
    return replace(observed, name=f"{observed.name}[{at}]", values=values)


def _categories(observed: Observed, ax: Axes | None) -> tuple[Figure, Axes, list[Artist]]:
    names, counts = (each.tolist() for each in np.unique(observed.values, return_counts=True))
    seen, fitted = dict(zip(names, counts, strict=True)), None
    if isinstance(observed.family, Categorical):
        names, fitted = observed.family.categories, np.array(observed.params["p"])
    elif isinstance(observed.family, Bernoulli):
        names, fitted = (0, 1), np.array([1 - observed.params["p"], observed.params["p"]])
    shares = np.array([seen.get(name, 0) for name in names]) / observed.values.size
    shown = np.sort(np.argsort(-shares, kind="stable")[:_MOST_CATEGORIES])
    figure, ax = canvas.axes(ax, canvas.height_for(len(shown) + 1))
    rows = range(len(shown))
    handles: list[Artist] = [ax.barh(rows, shares[shown], 0.68, color=_DATA)[0]]
    if fitted is not None:
        handles += ax.plot(fitted[shown], rows, "o", color=canvas.RED, markersize=5, clip_on=False)
    labels.name_rows(ax, [str(names[i]) for i in shown])
    cut = f" (top {len(shown)} of {len(names):,})" * (len(names) > len(shown))
    title = f"Share of observations{cut}"
    if observed.family_name == "Empirical":
        labels.title(ax.xaxis, f"{labels.short(observed.name, 40)}\n{title}")
    ax.xaxis.set_major_formatter(_percent)
    ax.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])
    return figure, ax, handles


def _histogram(observed: Observed, ax: Axes) -> list[Artist]:
    values, law = observed.values.ravel().astype(float), _law(observed)
    edges = _edges(values, *_span(values, law))
    shares = np.histogram(values, edges)[0] / len(values)
    width, centres = edges[1] - edges[0], (edges[:-1] + edges[1:]) / 2
    handles: list[Artist] = [ax.bar(centres, shares, 0.92 * width, color=_DATA)[0]]
    if law is not None:
        counts = hasattr(law.dist, "pmf")
        at = centres if counts else np.linspace(centres[0], centres[-1], 150)
        expected = law.cdf(at + width / 2) - law.cdf(at - width / 2)
        handles += ax.plot(at, expected, "o-" if counts else "-", color=canvas.RED, markersize=3.5)
    title = labels.short(observed.name, 40)
    if beyond := round((1 - shares.sum()) * observed.count):
        extremes = f"{wording.figure(values.min())} to {wording.figure(values.max())}"
        title += f"\n({beyond:,} not shown; the range is {extremes})"
    labels.title(ax.xaxis, title)
    ax.set_ylabel("Share of observations")
    ax.yaxis.set_major_formatter(_percent)
    ax.locator_params(nbins=6, steps=[1, 2, 5, 10])
    ax.locator_params(axis="x", integer=_whole(values))
    ax.grid(False, axis="x")
    return handles


def _survival(observed: Observed, ax: Axes | None) -> Figure:
    """A histogram would show bounds as if they were values."""
    figure, ax = canvas.axes(ax, _HEIGHT)
    values, estimate = observed.values["value"], KaplanMeier.of(observed.values)
    at = np.linspace(min(values.min(), 0), np.quantile(values, 0.995), 300)
    shares = 1 - np.append(0, estimate.cumulative)[estimate.values.searchsorted(at, "right")]
    handles: list[Artist] = [*ax.plot(at, shares, color=canvas.BLUE, drawstyle="steps-post")]
    if (law := _law(observed)) is not None:
        handles += ax.plot(at, law.sf(at), color=canvas.RED)
    censored = np.count_nonzero(observed.values["bound"]) / len(values)
    names = [f"Kaplan–Meier, {censored:.0%} censored", f"fitted {observed.family_name}"]
    labels.legend(ax, handles, names[: len(handles)])
    labels.title(ax.xaxis, labels.short(observed.name, 40))
    ax.set(ylabel="Share above", ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(_percent)
    return figure


def _span(values: Array, law: Any) -> tuple[float, float]:
    """The data and the bulk of the fit, as far as they can go without flattening the rest."""
    least, low, high, most = np.quantile(values, [0, 0.05, 0.95, 1])
    reach = 1.5 * (high - low) or most - least or 1
    if law is not None:
        least, most = min(least, law.ppf(0.01)), max(most, law.ppf(0.99))
    return max(least, low - reach), min(most, high + reach)


def _whole(values: Array) -> bool:
    return bool((values == values.round()).all() and np.abs(values).max() < 2**50)


def _edges(values: Array, low: float, high: float) -> Array:
    """Bins of one width. Each holds equally many whole numbers, if the values are whole."""
    count = int(np.clip(2 * math.sqrt(len(values)), 8, _MOST_BINS))
    if _whole(values):
        low, high = math.floor(low), math.ceil(high)
        width = math.ceil((high - low + 1) / max(count, 25))
        return low - 0.5 + width * np.arange((high - low) // width + 2.0)
    margin = 0.0 if high - low > 1e-12 * abs(high) else abs(high) / 2 or 0.5
    return np.linspace(low - margin, high + margin, count + 1)


def _law(observed: Observed) -> Any:
    """The fit as one of SciPy's distributions; None if it is unknown or has no spread."""
    if observed.family is None or (law := observed.family.law(observed.params)) is None:
        return None
    with np.errstate(all="ignore"):
        return law if np.isfinite(law.median()) else None


def _scatter(observed: Observed, ax: Axes, columns: tuple[int, int]) -> list[Artist]:
    """The ellipses hold 50% and 95% of the fit."""
    values, pair = observed.values.reshape(len(observed.values), -1), list(columns)
    if len(pair) != 2 or not set(pair) <= set(range(values.shape[1])):
        raise ProblemError(f"columns must be two of 0 to {values.shape[1] - 1}, not {columns!r}")
    x, y = values[canvas.thinned(len(values))][:, pair].T
    handles: list[Artist] = [*ax.plot(x, y, "o", color=canvas.BLUE, alpha=0.35, ms=3, mew=0)]
    if observed.family is not None and observed.family.vector:
        mean, cov = (np.array(observed.params[name]) for name in ("mean", "cov"))
        variances, directions = np.linalg.eigh(cov[np.ix_(pair, pair)])
        angles = np.linspace(0, 2 * math.pi, 91)
        ring = directions * np.sqrt(variances.clip(0)) @ [np.cos(angles), np.sin(angles)]
        for share in (0.5, 0.95):
            x, y = mean[pair, None] + math.sqrt(-2 * math.log(1 - share)) * ring
            handles[1:] = ax.plot(x, y, color=canvas.RED)
    for axis, column in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        labels.title(axis, f"{labels.short(observed.name, 20)}[{column}]")
    return handles


def _percent(share: float, _position: float) -> str:
    return f"{100 * share:g}%"
