"""Simultaneous Budget Allocation as Wang and Zhou published it (their Algorithm 1)."""

from dataclasses import dataclass

import numpy as np

from sba_ray.method.allocate.balancing import balance, classic_rates, squared
from sba_ray.method.estimate.inputs import input_variances
from sba_ray.method.procedure import Procedure, State
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError


@dataclass
class Sba(Procedure):
    """PAE for data and balancing for simulation, on independent streams and plain averages."""

    only_best = True
    modified: bool = False
    """Leave the leader's variance out of the rates: the paper's modified rate balance."""

    def check(self, problem: object) -> None:
        if not isinstance(self.modified, bool):
            raise ProblemError(f"sba's modified must be true or false, not {self.modified!r}")

    def observations(self, state: State) -> Array:
        data = state.data
        self._gaps, self._effects = gaps_and_effects(state)
        targets = data.held
        if data.choice:
            signal = squared(self._gaps, state.averages.variances, state.leader)
            targets = data.best_amounts(self._effects / signal[:, None], with_free=False)
        return data.buy(targets)

    def replications(self, state: State) -> Array:
        # The factor 2: outputs are averaged over all past θ̂, which doubles θ̂'s variance.
        fixed = 2 * state.data.variances(self._effects)
        costs, variances = state.simulation.costs, state.averages.variances
        rates = classic_rates(self._gaps, variances, fixed, costs, state.leader, self.modified)
        return balance(rates, state.replications, costs, state.leader, state.simulation.left)


def gaps_and_effects(state: State) -> tuple[Array, Array]:
    """δᵢ and g(i, s), from the paper's estimators, or the regressions for inputs with no score."""
    averages, inputs, leader = state.averages, state.inputs, state.leader
    slopes, unexplained = averages.gradients[leader] - averages.gradients, None
    if np.count_nonzero(unscored := state.evidence.probed | inputs.resampled):
        comparison = state.evidence.compare(leader, settle=False)
        slopes = np.where(unscored[inputs.owner], comparison.slopes, slopes)
        unexplained = comparison.vagueness * unscored
    effects = input_variances(slopes, inputs.sample_covariance, inputs.edges)
    if unexplained is not None:
        effects += unexplained
    return averages.means[leader] - averages.means, effects
