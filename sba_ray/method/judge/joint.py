"""What `Selection.uncertainty` gives when the question is more than which one design is best."""

import numpy as np

from sba_ray.method.judge.confidence import RULED_OUT, Uncertainty
from sba_ray.model.arrays import Array


class JointUncertainty:
    """An `Uncertainty` with a row for each claim, where that has one for each design."""

    def __init__(self, uncertainty: Uncertainty) -> None:
        self._uncertainty = uncertainty
        self.variances, self.threats = uncertainty.answer.claims.variances, uncertainty.risks
        self.unseen, self.shares = uncertainty.unseen, uncertainty.shares
        self.forecast, self.reaches = uncertainty.forecast, uncertainty.reaches

    def gaps(self) -> tuple[Array, Array, Array]:
        """By how much each design trails the leader in the first goal, and its 95% interval."""
        return self._uncertainty.gaps, *self._uncertainty.intervals()

    def contenders(self, chance: float = RULED_OUT) -> Array:
        """The designs that are selected, or are in a claim with more than this chance to fail."""
        answer = self._uncertainty.answer
        named = np.append(answer.claims.designs[self.threats > chance, :2], answer.selected)
        return np.isin(np.arange(len(answer.counted)), named)
