"""Spends one purse on data and simulation, in steps that learn what matters before they grow.

Each stage plans the best use of all that is left, takes a step of that, and plans again.
"""

from typing import NamedTuple

import numpy as np

from sba_ray.method.plan import Allocation
from sba_ray.method.state import State
from sba_ray.method.strategy import SLACK
from sba_ray.model import limits
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.input import amount
from sba_ray.model.result.prospects import Prospects, cost

_STEP = 0.5
"""Of the plan, the part that a stage takes, unless that would more than double what is in hand."""
_SMALL = 0.1
"""A step that costs less than this part of what has been spent is not worth cutting down."""
_KEPT, _KEPT_EACH = 0.1, 4
"""This part of the purse, or so many replications a design, wait until all the data is in. They
pay for a new beginning if that data has to be drawn another way."""
_AWAITED = 0.05
"""The part of the loss which data that comes unpaid must promise to save, to be waited for."""


class Step(NamedTuple):
    """Amounts are of replications, and then of each input's observations."""

    amounts: Array
    allowance: float
    """What the replications may cost."""
    ending: str | None
    """The status to end with, if it buys nothing and waits for nothing."""
    closing: bool = False
    """Whether a search must now confirm its choice, as no stage need follow."""


def first_step(state: State, least: int) -> Step:
    """While there is no choice to weigh anything by."""
    allowance = min(least * state.simulation.mean_cost, state.budgets.left)
    return Step(np.zeros(1 + len(state.inputs.names)), max(allowance, 0.0), None)


def step(state: State, prospects: Prospects, least: int, complete: bool) -> Step:
    """For `state.stage`, whose other budgets are open. It runs `least` replications, or none."""
    planner = _Planner(state, prospects)
    if state.problem.purse is None:  # the budgets do the buying, and only the end is in question
        sufficient = planner.has_enough()
        return Step(0 * planner.due, 0.0, "sufficient" if sufficient else None, sufficient)
    plan, prices = planner.plan(), planner.prices
    awaited = planner.due.any() and prospects.value(planner.due) > _AWAITED * prospects.loss
    amounts = plan / planner.stages
    if not (awaited or (state.problem.space and plan[0] >= 1)):
        amounts = np.maximum(amounts, planner.part_of(plan))
    amounts = np.minimum(np.ceil(amounts), np.floor(plan + SLACK))
    room = (state.budgets.left - cost(amounts[1:], prices[1:])) / prices[0] + SLACK
    wanted = max(amounts[0], least * (plan[0] >= 1))
    last = planner.stages == 1 or room < wanted + least or not (amounts.any() or awaited)
    if closing := last and not complete:
        wanted = max(wanted, _SMALL * state.simulation.runs, 2 * least)
    amounts[0] = np.floor(max(min(wanted, planner.most, room), 0))
    if amounts.any() or awaited:
        return Step(amounts, amounts.item(0) * prices.item(0), None, closing)
    return Step(amounts, 0.0, "sufficient" if planner.has_enough() else "finished")


class _Planner:
    def __init__(self, state: State, prospects: Prospects) -> None:
        problem, data = state.problem, state.data
        self._state, self._prospects, self._purse = state, prospects, problem.purse or 0.0
        self._worth = problem.worth if prospects.priced else None
        self.stages = max(state.horizon - state.stage + 1, 1)
        self.due = np.append(0, data.due) * self.stages * bool(self._purse)
        """What other budgets will bring, beside a purse."""
        self._pending = _pending(state) + self.due
        sold = ~data.stopped & (data.pursed | (not self._purse))
        self.prices = np.where(np.append(True, sold), prospects.prices, np.inf)
        most = amount("simulation_budget", problem.simulation_budget or self._purse, state.stage)
        self.most = min(most / self.prices[0] + SLACK, limits.REPLICATIONS)
        """Replications in a stage."""

    def has_enough(self) -> bool:
        """Whether nothing is worth its price, however much there were to spend."""
        if not self._worth:
            return False
        return not self._prospects.best(np.inf, self.prices, self._worth, self._pending).any()

    def plan(self) -> Array:
        """For all that is left."""
        left = self._state.budgets.left
        kept = min(_KEPT * self._purse, _KEPT_EACH * self._state.simulation.costs.sum())
        plan = self._best(max(left - kept * (self.stages > 1), 0), self.prices)
        simulating = np.where(self._prospects.only(0, 1), self.prices, np.inf)
        return plan if np.floor(plan[1:]).any() else self._best(max(left, 0), simulating)

    def _best(self, money: float, prices: Array) -> Array:
        prospects, pending = self._prospects, self._pending
        if self._worth:
            return prospects.best(money, prices, self._worth, pending)
        runs = prospects.shared(money, prices, pending)[0]
        if self._state.problem.space:  # or it would hardly search
            runs = max(runs, money / 2 / prices[0])
        runs = min(runs, self.most * self.stages)
        data = prospects.shared(money - runs * prices[0], np.append(np.inf, prices[1:]), pending)
        return np.append(runs if data.any() else money / prices[0], data[1:])

    def part_of(self, plan: Array) -> Array:
        """An input's step is the smaller, the less simulation has yet shown that it matters."""
        prospects, spent = self._prospects, self._purse - self._state.budgets.left
        sure = (1 - prospects.unresolved * (plan[0] >= 1)) ** 2
        half = np.minimum(_STEP * plan, prospects.held + self._pending) * sure
        return np.maximum(half, min(_SMALL * spent / (cost(plan, self.prices) or 1), 1) * plan)


def _pending(state: State) -> Array:
    """What has been paid for, and has yet to be learned."""
    plans = [it.allocation for it in state.budgets.pending]
    asked = sum((it.observations.clip(0) for it in plans), np.zeros(len(state.inputs.names)))
    return np.append(sum(it.runs.sum() for it in plans), asked)


def within(allocation: Allocation, state: State, amounts: Array, costs: Array) -> Allocation:
    """With the purse's observations, and cut down to what is in it. `costs` are of its designs.

    A procedure may overshoot by a replication. A pilot must be run whole, so then data gives way.
    """
    data, left = state.data, state.budgets.left * (1 + 1e-12)
    bought, runs = amounts[1:].astype(np.int64), allocation.replications.copy()
    pairs = 0 * runs if allocation.probes is None else allocation.probes.copy()
    spare = np.arange(len(runs)) < len(state.replications) * (allocation.forms is None)
    spare |= state.search is not None and allocation.forms is None
    while costs @ (runs + 2 * pairs) + data.costs @ bought > left:
        if (counts := (runs + 2 * pairs) * spare * (state.stage > 0)).any():
            (runs if runs[at := counts.argmax()] else pairs)[at] -= 1
        elif bought.any():
            bought //= 2
        else:
            raise ProblemError(
                f"the purse has {max(left, 0):,.6g} left, and the initial replications cost "
                f"{costs @ (runs + 2 * pairs):,.6g}. Raise it, and resume with --extend"
            )
    worlds = {"probes": pairs} if pairs.any() else {"probes": None, "worlds": None}
    observations = np.where(data.pursed, bought, allocation.observations)
    return allocation._replace(observations=observations, replications=runs, **worlds)
