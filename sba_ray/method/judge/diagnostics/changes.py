"""Says how an input is drawn, and why, if its data has changed that."""

import numpy as np

from sba_ray.method.inputs.drift import STEP, Present
from sba_ray.method.inputs.forecast import telling
from sba_ray.method.inputs.forecast.forecasting import Forecasting
from sba_ray.method.inputs.mending import Mending
from sba_ray.method.inputs.model import Inputs
from sba_ray.method.inputs.record import Course
from sba_ray.model.arrays import Array
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.family import Family
from sba_ray.model.result.wording import figure, listed

UNDATED = np.empty(0, str)


def change(inputs: Inputs, s: int, family: Family, dates: Array) -> str:
    """What follows "it is drawn", or nothing."""
    form, ways, named = inputs.forms[s], list[str](), not isinstance(family, Resampled)
    if isinstance(mending := inputs.resamplings.get(inputs.carriers.item(s)), Forecasting):
        ways += telling.ways(mending, s)
    elif isinstance(mending, Mending):
        course, now, *_ = mending.prepared[s]
        if now.drift:
            ways.append(f"{_as_now(now, course, dates)}, since it {drifting(now, course, dates)}")
        if form.cycle > 1:
            ways.append(f"in order, since a pattern repeats every {form.cycle} observations")
        elif form.cycle:
            ways.append("in order, since observations that are near in time are correlated")
        if others := [inputs.names[it] for it in mending.members if it != s]:
            ways.append(f"from the same rows as {listed(others)}, since they move together")
    if not (form.shape and named):
        ways += ["as its periods were, since spliced ones load a queue differently"] * form.shape
        return "; and ".join(ways)
    instead = f"from its observations in place of {family.name}"
    return f"{instead}, {'; and '.join(ways)}" if ways else f"{instead}, which does not fit them"


def _as_now(now: Present, course: Course, dates: Array) -> str:
    ways = [f"at its present level of {figure(now.means[1], 3)}"] if now.means else []
    if now.start:
        count = len(course.values) - now.start
        ways.append(f"as in the {count:,} observations from {_place(course, now.start, dates)} on")
    return ", ".join(ways)


def drifting(now: Present, course: Course, dates: Array) -> str:
    """What an input with a drift does."""
    assert now.drift
    first, last = (_place(course, it, dates) for it in (now.drift.first, now.drift.last))
    means = now.means if now.means and not now.start else None
    how = f" from about {figure(means[0], 3)} to {figure(means[1], 3)}" if means else ""
    if now.drift.kind == STEP:
        return f"takes a step{how} at {first}"
    return f"follows a trend{how} between {first} and {last}"


def _place(course: Course, at: int, dates: Array) -> str:
    if course.times is not None and not np.isnat(course.times[at]):
        return str(course.times[at].astype("M8[D]"))
    row = course.rows.item(at)
    return str(dates[row]) if row < len(dates) else f"row {row + 1:,}"
