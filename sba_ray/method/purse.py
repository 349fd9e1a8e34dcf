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
    problem, budgets, worth = state.problem, state.budgets, state.problem.worth
    worth = worth if prospects.priced else None
    stages = max(state.horizon - state.stage + 1, 1)
    due = np.append(0, state.data.due) * stages
    pending = _pending(state) + due
    prices = np.where(np.append(True, ~state.data.stopped), prospects.prices, np.inf)
    if problem.purse is None:  # the budgets do the buying, and only the end is in question
        sufficient = worth and not prospects.best(np.inf, prices, worth, _pending(state)).any()
        return Step(0 * due, 0.0, "sufficient" if sufficient else None, bool(sufficient))
    prices[1:][~state.data.pursed] = np.inf
    most = amount("simulation_budget", problem.simulation_budget or problem.purse, state.stage)
    most = min(most / prices[0] + SLACK, limits.REPLICATIONS)

    def planned(money: float, prices: Array) -> Array:
        if worth:
            return prospects.best(money, prices, worth, pending)
        found = prospects.shared(money, prices, pending)
        if problem.space and found[0] * prices[0] < money / 2:  # or it would hardly search
            found[0] = money / 2 / prices[0]
        found[0] = min(found[0], most * stages)
        rest = prospects.shared(
            money - found[0] * prices[0], np.append(np.inf, prices[1:]), pending
        )
        return (
            np.append(found[0], rest[1:]) if rest.any() else np.append(money / prices[0], rest[1:])
        )

    left, kept = budgets.left, min(_KEPT * problem.purse, _KEPT_EACH * state.simulation.costs.sum())
    plan = planned(max(left - kept * (stages > 1), 0), prices)
    if not np.floor(plan[1:]).any():
        plan = planned(left, np.append(prices[0], np.full(len(prices) - 1, np.inf)))
    awaited = prospects.value(due) > _AWAITED * prospects.loss if due.any() else False
    amounts = plan / stages
    if not (awaited or problem.space):
        sure = np.append(1, (1 - prospects.unresolved[1:]) ** 2 if plan[0] >= 1 else plan[1:] ** 0)
        amounts = np.maximum(amounts, np.minimum(_STEP * plan, prospects.held + pending) * sure)
        small = min(_SMALL * (problem.purse - left) / (cost(plan, prices) or 1), 1)
        amounts = np.maximum(amounts, small * plan)
    amounts = np.minimum(np.ceil(amounts), np.floor(plan + SLACK))
    room = (left - cost(amounts[1:], prices[1:])) / prices[0] + SLACK
    amounts[0] = np.floor(min(max(amounts[0], least * (plan[0] >= 1)), most, room))
    if closing := not complete and (room < amounts[0] + least or not (amounts.any() or awaited)):
        amounts[0] = np.floor(min(max(_SMALL * state.simulation.runs, 2 * least), most, room))
    if amounts.any() or awaited:
        return Step(amounts, amounts.item(0) * prices.item(0), None, closing)
    sufficient = worth and not prospects.best(np.inf, prices, worth, pending).any()
    return Step(amounts, 0.0, "sufficient" if sufficient else "finished")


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
