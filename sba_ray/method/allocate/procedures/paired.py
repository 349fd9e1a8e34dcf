"""SBA on common random numbers, with outputs adjusted to the current θ̂, and a floor."""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.allocate import claims, race
from sba_ray.method.allocate.balancing import Limits, Rates, balance, spread
from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.comparison import Comparison
from sba_ray.method.judge import margins
from sba_ray.method.judge.answer import Answer, Claims
from sba_ray.method.judge.margins import Margins
from sba_ray.method.procedure import Procedure, State
from sba_ray.model.arrays import Array

_FLOOR_STEP = 1.25
"""The floor rises in steps of this ratio, so that its replications travel in batches."""
_FAIR_PILOT = 10
"""With fewer replications than this, a design may owe its rate to bad luck."""


class Contest(NamedTuple):
    """What balancing needs to know of the designs."""

    rates: Rates
    counts: Array
    """Effective replications: as many as would give each gap its variance."""
    shadowed: Array
    """The rivals that are worth pairing with the leader."""
    close: float
    """The highest rate of a close rival."""


class SbaPaired(Procedure):
    """The default. docs/method.md gives the reasoning, and docs/results.md the evidence."""

    paired = True
    floor = 1.0
    """Scales the least that every design gets."""
    growth = 2.0
    """The most that one stage multiplies a design's replications by, while close rivals wait."""
    patience = 0.7
    """After a small pilot, how much sooner a design that has had few replications is served."""

    def choose(self, state: State) -> int:
        self._comparison = state.evidence.compare(state.leader, settle=True)
        return self._comparison.leader

    def compare(self, state: State) -> Comparison:
        return self._comparison

    def means(self, state: State) -> Array:
        return self._comparison.mean - np.maximum(self._comparison.gaps, 0)

    def observations(self, state: State) -> Array:
        data, targets = state.data, state.data.held
        if state.answer:
            if data.choice and len(state.answer.found):
                targets = data.best_amounts(claims.data_weights(state.answer), with_free=True)
            return data.buy(targets)
        now = self._comparison
        self._effects = now.effects()
        if data.choice:
            weights = _data_weights(now.rows, self._effects, targets, state.indifference)
            targets = data.best_amounts(weights, with_free=True)
        return data.buy(targets)

    def replications(self, state: State) -> Array:
        if state.answer:
            return self._for_claims(state, state.answer)
        now, costs, budget = self._comparison, state.simulation.costs, state.simulation.left
        pending = state.replications - state.averages.counts
        gaps = margins.of_gaps(now, self._effects, state.inputs.counts, state.indifference)
        resting = _settled(state, gaps)
        resting[now.leader] = False
        if np.count_nonzero(resting) == len(resting) - 1:  # the budget has to go somewhere
            resting[:] = False
        if state.guarantee and (shares := race.shares(now, gaps, resting, costs)).any():
            return race.rounded(shares, costs, budget, state.stage)
        rates, counts, shadowed, close = self._contest(state, resting)
        given = self._floor(state, shadowed, resting, budget / 2)
        budget -= state.simulation.price(given)
        limits = Limits(self.growth * state.averages.counts - state.replications, close)
        return balance(rates, counts + pending, costs, now.leader, budget, shadowed, given, limits)

    def _for_claims(self, state: State, answer: Answer) -> Array:
        costs, budget, done = state.simulation.costs, state.simulation.left, state.averages.counts
        settled = _settled(state, margins.of_claims(answer.claims, done, state.inputs.counts))
        settled &= not settled.all()
        resting = ~np.isin(np.arange(len(costs)), answer.claims.designs[~settled]) & settled.any()
        resting[answer.selected] = False
        given = self._floor(state, np.zeros(len(costs), bool), resting, budget / 2)
        budget -= state.simulation.price(given)
        pending = state.replications - done
        unsettled = Claims(*(each[~settled] for each in answer.claims))
        budget = claims.shared_out(unsettled, state.data.held, done, pending, costs, budget, given)
        return given + spread(state.replications + given, costs, budget)

    def _contest(self, state: State, resting: Array) -> Contest:
        now, done, costs = self._comparison, state.averages.counts, state.simulation.costs
        patience = self.patience if state.pilot < _FAIR_PILOT else 0.0
        allowances = state.indifference, state.data.variances(self._effects), patience
        return _contest(now.rows, now.leader, now.effective, done, costs, resting, *allowances)

    def _floor(self, state: State, shadowed: Array, resting: Array, budget: float) -> Array:
        """Replications for designs below the geometric mean of the pilot and an equal share."""
        simulation, pilot = state.simulation, state.pilot
        ratio = self.floor * math.sqrt(1 + simulation.allowed / (pilot * simulation.costs.sum()))
        floor = pilot * _FLOOR_STEP ** math.floor(math.log(ratio, _FLOOR_STEP))
        counts, costs = state.replications, simulation.costs
        return _raise(counts, resting, floor, costs, shadowed, state.leader, budget)


def _settled(state: State, tested: Margins) -> Array:
    """Which margins need no more: those that hold for the guarantee, or else are surely there."""
    return tested.hold(state.bar) if state.guarantee else tested.exceed(state.bar)


@compiled
def _data_weights(table: Array, effects: Array, held: Array, indifference: float) -> Array:
    """g(i, s) / δᵢ², where δᵢ² is its expectation given the simulation noise."""
    weights = np.zeros(effects.shape)
    for i in range(len(table)):
        signal = (abs(table[i].gap) + indifference) ** 2 + table[i].variance
        for s in range(len(held)):
            signal += 1e-12 * effects[i, s] / held[s]
        for s in range(len(held)):
            weights[i, s] = effects[i, s] / signal if signal > 0 else 0.0
    return weights


@compiled
def _contest(
    table: Array,
    leader: int,
    leader_count: float,
    done: Array,
    costs: Array,
    resting: Array,
    indifference: float,
    from_inputs: Array,
    patience: float,
) -> Contest:
    designs = len(table)
    signal, own = np.zeros(designs), np.zeros(designs)
    shared, pull, counts = np.zeros(designs), np.zeros(designs), np.ones(designs)
    shadowed, rate = np.zeros(designs, np.bool_), np.zeros(designs)
    lowest, fewest = math.inf, done.min()
    for i in range(designs):
        gap, variance = abs(table[i].gap), table[i].variance
        if i == leader or variance == 0 or resting[i]:
            counts[i] = leader_count if i == leader else done[i]
            continue
        own[i], shared[i] = table[i].own_noise, table[i].loading ** 2
        counts[i] = own[i] / max(variance - shared[i] / leader_count, 0.05 * variance) + 1e-9
        shadowed[i] = own[i] * (costs[i] + costs[leader]) < table[i].alone * costs[i]
        # The expected square of the true gap. The paper's rate has the input variance beside the
        # simulation's instead, which draws replications to gaps that only data can settle.
        signal[i] = (gap + indifference) ** 2 + variance + from_inputs[i]
        signal[i] += patience * math.log(done[i] / fewest) * variance
        rate[i] = signal[i] / variance
        lowest = min(lowest, rate[i])
    if lowest == math.inf:  # no gap has any noise, so the designs take turns
        counts[leader] = done[leader]
    close = 2 * lowest + 4
    for i in range(designs):
        # Global balance is a condition on the rivals whose rate binds, not those on the floor.
        if own[i] > 0 and rate[i] <= close:
            pull[i] = costs[i] * shared[i] / own[i]
        # A rival far ahead of the leader, and gaining little by it, is waiting for the leader.
        shadowed[i] |= done[i] > 2 * max(counts[i], leader_count)
    return Contest(Rates(signal, np.zeros(designs), own, shared, pull), counts, shadowed, close)


@compiled
def _raise(
    counts: Array,
    resting: Array,
    floor: float,
    costs: Array,
    shadowed: Array,
    leader: int,
    budget: float,
) -> Array:
    """Replications that bring designs up to `floor`, for about `budget` at the most."""
    given = np.zeros(len(counts), np.int64)
    for lowest in (floor / _FLOOR_STEP, floor):  # those that have fallen behind come first
        for i in range(len(counts)):
            if counts[i] + 1 <= lowest and not resting[i]:
                while counts[i] + given[i] + 1 <= floor and budget > 0:
                    short = shadowed[i] and given[leader] <= given[i] and budget > costs[leader]
                    chosen = leader if short else i
                    given[chosen] += 1
                    budget -= costs[chosen]
    return given
