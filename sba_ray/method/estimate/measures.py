"""Turns quantiles, tail means and ratios into means, which the regressions can estimate.

Each replication gets a pseudo-value: the design's estimate, plus that replication's influence on
it. To first order the measure is the mean of those, at any θ and on any shared stream. So pairing,
the inputs' error and the allocation need know nothing of measures.

Replications from other worlds and older fits scatter more than those at θ̂ would. So each is first
moved to θ̂ along its output's slopes, and its pseudo-value is then moved back.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate import atoms
from sba_ray.method.estimate.fit import Model
from sba_ray.method.estimate.pairing import Tree
from sba_ray.method.estimate.rows import MIRRORED, Rows
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array
from sba_ray.model.measures import Ratio, Tail, require_sources
from sba_ray.model.question import Constraint, Question

_LEAST_WEIGHT = 0.1
"""Of a design's greatest. Rows that count for less do not shape its influence function."""
_WIDEST = 10.0
"""Outputs that are far closer than this to each other are held by a cap, and not by chance."""
_LIKELY, _SURE = 0.5, 0.9
"""The chance from which an atom is taken for the estimate. A goal needs the second, since designs
that tie on an atom can no longer be told apart."""


class Influence(NamedTuple):
    """One measure's pseudo-value in each design, as a function of its sources at `theta`."""

    of_design: dict[int, "_Ratio | _OrderStatistics | atoms.Breaches"]
    slopes: list[Array]
    """Of each source's mean."""
    theta: Array
    counts: Array
    """The independent replications that each design's function rests on."""
    exact: Array
    """Signed. The atom that is each design's estimate, or else NaN."""
    valueless: Array
    """The designs in which a ratio has no denominator."""

    @property
    def estimates(self) -> bool:
        """Whether its means are the measure, and not only on the same side of a limit."""
        return not any(isinstance(it, atoms.Breaches) for it in self.of_design.values())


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

    def influence(self, j: int, rows: Rows, model: Model, judged: bool = True) -> Influence:
        """Unless it is to be `judged` against its limit, its means are the estimates."""
        measure, designs = self.question.measures[self.names[j]], len(model.usage.counts)
        alone, theta = model._replace(tree=Tree.unpaired(designs)), model.inputs.theta
        moments = {at: alone.moments(rows.column(at).filled(designs)) for at in self._sources(j)}
        lines = [self.signs[at] * alone.estimates(moments[at]).slopes[0] for at in self._sources(j)]
        empty = np.zeros(designs), np.full(designs, np.nan), np.zeros(designs, bool)
        found = Influence({}, lines, theta, *empty)
        values, moves = self._sourced(j, rows, found)
        worths, weights = worth(rows), model.weights(rows).repeat(rows.sizes)
        usable, groups = np.flatnonzero(~np.isnan(values).any(axis=0)), {}
        for design, at in _by_design(rows.designs, usable):
            groups[design] = at = at[weights[at] >= _LEAST_WEIGHT * weights[at].max()]
            found.counts[design] = worths[at].sum()
        limits = [it for name, it in self.question.constraints if name == self.names[j]]
        if isinstance(measure, Ratio):
            found.of_design.update(_ratios(values, moves, groups, limits, self.signs[j]))
            found.valueless[[i for i in groups if not values[1, groups[i]].sum()]] = True
            return found
        goal, everyone = self.names[j] in self.question.goals, values[0, usable]
        only_limited = judged and len(limits) == 1 and not (goal or measure.beyond)
        for design, at in groups.items():
            its, count = atoms.among(values[0, at], limits), found.counts[design]
            outputs = atoms.moved(values[0, at], moves[0, at], its)
            if only_limited and (
                it := atoms.Breaches.of(measure, limits[0], outputs, its, everyone)
            ):
                found.of_design[design] = it
                continue
            found.of_design[design] = _OrderStatistics.of(
                measure, outputs, its, count, model.tuning
            )
            if len(its):
                atom = atoms.exact(measure, outputs, its, count, _SURE if goal else _LIKELY)
                found.exact[design] = self.signs[j] * atom
        return found

    def pseudo_values(self, j: int, rows: Rows, influence: Influence) -> Array:
        """Signed, as the rows' column j is."""
        values, moves = self._sourced(j, rows, influence)
        found = np.full(len(rows.designs), np.nan)
        for design, at in _by_design(rows.designs, np.arange(len(found))):
            if function := influence.of_design.get(design):
                found[at] = function(values[:, at], moves[:, at])
        return self.signs[j] * found

    def undefined(self, j: int, rows: Rows) -> Array:
        """Which rows have no value for an output, or for a source of a measure."""
        columns = self._sources(j) if self.has(j) else [j]
        return np.asarray(np.isnan(rows.values[:, columns]).any(axis=1))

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

    def _sourced(self, j: int, rows: Rows, influence: Influence) -> tuple[Array, Array]:
        """Each source, and by how much it would have been less at the influence's θ."""
        apart = rows.theta.repeat(rows.sizes, axis=0) + rows.shifts - influence.theta
        moves = np.array([(it[rows.designs] * apart).sum(axis=1) for it in influence.slopes])
        sources = self._sources(j)
        return (rows.values[:, sources] * self.signs[sources]).T, moves


def _ratios(
    values: Array, moves: Array, groups: dict[int, Array], limits: list[Constraint], sign: float
) -> dict[int, "_Ratio"]:
    """A design with no denominator has no value. It stands beyond a limit, or else behind all the
    others, by their noise times the share of their rows that have one. So the rarer a denominator
    is, the more replications it takes to rule that design out."""
    found, variances, shares = {}, [], []
    for design, at in groups.items():
        if values[1, at].sum():
            top, bottom = (values[:, at] - moves[:, at]).mean(axis=1)
            found[design] = ratio = _Ratio(top / bottom, bottom)
            variances.append(ratio(values[:, at], moves[:, at]).var())
            shares.append((values[1, at] != 0).mean())
    sign = limits[0].sign if limits else sign
    merits = [sign * it.ratio for it in found.values()]
    edge = min(merits, default=0.0)
    if limits:  # nor is it the nearest miss
        edge = min(sign * limits[0].limit - limits[0].tolerance, max(merits, default=math.inf))
    margin = np.mean(variances) ** 0.5 * np.mean(shares) if found else 0.0
    beyond = _Ratio(sign * (edge - margin - 1e-6 * (abs(edge) or 1)), math.inf)
    return {design: found.get(design, beyond) for design in groups}


class _Ratio(NamedTuple):
    ratio: float
    denominator: float

    def __call__(self, values: Array, moves: Array) -> Array:
        top, bottom = values
        return self.ratio + (top - self.ratio * bottom) / self.denominator


class _OrderStatistics(NamedTuple):
    """A weighted sum of the sorted outputs. Its jackknife influence is a broken line."""

    knots: Array
    heights: Array
    ends: tuple[float, float]
    """The slopes beyond the knots."""
    side: float
    repeated: Array

    @classmethod
    def of(
        cls, measure: Tail, outputs: Array, repeated: Array, count: float, tuning: Tuning
    ) -> "_OrderStatistics":
        side = 1.0 if measure.level >= 0.5 else -1.0
        knots = np.sort(side * outputs)
        weights, slopes = (
            np.diff(_weight_below(measure, np.linspace(0, 1, size + 1), count, tuning.tail_rows))
            for size in (len(knots), max(len(knots) - 1, 1))
        )
        slopes *= len(slopes)
        slopes *= _widening(knots, slopes, count * measure.share, tuning.normal_rows)
        heights = np.append(0, (slopes * np.diff(knots)).cumsum())
        heights += knots[0] + weights @ (knots - knots[0]) - heights.mean()
        return cls(knots, heights, (slopes[0], slopes[-1]), side, repeated)

    def __call__(self, values: Array, moves: Array) -> Array:
        output = atoms.moved(values[0], moves[0], self.repeated)
        at, knots = self.side * output, self.knots
        beyond = self.ends[0] * (at - knots[0]).clip(max=0) + self.ends[1] * (at - knots[-1]).clip(
            0
        )
        return self.side * (np.interp(at, knots, self.heights) + beyond) + (values[0] - output)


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
