"""The timeline of a run."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sba_ray.front import run_contents
from sba_ray.front.plots import canvas, labels
from sba_ray.front.run_contents import Activity, duration, unit_for
from sba_ray.model.errors import ProblemError

_MOST_INPUTS = 7


def timeline(out: str | Path, ax: Axes | None = None) -> Figure:
    """When the run in a folder was simulating, and when it was collecting each input."""
    activity = run_contents.read(out).activity
    if not activity.elapsed:
        raise ProblemError(f"the run in {out} has done no work yet")
    return draw(activity, ax)


def draw(activity: Activity, ax: Axes | None = None) -> Figure:
    """Each lane is scaled to its own peak, since collecting may be far quicker than simulating."""
    lanes = activity.lanes
    rows = [(name, busy) for name, busy in lanes.items() if name is not None]
    if len(rows) > _MOST_INPUTS:
        rows.sort(key=lambda row: -row[1].sum())
        rest = [busy for _, busy in rows[_MOST_INPUTS - 1 :]]
        rows[_MOST_INPUTS - 1 :] = [(f"{len(rest):,} others", np.sum(rest, axis=0))]
    colours = [canvas.GREEN] * len(rows)
    if None in lanes:
        rows, colours = [("Simulation", lanes[None]), *rows], [canvas.BLUE, *colours]
    figure, ax = canvas.axes(ax, canvas.height_for(1.9 * len(rows)))
    unit, length = unit_for(activity.elapsed)
    for at, ((_, busy), colour) in enumerate(zip(rows, colours, strict=True)):
        floor, heights = at + 0.35, 0.55 * busy / (busy.max() or 1)
        ax.stairs(floor - heights, activity.edges / length, baseline=floor, fill=True, color=colour)
        ax.axhline(floor, color=canvas.PALE, linewidth=0.6)
        note, where = f"{duration(busy.sum())} of work", ax.get_yaxis_transform()
        ax.text(1, at - 0.26, note, transform=where, ha="right", fontsize=8, color="#555d66")
    seams = np.unique(np.searchsorted(activity.edges, activity.resumptions, "right") - 1)
    for seam in activity.edges[seams] / length:
        ax.axvline(seam, color=canvas.BLACK, linewidth=0.7, linestyle=":")
    labels.name_rows(ax, [name for name, _ in rows])
    ax.set(xlabel=f"Running time, in {unit}", xlim=(0, activity.elapsed / length))
    ax.locator_params(axis="x", nbins=5)
    return figure
