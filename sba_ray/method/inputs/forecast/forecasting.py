"""Estimates inputs that are drawn as a forecast. Its θ is the mean features of the steps drawn."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress

import numpy as np

from sba_ray.method.inputs.censoring import Moments
from sba_ray.method.inputs.forecast import fit, timing
from sba_ray.method.inputs.forecast.moments import moments
from sba_ray.method.inputs.preparation import Member
from sba_ray.method.inputs.resampling import FeatureFacts, Rebasing, Resampling, least_squares
from sba_ray.model.arrays import Array
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.empirical import FOR_A_NUMBER, Basis
from sba_ray.model.families.family import Params
from sba_ray.model.families.mended import Mended
from sba_ray.model.families.series import Forecasted, Part
from sba_ray.model.observations import Sample

_STUDIED = 4000
_USUAL = 28, 168
"""A cycle of between so many steps stands for a path, until it is known how many are drawn."""
_STRETCHES = 6
_FEWEST = 10
_MISSED = 0.25
"""The most that the features miss of an effect, over what they explain."""


class Forecasting(Resampling):
    """It follows its members' records, as a `Mending` does."""

    family: Forecasted

    def __init__(self, members: Mapping[int, Member], room: int) -> None:
        self.members, self.steps = members, 0
        """How many a replication draws, once that is known."""
        self._cuts: dict[int, Array] = {}
        family = self._fitted(Forecasted())
        periods = tuple(sorted({self.cycle.day, self.cycle.length} - {1})) or (7,)
        family = replace(family, periods=periods)
        family = replace(family, centre_of_lead=self._drawn(family)[:, 0].mean())
        table, columns = self._drawn(family), len(family.forecast.mixing)
        self._size = min(FOR_A_NUMBER + table.shape[1] - 1 + 4 * columns * (columns > 1), room)
        self._choose_features(family, table)

    @property
    def _received(self) -> int:
        return sum(member.record.count for member in self.members.values())

    @property
    def horizon(self) -> int:
        return self.steps or int(np.clip(self.cycle.length, *_USUAL))

    def draws_steps(self, steps: int) -> None:
        """A feature of a step's place may not vary at all in so many."""
        self.steps = steps
        self._study(self._drawn(self.family))

    def due(self) -> bool:
        """The latest observation is the one that tells most."""
        return self._received > self._taken

    def refit(self, block: slice) -> Rebasing | None:
        """The features are chosen afresh once the level has left those that they were for."""
        old = self.family
        self.family = self._fitted(old)
        before, table = old.basis.sample.values, self._drawn(self.family)
        if abs(table[:, 0].mean() - before[:, 0].mean()) <= before[:, 0].std() / 2:
            self._study(table)
            return None
        self._choose_features(self.family, table)
        return Rebasing(block, *least_squares(old.statistic(before), self.family.statistic(before)))

    @property
    def unusual(self) -> int:
        """How many observations differ from their column's commonest."""
        return sum(it.unusual for each in self.columns.values() for it in each)

    def missed(self, kept: int) -> float:
        return _MISSED

    def moments(self) -> tuple[Moments, Array]:
        """As those of so many independent observations, and some such observations.

        They are as many as make a replication's steps vary, beside θ̂'s error, as its paths do.
        """
        totals, error, worlds, scatter = moments(self.family, self.horizon)
        count = round(max(self.horizon * scatter / (error[0, 0] or np.inf), self.horizon, _FEWEST))
        theta = totals[-1] / self.horizon
        return Moments(count, theta, error * count * (count - 1)), theta + count**0.5 * worlds

    def params(self, s: int) -> Params:
        found = np.array([it.present() for it in self.columns[s]]).T
        level, error = (found if self.timed[s].values.ndim > 1 else found[:, 0]).tolist()
        return {"level": level, "error": error}

    def _fitted(self, family: Forecasted) -> Forecasted:
        self._taken, (self.timed, self.cycle) = self._received, timing.timed(self.members)
        series, parts, owners = list[tuple[Array, Array, bool]](), [], list[int]()
        for s, timed in self.timed.items():
            parts.append(self._part(s, len(series)))
            series += [(timed.places, it, not self.members[s].form.tail) for it in timed.table.T]
            owners += [s] * (len(series) - len(owners))
        forecast, columns = fit.fit(series, self.cycle, whole := any(it.ragged for it in parts))
        self.columns = {s: [*compress(columns, np.equal(owners, s))] for s in self.members}
        dated = not whole or self.members[owners[0]].form.begins is not None
        held = Sample(np.array([replace(forecast, dated=dated)]))
        return replace(family, held=held, columns=tuple(parts))

    def _part(self, s: int, first: int) -> Part:
        (family, form, _), values = self.members[s], self.timed[s].values
        if not isinstance(family, Arrivals):
            columns = slice(first, first + values.shape[1]) if values.ndim > 1 else first
            return Part(s, columns, values.dtype)
        pooled = np.concatenate([*values, [family.length / 2]])
        cuts = self._cuts.setdefault(s, np.quantile(pooled, np.arange(1, _STRETCHES) / _STRETCHES))
        counts = np.array(
            [np.diff(it.searchsorted(cuts), prepend=0, append=len(it)) for it in values]
        )
        shares = counts / counts.sum(axis=1, keepdims=True).clip(1)
        arrivals = replace(family, replay=family.replay or form.shape)
        return Part(s, first, np.int64, arrivals, Sample(values), shares)

    @property
    def _studied(self) -> int:
        """The steps that features are chosen for."""
        return min(self.horizon, _STUDIED // 16)

    def _drawn(self, family: Forecasted) -> Array:
        steps = self._studied
        return family.table(*family.forecast.paths(steps, _STUDIED // steps), np.arange(steps))

    def _choose_features(self, family: Forecasted, table: Array) -> None:
        features = Mended().based_on(Sample(table), self._size).basis.features
        self.family = family.about(Basis(Sample(table), features))
        self._study(table)

    def _study(self, table: Array) -> None:
        family = self.family.about(self.family.basis._replace(sample=Sample(table)))
        self.facts = FeatureFacts.of(family, self._studied)._replace(complete=None)


def centred(scores: Array, counts: Array, family: Forecasted, steps: int) -> tuple[Array, Array]:
    """Sums of the features of so many steps each, less what was expected of them; and their θ."""
    most = int(counts.max())
    totals = moments(family, steps if most <= steps else 1 << most.bit_length()).totals
    return scores - totals[counts.astype(int)], moments(family, steps).totals[-1] / steps
