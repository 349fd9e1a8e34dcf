"""Hands out replications one at a time, by global balance and rate balance."""

from typing import NamedTuple

import numpy as np

from sba_ray.method.budgets import check_replications
from sba_ray.method.compiled import STEPS, compiled, inner
from sba_ray.model.arrays import Array

_NO_LEADER = -1


class Rates(NamedTuple):
    """Rival i's rate is signal / (fixed + own / Mᵢ + shared / M_b), for counts M and leader b.

    The leader is short while d_b M_b² < Σᵢ pull Mᵢ². A rival whose `own` is 0 gains nothing from
    more replications, and gets none.
    """

    signal: Array
    fixed: Array
    own: Array
    shared: Array
    pull: Array


def classic_rates(
    gaps: Array, variances: Array, fixed: Array, costs: Array, leader: int, modified: bool = False
) -> Rates:
    """The rates of independent designs. If `modified`, they leave out the leader's variance."""
    signal, own, shared, pull = _independent(gaps, variances, costs, leader, modified)
    return Rates(signal, fixed, own, shared, pull)


@compiled
def _independent(
    gaps: Array, variances: Array, costs: Array, leader: int, modified: bool
) -> tuple[Array, Array, Array, Array]:
    own, pull = variances.copy(), np.zeros(len(variances))
    own[leader] = 0
    for i in range(len(own)):
        if own[i] > 0:
            pull[i] = costs[i] * variances[leader] / own[i]
    shared = np.full(len(own), 0.0 if modified else variances[leader])
    return squared(gaps, variances, leader), own, shared, pull


@compiled
def from_inputs(effects: Array, observations: Array) -> Array:
    """Σₛ g(i, s) / Nₛ for each row i of `effects`: what the inputs put into each gap."""
    variances = np.zeros(len(effects))
    for i in range(len(effects)):
        for s in range(len(observations)):
            variances[i] += effects[i, s] * (1 / observations[s])
    return variances


@compiled
def squared(gaps: Array, variances: Array, leader: int) -> Array:
    """δ², kept above 0 so that tied rivals take turns and can be divided by."""
    return np.maximum(gaps * gaps, 1e-12 * (variances + variances[leader]) + 1e-150)


def balance(rates: Rates, counts: Array, costs: Array, leader: int, budget: float) -> Array:
    """Replications for each design that spend `budget`, overshooting by less than one's cost."""
    given, counts = np.zeros(len(counts), np.int64), counts + 0.0
    if budget > 0:
        budget = _balance(rates, counts, costs, leader, budget, given)
    if budget > 0:
        given += spread(counts, costs, budget)
    return given


def spread(counts: Array, costs: Array, budget: float) -> Array:
    """Replications that spend `budget` on bringing what each design has cost to one level."""
    nothing, given = np.zeros(len(counts)), np.zeros(len(counts), np.int64)
    rates = Rates(costs, nothing, nothing + 1, nothing, nothing)
    _balance(rates, counts + 0.0, costs, _NO_LEADER, budget, given)
    return given


@inner
def _sift(heap: Array, keys: Array, size: int, at: int) -> None:
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and keys[heap[child + 1]] < keys[heap[child]]:
            child += 1
        if keys[heap[at]] <= keys[heap[child]]:
            return
        heap[at], heap[child] = heap[child], heap[at]
        at = child


def _balance(
    rates: Rates,
    counts: Array,
    costs: Array,
    leader: int,
    budget: float,
    given: Array,
) -> float:
    """Add to `given` and `counts`. Returns the budget left when no rival can take any more."""
    heap, keys, demand = _rivals(rates.own, rates.pull, counts, leader)
    while True:
        budget, demand, paused = _hand_out(
            rates, counts, costs, leader, budget, given, heap, keys, demand
        )
        if not paused:
            return budget
        check_replications(given.sum())


@compiled
def _rivals(own: Array, pull: Array, counts: Array, leader: int) -> tuple[Array, Array, float]:
    """Those that can gain by replications as a heap, its keys, and their demand on the leader."""
    heap, size, demand = np.zeros(len(counts), np.int64), 0, 0.0
    for i in range(len(counts)):
        if i != leader and own[i] > 0:
            heap[size] = i
            size += 1
            demand += pull[i] * counts[i] ** 2
    return heap[:size], np.zeros(len(counts)), demand


@inner
def _hand_out(
    rates: Rates,
    counts: Array,
    costs: Array,
    leader: int,
    budget: float,
    given: Array,
    heap: Array,
    keys: Array,
    demand: float,
) -> tuple[float, float, bool]:
    """Returns the budget left, the demand, and whether it has only paused.

    Rates only ever rise, so a key in the heap that has gone stale is a lower bound. Refreshing
    the top until it stays there finds the true minimum without looking at every rival.
    """
    signal, fixed, own, shared, pull = rates
    for _ in range(STEPS):
        if budget <= 0 or not len(heap):
            return budget, demand, False
        chosen = leader
        if leader == _NO_LEADER or costs[leader] * counts[leader] ** 2 >= demand:
            i = heap[0]
            from_leader = 0.0 if leader == _NO_LEADER else shared[i] / counts[leader]
            keys[i] = signal[i] / (fixed[i] + own[i] / counts[i] + from_leader)
            _sift(heap, keys, len(heap), 0)
            if heap[0] != i:
                continue
            chosen = i
            demand += pull[i] * (2 * counts[i] + 1)
        counts[chosen] += 1
        given[chosen] += 1
        budget -= costs[chosen]
    return budget, demand, True
