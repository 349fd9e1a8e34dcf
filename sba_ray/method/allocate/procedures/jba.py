"""An adaptation of Wu and Zhou's Joint Budget Allocation: collect first, then simulate."""

import numpy as np

from sba_ray.method.allocate.balancing import balance, classic_rates, squared
from sba_ray.method.allocate.pae import buy, optimal_amounts
from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.allocate.procedures.sba import gaps_and_effects
from sba_ray.method.plan import Allocation
from sba_ray.method.stage import Results
from sba_ray.method.state import State
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.input import amount
from sba_ray.model.problem import Problem

_MOST_DESIGNS = 2000


class Jba(Procedure):
    """Splits the stages between data and simulation once, from the pilot, for a known horizon.

    Time is the joint budget: a stage buys one group's data or the stage's simulation, not both.
    Inputs that arrive by themselves are fitted as usual, and ignored in planning.
    """

    only_best, mending = True, False
    extensible = False
    _targets = np.zeros(0)
    """The observations that each input should have in the end."""
    _skipped = 0.0
    """The simulation budget of the time that the finished stages spent on collecting."""

    def check(self, problem: Problem) -> None:
        if len(problem.designs) > _MOST_DESIGNS:
            raise ProblemError(f"jba's joint problem is limited to {_MOST_DESIGNS} designs")

    def learn(self, state: State, stage: Results) -> None:
        if stage.number == 0 and len(stage.owners):
            self._targets = self._plan(state)
        elif stage.number > 0:
            self._skipped += _forgone(state, stage.number, stage.allocation)

    def observations(self, state: State) -> Array:
        data, left = state.data, state.data.left
        needed = data.by_group(np.floor(self._targets - data.held + 0.5).clip(0))
        time = 1.0
        for group in range(len(state.problem.budgets)):
            left[group] = min(needed[group], time * data.latest[group], max(left[group], 0))
            time -= left[group] / data.latest[group] if left[group] else 0
        return buy(data, self._targets, left)

    def replications(self, state: State) -> Array:
        """Sequential OCBA, which is balancing with no input term."""
        averages, costs, leader = state.averages, state.simulation.costs, state.leader
        gaps = averages.means[leader] - averages.means
        rates = classic_rates(gaps, averages.variances, np.zeros(len(gaps)), costs, leader)
        pending = (_forgone(state, it.number, it.allocation) for it in state.budgets.pending)
        budget = state.simulation.left - sum(pending, self._skipped)
        return balance(rates, state.replications, costs, leader, budget)

    def _plan(self, state: State) -> Array:
        data, problem, stages = state.data, state.problem, range(1, max(state.horizon, 1) + 1)
        budgets = [*problem.budgets.items(), ("simulation_budget", problem.per_stage)]
        totals = np.array([sum(amount(*named, t) for t in stages) for named in budgets])
        usable = data.collected.copy()
        usable[usable] = totals[data.groups[usable]] > 0
        targets = data.held
        if usable.any() and totals[-1] > 0:
            gaps, effects = gaps_and_effects(state, leader := self.choose(state))
            # Each cost as a share of the whole horizon.
            data_costs = data.costs[usable] / totals[data.groups[usable]]
            costs = np.append(data_costs, state.simulation.costs / totals[-1])
            variances = state.averages.variances
            amounts = joint_optimum(gaps, effects[:, usable], variances, costs, leader)
            targets[usable] += amounts[: usable.sum()]
        return targets


def _forgone(state: State, stage: int, allocation: Allocation) -> float:
    """The part of a stage's simulation budget whose time went to collecting."""
    data, simulation, *_ = state.budgets.opened(stage)
    paid = data.by_group(allocation.observations * data.collected)
    shares = np.divide(paid, data.latest, out=0.0 * paid, where=data.latest > 0)
    return float(shares.sum() * simulation.latest)


def joint_optimum(
    gaps: Array, effects: Array, variances: Array, costs: Array, leader: int
) -> Array:
    """Observations, then replications, that maximise the least rate for a total cost of 1.

    The rate is δᵢ² / (Σₛ g(i, s) / Nₛ + σᵢ² / Mᵢ + σ_b² / M_b). That is PAE's problem, with the
    designs as further inputs in a single group.
    """
    noise = np.diag(variances)
    noise[:, leader] = variances[leader]
    noise[leader] = 0
    weights = np.hstack([effects, noise]) / squared(gaps, variances, leader)[:, None]
    return optimal_amounts(weights, costs, np.zeros(len(costs), np.int64), np.ones(1))
