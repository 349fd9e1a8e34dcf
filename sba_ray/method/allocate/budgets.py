"""The cumulative budgets: what has been allowed so far, and what has been spent."""

import math
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from sba_ray.method.allocate.balancing import check_replications
from sba_ray.method.allocate.pae import optimal_amounts
from sba_ray.method.compiled import STEPS, compiled
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array, widened
from sba_ray.model.input import Budget, Input, amount
from sba_ray.model.jobs import INITIAL_DATA, Observations

EVERYTHING = -1
"""In place of a number of observations: all that have arrived."""
_ROUNDING = 1 - 1e-12
"""Keeps a sum of fractions, such as ten times 0.1, from buying one unit too many."""
_EMPTY_UNTIL_DRY = 3


class DataBudgets:
    """The budget groups: the named budgets, then a group of one for each other input."""

    def __init__(self, named: Mapping[str, Input], budgets: Mapping[str, Budget]) -> None:
        self.names = list(budgets)
        self._per_stage: list[tuple[str, Budget]] = [
            (f"budgets[{name!r}]", budget) for name, budget in budgets.items()
        ]
        inputs, groups = named.values(), []
        for name, input in named.items():
            if input.budget is None:
                groups.append(len(self.names))
                self.names.append(name)
                batch = 0 if input.batch is None or isinstance(input.batch, str) else input.batch
                self._per_stage.append((f"inputs[{name!r}].batch", batch))
            else:
                groups.append(self.names.index(input.budget))
        self.groups = np.array(groups, np.int64)
        self.collected = self.groups < len(budgets)
        self.costs = np.array([1 if i.budget is None else i.cost for i in inputs], float)
        self._unlimited = [s for s, input in enumerate(inputs) if input.batch == "all"]
        self._unfunded = np.array([self._per_stage[g][1] == 0 for g in groups], bool)
        self._unfunded[self._unlimited] = False
        self.choice = len(set(groups)) < len(groups)
        """Whether any group has more than one input."""

        self.latest = np.zeros(len(self.names))
        """Each group's budget for the stage being planned."""
        self.allowed = np.zeros(len(self.names))
        self.free = np.array([it.published.n if it.published else 0 for it in inputs], float)
        """Each input's history and initial observations, which no budget pays for."""
        self.bought = np.zeros(len(groups))
        """Its other observations, counting those asked for and not yet delivered."""
        self._empty = [0] * len(groups)
        """How many of its deliveries in a row were empty."""
        self._stopped, self._exhausted, self._grown = np.zeros((3, len(groups)), bool)
        self._varying = any(callable(each) for _, each in self._per_stage)

    def open(self, stage: int) -> None:
        if self._varying or not np.count_nonzero(self.latest):  # as before the first stage
            self.latest = np.array([amount(*named, stage) for named in self._per_stage], float)
        self.allowed += self.latest

    def receive(
        self, stage: int, sizes: Array, batches: list[Observations | None]
    ) -> Iterator[str]:
        """Account for each input's delivery against the size asked for, and yield warnings."""
        for s, (asked, batch) in enumerate(zip(sizes.tolist(), batches, strict=True)):
            if batch is None:
                continue
            name, delivered = batch.input, batch.delivered
            self._exhausted[s] = batch.exhausted
            self._grown[s] |= stage > 1 and delivered > 0
            for note in batch.notes:
                yield f"input {name!r}: {note}"
            if stage == INITIAL_DATA:
                self.free[s] = count = int(self.free[s]) + len(batch.values)
                if count < asked:
                    yield f"input {name!r} has {count} of {asked} initial observations"
            elif self.settle(s, asked, delivered, batch.exhausted):
                how = "has run dry" if batch.exhausted else "has gone quiet"
                yield f"input {name!r} {how}; the run goes on with the data that it has"
            elif delivered < asked and not batch.exhausted:
                yield (
                    f"input {name!r} delivered fewer observations than asked for: its source is "
                    "late or running dry. Its budget pays only for what was delivered"
                )

    def settle(self, s: int, asked: int, delivered: int, exhausted: bool) -> bool:
        """Pay for what was delivered rather than asked. True if the source has just run dry."""
        if delivered != asked:
            self.bought[s] += delivered - max(asked, 0)
        before = self._empty[s]
        now = _EMPTY_UNTIL_DRY if exhausted else 0 if delivered else before + 1
        if now != before:
            self._empty[s], self._stopped[s] = now, now >= _EMPTY_UNTIL_DRY
        return now >= _EMPTY_UNTIL_DRY > before

    def restart(self, fields: Collection[str]) -> None:
        """Take the budgets with these fields' names to have allowed just what they have spent."""
        changed = np.array([field in fields for field, _ in self._per_stage], bool)
        self.allowed[changed] = self.by_group(self.bought)[changed]

    def by_group(self, observations: Array) -> Array:
        """What these numbers of observations cost each group."""
        return np.bincount(self.groups, self.costs * observations, len(self.names))

    @property
    def dry(self) -> Array:
        """The inputs that have run dry or gone quiet, or were never to get more."""
        return self._stopped | self._unfunded

    @property
    def closed(self) -> Array:
        """Those that will get no more. A source that is only quiet may come back."""
        return self._exhausted | self._unfunded

    @property
    def fixed(self) -> Array:
        """Those that are closed, and had all their data when the first stage ended."""
        return self.closed & ~self._grown

    @property
    def held(self) -> Array:
        """Each input's observations, pending ones included (Nₛ)."""
        return self.free + self.bought

    def variances(self, effects: Array) -> Array:
        """Σₛ g(i, s) / Nₛ for each row i of `effects`: what the inputs put into each gap."""
        return _over_held(effects, self.free, self.bought)

    def best_amounts(self, weights: Array, *, with_free: bool) -> Array:
        """How many observations each input should have by now, according to PAE.

        The paper shares out the budgets alone. `with_free` counts initial data in as well.
        An input that can get no more data enters the problem with what it has.
        """
        totals = self.allowed + self.by_group(self.free) if with_free else self.allowed
        groups = self.groups
        if np.count_nonzero(self._stopped) or np.count_nonzero(self.allowed) < len(self.allowed):
            fixed = self._stopped | (self.allowed[groups] == 0)
            worth = self.costs * self.held
            taken = self.by_group(fixed * (self.held if with_free else self.bought))
            groups = np.where(fixed, len(totals) + np.arange(len(groups)), groups)
            totals = np.append(np.maximum(totals - taken, 0), worth)
        return optimal_amounts(weights, self.costs, groups, totals)

    def buy(self, targets: Array, left: Array | None = None) -> Array:
        """Whole observations that spend what is `left`, each to the input furthest below target."""
        if left is None:
            left = self.allowed * _ROUNDING - self.by_group(self.bought)
        counts, left = np.zeros(len(self.groups), np.int64), np.array(left, float)
        asked = _ask_dry(counts, left, self.costs, self.groups, self.latest, self._stopped)
        shortfalls = targets - self.held
        while (s := _buy(counts, left, shortfalls, self.costs, self.groups, asked)) >= 0:
            field = self._per_stage[self.groups[s]][0]
            checks.within(f"what {field} buys in a stage", counts[s], limits.OBSERVATIONS)
        for s in self._unlimited:
            counts[s] = EVERYTHING
        return counts


@compiled
def _over_held(effects: Array, free: Array, bought: Array) -> Array:
    variances = np.zeros(len(effects))
    for i in range(len(effects)):
        for s in range(len(free)):
            variances[i] += effects[i, s] * (1 / (free[s] + bought[s]))
    return variances


@compiled
def _ask_dry(
    counts: Array, left: Array, costs: Array, groups: Array, latest: Array, dry: Array
) -> Array:
    """Ask each dry source for one, to notice if it comes back. Returns who shares what is left."""
    live = np.zeros(len(left), np.bool_)
    for s in range(len(costs)):
        live[groups[s]] |= not dry[s]
    for s in range(len(costs)):
        if dry[s] and live[groups[s]] and left[groups[s]] > 0:
            counts[s] = 1
            left[groups[s]] -= costs[s]
    for group in range(len(left)):
        if not live[group]:  # do not ask a dry source for an ever-growing backlog
            left[group] = min(left[group], latest[group] * _ROUNDING)
    return ~(dry & live[groups])


@compiled
def _buy(
    counts: Array, left: Array, shortfalls: Array, costs: Array, groups: Array, asked: Array
) -> int:
    """Spend `left` on `counts`. Returns −1 when done, or else pauses with the input last served."""
    members, steps = np.zeros(len(costs), np.int64), 0
    for group in range(len(left)):
        size = 0
        for s in range(len(costs)):
            if groups[s] == group and asked[s]:
                members[size] = s
                size += 1
        while size and left[group] > 0:
            best = members[0]
            for s in members[1:size]:
                if shortfalls[s] - counts[s] > shortfalls[best] - counts[best]:
                    best = s
            more = math.ceil(min(left[group] / costs[best], 1e18)) if size == 1 else 1
            counts[best] += more
            left[group] = 0.0 if size == 1 else left[group] - costs[best]
            if (steps := steps + size * more) > STEPS:
                return best
    return -1


@compiled
def _price(costs: Array, replications: Array) -> float:
    return float((costs * replications).sum())


class SimulationBudget:
    """The simulation budget, in declared costs or in measured seconds."""

    def __init__(self, per_stage: Budget, costs: Array, timed: bool) -> None:
        self._per_stage, self.costs, self._timed = per_stage, costs, timed
        self.latest = self.allowed = self.spent = 0.0
        self.outputs = np.zeros(len(costs), np.int64)
        """Each design's finished replications, probes included."""
        self.runs, self.paid = 0, 0.0
        """Their number and their cost. `spent` also counts those that are pending."""
        self._seconds = np.zeros(len(costs))

    def open(self, stage: int) -> None:
        self.latest = amount("simulation_budget", self._per_stage, stage)
        self.allowed += self.latest
        if self.latest > limits.REPLICATIONS * self.costs[0]:  # which is quick to rule out
            check_replications(self.latest / self.costs.max())

    @property
    def left(self) -> float:
        return self.allowed * _ROUNDING - self.spent

    @property
    def mean_cost(self) -> float:
        """Of the replications so far, which is all that is known of a design yet to be tried."""
        measured = self._timed and self.runs
        return max(self._seconds.sum() / self.runs, 1e-7) if measured else self.costs.item(0)

    def price(self, replications: Array) -> float:
        return _price(self.costs, replications)

    def widen(self, costs: Array) -> None:
        """Make room for designs that are added at the end. `costs` are those of all."""
        self.costs, self.outputs = costs, widened(self.outputs, len(costs))
        self._seconds = widened(self._seconds, len(costs))

    def settle(self, owners: Array, seconds: Array, charged: float | None) -> None:
        """Book a finished stage. Measured seconds replace the estimate that it was `charged`."""
        self.outputs += np.bincount(owners, minlength=len(self.costs))
        self.runs += len(owners)
        if self._timed and self.runs:
            self._seconds += np.bincount(owners, seconds, len(self.costs))
            measured = np.full(len(self.costs), self._seconds.sum() / self.runs)
            np.divide(self._seconds, self.outputs, where=self.outputs > 0, out=measured)
            self.costs = np.maximum(measured, 1e-7)
        if charged is not None:
            cost = float(seconds.sum()) if self._timed else charged
            self.spent += cost - charged
            self.paid += cost
