"""All the outputs so far, as regressions that compare designs at the current θ̂."""

from collections.abc import Sequence

import numpy as np

from sba_ray.method.estimate import regression, sparse, unexplained
from sba_ray.method.estimate.comparison import Comparison, as_table, gaps_to_anchors, gaps_to_leader
from sba_ray.method.estimate.footing import Footing
from sba_ray.method.estimate.inputs import Inputs
from sba_ray.method.estimate.means import Means
from sba_ray.method.estimate.recent import Recent
from sba_ray.method.estimate.regression import OWN, Regressions, Rows, Tables
from sba_ray.method.estimate.resampling import Rebasing
from sba_ray.method.stage import Stage
from sba_ray.model.arrays import Array, widened

_FASTEST_FORGETTING = 3.0
_RECENCY = 0.9
_MOST_PAIRS = 1_000_000
"""Of an anchor and a design. With very many designs there are fewer anchors, but always one."""


class Evidence:
    """Each design's own regression and, if `paired`, those of its differences from some anchors.

    Memory is linear in the number of designs, and stops growing with replications.
    """

    ridge = 0.5
    """Slopes are shrunk as if by this many rows per parameter that showed no effect."""
    caution = 1.0
    """Paired variances are taken as if this many more rows had shown no correlation."""
    anchors = 5
    """How many leaders, past and present, keep their paired differences with every design."""
    curvature = 0.4
    """In `means`, the part of an adjustment to θ̂ that counts as its error."""
    forgetting = 1.0
    """Scales how fast outputs from a distant θ̂ lose weight."""

    def __init__(self, designs: int, inputs: Inputs, paired: bool, anchors: int = 0) -> None:
        room = max(_MOST_PAIRS // designs, 1)
        self._inputs, self._most_anchors = inputs, paired * min(anchors or self.anchors, room)
        slots = 1 + min(self._most_anchors, designs)
        self._tables = Tables.empty(slots, designs, len(inputs.names), len(inputs.theta))
        self._anchors = np.array([OWN])
        self._kept = Recent(designs)
        self._recent = np.zeros(designs)
        """Each design's replications, with earlier stages fading."""
        self.probed = np.zeros(len(inputs.names), bool)
        """The inputs whose gradient comes from probes, not from the score."""
        self._many_probed = False
        self._weight = 1.0
        self._footing = Footing(inputs)

    def add(self, stage: Stage, values: Array, anchors: Sequence[int] | None = None) -> None:
        """Take in a stage's outputs, signed so that larger is better.

        The `anchors` are paired with every design from now on. By default that is the leader.
        """
        counts, size = stage.allocation.replications, stage.size
        if stage.read:
            self.probed[list(stage.read)] = True
            self._many_probed = (
                self.probed[self._inputs.owner].sum() > sparse.FEW and self.probed.sum() > 1
            )
        if len(self._tables.totals) > 1:
            pilot, self._recent = stage.number == 0, _RECENCY * self._recent + counts
            if anchors is None:
                first = np.bincount(stage.owners, values).argmax() if pilot else stage.leader
                anchors = [int(first)]
            for design in anchors:
                self._anchor(design)
        draws = stage.draws * ~self.probed if np.count_nonzero(self.probed) else stage.draws
        rows = Rows(counts, values, stage.scores, draws, *stage.fitted)
        self._accumulate(rows, self._weight, 0, len(self._anchors))
        if self._most_anchors:
            self._kept.add(rows, stage.owners[:size], self._weight)
        if stage.allocation.probes is not None:
            self._add_probes(stage, values[size:], stage.allocation.probes)
        self._footing.add(stage.theta, draws[:size], self._weight)

    @property
    def used(self) -> Array:
        """The inputs that the simulator has drawn or read."""
        return self.probed | (self._footing.draws > 0)

    def _anchor(self, design: int) -> None:
        if design in self._anchors.tolist():
            return
        if (slot := len(self._anchors)) < len(self._tables.totals):
            self._anchors = np.append(self._anchors, design)
        else:
            slot = 1 + int(self._recent[self._anchors[1:]].argmin())
            self._anchors[slot] = design
            for array in self._tables:
                array[slot] = 0
        for rows, weight in self._kept.with_design(design):
            self._accumulate(rows, weight, slot, slot + 1)

    def _accumulate(self, rows: Rows, weight: float, first: int, end: int) -> None:
        """Add a stage to these tables."""
        edges = self._inputs.edges
        regression.accumulate(self._tables, self._anchors, first, end, rows, edges, weight)

    def _add_probes(self, stage: Stage, values: Array, probes: Array) -> None:
        """The difference between a probe's sides informs the slopes, and not the means."""
        plus, minus = values.reshape(2, -1)
        changes, first = plus - minus, probes.cumsum() - probes
        for t, anchor in enumerate(self._anchors.tolist()):
            for i in probes.nonzero()[0].tolist():
                size = probes[i] if anchor == OWN else min(probes[i], probes[anchor])
                if size and i != anchor:
                    y = changes[first[i] : first[i] + size]
                    x = 0 * y if anchor == OWN else changes[first[anchor] : first[anchor] + size]
                    rows = np.column_stack([2 * stage.steps[:size], x - y if t else y, x])
                    moment = np.einsum("rj,rk->jk", rows, rows)
                    self._tables.comoments[t, i] += self._weight / 2 * moment

    def widen(self, designs: int) -> None:
        """Make room for designs that are added at the end."""
        slots = 1 + min(self._most_anchors, designs)
        self._tables = Tables(*(widened(each, slots, designs) for each in self._tables))
        self._recent = widened(self._recent, designs)

    def rebase(self, change: Rebasing) -> None:
        self._tables.rebase(change)
        self._kept.rebase(change)
        self._footing.centre = change.of(self._footing.centre)

    def age(self, stage: int) -> None:
        """Discount the outputs so far by how far θ̂ has moved from where they were simulated.

        A straight line is safe while θ̂ lies within the scatter of the regressors, and then next to
        nothing is forgotten. Beyond that, weights grow as a power of the stage number.
        """
        power = self.forgetting * self._footing.distance(self._inputs, self.probed)
        self._weight *= (1 + 1 / max(stage, 1)) ** min(power, _FASTEST_FORGETTING)

    def compare(self, leader: int, *, settle: bool) -> Comparison:
        """Compare every design with `leader` or, if `settle`, with whichever proves best."""
        inputs, solved = self._inputs, self._solve()
        routes = gaps_to_anchors(solved.estimates, self._anchors, self.caution, 0.0)
        tried: dict[int, Comparison] = {}
        while leader not in tried and len(tried) <= settle * self.anchors:
            rows, slopes, vagueness = gaps_to_leader(
                routes, solved.slopes, solved.vagueness, leader
            )
            own = solved.estimates[0, leader]
            tried[leader] = Comparison(
                leader,
                own["y"],
                1 / own["factor"],
                as_table(rows),
                slopes,
                vagueness,
                inputs.covariance,
                inputs.edges,
                inputs.inflation(slopes),
            )
            gaps = rows["gap"]
            best = int(gaps.argmin())
            leader = best if gaps[best] < 0 else leader
        if len(tried) == 1:
            return tried.popitem()[1]
        # Gaps by different routes need not be transitive: take the design that trails least.
        return max(tried.values(), key=lambda comparison: comparison.gaps.min())

    def means(self, event: float = 0.0) -> Means:
        """Every design's mean at θ̂. If no output has varied, one of the size `event` may yet."""
        solved, anchors = self._solve(), self._anchors.copy()
        gaps = gaps_to_anchors(solved.estimates, anchors, self.caution, event)
        # Outputs are moved to θ̂ along a line, and a mean such as a queue's wait is far from one.
        moved = solved.estimates["y"] - self._tables.means[: len(anchors), :, -2]
        gaps["variance"] += (self.curvature * moved) ** 2
        return Means.of(solved, gaps, anchors)

    def _solve(self) -> Regressions:
        inputs = self._inputs
        solved = regression.solve(
            self._tables,
            len(self._anchors),
            inputs.theta,
            inputs.model_covariance,
            inputs.penalty,
            inputs.owner,
            self.probed * inputs.counts,
            self._weight,
            self.ridge,
        )
        for s, resampling in inputs.resamplings.items():
            block, gauges = inputs.blocks[s], resampling.outlook.gauges
            covariance, count = inputs.own_covariance(s), inputs.counts[s]
            unexplained.allow_for(solved, self._tables, gauges, covariance, s, block.start, count)
        if self._many_probed:
            sparse.sift(solved, inputs, self.probed)
        return solved
