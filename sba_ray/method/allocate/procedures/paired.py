"""SBA on the posterior: common random numbers, worlds, and a floor."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from sba_ray.method.allocate import claims
from sba_ray.method.compiled import compiled
from sba_ray.method.judge.sampling import likeliest
from sba_ray.method.procedure import Procedure, State
from sba_ray.model.arrays import Array

_WORTH_SCREENING = 0.03
"""The share of the variance that minor inputs must leave unresolved."""
_BASELINE = 0.15
"""A baseline keeps up with half of the leader's replications, out of at most this share of all."""
_CHEAP = 10_000
"""A pilot with more replications than this, or more observations of an input, runs at θ̂."""


class SbaPaired(Procedure):
    """The default. docs/explanation/method.md gives the reasoning."""

    paired = True
    patience = 0.7
    """Has no effect: the pooling of variances now keeps a small pilot from burying a design."""

    @cached_property
    def floor(self) -> float:
        """A subclass may set this and `growth` by themselves, or in its `tuning`."""
        return self.tuning.floor

    @cached_property
    def growth(self) -> float:
        return self.tuning.growth

    def choose(self, state: State) -> int:
        posterior = state.evidence.posterior
        best = int(posterior.means[0].argmax())
        # A guarantee holds whatever the true means are, so it takes no prior.
        if len(state.replications) < self.tuning.crowd or state.guarantee:
            return best
        return likeliest(state.answer_from(posterior, best))

    def means(self, state: State) -> Array:
        return state.evidence.posterior.means[0]

    def observations(self, state: State) -> Array:
        data, targets = state.data, state.data.held
        if state.search:
            if data.choice and (surface := state.search.surface):
                weights = surface.data_weights(state.inputs.counts)
                targets = data.best_amounts(weights, with_free=True)
        elif data.choice and len((found := state.standing().claims).rows):
            weights = claims.data_weights(found, state.inputs.counts, self.tuning.unresolved_share)
            targets = data.best_amounts(weights, with_free=True)
        return data.buy(targets)

    def propose(self, state: State, count: int) -> Iterable[Any]:
        assert state.search
        return state.search.promising(count)

    def worlds(self, state: State) -> Array | None:
        tuning, counts, evidence = self.tuning, state.inputs.counts, state.evidence
        if not (len(counts) and tuning.most_worlds):
            return None
        if state.stage == 0:  # what a replication draws is not yet known
            few = state.pilot * len(state.replications) <= _CHEAP and not state.problem.vectorized
            return counts <= _CHEAP if few and counts.min() <= _CHEAP else None
        perturbed = _outdrawn(evidence.draws, tuning.worlds_from * counts, evidence.probed)
        if not np.count_nonzero(perturbed):
            return None
        answer = state.standing()
        found = answer.claims
        weights = answer.weights() / (found.rows["variance"] + 1e-300)
        unresolved, shares = weights @ found.unresolved, weights @ found.variances
        # A guarantee also needs the curvature, for as long as the data's error is the greater.
        wanted = (shares if state.guarantee else unresolved)[1:] @ perturbed
        if (
            state.guarantee
            and (evidence.coverage.scatter[:, evidence.probed] < tuning.least_scatter).any()
        ):
            return perturbed
        if wanted < (1 if state.guarantee else tuning.worlds_until) * unresolved[0]:
            return None
        order, minor = np.argsort(shares[1:], kind="stable"), perturbed.copy()
        minor[order] &= (shares[1:] * perturbed)[order].cumsum() <= tuning.minor_share * shares[
            1:
        ] @ perturbed
        if unresolved[1:] @ minor <= _WORTH_SCREENING * shares.sum():
            return perturbed
        # In turns, for the designs that run only one pair.
        return np.array([perturbed] * (1 - state.stage % 2) + [minor, perturbed])

    def replications(self, state: State) -> Array:
        answer, simulation = state.standing(), state.simulation
        lot = 1 if self.worlds(state) is None else 2
        done, costs, left = state.averages.counts, lot * simulation.costs, simulation.left
        pending, given = (state.replications - done) / lot, np.zeros(len(done), np.int64)
        ledger = claims.Ledger(done / lot, pending, costs, given)
        settled = state.tests(answer).shown(answer.claims, not state.guarantee)
        known = answer.claims, settled, answer.posterior, len(answer.goals)
        contested = claims.open_claims(*known, ledger)
        # The geometric mean of the pilot and an equal share.
        ratio = math.sqrt(1 + simulation.allowed / (state.pilot * simulation.costs.sum()))
        floor = claims.floor_for(state.pilot / lot, self.floor * ratio)
        for i, least in _kept_up(state, ledger, floor).items():
            lacking = min(least - ledger.done[i] - pending[i], left / 2 / costs[i] + 1)
            given[i] = max(math.ceil(lacking), 0) if left > 0 else 0
            left -= given[i] * costs[i]
        left = left / 2 + claims.raise_to(floor, contested, ledger, left / 2)
        enough = math.inf if state.guarantee else self.tuning.enough_rate
        claims.share_out(contested, ledger, left, self.growth, enough)
        if lot > 1 and (served := np.flatnonzero(given)).size:
            dearest = served[np.lexsort((given[served], -costs[served]))[0]]
            # A stage may overshoot by less than one replication, and not by a pair.
            given[dearest] -= given @ costs - simulation.left >= simulation.costs[dearest]
        return lot * given


class Proposer(SbaPaired):
    """The default, with proposals of your own for a space. Give it wherever a procedure goes.

    Override `propose`. `state.search` has the `space`, an `rng`, the `designs` that have outputs,
    and `spread` and `promising` for designs of its own making. `state.leader` is the place of the
    best so far. The choice is then always a design that was proposed, a start or the baseline.

    Examples:
        >>> class Neighbours(sba.Proposer):
        ...     def propose(self, state, count):
        ...         if not state.search.designs:
        ...             return state.search.spread(count)
        ...         best = state.search.designs[state.leader]["staff"]
        ...         return [{"staff": n} for n in (best - 1, best + 1) if 1 <= n < 20]
        >>> problem = sba.Problem(
        ...     designs=sba.Space(staff=range(1, 20)),
        ...     simulate=lambda design, rep: abs(design["staff"] - 7) + rep.rng.normal(),
        ...     goal="min",
        ...     simulation_budget=10,
        ... )
        >>> sba.run(problem, procedure=Neighbours, stages=12, seed=1, engine="serial").best
        {'staff': 7}
    """


def _kept_up(state: State, ledger: claims.Ledger, floor: float) -> dict[int, float]:
    """The lots that designs should have for the result's sake, even if no claim needs them."""
    leader, baseline, evidence = state.leader, state.problem.baseline_index, state.evidence
    found, had = dict[int, float](), ledger.done + ledger.pending
    for name in evidence.question.measured:
        if lacking := evidence.shortfall(name, leader):  # a pair counts as one, and is one lot
            found[leader] = max(found.get(leader, 0), ledger.done[leader] + lacking)
    if baseline is not None:
        most = _BASELINE * state.simulation.allowed / ledger.costs[baseline]
        found[leader] = max(found.get(leader, 0), math.floor(floor))
        kept_up = math.floor(max(min(had[leader] / 2, most), floor))
        found[baseline] = max(found.get(baseline, 0), kept_up)
    return found


@compiled
def _outdrawn(draws: Array, least: Array, read: Array) -> Array:
    """The inputs that are `read`, or that some design draws more often than `least`."""
    found = read.copy()
    for i, s in np.ndindex(draws.shape):
        found[s] |= draws[i, s] > least[s]
    return found
