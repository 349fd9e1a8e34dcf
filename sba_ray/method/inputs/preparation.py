"""Brings inputs' observations to the present, and sets them side by side in rows."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from sba_ray.method.inputs import drift
from sba_ray.method.inputs.record import Course, Record
from sba_ray.method.inputs.resampling import as_drawn
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import EXACT, exact
from sba_ray.model.families.family import Family
from sba_ray.model.forms import Form


class Member(NamedTuple):
    family: Family
    form: Form
    record: Record


class Prepared(NamedTuple):
    """One member's observations."""

    course: Course
    present: drift.Present
    """These two have all of them."""
    values: Array
    lifts: Array | None
    """These have one for each of the rows that are drawn."""

    def off_by(self, errors: float) -> Array:
        """The values, if the level is so many standard errors off."""
        return self.values if self.lifts is None else self.values + errors * self.lifts


def prepare(members: Mapping[int, Member]) -> tuple[dict[int, Prepared], int]:
    """Also their cycle, as a `Form` has it, if the rows that they share are enough for that."""
    presents = {s: _present(*member) for s, member in members.items()}
    first, *_ = courses = [course for course, _ in presents.values()]
    shared = first.part(np.isin(first.rows, reduce(np.intersect1d, (it.rows for it in courses))))
    recent = reduce(np.intersect1d, (it.rows[now.start :] for it, now in presents.values()))
    cycle = max(member.form.cycle for member in members.values())
    cycle = cycle if 2 * cycle < len(shared.rows) else 1
    shared = shared.part(slice(-max(len(recent), drift.FEWEST, 2 * cycle + 1), None))
    rows = _without_gaps(shared, cycle) if cycle > 1 else shared.rows
    return {s: _at(rows, members[s].family, *it) for s, it in presents.items()}, cycle


def _present(family: Family, form: Form, record: Record) -> tuple[Course, drift.Present]:
    course = record.course(form.backwards)
    if record.censored:  # until the next look at the data gives up this form
        course = course.part(course.values["bound"] == EXACT)._replace(values=exact(course.values))
    if not form.drift:
        return course, drift.Present(course.values)
    return course, drift.present(family, course, form.cycle)


def _without_gaps(course: Course, cycle: int) -> Array:
    """Its rows, with the nearest at the same place in the cycle for each that is blank."""
    places = course.places
    at = np.full(places[-1] + 1, -1)
    at[places] = np.arange(len(places))
    for blank in np.flatnonzero(at < 0).tolist():
        alike = places[(places - blank) % cycle == 0]
        near = alike if len(alike) else places
        at[blank] = at[near[np.abs(near - blank).argmin()]]
    return np.asarray(course.rows[at])


def _at(rows: Array, family: Family, course: Course, now: drift.Present) -> Prepared:
    order = course.rows.argsort()
    at = order[course.rows.searchsorted(rows, sorter=order)]
    lifts = now.level.lift.values[(at - now.start).clip(0)] if now.level else None
    return Prepared(course, now, as_drawn(family, now.values[at]), lifts)
