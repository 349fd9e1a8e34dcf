"""Turns quantiles, tail means and ratios into means, which the regressions can estimate.

Each replication gets a pseudo-value: the design's estimate, plus that replication's influence on
it. To first order the measure is the mean of those, at any θ and on any shared stream. So pairing,
the inputs' error and the allocation need know nothing of measures.

Replications from other worlds and older fits scatter more than those at θ̂ would. So each is first
moved to θ̂ along its output's slopes, and its pseudo-value is then moved back.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.fit import Model
from sba_ray.method.estimate.pairing import Tree
from sba_ray.method.estimate.rows import MIRRORED, Rows
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array
from sba_ray.model.measures import Measure, Ratio, Tail, require_sources
from sba_ray.model.question import Question

_LEAST_WEIGHT = 0.1
"""Of a design's greatest. Rows that count for less do not shape its influence function."""
_WIDEST = 10.0
"""Outputs that are far closer than this to each other are held by a cap, and not by chance."""


class Influence(NamedTuple):
    """One measure's pseudo-value in each design, as a function of its sources at `theta`."""

    of_design: dict[int, "_Ratio | _OrderStatistics"]
    slopes: list[Array]
    """Of each source's mean."""
    theta: Array
    counts: Array
    """The independent replications that each design's function rests on."""


def worth(rows: Rows) -> Array:
    """As an independent replication: a half in a pair of worlds."""
    return np.where(rows.kinds < MIRRORED, 1.0, 0.5).repeat(rows.sizes)


class Measures(NamedTuple):
    """Rows have a column for each of `names`: the question's, the other measures, other outputs."""

    question: Question
    returned: tuple[str, ...]
    """The outputs that the simulator gives."""
    names: tuple[str, ...]
    signs: Array

    @classmethod
    def of(cls, question: Question, returned: tuple[str, ...]) -> "Measures":
        require_sources(question.measures, returned)
        names = tuple(dict.fromkeys([*question.outputs, *question.measures, *returned]))
        return cls(question, returned, names, np.array(list(map(question.sign, names))))

    @property
    def asked(self) -> list[int]:
        """The columns of those that the question turns on."""
        return list(map(self.names.index, self.question.measured))

    def has(self, j: int) -> bool:
        """Whether a column is a measure's."""
        return self.names[j] in self.question.measures

    def table(self, values: Array) -> Array:
        """With a stand-in for each measure, which has the range that it can take."""
        if not self.question.measures:
            return values
        columns = dict(zip(self.returned, values.T, strict=True))
        for name, measure in self.question.measures.items():
            first, *others = (columns[source] for source in measure.sources)
            columns[name] = first / np.where(others[0] == 0, np.nan, others[0]) if others else first
        return np.column_stack([columns[name] for name in self.names])

    def influence(self, j: int, rows: Rows, model: Model) -> Influence:
        measure, designs = self.question.measures[self.names[j]], len(model.usage.counts)
        alone, theta = model._replace(tree=Tree.unpaired(designs)), model.inputs.theta
        moments = {at: alone.moments(rows.column(at).filled(designs)) for at in self._sources(j)}
        lines = [self.signs[at] * alone.estimates(moments[at]).slopes[0] for at in self._sources(j)]
        found = Influence({}, lines, theta, np.zeros(len(lines[0])))
        values = self._at_theta(j, rows, found)[0]
        worths, weights = worth(rows), model.weights(rows).repeat(rows.sizes)
        usable = (worths > 0) & ~np.isnan(values).any(axis=0)
        everyone = values[:, usable].sum(axis=1) / max(usable.sum(), 1)
        for design, at in _by_design(rows.designs, np.flatnonzero(usable)):
            at = at[weights[at] >= _LEAST_WEIGHT * weights[at].max()]
            found.counts[design] = count = worths[at].sum()
            found.of_design[design] = _function(
                measure, values[:, at], count, everyone, model.tuning
            )
        return found

    def pseudo_values(self, j: int, rows: Rows, influence: Influence) -> Array:
        """Signed, as the rows' column j is."""
        (values, moves), found = (
            self._at_theta(j, rows, influence),
            np.full(len(rows.designs), np.nan),
        )
        for design, at in _by_design(rows.designs, np.arange(len(found))):
            if function := influence.of_design.get(design):
                found[at] = function(values[:, at], moves[:, at])
        return self.signs[j] * found

    def undefined(self, j: int, rows: Rows) -> Array:
        """Which rows have no value for an output, or for a source of a measure."""
        columns = self._sources(j) if self.has(j) else [j]
        return np.asarray(np.isnan(rows.values[:, columns]).any(axis=1))

    def without_denominator(self, j: int, parts: Sequence[Rows], designs: int) -> Array:
        """The designs in which a ratio's has always been 0."""
        found = np.full(designs, isinstance(self.question.measures.get(self.names[j]), Ratio))
        for rows in parts if found.any() else ():
            found[rows.designs[np.abs(rows.values[:, self._sources(j)[1]]) > 0]] = False
        return found

    def filled(self, rows: Rows, influences: Mapping[int, Influence]) -> Rows:
        """With the pseudo-values of the question's measures."""
        if not influences:
            return rows
        values = rows.values.copy()
        for j, influence in influences.items():
            values[:, j] = self.pseudo_values(j, rows, influence)
        return rows._replace(values=values)

    def _sources(self, j: int) -> list[int]:
        return [
            self.names.index(source) for source in self.question.measures[self.names[j]].sources
        ]

    def _at_theta(self, j: int, rows: Rows, influence: Influence) -> tuple[Array, Array]:
        """Each source as it would have been at the influence's θ, and by how much it was off."""
        apart = rows.theta.repeat(rows.sizes, axis=0) + rows.shifts - influence.theta
        moves = np.array([(it[rows.designs] * apart).sum(axis=1) for it in influence.slopes])
        sources = self._sources(j)
        return (rows.values[:, sources] * self.signs[sources]).T - moves, moves


def _function(
    measure: Measure, values: Array, count: float, everyone: Array, tuning: Tuning
) -> "_Ratio | _OrderStatistics":
    if isinstance(measure, Ratio):
        # A design that has no denominator yet goes by the others.
        top, bottom = values.mean(axis=1) if values[1].mean() else everyone
        return _Ratio(top / bottom, bottom) if bottom else _Ratio(0.0, 1.0)
    side = 1.0 if measure.level >= 0.5 else -1.0
    return _OrderStatistics.of(measure, np.sort(side * values[0]), side, count, tuning)


class _Ratio(NamedTuple):
    ratio: float
    denominator: float

    def __call__(self, values: Array, moves: Array) -> Array:
        top, bottom = values + moves
        return self.ratio + (top - self.ratio * bottom) / self.denominator


class _OrderStatistics(NamedTuple):
    """A weighted sum of the sorted outputs. Its jackknife influence is a broken line."""

    knots: Array
    heights: Array
    ends: tuple[float, float]
    """The slopes beyond the knots."""
    side: float

    @classmethod
    def of(
        cls, measure: Tail, knots: Array, side: float, count: float, tuning: Tuning
    ) -> "_OrderStatistics":
        weights, slopes = (
            np.diff(_weight_below(measure, np.linspace(0, 1, size + 1), count, tuning.tail_rows))
            for size in (len(knots), max(len(knots) - 1, 1))
        )
        slopes *= len(slopes)
        slopes *= _widening(knots, slopes, count * measure.share, tuning.normal_rows)
        heights = np.append(0, (slopes * np.diff(knots)).cumsum())
        heights += knots[0] + weights @ (knots - knots[0]) - heights.mean()
        return cls(knots, heights, (slopes[0], slopes[-1]), side)

    def __call__(self, values: Array, moves: Array) -> Array:
        at, knots = self.side * values[0], self.knots
        beyond = self.ends[0] * (at - knots[0]).clip(max=0) + self.ends[1] * (at - knots[-1]).clip(
            0
        )
        return self.side * (np.interp(at, knots, self.heights) + beyond) + moves[0]


def _widening(knots: Array, slopes: Array, beyond: float, normal_rows: float) -> float:
    """A factor on the influence. Its variance rests on the gaps between the few outputs `beyond`
    the level, so if those are closer than a normal tail's, that tail counts for `normal_rows`."""
    from scipy.special import ndtri

    normal = ndtri((np.arange(len(knots)) + 0.5) / len(knots))
    seen, usual = (np.append(0, (slopes * np.diff(it)).cumsum()).var() for it in (knots, normal))
    if not seen:
        return 1.0
    scale = (knots - np.median(knots)).clip(0).mean() / normal.clip(0).mean()
    ratio = min(max(usual * scale**2 / seen, 1.0), _WIDEST)
    return math.sqrt((beyond + normal_rows * ratio) / (beyond + normal_rows))


def _weight_below(measure: Tail, shares: Array, count: float, tail_rows: float) -> Array:
    """The total weight of the lowest outputs, for each of these shares of them.

    A quantile is Harrell and Davis's. If fewer than `tail_rows` replications lie beyond it, the
    quantile with so many beyond is taken, and carried on by an exponential tail.
    """
    from scipy.special import betainc

    tail = min(max(measure.share, tail_rows / count), 0.5)
    quantile = betainc((1 - tail) * (count + 1), tail * (count + 1), shares)
    mean_beyond = (1 - (1 - shares) / tail).clip(0)
    return quantile + (math.log(tail / measure.share) + measure.beyond) * (mean_beyond - quantile)


def _by_design(designs: Array, rows: Array) -> Iterator[tuple[int, Array]]:
    rows = rows[designs[rows].argsort(kind="stable")]
    found, starts = np.unique(designs[rows], return_index=True)
    return zip(found.tolist(), np.split(rows, starts[1:]), strict=False)
