"""Estimates inputs that are drawn along paths: in order, from shared rows, or as they are now."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.inputs import drift, series
from sba_ray.method.inputs.record import Course, Record
from sba_ray.method.inputs.resampling import (
    FeatureFacts,
    Rebasing,
    Resampling,
    as_drawn,
    is_due,
    least_squares,
)
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import EXACT, exact
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.descriptors import descriptors_for
from sba_ray.model.families.discrete import Categorical
from sba_ray.model.families.empirical import Basis, Empirical, Resampled
from sba_ray.model.families.family import Family, Params, fitted
from sba_ray.model.families.features import SIGNS
from sba_ray.model.families.mended import Blocks, Column, Mended
from sba_ray.model.families.tails import Tails
from sba_ray.model.forms import Form
from sba_ray.model.observations import Sample

_REBASING = 1.25
"""Features are chosen afresh when the data has grown so much, since its level may be moving."""
_DESCRIPTORS = 12
_WINDOWS = (3, 7)
"""A row is also described by the mean of so many up to it, or else of a whole cycle."""
_LENGTH = 0.7
"""A block has this times the geometric mean of the number of rows and their memory."""
_LAGS = 200


class Member(NamedTuple):
    family: Family
    form: Form
    record: Record


class Prepared(NamedTuple):
    """One member's observations, as they are drawn."""

    course: Course
    present: drift.Present
    """These two have all of them."""
    values: Array
    lifts: Array | None
    """These have one for each of the rows that all members share."""


class Mending(Resampling):
    """It follows its members' records. Its θ is that of whole rows, and the first member's."""

    family: Mended

    def __init__(self, members: Mapping[int, Member], room: int) -> None:
        self.members, self._room, self._size = members, room, 0
        self.cycle = max(member.form.cycle for member in members.values())
        self._prepare()
        self._choose_features()

    @property
    def _received(self) -> int:
        return sum(member.record.count for member in self.members.values())

    def due(self) -> bool:
        return is_due(self._received - self._taken, self._taken)

    def refit(self, block: slice) -> Rebasing | None:
        """Take in what the records have gained. Returns how the features have changed, if so."""
        old, earlier = self.family, self.prepared
        self._prepare()
        if self._taken < _REBASING * self._chosen:
            self.family = self._family(old.basis.features)
            return None
        self._choose_features()
        after = self.family.statistic(self._table([it.values for it in earlier.values()]))
        return Rebasing(block, *least_squares(old.statistic(old.basis.sample.values), after))

    def statistics(self) -> Array:
        """Of each row. A cycle is drawn whole, so it adds nothing to their error."""
        found = self.family.statistic(self.family.basis.sample.values)
        if self.cycle < 2:
            return found
        count, rest = (
            len(found),
            series.without_cycle(found.T, np.arange(len(found)) % self.cycle).T,
        )
        return (found - rest)[: self.cycle].mean(axis=0) + rest * (
            count / max(count - self.cycle, 1)
        ) ** 0.5

    def params(self, s: int) -> Params:
        family, values = self.members[s].family, self.prepared[s].values
        if not isinstance(family, Resampled):
            return fitted(family, values)
        return family.about(self.family.basis._replace(sample=Sample(values))).described()

    def _prepare(self) -> None:
        self._taken, found = self._received, {}
        for s, (family, form, record) in self.members.items():
            course = record.course(form.backwards)
            if record.censored:  # until the next look at the data gives up this form
                course = Course(exact(course.values), course.rows[course.values["bound"] == EXACT])
            found[s] = (
                course,
                (
                    drift.present(family, course, form.cycle)
                    if form.drift
                    else drift.Present(course.values)
                ),
            )
        rows = _shared(list(found.values()), self.cycle)
        self.prepared = {s: _at(rows, self.members[s].family, *it) for s, it in found.items()}

    def _choose_features(self) -> None:
        values, self._chosen = [it.values for it in self.prepared.values()], self._taken
        room = max(_DESCRIPTORS // len(values), 2)
        self._describers = [
            _describer(it.family, x, room)
            for it, x in zip(self.members.values(), values, strict=True)
        ]
        longest = max(len(values[0]) // 4, 2)
        self._windows = sorted(
            {min(it, longest) for it in (*_WINDOWS[:-1], max(_WINDOWS[-1], self.cycle))}
        ) * (self.cycle > 0)
        table = self._table(values)
        extra = min(4 * table.shape[1], table.shape[1] + 20) + SIGNS if table.shape[1] > 1 else 0
        self._size = self._size or min(10 + extra, self._room)
        self.family = self._family(Mended().based_on(Sample(table), self._size).basis.features)
        self.facts = FeatureFacts.of(self.family)

    def _table(self, values: list[Array]) -> Array:
        """The descriptors of each row: the members' total, their own, and the recent means."""
        parts = [describe(x) for describe, x in zip(self._describers, values, strict=True)]
        if len(parts) > 1:
            parts.insert(0, sum(part[:, :1] for part in parts))
        count, whole = len(values[0]), len(values[0]) - len(values[0]) % max(self.cycle, 1)
        sums = np.append(parts[0][:whole, 0], parts[0][:, 0]).cumsum()
        means = [(sums[-count:] - sums[-count - it : -it]) / it for it in self._windows]
        return np.column_stack([*parts, *means]).astype(float)

    def _family(self, features: Any) -> Mended:
        prepared = self.prepared.values()
        table = self._table([it.values for it in prepared])
        columns = tuple(_column(s, self.members[s], it) for s, it in self.prepared.items())
        blocks = _blocks(table[:, 0], self.cycle) if self.cycle else Blocks()
        family = Mended(columns=columns, blocks=blocks).about(Basis(Sample(table), features))
        if all(it.lifts is None for it in prepared):
            return family
        up, down = (
            features(
                self._table(
                    [
                        it.values if it.lifts is None else it.values + side * it.lifts
                        for it in prepared
                    ]
                )
            )
            for side in (1, -1)
        )
        lift = (up - down).mean(axis=0) / 2
        lift[len(features.axis) :] = 0  # the random signs
        return replace(family, lift=lift)


def _shared(members: list[tuple[Course, drift.Present]], cycle: int) -> Array:
    """The rows that all have, from where all are like the present. In a cycle, a row that is blank
    is stood in for by its like from the cycle before or after."""
    course = members[0][0]
    shared = reduce(np.intersect1d, (it.rows for it, _ in members))
    course = course.part(np.isin(course.rows, shared))
    recent = reduce(np.intersect1d, (it.rows[now.start :] for it, now in members))
    course = course.part(slice(-max(len(recent), drift.FEWEST, 2 * cycle + 1), None))
    if cycle < 2:
        return course.rows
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


def _describer(family: Family, values: Array, room: int) -> Any:
    if isinstance(family, Arrivals):
        return family.based_on(Sample(values), room).basis.features.descriptors
    if isinstance(family, Categorical):
        cells = descriptors_for(values.astype(str), room)
        return lambda values: cells(values.astype(str))
    return descriptors_for(values, room)


def _column(s: int, member: Member, prepared: Prepared) -> Column:
    (family, form, _), values = member, prepared.values
    if isinstance(family, Arrivals):
        return Column(
            s, Sample(values), arrivals=replace(family, replay=family.replay or form.shape)
        )
    level = prepared.present.level
    if level and prepared.lifts is not None:
        level = level._replace(lift=Sample(prepared.lifts))
    return Column(
        s,
        Sample(values),
        Tails.of(values, None if isinstance(family, Empirical) else family),
        level,
    )


def _blocks(lead: Array, cycle: int) -> Blocks:
    """Long enough for a series' memory, and short enough for its halves to differ."""
    count = len(lead)
    rest = series.without_cycle(series.scores(lead)[None], np.arange(count) % cycle)[0]
    lags = series.autocorrelations(rest, max(min(count // 4, _LAGS), 1))
    memory = series.long_run_variance(rest, cycle)[0] / (rest.var() + 1e-300)
    if abs(lags[strongest := np.abs(lags).argmax()]) > 3 / math.sqrt(count):
        memory = max(memory, 2.0 * (strongest + 1))
    length = min(_LENGTH * math.sqrt(count * max(memory, 1)), count / 4)
    length = cycle * max(round(length / cycle), 1 + (cycle == 1))
    links = {}
    for reach in {1, max(length // 8, 1), max(length // 3, 1)}:
        means = np.convolve(rest, np.ones(reach), "valid")
        links[reach] = float(series.autocorrelations(series.centred(means), reach)[-1])
    reach = max(sorted(links), key=lambda it: abs(links[it]) - 2 * math.sqrt((it - 1) / count))
    return Blocks(length, cycle, float(np.clip(links[reach], -0.95, 0.95)), reach)
