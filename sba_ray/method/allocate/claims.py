"""The simulation budget goes to the claims of an answer that are most likely to fail."""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.budgets import check_replications
from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.moments import ALONE, PAIRED
from sba_ray.method.estimate.posterior import NOBODY, Posterior
from sba_ray.method.judge.claims import Claims
from sba_ray.model.arrays import Array

_ROUNDS, _CAREFUL_CELLS = 60, 100_000
"""After so many rounds, or fewer if rounds times designs would pass the second, each serves more
designs with more. So any budget takes only a few dozen."""
_STEP = 0.08
"""Of a design's replications, what a round gives it."""
_CLOSE = 0.5
"""A round serves the designs whose gain is within this ratio of the best."""


class OpenClaims(NamedTuple):
    """The open claims. One's rate is its `signal` over the sum of its three `terms`."""

    designs: Array
    terms: Array
    counts: Array
    """The replications that each term rests on."""
    signal: Array
    log_no_other: Array
    partners: Array
    """For each design, its parent if running that on the same streams pays, or else NOBODY."""
    interest: Array
    """For each design, one over the rank of its weakest claim, or over the number of designs."""


class Ledger(NamedTuple):
    """Counts are of experimental units: single replications, or else mirrored pairs."""

    done: Array
    pending: Array
    costs: Array
    given: Array


@compiled
def open_claims(
    claims: Claims, settled: Array, posterior: Posterior, goals: int, ledger: Ledger
) -> OpenClaims:
    """If all claims are `settled` then none is, since the budget has to go somewhere."""
    done, costs, noise, parents = ledger.done, ledger.costs, posterior.noise, posterior.parents
    partners = np.full(len(done), NOBODY)
    for i in range(len(done)):
        for g in range(goals if parents[i] != NOBODY else 0):
            if noise[g, i, PAIRED] * (costs[i] + costs[parents[i]]) < noise[g, i, ALONE] * costs[i]:
                partners[i] = parents[i]
    kept, effective = np.flatnonzero(settled == settled.all()), posterior.counts
    designs, terms = np.zeros((len(kept), 3), np.int64), np.zeros((len(kept), 3))
    counts, signal, log_no_other = np.ones(terms.shape), np.zeros(len(kept)), np.zeros(len(kept))
    for n, at in enumerate(kept):
        row = claims.rows[at]
        j = int(row.output)
        for end in range(3):
            i, terms[n, end] = claims.designs[at, end], claims.terms[at, end]
            designs[n, end] = i
            if i != NOBODY:
                counts[n, end] = done[i]
                if terms[n, end] > 0 and row.worse != NOBODY and partners[i] != NOBODY:
                    # Those that it ran without its parent say little of a gap.
                    share = noise[j, i, PAIRED] / (terms[n, end] * effective[j, i])
                    counts[n, end] *= min(max(share, 0.05), 1.0)
        # The expected square of the true margin. The paper's rate has the input variance beside the
        # simulation's instead, which draws replications to margins that only data can settle.
        signal[n], log_no_other[n] = row.margin**2 + row.variance, max(row.log_no_other, -1e100)
    interest = np.full(len(done), 1 / len(done))
    for rank, at in enumerate(np.argsort(claims.rows["score"].copy(), kind="mergesort")):
        for i in claims.designs[at, : 1 + (claims.designs[at, 1] != NOBODY)]:
            interest[i] = max(interest[i], 1 / (rank + 1))
    return OpenClaims(designs, terms, counts, signal, log_no_other, partners, interest)


def share_out(contested: OpenClaims, ledger: Ledger, budget: float, enough: float) -> None:
    """Give the units that, for their cost, make the claims least likely to fail.

    Once all claims have about `enough` of a rate, they are spent in proportion to `interest`.
    """
    rounds = 0
    while (budget := _rounds(contested, ledger, budget, enough, rounds)) > 0:
        check_replications(ledger.given.sum())
        rounds += _ROUNDS


@compiled
def _rounds(
    contested: OpenClaims, ledger: Ledger, budget: float, enough: float, before: int
) -> float:
    """Returns the budget that is left after some more."""
    (done, pending, costs, given), interest = ledger, contested.interest
    for round in range(before, before + _ROUNDS if budget > 0 else before):
        gains, partners = _gains(contested, pending + given, enough)
        decisive = gains.max() > 0
        for i in range(len(gains)):
            if not decisive:  # a parent that ran beside each in turn would get half of all
                gains[i] = interest[i] / (costs[i] * (done[i] + pending[i] + given[i] + 1e-9))
                continue
            waits = partners[i] != NOBODY and given[partners[i]] <= given[i]
            gains[i] /= costs[i] + (0.5 * costs[partners[i]] if waits else 0.0)
        haste = 1.25 ** max(round - min(_ROUNDS, 12 + _CAREFUL_CELLS // len(done)), 0)
        served = np.flatnonzero(gains >= _CLOSE / haste * gains.max())
        portion = budget / interest[served].sum()
        for i in served[np.argsort(-gains[served], kind="mergesort")]:
            partner = partners[i]
            each = costs[i] + (0.0 if partner == NOBODY else costs[partner])
            most = (budget if decisive else portion * interest[i]) / each  # all share the streams
            step = max(int(min(_STEP * haste * (done[i] + given[i]), most + 0.5, 1e12)), 1)
            if partner != NOBODY and budget > costs[partner]:
                more = min(max(given[i] + step - given[partner], 0), step)
                given[partner] += more
                budget -= more * costs[partner]
            step = max(min(step, math.ceil(budget / costs[i])), 1)
            given[i] += step
            budget -= step * costs[i]
            if budget <= 0:
                return budget
    return budget


@compiled
def _gains(contested: OpenClaims, coming: Array, enough: float) -> tuple[Array, Array]:
    """What one more unit of each design takes off Σ Φ(−√rate), up to a common factor.

    Also the partner, if any, that should share that unit.
    """
    designs, terms, counts, signal, log_no_other, parents = contested[:6]
    # Among many claims a sum overcounts their joint chance, so the weakest are favoured more.
    sharpness = max(math.log(len(signal) + 1) / 2, 1.0)
    logs, slopes, top = np.full(len(signal), -math.inf), np.zeros(terms.shape), -math.inf
    for n in range(len(signal)):
        variance = 0.0
        for end in range(3):
            if terms[n, end] > 0:
                had, more = counts[n, end], coming[designs[n, end]]
                term = terms[n, end] * had / (had + more)
                variance, slopes[n, end] = variance + term, term / (had + more + 1)
        if variance > 0:
            rate = min(signal[n] / variance, 1e100)
            logs[n], factor = log_no_other[n] - rate / 2, math.sqrt(rate) / variance
            top = max(top, logs[n])
            for end in range(3):
                slopes[n, end] *= factor
    if top < -enough / 2 - math.log(len(signal) + 1):
        top = -math.inf
    gains, strongest = np.zeros(len(coming)), np.zeros(len(coming))
    partners = np.full(len(coming), NOBODY)
    for n in range(len(signal)):
        weight = math.exp(sharpness * (logs[n] - top)) if logs[n] >= top - 30 > -math.inf else 0.0
        for end in range(3):
            i, gain = designs[n, end], weight * slopes[n, end]
            if gain > 0:
                gains[i] += gain
                if gain > strongest[i]:
                    strongest[i], partners[i] = (
                        gain,
                        NOBODY if designs[n, 1] == NOBODY else parents[i],
                    )
    return gains, partners
