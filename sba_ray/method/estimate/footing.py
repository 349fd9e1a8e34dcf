"""Where in θ the outputs so far were simulated, and how far θ̂ has since moved from there."""

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.inputs import Inputs
from sba_ray.model.arrays import Array

_ASSUMED_DRAWS = 10.0
"""Per replication, of an input that the simulator samples unseen."""


class Footing:
    def __init__(self, inputs: Inputs) -> None:
        self.centre = inputs.theta.copy()
        """The weighted mean of θ over the replications."""
        self.draws = np.zeros(len(inputs.names))
        """Of each input, in all."""
        self._trends = np.ones(len(inputs.theta))
        self._rows = self._weight = 0.0

    def add(self, theta: Array, draws: Array, weight: float) -> None:
        """Take in replications of this weight each, with a row of `draws` for each."""
        if size := len(draws):
            self._rows += size
            self._weight += size * weight
            _move(self.centre, theta, size * weight / self._weight, self.draws, draws)

    def distance(self, inputs: Inputs, probed: Array) -> float:
        """The largest squared move of an element of θ̂, over its regressor's variance."""
        if not self._rows:
            return 0.0
        for s, resampling in inputs.resamplings.items():  # the many bends would only add noise
            self._trends[inputs.blocks[s]] = resampling.outlook.trends
        now = inputs.theta, inputs.model_covariance, inputs.owner
        return _distance(*now, self.centre, self.draws, self._rows, probed, self._trends)


@compiled
def _move(centre: Array, theta: Array, share: float, totals: Array, draws: Array) -> None:
    for j in range(len(centre)):
        centre[j] += share * (theta[j] - centre[j])
    for r in range(len(draws)):
        for s in range(len(totals)):
            totals[s] += draws[r, s]


@compiled
def _distance(
    theta: Array,
    covariance: Array,
    owner: Array,
    centre: Array,
    draws: Array,
    rows: float,
    probed: Array,
    trends: Array,
) -> float:
    most = 0.0
    for j in range(len(theta)):
        each = (_ASSUMED_DRAWS if probed[owner[j]] else draws[owner[j]] / rows) * trends[j]
        most = max(most, (theta[j] - centre[j]) ** 2 * each / (covariance[j, j] + 1e-300))
    return most
