"""What the replications say at one stage. Each part is worked out when it is first asked for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import inner
from sba_ray.method.estimate.fit import Model, Output, fit
from sba_ray.method.estimate.measures import Influence, Measures, worth
from sba_ray.method.estimate.moments import Moments
from sba_ray.method.estimate.posterior import Posterior
from sba_ray.method.estimate.ranges import Ranges
from sba_ray.method.estimate.regressors import Regressors
from sba_ray.method.estimate.rows import Rows, Usage
from sba_ray.method.inputs.model import Inputs
from sba_ray.model.arrays import Array
from sba_ray.model.measures import Ratio, Tail

_CAP = 3
_MOST_PAIRS = 3
"""An input that is read needs a pair of worlds for each parameter, up to so many."""


class Coverage(NamedTuple):
    """Whether a design's replications have met what the inputs can do.

    A regression knows nothing of a rare value that no replication drew, of a parameter that none
    varied, or of a fit that none was run near. Its errors then look small because it saw little.
    """

    scatter: Array
    """For each design and input: how far its replications varied in the feature where they fell
    shortest, over how far they should have. It is at most 1."""
    covered: Array
    """The designs that have varied enough in all inputs, and have been run near θ̂."""

    @classmethod
    def of(cls, moments: Moments, model: Model) -> "Coverage":
        draws, tuning = model.usage.draws, model.tuning
        found = cls(np.ones(draws.shape), np.zeros(len(draws), bool))
        needs = tuning.fresh_rows, tuning.least_scatter, tuning.draws_of_each
        _fill(found, moments, model.regressors, draws, needs)
        return found


@inner
def _fill(
    found: Coverage,
    moments: Moments,
    inputs: Regressors,
    draws: Array,
    needs: tuple[float, float, float],
) -> None:
    (scatter, covered), (fresh_rows, least_scatter, draws_of_each) = found, needs
    for i in range(len(draws)):
        rows = weight = degrees = 0.0
        for total in moments.totals[:, i]:
            if total.rows:
                rows, weight = rows + total.rows, weight + total.weight
                degrees += total.weight - total.squared_weight / total.weight
        covered[i] = weight >= min(fresh_rows, rows / 2)
        for s, count in enumerate(inputs.observations):
            first, end = inputs.edges[s], inputs.edges[s + 1]
            if inputs.read[s]:
                expected = min(end - first, _MOST_PAIRS) / (least_scatter * count)
            elif 0 < draws[i, s] * rows < draws_of_each * count:
                expected = degrees / draws[i, s]
            else:
                continue
            for j in range(first, end):
                seen = 0.0
                for t in range(len(moments.totals)):
                    seen += moments.centred[t, i, j, j]
                    seen += moments.differences[t, i, j, j] if moments.differences.size else 0.0
                if seen < scatter[i, s] * expected * inputs.scatter[j]:
                    scatter[i, s] = seen / (expected * inputs.scatter[j])
            covered[i] &= scatter[i, s] >= least_scatter


class Refit(NamedTuple):
    """What the last pass through all the rows has fixed until the next."""

    model: Model
    outputs: tuple[Output, ...]
    """Their moments go on taking in new rows."""
    influences: dict[int, Influence]
    surprising: list[float]
    """For each output, a sum of squares that its priors did not foresee."""


class Belief:
    """Outputs are numbered as in `ranges.names`, with those that the question turns on first."""

    def __init__(
        self,
        refit: Refit,
        model: Model,
        measures: Measures,
        ranges: Ranges,
        rows: Sequence[Rows],
        fitted: Sequence[Posterior] = (),
    ) -> None:
        """`fitted` has the posterior of each of the question's outputs, if those are at hand."""
        self._model, self._measures, self._ranges = model, measures, ranges
        self._rows, self._outputs, self._influences = rows, refit.outputs, refit.influences
        self._posterior = Posterior.stacked(fitted) if fitted else None
        self._coverage: Coverage | None = None

    @property
    def inputs(self) -> Inputs:
        return self._model.inputs

    @property
    def usage(self) -> Usage:
        return self._model.usage

    @property
    def ranges(self) -> Ranges:
        return self._ranges

    @property
    def rows(self) -> Rows:
        """All of them, in the order in which they were added."""
        return Rows.joined(self._rows)

    @property
    def earliest(self) -> Rows:
        """Some of them, which begin with the pilot's."""
        return self._rows[0]

    @property
    def posterior(self) -> Posterior:
        """Of the outputs that the question turns on."""
        if self._posterior is None:
            each = enumerate(self._outputs)
            fitted = [fit(output, self._ranges.of(j), self._model)[0] for j, output in each]
            self._posterior = Posterior.stacked(fitted)
        return self._posterior

    @property
    def coverage(self) -> Coverage:
        if self._coverage is None:
            self._coverage = Coverage.of(self._outputs[0].moments, self._model)
        return self._coverage

    def weights(self, rows: Rows) -> Array:
        """Of each batch, which is less the further from θ̂ it was simulated."""
        return self._model.weights(rows)

    def values(self, j: int) -> Array:
        """Each row's value of an output, in its own sign, or its stand-in for a measure."""
        measures = self._measures
        returned = [measures.names.index(name) for name in measures.returned]
        table = self.rows.values * measures.signs
        return np.asarray((measures.table(table[:, returned]) if measures.has(j) else table)[:, j])

    def reported(self, j: int) -> tuple[Posterior, int]:
        """A posterior that has any one of the outputs, and its place there."""
        if j < len(self._outputs) and (j not in self._influences or self._influences[j].estimates):
            return self.posterior, j
        exact = None
        if self._measures.has(j):
            rows = self.rows
            influence = self._measures.influence(j, rows, self._model, judged=False)
            values, exact = self._measures.pseudo_values(j, rows, influence), influence.exact
            rows = rows._replace(values=values[:, None])
        else:
            rows = Rows.joined([each.column(j) for each in self._rows])
        rows = rows.filled(len(self.usage.counts))
        output = Output(self._model.moments(rows), False, rows, exact)
        return fit(output, self._ranges.of(j), self._model)[0], 0

    def within_caps(self, j: int, base: int, found: Array) -> Array:
        """Rows of each design's excess over `base` in a signed output: its estimate, and then the
        ends of its interval. An extreme that its gaps have reached again and again is a cap on
        those, as when more stock saves at most its price."""
        found, designs = found.copy(), np.arange(len(self.usage.counts))
        for i, gaps in enumerate(() if self._measures.has(j) else self.rows.gaps(j, base, designs)):
            for side in (1, -1) if len(gaps) > _CAP else ():
                signed = (side * gaps)[::side]
                if len(top := signed[signed[-1] - signed < 1e-9 * np.ptp(gaps)]) >= _CAP:
                    each = side * found[:, i]
                    found[:, i] = side * each.clip(max=max(top[0], each[0]))
        return found

    def support(self, j: int) -> Array:
        """The independent replications behind each design's estimate of a measure."""
        found = self._influence(j).counts
        later = self._rows[1:] if j in self._influences else []
        return sum((np.bincount(it.designs, worth(it), len(found)) for it in later), found)

    def shortfall(self, name: str, design: int) -> float:
        """How many more of those a design needs, before a measure of its tail has support."""
        if not isinstance(measure := self._measures.question.measures[name], Tail):
            return 0.0
        needed = math.ceil(round(self._model.tuning.telling_tail / measure.share, 6))
        return max(needed - self.support(self._ranges.names.index(name))[design], 0.0)

    def undefined(self, j: int) -> Array:
        """In how many of each design's replications an output had no value."""
        missing = [each.designs[self._measures.undefined(j, each)] for each in self._rows]
        counts = np.bincount(np.concatenate(missing), minlength=len(self.usage.counts))
        return np.where(self.without_denominator(j), self.usage.counts.astype(int), counts)

    def without_denominator(self, j: int) -> Array:
        if isinstance(self._measures.question.measures.get(self._ranges.names[j]), Ratio):
            return self._influence(j).valueless
        return np.zeros(len(self.usage.counts), bool)

    def _influence(self, j: int) -> Influence:
        return self._influences.get(j) or self._measures.influence(j, self.rows, self._model)
