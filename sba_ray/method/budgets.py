"""The cumulative budgets: what has been allowed so far, and what has been spent.

They are values. Opening, charging or settling one gives another, so to plan changes nothing.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.plan import Planned
from sba_ray.method.stage import Results
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array, read_only, widened
from sba_ray.model.input import PURSE, Budget, Input, amount
from sba_ray.model.jobs import INITIAL_DATA, Observations
from sba_ray.model.problem import Problem

EVERYTHING = -1
"""In place of a number of observations: all that have arrived."""
ROUNDING = 1 - 1e-12
"""Keeps a sum of fractions, such as ten times 0.1, from buying one unit too many."""
_EMPTY_UNTIL_DRY = 3


class Supply(NamedTuple):
    """How a source has been delivering."""

    empty: int = 0
    """How many of its deliveries in a row were empty."""
    exhausted: bool = False
    grown: bool = False
    """Whether it has delivered since the first stage."""

    def after(self, stage: int, batch: Observations) -> "Supply":
        delivered, exhausted = batch.delivered > 0, batch.exhausted
        empty = _EMPTY_UNTIL_DRY if exhausted else 0 if delivered else self.empty + 1
        return Supply(empty * (stage > 0), exhausted, self.grown or (stage > 1 and delivered))

    @property
    def stopped(self) -> bool:
        return self.empty >= _EMPTY_UNTIL_DRY


_FLOWING = Supply(grown=True)


class DataBudgets(NamedTuple):
    """The budget groups: the named budgets, then a group of one for each other input."""

    inputs: tuple[str, ...]
    names: tuple[str, ...]
    """Of the groups."""
    per_stage: tuple[tuple[str, Budget], ...]
    """Each group's field in the problem, and its value there."""
    varying: bool
    groups: Array
    """Each input's."""
    collected: Array
    """Whether each input is bought out of a named budget."""
    pursed: Array
    """Whether each is bought out of the purse, which pays for its initial observations too."""
    costs: Array
    """Of one observation of each input."""
    unlimited: tuple[int, ...]
    """The inputs that take all that has arrived."""
    unfunded: Array
    """Whether each input was never to get more."""
    choice: bool
    """Whether any group has more than one input."""
    latest: Array
    """Each group's budget for the stage that was last opened."""
    allowed: Array
    """Each group's budgets so far."""
    free: Array
    """Each input's history and initial observations, which no budget pays for."""
    bought: Array
    """Its other observations, counting those asked for and not yet delivered."""
    supplies: tuple[Supply, ...]
    stopped: Array
    """Whether each input has run dry or gone quiet."""
    closed: Array
    """Whether each will get no more. A source that is only quiet may come back."""
    fixed: Array
    """Whether each is closed, and had all its data when the first stage ended."""

    @classmethod
    def of(cls, named: Mapping[str, Input], budgets: Mapping[str, Budget]) -> "DataBudgets":
        """The purse is the budget that is named by an input, and is not among `budgets`."""
        pursed = [it.budget == PURSE and PURSE not in budgets for it in named.values()]
        budgets = {**budgets, PURSE: 0} if any(pursed) else budgets
        names, inputs, groups = list(budgets), named.values(), []
        per_stage = [(f"budgets[{name!r}]", budget) for name, budget in budgets.items()]
        for name, input in named.items():
            groups.append(len(names) if input.budget is None else names.index(input.budget))
            if input.budget is None:
                names.append(name)
                batch = 0 if input.batch is None or isinstance(input.batch, str) else input.batch
                per_stage.append((f"inputs[{name!r}].batch", batch))
        unlimited = [s for s, input in enumerate(inputs) if input.batch == "all"]
        idle = [per_stage[group][1] == 0 and s not in unlimited for s, group in enumerate(groups)]
        unfunded = read_only(np.array(idle, bool) & ~np.array(pursed, bool))
        nothing = read_only(np.zeros(len(names)))
        return cls(
            inputs=tuple(named),
            names=tuple(names),
            per_stage=tuple(per_stage),
            varying=any(callable(budget) for _, budget in per_stage),
            groups=read_only(np.array(groups, np.int64)),
            collected=read_only(np.array(groups) < len(budgets)),
            pursed=read_only(np.array(pursed, bool)),
            costs=read_only(np.array([1 if i.budget is None else i.cost for i in inputs], float)),
            unlimited=tuple(unlimited),
            unfunded=unfunded,
            choice=len(set(groups)) < len(groups),
            latest=nothing,
            allowed=nothing,
            free=read_only(np.array([i.published.n if i.published else 0 for i in inputs], float)),
            bought=read_only(np.zeros(len(groups))),
            supplies=(Supply(),) * len(groups),
            stopped=read_only(np.zeros(len(groups), bool)),
            closed=unfunded,
            fixed=unfunded,
        )

    @property
    def held(self) -> Array:
        """Each input's observations, pending ones included (Nₛ)."""
        return self.free + self.bought

    @property
    def left(self) -> Array:
        """What each group may still spend."""
        return self.allowed * ROUNDING - self.by_group(self.bought)

    @property
    def due(self) -> Array:
        """What the latest stage's budgets bring of each input, if each is shared evenly."""
        sizes = np.bincount(self.groups, minlength=len(self.names))
        return (self.latest / sizes.clip(1))[self.groups] / self.costs * ~self.stopped

    def by_group(self, observations: Array) -> Array:
        """What these numbers of observations cost each group."""
        return np.bincount(self.groups, self.costs * observations, len(self.names))

    def opened(self, stage: int) -> "DataBudgets":
        latest = self.latest
        if stage == 1 or self.varying:
            latest = read_only(np.array([amount(*each, stage) for each in self.per_stage], float))
        return self._replace(latest=latest, allowed=read_only(self.allowed + latest))

    def charged(self, observations: Array) -> "DataBudgets":
        asked = observations.clip(0) if self.unlimited else observations
        return self._replace(bought=read_only(self.bought + asked))

    def received(self, stage: Results) -> tuple["DataBudgets", list[str]]:
        """Having paid for what was delivered rather than asked. Also the warnings about that."""
        budgets, notes = self, list[str]()
        for s, asked in enumerate(stage.allocation.observations.tolist()):
            if (batch := stage.observations.get(self.inputs[s])) is None:
                continue
            as_asked = len(batch.values) == asked and not (batch.exhausted or batch.notes)
            if not (as_asked and self.supplies[s] == _FLOWING):
                supply = self.supplies[s].after(stage.number, batch) if asked else self.supplies[s]
                notes += self._warnings(s, batch, asked, supply)
                budgets = budgets._delivered(s, batch, asked, supply)
        return budgets, notes

    def _delivered(self, s: int, batch: Observations, asked: int, supply: Supply) -> "DataBudgets":
        free, bought = self.free.copy(), self.bought.copy()
        if batch.stage == INITIAL_DATA:
            bought[s] += batch.delivered * self.pursed[s]
            free[s] += len(batch.values) - bought[s]
        else:
            free[s] += batch.history
            bought[s] += batch.delivered - max(asked, 0)
        stopped, closed, fixed = self.stopped.copy(), self.closed.copy(), self.fixed.copy()
        stopped[s], closed[s] = supply.stopped, supply.exhausted or self.unfunded[s]
        fixed[s] = closed[s] and not supply.grown
        return self._replace(
            free=read_only(free),
            bought=read_only(bought),
            supplies=(*self.supplies[:s], supply, *self.supplies[s + 1 :]),
            stopped=read_only(stopped),
            closed=read_only(closed),
            fixed=read_only(fixed),
        )

    def _warnings(self, s: int, batch: Observations, asked: int, now: Supply) -> Iterator[str]:
        name = f"input {batch.input!r}"
        yield from (f"{name}: {note}" for note in batch.notes)
        if batch.stage == INITIAL_DATA:
            if (count := int(self.free[s]) + len(batch.values)) < asked:
                yield f"{name} has {count} of {asked} initial observations"
        elif now.stopped > self.supplies[s].stopped:
            how = "has run dry" if batch.exhausted else "has gone quiet"
            yield f"{name} {how}; the run goes on with the data that it has"
        elif batch.delivered < asked and not batch.exhausted:
            yield (
                f"{name} delivered fewer observations than asked for: its source is late or "
                "running dry. Its budget pays only for what was delivered"
            )


class SimulationBudget(NamedTuple):
    """The simulation budget, in declared costs or in measured seconds."""

    per_stage: Budget
    costs: Array
    """Of one replication of each design."""
    outputs: Array
    """Each design's finished replications, probes included."""
    seconds: Array | None
    """What those have taken, if costs are measured."""
    latest: float = 0.0
    """The budget for the stage that was last opened."""
    allowed: float = 0.0
    spent: float = 0.0
    """Pending replications included."""
    runs: int = 0
    paid: float = 0.0
    """The number and the cost of those that are finished."""

    @classmethod
    def of(cls, per_stage: Budget, costs: Array, timed: bool) -> "SimulationBudget":
        outputs = read_only(np.zeros(len(costs), np.int64))
        return cls(per_stage, read_only(costs), outputs, np.zeros(len(costs)) if timed else None)

    @property
    def left(self) -> float:
        """What may still be spent."""
        return self.allowed * ROUNDING - self.spent

    @property
    def mean_cost(self) -> float:
        """Of the replications so far, which is all that is known of a design yet to be tried."""
        if self.seconds is None or not self.outputs.any():
            return self.costs.item(0)
        return max(self.seconds.sum() / self.outputs.sum(), 1e-7)

    def price(self, replications: Array) -> float:
        return _price(self.costs, replications)

    def opened(self, stage: int, allowance: float | None = None) -> "SimulationBudget":
        """An `allowance` takes the place of the stage's budget, and of what was left before."""
        if allowance is not None:
            return self._replace(latest=allowance, allowed=self.spent + allowance)
        latest = amount("simulation_budget", self.per_stage, stage)
        if latest > limits.REPLICATIONS * self.costs.item(0):  # which is quick to rule out
            check_replications(latest / self.costs.max())
        return self._replace(latest=latest, allowed=self.allowed + latest)

    def charged(self, price: float | None) -> "SimulationBudget":
        return self._replace(spent=self.spent + price) if price else self

    def widened(self, costs: Array) -> "SimulationBudget":
        """With room for designs that are added at the end. `costs` are those of all."""
        seconds = None if self.seconds is None else widened(self.seconds, len(costs))
        outputs = read_only(widened(self.outputs, len(costs)))
        return self._replace(costs=read_only(costs), outputs=outputs, seconds=seconds)

    def anew(self, costs: Array) -> "SimulationBudget":
        """For designs with these `costs`, whose outputs so far no longer count."""
        fresh = SimulationBudget.of(self.per_stage, costs, self.seconds is not None)
        return self._replace(costs=fresh.costs, outputs=fresh.outputs, seconds=fresh.seconds)

    def settled(self, stage: Results, price: float | None) -> "SimulationBudget":
        """With a finished stage booked. Measured seconds replace the `price` that was charged."""
        costs, seconds, runs = self.costs, self.seconds, self.runs + len(stage.owners)
        outputs = read_only(self.outputs + np.bincount(stage.owners, minlength=len(costs)))
        cost = charged = price or 0.0
        if seconds is not None and outputs.any():
            seconds = seconds + np.bincount(stage.owners, stage.seconds, len(costs))
            measured = np.full(len(costs), seconds.sum() / outputs.sum())
            np.divide(seconds, outputs, where=outputs > 0, out=measured)
            costs = read_only(np.maximum(measured, 1e-7))
        if seconds is not None and price is not None:
            cost = float(stage.seconds.sum())
        spent, paid = self.spent + (cost - charged), self.paid + cost
        return SimulationBudget(
            self.per_stage, costs, outputs, seconds, self.latest, self.allowed, spent, runs, paid
        )


class Budgets(NamedTuple):
    data: DataBudgets
    simulation: SimulationBudget
    pending: tuple[Planned, ...] = ()
    """The stages that have been charged and not yet settled, in order."""
    purse: float | None = None
    """What plans may take from it in all."""

    @classmethod
    def of(cls, problem: Problem) -> "Budgets":
        simulation = SimulationBudget.of(problem.per_stage, problem.costs, problem.timed)
        data = DataBudgets.of(problem.inputs, problem.budgets)
        return cls(data, simulation, purse=problem.purse and problem.purse - problem.set_aside)

    @property
    def left(self) -> float:
        """In the purse."""
        data = self.data
        return (self.purse or 0) - self.simulation.spent - data.costs @ (data.bought * data.pursed)

    def spare(self, stages: int) -> float:
        """About what simulation could have in so many stages after this one."""
        simulation = self.simulation
        if self.purse is not None:
            return self.left - simulation.left
        own = 0 if callable(simulation.per_stage) else simulation.per_stage  # beside an allowance
        return max(simulation.latest, own) * stages

    def opened(self, stage: int, allowance: float | None = None) -> "Budgets":
        """With what that stage allows. The initial ones allow nothing."""
        if stage < 1:
            return self
        simulation = self.simulation.opened(stage, allowance)
        return self._replace(data=self.data.opened(stage), simulation=simulation)

    def charged(self, planned: Planned) -> "Budgets":
        data = self.data.charged(planned.allocation.observations)
        simulation = self.simulation.charged(planned.price)
        return Budgets(data, simulation, (*self.pending, planned), self.purse)

    def settled(self, stage: Results, problem: Problem) -> "Budgets":
        """With the simulation of the first pending stage booked, for the designs of `problem`."""
        simulation = self.simulation
        if stage.allocation.forms is not None:
            simulation = simulation.anew(problem.costs)
        elif len(problem.designs) > len(simulation.costs):
            simulation = simulation.widened(problem.costs)
        simulation = simulation.settled(stage, self.pending[0].price)
        return self._replace(simulation=simulation, pending=self.pending[1:])

    def received(self, stage: Results) -> tuple["Budgets", list[str]]:
        data, notes = self.data.received(stage)
        return self._replace(data=data), notes

    def restarted(self, fields: Collection[str]) -> "Budgets":
        """As if the budgets with these fields' names had allowed just what they have spent."""
        data, simulation = self.data, self.simulation
        changed = [field in fields for field, _ in data.per_stage]
        allowed = read_only(np.where(changed, data.by_group(data.bought), data.allowed))
        if "simulation_budget" in fields:
            simulation = simulation._replace(allowed=simulation.spent)
        return self._replace(data=data._replace(allowed=allowed), simulation=simulation)


def check_replications(count: float) -> None:
    what = "the number of replications that simulation_budget buys"
    checks.within(what, count, limits.REPLICATIONS)


@compiled
def _price(costs: Array, replications: Array) -> float:
    return float((costs * replications).sum())
