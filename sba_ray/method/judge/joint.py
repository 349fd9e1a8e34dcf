"""What `Selection.doubt` gives when the question is more than which one design is best."""

import numpy as np

from sba_ray.method.judge.confidence import RULED_OUT, Doubt
from sba_ray.model.arrays import Array


class JointDoubt:
    """A `Doubt` with a row for each claim, where that has one for each design."""

    def __init__(self, doubt: Doubt) -> None:
        self._doubt = doubt
        self.variances, self.threats = doubt.answer.claims.variances, doubt.risks
        self.unseen, self.shares = doubt.unseen, doubt.shares
        self.forecast, self.reaches = doubt.forecast, doubt.reaches

    def gaps(self) -> tuple[Array, Array, Array]:
        """By how much each design trails the leader in the first goal, and its 95% interval."""
        return self._doubt.gaps, *self._doubt.intervals()

    def contenders(self, chance: float = RULED_OUT) -> Array:
        """The designs that are selected, or are in a claim with more than this chance to fail."""
        answer = self._doubt.answer
        named = np.append(answer.claims.designs[self.threats > chance, :2], answer.selected)
        return np.isin(np.arange(len(answer.counted)), named)
