"""PAE and balancing for an answer's claims: both budgets go to those most likely to fail."""

import math

import numpy as np

from sba_ray.method.allocate.balancing import check_replications
from sba_ray.method.compiled import compiled
from sba_ray.method.judge.answer import NOBODY, Answer, Claims
from sba_ray.model.arrays import Array

_ROUNDS = 24
"""After so many rounds, each hands out more, so that any budget takes only a few dozen."""
_STEP = 0.03
"""Of a design's replications, what a round gives it."""
_CLOSE = 0.5
"""A round serves the designs whose gain is within this ratio of the best."""
_GROWTH = 2.0


def data_weights(answer: Answer) -> Array:
    """g(c, s) / δ² for each claim, where δ² is its expectation, and more if it has backing."""
    known = answer.claims
    signal = known.margin**2 + answer.variances(known).sum(axis=1) * (1 - 2 * known.backing)
    return known.effects / (signal[:, None] + 1e-300)


def shared_out(
    known: Claims,
    held: Array,
    counts: Array,
    pending: Array,
    costs: Array,
    budget: float,
    given: Array,
) -> float:
    """Add to `given` the replications that, for their cost, make the claims least likely to fail.

    Returns the budget that is left, which is positive only if no claim has any noise.
    """
    # As in the default procedure, a margin that only data can settle stops drawing replications.
    signal = known.margin**2 + known.variances.sum(axis=1) + known.effects @ (1 / held)
    rounds = 0
    while budget > 0 and known.variances.any():
        budget, rounds = _rounds(known, signal, counts, pending, costs, budget, given, rounds)
        check_replications(given.sum())
    return budget


@compiled
def _rounds(
    known: Claims,
    signal: Array,
    counts: Array,
    pending: Array,
    costs: Array,
    budget: float,
    given: Array,
    done: int,
) -> tuple[float, int]:
    for round in range(done, done + _ROUNDS):
        gains, partners = _gains(known, signal, counts, pending + given, costs)
        for i in range(len(gains)):
            partner = partners[i]
            waits = partner != NOBODY and given[partner] <= given[i]
            gains[i] /= costs[i] + (0.5 * costs[partner] if waits else 0.0)
            if pending[i] + given[i] >= (_GROWTH - 1) * counts[i]:  # its estimates may be mere luck
                gains[i] *= 0.05
        haste = 1.25 ** max(round - _ROUNDS, 0)
        served = np.flatnonzero(gains >= _CLOSE / haste * gains.max())
        for i in served[np.argsort(-gains[served], kind="mergesort")]:
            partner = partners[i]
            each = costs[i] + (0.0 if partner == NOBODY else costs[partner])
            step = max(int(min(_STEP * haste * (counts[i] + given[i]), budget / each)), 1)
            if partner != NOBODY and budget > costs[partner]:
                more = min(max(given[i] + step - given[partner], 0), step)
                given[partner] += more
                budget -= more * costs[partner]
            given[i] += step
            budget -= step * costs[i]
            if budget <= 0:
                return budget, round
    return budget, done + _ROUNDS


@compiled
def _gains(
    known: Claims, signal: Array, counts: Array, coming: Array, costs: Array
) -> tuple[Array, Array]:
    """What one more replication of each design takes off Σ Φ(−√rate), up to a common factor.

    Also the anchor, if any, that should share that replication.
    """
    logs, slopes = np.full(len(signal), -math.inf), np.zeros((len(signal), 3))
    for n in range(len(signal)):
        variance = 0.0
        for end in range(3):
            if known.variances[n, end] > 0:
                i = known.designs[n, end]
                had = min(known.counts[n, end], counts[i])
                term = known.variances[n, end] * had / (had + coming[i])
                variance, slopes[n, end] = variance + term, term / (had + coming[i] + 1)
        if variance > 0:
            rate = min(signal[n] / variance, 1e100)
            logs[n] = max(known.backing[n], -1e100) - rate / 2
            for end in range(3):
                slopes[n, end] *= math.sqrt(rate) / variance
    gains, strongest = np.zeros(len(counts)), np.zeros(len(counts))
    partners, top = np.full(len(counts), NOBODY), logs.max()
    for n in range(len(signal)):
        if logs[n] < top - 30:
            continue
        weight, anchor = math.exp(logs[n] - top), known.designs[n, 2]
        for end in range(3):
            gain = weight * slopes[n, end]
            if gain > 0:
                i = known.designs[n, end]
                gains[i] += gain
                if gain > strongest[i]:
                    shared = end < 2 and anchor != NOBODY and anchor != i
                    worth = shared and known.pairing[n, end] * (costs[i] + costs[anchor]) < costs[i]
                    strongest[i], partners[i] = gain, anchor if worth else NOBODY
    return gains, partners
