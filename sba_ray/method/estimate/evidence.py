"""All the outputs so far, and the posterior that follows from them at the current θ̂."""

import math
from collections.abc import Callable
from operator import gt
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate import inference, rows
from sba_ray.method.estimate.comparison import Comparison
from sba_ray.method.estimate.coverage import Coverage, coverage
from sba_ray.method.estimate.features import Features
from sba_ray.method.estimate.inputs import Inputs
from sba_ray.method.estimate.measures import Influence, Measures, worth
from sba_ray.method.estimate.moments import NOBODY, Moments, accumulate, total_squares
from sba_ray.method.estimate.pairing import Tree
from sba_ray.method.estimate.posterior import Posterior
from sba_ray.method.estimate.ranges import Ranges
from sba_ray.method.estimate.resampling import Rebasing
from sba_ray.method.estimate.rounding import snap
from sba_ray.method.estimate.rows import MIRROR, Results, Rows
from sba_ray.method.estimate.screening import narrow, screened
from sba_ray.method.estimate.skewness import skewness
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array, widened
from sba_ray.model.measures import Tail
from sba_ray.model.problem import Problem
from sba_ray.model.question import UNNAMED
from sba_ray.model.returned import same_names

_GROWTH, _EAGER_GROWTH = 1.5, 1.05
"""The moments are made afresh when the rows or some observations have grown so much. The second
applies while worlds are run or the leader is not the root, since the priors or the tree lag."""
_HUBS, _HUBS_FOR_A_SET = 4, 10
_MOST_LOADINGS = 1_000_000


class _Shape(NamedTuple):
    """What the rows themselves show of one output, and its moments do not."""

    screened: Array | None
    skews: Array


class Evidence:
    """Outputs are in the order of the question's, and goals are signed so that larger is better.

    New rows are added to moments. Now and then all rows are gone through again, which brings
    their weights, the tree, the priors and the skews up to date for a constant factor in time.
    """

    def __init__(
        self, problem: Problem, inputs: Inputs, paired: bool, tuning: Tuning, eager: bool = False
    ) -> None:
        """If `eager`, the weights and skews are kept nearly up to date, as a guarantee needs."""
        self.question, self._exact = problem.question, problem.deterministic
        self.inputs, self._paired, self.tuning = inputs, paired, tuning
        self._eager = eager or bool(self.question.measured)
        self._searched = problem.space is not None
        self._features = Features(inputs)
        self.probed = np.zeros(len(inputs.names), bool)
        """The inputs whose parameters the simulator reads."""
        self.draws = np.zeros((len(problem.designs), len(inputs.names)))
        """Each design's mean number of draws of each input."""
        self.counts = np.zeros(len(problem.designs))
        """Each design's outputs."""
        self._kept: list[Rows] = []
        self._new: list[Rows] = []
        self._moments: list[Moments] = []
        self._rows = self._rows_then = 0
        self._mirrored = False
        self._observations_then = inputs.counts.copy()
        self._posterior: Posterior | None = None
        self._coverage: Coverage | None = None

    @property
    def used(self) -> Array:
        """The inputs that the simulator has drawn or read."""
        return self.probed | self.draws.any(axis=0)

    @property
    def rows(self) -> Rows:
        """All of them, in the order in which they were added, as of the last `update`."""
        return Rows.joined(self._kept)

    def add(self, results: Results) -> None:
        if not self._rows:
            self._returned = results.names or (UNNAMED,)
            self._measures = Measures(self.question, self._returned, self.tuning)
            self.ranges = Ranges(
                self.question, self._measures.names, self._exact, self.tuning.rarest
            )
            self._signs = self._measures.signs
        if results.names:
            same_names(self._returned, results.names)
        if results.read:
            self.probed[list(results.read)] = True
        located, batches = bool(self.question.measures) or self._searched, results.batches
        if located:
            batches = [it._replace(values=self._measures.table(it.values)) for it in batches]
        for batch in batches:
            self.ranges.add(batch.values)
            rows.count(batch.designs, batch.draws, self.counts, self.draws)
            self._rows += len(batch.designs)
        known = self._signs, results.fitted, self.draws, self.probed, self.inputs.edges
        made = [Rows.of(batch, *known, located) for batch in batches]
        self._new.append(Rows.joined(made) if made[1:] else made[0])

    def widen(self, designs: int) -> None:
        """Make room for designs that are added at the end."""
        self.draws, self.counts = widened(self.draws, designs), widened(self.counts, designs)
        self._moments = []

    def rebase(self, change: Rebasing) -> None:
        self._kept = [each.rebased(change) for each in self._kept]
        self._new = [each.rebased(change) for each in self._new]
        self._features.refresh()
        self._moments = []

    def update(self, leader: int, stakes: Callable[[Posterior], tuple[int, Array]]) -> None:
        """Take in what has been added, and the inputs' new fits.

        At first the leader is not known. `stakes` then finds it, and how much each design matters.
        """
        new, self._new, self._posterior = self._new, [], None
        if self._moments and self._measures.influences:
            new = list(map(self._measures.filled, new))
        self._kept += new
        self._covariance, self._coverage = self.inputs.covariance, None
        self._regressors = self._features.regressors(self._covariance, self.probed)
        mirrored = len(new) > 0 and new[-1].kinds[-1] == MIRROR
        if mirrored and not self._mirrored:
            self._mirrored, self._moments = True, []
        if not self._moments or self._outgrown(mirrored, leader):
            priority = self.counts
            if self._paired and not self._rows_then:
                self._rebuild(np.zeros(0, np.int64))
                leader, priority = stakes(self.posterior)
            self._rebuild(self._hubs(leader, priority))
            return
        for each in new:
            weights = self._weights(each)
            for j, moments in enumerate(self._moments):
                self._accumulate(moments, each, weights, j, self._tree)
        if any(map(gt, self._squares(), self._surprising)):  # the priors did not foresee these
            self._rebuild(self._hubs(leader, self.counts))

    def _squares(self) -> list[float]:
        return [total_squares(each.totals) for each in self._moments]

    def _outgrown(self, mirrored: bool, leader: int) -> bool:
        eager = self._eager or mirrored or (self._paired and self._tree.hubs[0] != leader)
        if self._rows >= (_EAGER_GROWTH if eager else _GROWTH) * self._rows_then:
            return True
        growth = _EAGER_GROWTH if self._eager else _GROWTH
        return bool(np.count_nonzero(self.inputs.counts >= growth * self._observations_then))

    def _hubs(self, leader: int, priority: Array) -> Array:
        """Those that have run most share most streams with the others."""
        several = self.question.pareto or self.question.select > 1 or self._searched
        most = _HUBS_FOR_A_SET if several else _HUBS
        most = min(most, max(_MOST_LOADINGS // len(priority), 1)) * self._paired
        order = np.argsort(-priority, kind="stable")[:most]
        return np.append(leader, order[order != leader])[:most]

    def _rebuild(self, hubs: Array) -> None:
        self._kept, self._posterior = [Rows.joined(self._kept)], None
        self._rows_then, self._observations_then = self._rows, self.inputs.counts.copy()
        inputs, shape = self.inputs, (hubs, len(self.counts), len(self.question.goals))
        self._precisions = (
            _scatter(inputs.model_covariance, inputs.owner, inputs.counts, self.draws, self.probed)
            * self._features.trends
        )
        if asked := self._measures.asked:
            self._measures.influences = {j: self._influence(j) for j in asked}
            self._kept = [self._measures.filled(self._kept[0])]
        self._tree = Tree.of(self._kept[0], *shape)
        self._moments = [
            self._fitted(self._kept[0], j, self._tree) for j in range(len(self.question.outputs))
        ]
        self._surprising = [2 * _GROWTH * each for each in self._squares()]
        self._shapes: dict[int, _Shape] = {}
        self._posterior = self.posterior  # while the shapes are those of all the rows

    def _fitted(self, kept: Rows, j: int, tree: Tree) -> Moments:
        shape = 1 + (len(tree.hubs) > 0), *self.draws.shape, len(self._features.used)
        moments = Moments.empty(*shape, self._mirrored)
        self._accumulate(moments, kept, self._weights(kept), j, tree)
        inference.adapt(moments, self._regressors, tree, self.draws, self.tuning)
        return moments

    def _influence(self, j: int) -> Influence:
        kept = self.rows
        alone = Tree.of(kept, np.zeros(0, np.int64), len(self.counts), 0)

        def slopes(source: int) -> Array:
            column = kept._replace(values=kept.values[:, [source]]).filled(len(self.counts))
            posterior, features = self._empty(1, alone), (self._regressors, self._features.used)
            moments = self._fitted(column, 0, alone)
            inference.infer(
                posterior, 0, moments, *features, alone, self.draws, 0.0, 0.0, self.tuning
            )
            return np.asarray(posterior.slopes[0])

        return self._measures.fit(j, kept, self._weights(kept), self.inputs.theta, slopes)

    def support(self, j: int) -> Array:
        """The independent replications behind each design's estimate of a measure."""
        found = (self._measures.influences.get(j) or self._influence(j)).counts
        later = self._kept[1:] if j in self._measures.influences else []
        return sum((np.bincount(it.designs, worth(it), len(found)) for it in later), found)

    def shortfall(self, name: str, design: int) -> float:
        """How many more of those a design needs, before a measure of its tail has support."""
        if not isinstance(measure := self.question.measures[name], Tail):
            return 0.0
        needed = math.ceil(round(self.tuning.telling_tail / measure.share, 6))
        return max(needed - self.support(self.ranges.names.index(name))[design], 0.0)

    def _weights(self, each: Rows) -> Array:
        theta, forgetting = self.inputs.theta, self.tuning.forgetting
        return rows.recency_weights(each.theta, theta, self._precisions, forgetting)

    def _accumulate(self, moments: Moments, each: Rows, weights: Array, j: int, tree: Tree) -> None:
        features = self._features.used, self._features.edges
        accumulate(moments, each, weights, j, tree.parents, self.draws, *features)

    @property
    def posterior(self) -> Posterior:
        """Of the outputs that the question turns on."""
        if self._posterior is None:
            self._posterior = posterior = self._empty(len(self._moments), self._tree)
            for j, moments in enumerate(self._moments):
                self._shapes[j] = self._infer(posterior, j, j, moments, self._kept[0])
                if not self.question.simple:
                    snap(posterior, j, [self._signs[j] * it for it in self.ranges.limits(j)])
        return self._posterior

    @property
    def coverage(self) -> Coverage:
        if self._coverage is None:
            known = self._regressors, self._features.drawn(self._covariance), self.draws
            self._coverage = Coverage(*coverage(self._moments[0], *known, self.tuning))
        return self._coverage

    def reported(self, j: int) -> tuple[Posterior, int]:
        """A posterior that has any one of the outputs, and its place there."""
        if j < len(self._moments):
            return self.posterior, j
        kept = self._column(j).filled(len(self.counts))
        posterior = self._empty(1, self._tree)
        self._infer(posterior, 0, j, self._fitted(kept, 0, self._tree), kept)
        return posterior, 0

    def undefined(self, j: int) -> Array:
        """In how many of each design's replications an output had no value."""
        missing = [each.designs[self._measures.undefined(j, each)] for each in self._kept]
        counts = np.bincount(np.concatenate(missing), minlength=len(self.counts))
        if j in self._measures and j not in self._measures.asked:
            counts = np.where(self.without_denominator(j), self.counts.astype(int), counts)
        return counts

    def without_denominator(self, j: int) -> Array:
        return self._measures.without_denominator(j, self._kept, len(self.counts))

    def _column(self, j: int) -> Rows:
        """All the rows, with just one of the outputs that the question does not turn on."""
        if j not in self._measures:
            return Rows.joined([each._replace(values=each.values[:, [j]]) for each in self._kept])
        kept = self.rows
        values = self._measures.pseudo_values(j, kept, self._influence(j))
        return kept._replace(values=values[:, None])

    def _empty(self, outputs: int, tree: Tree) -> Posterior:
        inputs = self.inputs
        known = self._covariance / inputs.counts[inputs.owner], inputs.counts.copy(), inputs.edges
        return Posterior.empty(outputs, *known, tree.hubs, tree.parents)

    def _infer(self, posterior: Posterior, at: int, j: int, moments: Moments, kept: Rows) -> _Shape:
        """Fill in output j, which has the place `at` in the posterior and in the rows."""
        tree, tuning, goal = self._tree, self.tuning, j < len(self.question.goals)
        model = moments, self._regressors, self._features.used, tree, self.draws
        curvature = 0.0 if goal else tuning.curvature
        links = inference.infer(posterior, at, *model, self.ranges.event(j), curvature, tuning)
        # What matters of a goal is its gaps, and of other outputs their levels.
        base = centre = int(tree.hubs[0]) if goal and len(tree.hubs) else NOBODY
        if goal:  # an input's inflation depends on the direction
            centre = int(posterior.means[at].argmax()) if base == NOBODY else base
            inference.recentre(posterior.slopes[at], centre)
        factors = self.inputs.inflation(posterior.slopes[at], tuning)
        inference.inflate(posterior, at, links, tree, centre, factors)
        known, shape = (posterior, at, kept), self._shapes.get(j)
        narrowing = shape.screened if shape else None
        if not shape and self._mirrored and len(self.probed) > 1:
            narrowing = screened(*known, base, tuning.screening_margin)
        if narrowing is not None:
            narrow(posterior, at, base, narrowing)
        if not shape:
            rest = self.inputs.theta, self.inputs.latest, tuning.most_skew
            level = skewness(*known, NOBODY, *rest)
            gap = level if base == NOBODY else skewness(*known, base, *rest)
            shape = _Shape(narrowing, np.stack([level, gap], axis=1))
        posterior.skews[at] = shape.skews
        posterior.extents[at] = self.ranges.lowest[j], self.ranges.highest[j]
        return shape

    def compare(self, leader: int, *, settle: bool) -> Comparison:
        """Compare every design with `leader` or, if `settle`, with the one whose mean is best."""
        best = int(self.posterior.means[0].argmax()) if settle else leader
        return Comparison.of(self.posterior, best)


@compiled
def _scatter(covariance: Array, owner: Array, counts: Array, draws: Array, read: Array) -> Array:
    """One over the variance of each regressor, which worlds keep from falling below that of θ̂."""
    precisions = np.zeros(len(owner))
    for j in range(len(owner)):
        s = owner[j]
        if covariance[j, j] > 0:
            each = counts[s] if read[s] else min(draws[:, s].mean(), counts[s])
            precisions[j] = each / covariance[j, j]
    return precisions
