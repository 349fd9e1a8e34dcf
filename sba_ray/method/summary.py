"""A selection's state as plain data, in the user's own sign and units."""

from typing import Any

import numpy as np

from sba_ray.method.procedure import State
from sba_ray.method.selection import Selection
from sba_ray.model.errors import ProblemError
from sba_ray.model.family import Array
from sba_ray.model.problem import plain


def summarise(selection: Selection) -> dict[str, Any]:
    """All that a `Result` holds. docs/formats.md describes it."""
    if selection.finished < 0:
        raise ProblemError("there is no result until the initial replications have been told")
    settled, problem = selection.settled(), selection.problem
    state, doubt = settled.state, settled.doubt()
    history = settled.history.table()
    budgets, purchases = _budgets(state, history)
    forecast, shares = doubt.forecast(purchases), doubt.shares().tolist()
    for budget, after in zip(budgets, forecast.after, strict=True):
        budget["confidence_if_doubled"] = after
    gaps, (lows, highs) = doubt.gaps, doubt.intervals()
    means = problem.sign * settled.procedure.means(state)
    replications = settled.replications
    return {
        "best": plain(problem.designs[state.leader]),
        "best_index": state.leader,
        "confidence": forecast.confidence,
        "stages": settled.stage,
        "seed": selection.seed,
        "procedure": selection.name,
        "goal": problem.goal,
        "indifference": float(problem.indifference),
        "designs": [
            {
                "design": plain(design),
                "label": problem.labels[i],
                "mean": means.item(i) + 0.0,
                "replications": int(replications[i]),
                "gap": gaps.item(i) + 0.0,
                "low": lows.item(i) + 0.0,
                "high": highs.item(i) + 0.0,
                "contender": lows.item(i) <= 0,
            }
            for i, design in enumerate(problem.designs)
        ],
        "inputs": [
            {
                "input": name,
                "family": repr(input.family),
                "budget": input.budget,
                "observations": int(state.inputs.counts[s]),
                "spent": float((state.inputs.counts[s] - state.data.free[s]) * input.cost)
                * (input.budget is not None),
                "params": plain(state.inputs.params(s)),
                "uncertainty": shares[s + 1],
            }
            for s, (name, input) in enumerate(problem.inputs.items())
        ],
        "simulation_uncertainty": shares[0],
        "budgets": budgets,
        "next_observations": _next_observations(selection),
        "warnings": list(settled.warnings),
        "history": history,
    }


def _budgets(state: State, history: Array) -> tuple[list[dict[str, Any]], list[Array]]:
    """Each budget's account, and how much of each variance would go if it were spent again."""
    data, counts = state.data, state.inputs.counts
    paid, total = history[-1, 2] - history[0, 2], history[-1, 2]
    purchases = [np.append(paid / (paid + total), 0 * counts)]
    rows = [("simulation", "simulation", state.simulation.allowed, history[-1, 3])]
    bought = counts - data.free
    for group, (name, spent) in enumerate(zip(data.names, data.by_group(bought), strict=True)):
        kind = "collected" if group < len(state.problem.budgets) else "arriving"
        if kind == "collected" or state.problem.inputs[name].source is not None:
            rows.append((name, kind, data.allowed[group], spent))
            purchases.append(np.append(0, (data.groups == group) * bought / (bought + counts)))
    accounts = [
        {"budget": name, "kind": kind, "allowed": float(allowed), "spent": float(spent)}
        for name, kind, allowed, spent in rows
    ]
    return accounts, purchases


def _next_observations(selection: Selection) -> dict[str, int]:
    """What the next stage will ask of each collected input."""
    inputs = selection.problem.inputs
    collected = {name: 0 for name, input in inputs.items() if input.budget is not None}
    if not collected:
        return {}
    try:
        plan = next(iter(selection.outstanding()), None) or selection.copy().ask()
    except ProblemError:  # a budget that is defined only up to the last stage
        return {}
    return collected | {r.input: r.size or 0 for r in plan.requests if r.input in collected}
