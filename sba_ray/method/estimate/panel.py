"""The evidence on every output of the simulator."""

from collections.abc import Sequence

import numpy as np

from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.estimate.inputs import Inputs, freedom
from sba_ray.method.estimate.means import Means
from sba_ray.method.stage import Stage
from sba_ray.model.arrays import Array
from sba_ray.model.question import Question
from sba_ray.model.returned import same_names

ANCHORS = 10
"""Of each goal, where an answer turns on more pairs than those with one leader."""
_MOST_STRETCH = 2.0
"""Of a deviation."""
RAREST = 0.002
"""The chance of the rarest event that is waited for."""


class Panel:
    """The goals come first, signed so that larger is better. Only they are paired."""

    def __init__(
        self, question: Question, designs: int, inputs: Inputs, paired: bool, exact: bool
    ) -> None:
        """`exact` says that an output which never varies is meant not to."""
        self._question, self._designs, self._inputs, self._exact = question, designs, inputs, exact
        self.names = question.outputs
        self.evidence = [
            Evidence(
                designs, inputs, paired and name in question.goals, ANCHORS * (not question.simple)
            )
            for name in self.names
        ]
        self.lowest = self.highest = np.empty(0)
        self._binary = np.empty(0, bool)
        """Of each output so far: its range, and whether it has been only 0 or 1."""

    def add(self, stage: Stage, anchors: Sequence[int] | None) -> None:
        table = stage.table
        if not len(self.lowest):
            self.names = stage.names or self.names
            others = self.names[len(self.evidence) :]
            self.evidence += [Evidence(self._designs, self._inputs, False) for _ in others]
            self.lowest, self.highest = table[0].copy(), table[0].copy()
            self._binary = np.ones(len(self.names), bool)
        if stage.names:
            same_names(self.names, stage.names)
            self.lowest = np.minimum(self.lowest, table.min(axis=0))
            self.highest = np.maximum(self.highest, table.max(axis=0))
            self._binary &= ((table == 0) | (table == 1)).all(axis=0)
        for j, (name, evidence) in enumerate(zip(self.names, self.evidence, strict=True)):
            evidence.add(stage, self._question.sign(name) * table[:, j], anchors)

    def widen(self, designs: int) -> None:
        self._designs = designs
        for evidence in self.evidence:
            evidence.widen(designs)

    def flat(self, j: int) -> bool:
        """Whether a named output has had one value throughout, which may hide a rare event.

        One that differs between designs but never within one is taken for a price list, unless
        it is 0 or 1.
        """
        return self._question.named and not self._exact and self.lowest[j] == self.highest[j]

    def means(self, j: int) -> Means:
        unseen = self.flat(j) or (self.is_chance(j) and not self._exact)
        return self.evidence[j].means(self._event(j) if unseen else 0.0)

    def is_chance(self, j: int) -> bool:
        """Whether a named output has been only 0 or 1, and no limit says that it can be more."""
        limits = self._limits(j)
        return self._question.named and self._binary[j] and all(0 <= it <= 1 for it in limits)

    def _limits(self, j: int) -> list[float]:
        return [it.limit for name, it in self._question.constraints if name == self.names[j]]

    def _event(self, j: int) -> float:
        """The size of the event to allow for: 1 for a chance, or else enough to break a limit."""
        sizes = (abs(limit - self.lowest[j]) / RAREST for limit in self._limits(j))
        return 1.0 if self.is_chance(j) else min(sizes, default=0.0)

    def stretch(self, j: int, means: Array, limit: float) -> Array:
        """How much more variance an output's means would have if they were at the limit.

        Where an output has a bound, its error shrinks as it nears that. An estimate that is too
        near the bound then also looks too precise, so it is judged by the variance at the limit.
        """
        if not 0 <= self.lowest[j] < self.highest[j] or limit <= 0:
            return np.ones(len(means))
        ratio = limit / means.clip(1e-300)
        if self.highest[j] <= 1 and limit < 1:
            ratio *= (1 - limit) / (1 - means).clip(1e-300)
        return ratio.clip(1, _MOST_STRETCH) ** 2

    def intervals(self, j: int, means: Means) -> Array:
        """Three rows: each design's mean in the output's own sign, and its 95% interval."""
        from scipy.special import stdtrit

        counts = self._inputs.counts
        parts = np.column_stack([means.routes.variance[0], means.effects(self._inputs) / counts])
        data = freedom(counts, self._inputs.inflation(means.slopes))
        degrees = welch(parts, np.column_stack([means.gaps["degrees"][0].clip(1), data]))
        values = self._question.sign(self.names[j]) * means.values + 0.0
        reach = stdtrit(degrees, 0.975) * np.sqrt(parts.sum(axis=1))
        ends = np.array([values, values - reach, values + reach])
        if self.is_chance(j):
            return ends.clip(0, 1)
        return ends.clip(0) if 0 <= self.lowest[j] < self.highest[j] else ends


def welch(variances: Array, degrees: Array) -> Array:
    """The degrees of freedom of each row's sum of independent variances."""
    total = variances.sum(axis=1, keepdims=True)
    parts = variances / np.where(total > 0, total, 1)
    return 1 / (parts**2 / degrees).sum(axis=1).clip(1e-9)
