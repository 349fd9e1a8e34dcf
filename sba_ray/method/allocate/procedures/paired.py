"""SBA on the posterior: common random numbers and worlds."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from sba_ray.method.allocate import claims, curve
from sba_ray.method.allocate.pae import best_amounts, buy
from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.compiled import compiled
from sba_ray.method.judge.claims import measure
from sba_ray.method.judge.confidence import RULED_OUT
from sba_ray.method.judge.steady import steady_gaps
from sba_ray.method.plan import Allocation
from sba_ray.method.state import State
from sba_ray.model.arrays import Array

_WORTH_SCREENING = 0.03
"""The share of the variance that minor inputs must leave unresolved."""
_BASELINE = 0.15
"""A baseline keeps up with half of the leader's replications, out of at most this share of all."""
_CLEAR = 2.0
"""The score from which a claim is no longer what keeps a run from stopping."""
_RESOLVED = 0.75
"""The part of the inputs' effects that must have been measured before a large purchase."""
_CHEAP = 10_000
"""A pilot with more replications than this, or more observations of an input, runs at θ̂."""


class SbaPaired(Procedure):
    """The default. docs/explanation/method.md gives the reasoning."""

    paired, probing, pooling, extrapolating = True, False, True, True

    def means(self, state: State) -> Array:
        return state.standing.means

    def observations(self, state: State) -> Array:
        data = state.data
        if data.choice and len(weights := state.standing.data_weights):
            return buy(data, best_amounts(data, weights, with_free=True), _spendable(state))
        return buy(data, data.held)

    def propose(self, state: State, count: int) -> Iterable[Any]:
        assert state.search
        return state.search.promising(count)

    def arranged(self, state: State, allocation: Allocation) -> Allocation:
        """Pairs of the replications run in mirrored worlds, if any input is to be perturbed."""
        if (worlds := self._worlds(state)) is None:
            return allocation
        # The pilot keeps two at θ̂, which show whether the outputs vary by themselves.
        most = self.tuning.most_worlds * (1 + (state.stage == 0))
        pairs = (allocation.replications // 2 - (state.stage == 0)).clip(0, most)
        if not pairs.any():
            return allocation
        return allocation._replace(
            replications=allocation.replications - 2 * pairs,
            probes=pairs,
            worlds=np.atleast_2d(worlds).astype(bool),
        )

    def _worlds(self, state: State) -> Array | None:
        """A mask of the inputs to perturb, or rows of them for the first pairs."""
        tuning, counts = self.tuning, state.inputs.counts
        if not (len(counts) and tuning.most_worlds):
            return None
        if state.stage == 0:  # what a replication draws is not yet known
            few = state.pilot * len(state.replications) <= _CHEAP and not state.problem.vectorized
            return counts <= _CHEAP if few and counts.min() <= _CHEAP else None
        usage = state.evidence.usage
        perturbed = _outdrawn(usage.draws, counts, usage.read)
        if not np.count_nonzero(perturbed):
            return None
        answer = state.answer.alone()
        found = answer.claims
        weights = answer.weights() / (found.rows["variance"] + 1e-300)
        unresolved, shares = weights @ found.unresolved, weights @ found.variances
        # A guarantee also needs the curvature, for as long as the data's error is the greater.
        wanted = (shares if state.guarantee else unresolved)[1:] @ perturbed
        if (
            state.guarantee
            and (state.evidence.coverage.scatter[:, usage.read] < tuning.least_scatter).any()
        ):
            return perturbed
        if wanted < (1 if state.guarantee else tuning.worlds_until) * unresolved[0]:
            return None
        order, minor = np.argsort(shares[1:], kind="stable"), perturbed.copy()
        parts = shares[1:] * perturbed
        minor[order] &= parts[order].cumsum() <= tuning.minor_share * shares[1:] @ perturbed
        if unresolved[1:] @ minor <= _WORTH_SCREENING * shares.sum():
            return perturbed
        # In turns, for the designs that run only one pair.
        return np.array([perturbed] * (1 - state.stage % 2) + [minor, perturbed])

    def replications(self, state: State) -> Array:
        answer, simulation = state.answer, state.simulation
        unit = 1 if self._worlds(state) is None else 2
        done, costs, left = state.averages.counts, unit * simulation.costs, simulation.left
        pending, given = (state.replications - done) / unit, np.zeros(len(done), np.int64)
        ledger = claims.Ledger(done / unit, pending, costs, given)
        found, pooled = answer.claims, answer.pooled
        if pooled:  # for what a replication does to a design's own estimate
            found = measure(found.rows.copy(), answer.flat, answer.rules)
        settled = state.tests.shown(found, not state.guarantee)
        if pooled:
            contested = curve.under_prior(found, settled, answer, ledger, self.tuning.trust)
        else:
            contested = claims.open_claims(found, settled, answer.flat, len(answer.goals), ledger)
        for i, least in _kept_up(state, ledger, unit).items():
            lacking = min(least - ledger.done[i] - pending[i], left / 2 / costs[i] + 1)
            given[i] = max(math.ceil(lacking), 0) if left > 0 else 0
            left -= given[i] * costs[i]
        if pooled and pooled.chance:
            left -= curve.spend(answer, contested.partners, ledger, self.tuning.on_curve * left)
        enough = math.inf if state.guarantee else self.tuning.enough_rate
        claims.share_out(contested, ledger, left, enough)
        if unit > 1 and (served := np.flatnonzero(given)).size:
            dearest = served[np.lexsort((given[served], -costs[served]))[0]]
            # A stage may overshoot by less than one replication, and not by a pair.
            given[dearest] -= given @ costs - simulation.left >= simulation.costs[dearest]
        return unit * given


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

    extrapolating = False


def _spendable(state: State) -> Array:
    """What each group has left. One that could double its data before simulation has shown which
    input matters adds only half, and has spent the rest by the middle of the run."""
    data, left = state.data, state.data.left
    held, due = data.by_group(data.held), (state.stage / (state.horizon // 2 + 1)) ** 2
    large = (left > held) & (np.bincount(data.groups, minlength=len(left)) > 1)
    if state.search or due >= 1 or not large.any():
        return left
    found = state.answer.claims
    weights = state.answer.weights() / (found.rows["variance"] + 1e-300)
    whole, lasting = (
        np.bincount(data.groups, weights @ it, len(left))
        for it in (found.variances[:, 1:], found.lasting)
    )
    return np.where(large & (lasting < _RESOLVED * whole), np.maximum(held / 2, due * left), left)


def _kept_up(state: State, ledger: claims.Ledger, unit: int) -> dict[int, float]:
    """The units that designs should have for the result's sake, even if no claim needs them."""
    leader, baseline, evidence = state.leader, state.problem.baseline_index, state.evidence
    found, had = dict[int, float](), ledger.done + ledger.pending
    for name in state.problem.question.measured:
        if lacking := evidence.shortfall(name, leader):  # a pair counts as one
            found[leader] = max(found.get(leader, 0), ledger.done[leader] + lacking)
    # Once only steady gaps are in doubt, both of their ends run on, the riskiest first.
    if state.answer.claims.rows["score"].min(initial=math.inf) > _CLEAR:
        for risk, *ends in sorted(steady_gaps(evidence, state.answer, False), reverse=True):
            more = min(ledger.done[ends[1]], state.simulation.left / 2 / ledger.costs[ends].sum())
            for i in ends * (risk > RULED_OUT):
                found[i] = max(found.get(i, 0), had[i] + more)
    if baseline is not None:
        simulation = state.simulation
        most = _BASELINE * simulation.allowed / ledger.costs[baseline]
        # Both get at least the geometric mean of their pilot and an equal share.
        equal = state.pilot + simulation.allowed / simulation.costs.sum()
        floor = math.sqrt(state.pilot * equal) / unit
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
