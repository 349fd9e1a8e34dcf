"""Plots of a study. Bands are 95% intervals, and a procedure looks the same in every plot."""

from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sba_ray.front.plots import canvas, labels
from sba_ray.front.study_tables import StudyTables
from sba_ray.model.errors import ProblemError
from sba_ray.store import files

Study: TypeAlias = StudyTables | str | Path

_MOST_ROWS = 12
_AMOUNTS = {"design": "replications", "input": "observations"}


def pcs(study: Study, ax: Axes | None = None) -> Figure:
    """Each procedure's probability of correct selection by stage, with Wilson bands."""
    study = _loaded(study)
    figure, ax = canvas.axes(ax)
    _curves(ax, study, study.pcs, "pcs")
    ax.set_ylabel("Probability of correct selection")
    ax.set_ylim(max(ax.get_ylim()[0], 0), min(ax.get_ylim()[1], 1.01))
    return figure


def differences(study: Study, ax: Axes | None = None, *, procedure: str | None = None) -> Figure:
    """How far `procedure`, by default the first, leads each of the others in PCS."""
    study = _loaded(study)
    procedure = procedure or study.procedures[0]
    if procedure not in study.procedures:
        raise ProblemError(f"the study has no procedure {procedure!r}, only {study.procedures}")
    if len(study.procedures) < 2:
        raise ProblemError("the study has one procedure, so there are no differences to plot")
    figure, ax = canvas.axes(ax)
    ax.axhline(0, color=canvas.GREY, linewidth=0.9)
    _curves(ax, study, leads(study, procedure), "difference", prefix="over ")
    labels.title(ax.yaxis, f"Lead of {labels.short(procedure, 18)} in PCS")
    return figure


def leads(study: StudyTables, procedure: str) -> pd.DataFrame:
    """Its `differences` from each of the others, which the column `procedure` names."""
    table = study.differences
    ahead, behind = (table[table[side] == procedure] for side in ("procedure", "versus"))
    turned = {"difference": -behind["difference"], "low": -behind["high"], "high": -behind["low"]}
    return pd.concat([ahead.assign(procedure=ahead["versus"]), behind.assign(**turned)])


def eoc(study: Study, ax: Axes | None = None) -> Figure:
    """Each procedure's expected opportunity cost by stage."""
    study = _loaded(study)
    if not len(study.eoc):
        raise ProblemError("the opportunity cost is unknown: the problem gives no true_means")
    figure, ax = canvas.axes(ax)
    _curves(ax, study, study.eoc, "eoc")
    ax.set_ylabel("Expected opportunity cost")
    ax.set_ylim(bottom=0)
    return figure


def allocations(study: Study, ax: Axes | None = None, *, kind: str = "design") -> Figure:
    """Each procedure's mean final allocation to each "design", or to each "input"."""
    study = _loaded(study)
    table = study.allocations
    table = table[(table["kind"] == kind) & (table["stage"] == study.stages)]
    if not len(table):
        raise ProblemError(f"the study has no allocations of the kind {kind!r}")
    count = len(study.procedures)
    amounts = table["mean"].to_numpy().reshape(count, -1)
    shown = np.sort(np.argsort(-amounts.max(axis=0), kind="stable")[:_MOST_ROWS])
    figure, ax = canvas.axes(ax, canvas.height_for(len(shown) * max(count / 4, 1) + count / 3))
    rows, handles = np.arange(len(shown)), []
    for row in rows[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="#f3f5f7", linewidth=0, zorder=0)
    for p in range(count):
        look = canvas.style(p)
        look.update(linestyle="none", markersize=5.5, clip_on=False)
        handles += ax.plot(amounts[p, shown], rows + 0.7 * ((p + 0.5) / count - 0.5), **look)
    labels.name_rows(ax, table["name"].to_numpy()[shown].tolist())
    labels.legend(ax, handles, study.procedures)
    title, total = f"Mean {_AMOUNTS[kind]} by stage {study.stages:,}", amounts.shape[1]
    ax.set_xlabel(title + f"\n(the top {len(shown)} of {total:,} {kind}s)" * (total > len(shown)))
    ax.set_xlim(left=0)
    canvas.whole_numbers(ax.xaxis)
    return figure


def figures(study: StudyTables, procedure: str | None = None) -> dict[str, Figure]:
    """Every plot that the study has the data for, by file name. Leads are `procedure`'s."""
    drawn = {"pcs": pcs(study)}
    if len(study.differences):
        drawn["differences"] = differences(study, procedure=procedure)
    if len(study.eoc):
        drawn["eoc"] = eoc(study)
    drawn["allocations"] = allocations(study)
    if (study.allocations["kind"] == "input").any():
        drawn["allocations-inputs"] = allocations(study, kind="input")
    return drawn


def save_study(study: Study, folder: str | Path) -> None:
    """Write a PNG of every plot that the study has the data for, and pcs.pdf."""
    folder, drawn = Path(folder), figures(_loaded(study))
    folder.mkdir(parents=True, exist_ok=True)
    for name, form in [*((name, "png") for name in drawn), ("pcs", "pdf")]:
        files.replace(folder / f"{name}.{form}", canvas.render(drawn[name], form))


def _loaded(study: Study) -> StudyTables:
    if not isinstance(study, Study):
        raise ProblemError(f"this plot needs a study or its folder, not {type(study).__name__}")
    return study if isinstance(study, StudyTables) else StudyTables(study)


def _curves(
    ax: Axes, study: StudyTables, table: pd.DataFrame, column: str, prefix: str = ""
) -> None:
    handles, names = [], []
    for p, name in enumerate(study.procedures):
        if len(curve := table[table["procedure"] == name]):
            curve, look = curve.iloc[canvas.thinned(len(curve))], canvas.style(p)
            stage, low, high = curve["stage"], curve["low"], curve["high"]
            ax.fill_between(stage, low, high, color=look["color"], alpha=0.13, linewidth=0)
            # Staggered, so that the markers of curves that coincide all show.
            step = max(len(curve) // 7, 1)
            marked = (step * p // len(study.procedures), step)
            handles += ax.plot(stage, curve[column], markevery=marked, **look)
            names.append(prefix + name)
    labels.legend(ax, handles, names)
    ax.set_xlabel("Stage")
    ax.set_xlim(0, max(study.stages, 1))
    canvas.whole_numbers(ax.xaxis)
