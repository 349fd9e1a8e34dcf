"""Simultaneous Budget Allocation as Wang and Zhou published it (their Algorithm 1)."""

from dataclasses import dataclass

import numpy as np

from sba_ray.method.allocate.balancing import balance, classic_rates, from_inputs, squared
from sba_ray.method.allocate.pae import best_amounts, buy
from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.inputs.model import input_variances
from sba_ray.method.state import State
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError


@dataclass
class Sba(Procedure):
    """PAE for data and balancing for simulation, on independent streams and plain averages."""

    only_best, mending = True, False
    modified: bool = False
    """Leave the leader's variance out of the rates: the paper's modified rate balance."""

    def check(self, problem: object) -> None:
        if not isinstance(self.modified, bool):
            raise ProblemError(f"sba's modified must be true or false, not {self.modified!r}")

    def observations(self, state: State) -> Array:
        data = state.data
        if not data.choice:
            return buy(data, data.held)
        gaps, effects = gaps_and_effects(state, state.leader)
        signal = squared(gaps, state.averages.variances, state.leader)
        return buy(data, best_amounts(data, effects / signal[:, None], with_free=False))

    def replications(self, state: State) -> Array:
        simulation, leader = state.simulation, state.leader
        gaps, effects = gaps_and_effects(state, leader)
        # The factor 2: outputs are averaged over all past θ̂, which doubles θ̂'s variance.
        fixed = 2 * from_inputs(effects, state.data.held)
        costs, variances = simulation.costs, state.averages.variances
        rates = classic_rates(gaps, variances, fixed, costs, leader, self.modified)
        return balance(rates, state.replications, costs, leader, simulation.left)


def gaps_and_effects(state: State, leader: int) -> tuple[Array, Array]:
    """δᵢ and g(i, s), from the paper's estimators, or the regressions for inputs with no score."""
    averages, inputs, read = state.averages, state.inputs, state.standing.read
    gaps = averages.means[leader] - averages.means
    slopes = averages.gradients[leader] - averages.gradients
    if read is None and not inputs.resamplings:
        return gaps, input_variances(slopes, inputs.sample_covariance, inputs.edges)
    unscored = state.evidence.usage.read | inputs.resampled
    fitted, beyond = state.evidence.posterior.gradients(leader)
    slopes = np.where(unscored[inputs.owner], fitted, slopes)
    return gaps, input_variances(slopes, inputs.sample_covariance, inputs.edges) + beyond * unscored
