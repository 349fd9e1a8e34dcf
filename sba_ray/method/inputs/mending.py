"""Estimates inputs that are drawn along paths: in order, from shared rows, or as they are now."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sba_ray.method.inputs import series
from sba_ray.method.inputs.preparation import Member, Prepared, prepare
from sba_ray.method.inputs.resampling import (
    FeatureFacts,
    Rebasing,
    Resampling,
    is_due,
    least_squares,
)
from sba_ray.model.arrays import Array
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.descriptors import descriptors_for
from sba_ray.model.families.discrete import Categorical
from sba_ray.model.families.empirical import FOR_A_NUMBER, Basis, Resampled
from sba_ray.model.families.family import Family, Params, fitted
from sba_ray.model.families.features import Features
from sba_ray.model.families.mended import Blocks, Column, Mended
from sba_ray.model.families.tails import Tails
from sba_ray.model.observations import Sample

_REBASING = 1.25
"""Features are chosen afresh when the data has grown so much, since its level may be moving."""
_DESCRIPTORS = 12
_SHORT, _LONG = 3, 7
"""A row is also described by the means of so many up to it, or else of a whole cycle."""
_LENGTH = 0.7
"""A block has this times the geometric mean of the number of rows and their memory."""
_LAGS = 200


class Mending(Resampling):
    """It follows its members' records. Its θ is that of whole rows, and the first member's."""

    family: Mended

    def __init__(self, members: Mapping[int, Member], room: int) -> None:
        self.members, self._room, self._size = members, room, 0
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
        grown = self._taken >= _REBASING * self._chosen[0]
        if not grown and _REBASING * self._count > self._chosen[1]:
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
        count = len(found)
        rest = series.without_cycle(found.T, np.arange(count) % self.cycle).T
        mean = (found - rest)[: self.cycle].mean(axis=0)
        return np.asarray(mean + rest * math.sqrt(count / (count - self.cycle)))

    def params(self, s: int) -> Params:
        family, values = self.members[s].family, self.prepared[s].values
        if not isinstance(family, Resampled):
            return fitted(family, values)
        return family.about(self.family.basis._replace(sample=Sample(values))).described()

    @property
    def _count(self) -> int:
        return len(next(iter(self.prepared.values())).values)

    def _prepare(self) -> None:
        self._taken, (self.prepared, self.cycle) = self._received, prepare(self.members)

    def _choose_features(self) -> None:
        self._chosen, room = (self._taken, self._count), max(_DESCRIPTORS // len(self.members), 2)
        self._describers = [
            _describer(self.members[s].family, it.values, room) for s, it in self.prepared.items()
        ]
        windows = (_SHORT, max(_LONG, self.cycle)) if self.cycle else ()
        self._windows = sorted({min(it, max(self._count // 4, 2)) for it in windows})
        table = self._table([it.values for it in self.prepared.values()])
        more = min(4 * table.shape[1], table.shape[1] + 20) * (table.shape[1] > 1)
        self._size = self._size or min(FOR_A_NUMBER + more, self._room)
        self.family = self._family(Mended().based_on(Sample(table), self._size).basis.features)
        self.facts = FeatureFacts.of(self.family)

    def _table(self, values: list[Array]) -> Array:
        """The descriptors of each row: the members' total, their own, and the recent means."""
        parts = [describe(x) for describe, x in zip(self._describers, values, strict=True)]
        if len(parts) > 1:
            parts.insert(0, sum(part[:, :1] for part in parts))
        lead, means = parts[0][:, 0], []
        for window in self._windows:  # before the first row come the last of its cycle
            before = np.arange(-window, 0) % (len(lead) - len(lead) % self.cycle or len(lead))
            sums = np.append(lead[before], lead).cumsum()
            means.append((sums[window:] - sums[:-window]) / window)
        return np.column_stack([*parts, *means]).astype(float)

    def _family(self, features: Features) -> Mended:
        prepared = self.prepared.values()
        table = self._table([it.values for it in prepared])
        columns = tuple(_column(s, self.members[s], it) for s, it in self.prepared.items())
        blocks = _blocks(table[:, 0], self.cycle) if self.cycle else Blocks()
        lift = np.zeros(self._size)
        if any(it.lifts is not None for it in prepared):
            up, down = (features(self._table([it.off_by(z) for it in prepared])) for z in (1, -1))
            lift = (up - down).mean(axis=0) / 2
        family = Mended(columns=columns, blocks=blocks, lift=lift)
        return family.about(Basis(Sample(table), features))


def _describer(family: Family, values: Array, room: int) -> Any:
    if isinstance(family, Arrivals):
        return family.based_on(Sample(values), room).basis.features.descriptors
    if isinstance(family, Categorical):
        cells = descriptors_for(values.astype(str), room)
        return lambda values: cells(values.astype(str))
    return descriptors_for(values, room)


def _column(s: int, member: Member, prepared: Prepared) -> Column:
    (family, form, _), (_, present, values, lifts) = member, prepared
    if isinstance(family, Arrivals):
        arrivals = replace(family, replay=family.replay or form.shape)
        return Column(s, Sample(values), arrivals=arrivals)
    level = present.level
    if level and lifts is not None:
        level = level._replace(lift=Sample(lifts))
    named = None if isinstance(family, Resampled) else family
    return Column(s, Sample(values), Tails.of(values, named), level)


def _blocks(lead: Array, cycle: int) -> Blocks:
    """Long enough for a series' memory, and short enough for its halves to differ."""
    count = len(lead)
    rest = series.without_cycle(series.scores(lead)[None], np.arange(count) % cycle)[0]
    lags = series.autocorrelations(rest, max(min(count // 4, _LAGS), 1))
    memory = series.long_run_variance(rest, cycle)[0] / (rest.var() + 1e-300)
    if abs(lags[strongest := np.abs(lags).argmax()]) > 4 / math.sqrt(count):
        memory = max(memory, 2.0 * (strongest + 1))
    length = min(_LENGTH * math.sqrt(count * max(memory, 1)), count / 4)
    length = cycle * max(round(length / cycle), 1 + (cycle == 1))
    links = {}
    for reach in {1, max(length // 8, 1), max(length // 3, 1)}:
        means = np.convolve(rest, np.ones(reach), "valid")
        links[reach] = float(series.autocorrelations(series.centred(means), reach)[-1])
    reach = max(sorted(links), key=lambda it: abs(links[it]) - 2 * math.sqrt((it - 1) / count))
    return Blocks(length, cycle, float(np.clip(links[reach], -0.95, 0.95)), reach)
