"""Gathers the estimates, the doubt about them and the accounts into a `Summary`."""

from typing import NamedTuple

import numpy as np

from sba_ray.method.judge.confidence import Doubt
from sba_ray.method.judge.diagnostics import Finding
from sba_ray.method.judge.history import History
from sba_ray.method.procedure import State
from sba_ray.model.arrays import Array
from sba_ray.model.designs import plain
from sba_ray.model.result.summary import (
    BudgetRow,
    DesignRow,
    FindingRow,
    InputRow,
    Summary,
    cautions,
)

_RULED_OUT = 0.025
"""The chance that a 95% interval leaves on one side."""


class Standing(NamedTuple):
    """What a selection knows of itself, beyond its `State`."""

    stage: int
    seed: int
    procedure: str
    means: Array
    replications: Array
    history: History
    next_observations: dict[str, int]
    warnings: list[str]
    findings: dict[str, list[Finding]]
    doubts: list[str]


class _Account(NamedTuple):
    budget: str
    kind: str
    allowed: float
    spent: float
    removes: Array
    """The fraction of each cause's variance that would go if as much were spent again."""


def summarise(state: State, doubt: Doubt, standing: Standing) -> Summary:
    problem, accounts = state.problem, _accounts(state, standing.history)
    forecast = doubt.forecast([account.removes for account in accounts])
    simulation_share, *input_shares = doubt.shares().tolist()
    inputs = _inputs(state, input_shares, standing.findings)
    return Summary(
        best=plain(problem.designs[state.leader]),
        best_index=state.leader,
        confidence=forecast.confidence,
        stages=standing.stage,
        seed=standing.seed,
        procedure=standing.procedure,
        goal=problem.goal,
        indifference=float(problem.indifference),
        designs=_designs(state, doubt, standing),
        inputs=inputs,
        simulation_uncertainty=simulation_share,
        budgets=[
            BudgetRow(
                budget=account.budget,
                kind=account.kind,
                allowed=float(account.allowed),
                spent=float(account.spent),
                confidence_if_doubled=after,
            )
            for account, after in zip(accounts, forecast.after, strict=True)
        ],
        next_observations=standing.next_observations,
        warnings=list(dict.fromkeys(standing.warnings + standing.doubts)) + cautions(inputs),
        doubts=standing.doubts,
        history=standing.history.table(),
    )


def _designs(state: State, doubt: Doubt, standing: Standing) -> list[DesignRow]:
    problem, (lows, highs) = state.problem, doubt.intervals()
    means = problem.sign * standing.means
    return [
        DesignRow(
            design=plain(design),
            label=problem.labels[i],
            mean=means.item(i) + 0.0,  # which turns −0 into 0
            replications=int(standing.replications[i]),
            gap=doubt.gaps.item(i) + 0.0,
            low=lows.item(i) + 0.0,
            high=highs.item(i) + 0.0,
            contender=(lows.item(i) <= 0 or doubt.unseen > _RULED_OUT) and i not in doubt.twins,
        )
        for i, design in enumerate(problem.designs)
    ]


def _inputs(
    state: State, shares: list[float], findings: dict[str, list[Finding]]
) -> list[InputRow]:
    counts = state.inputs.counts
    bought = (counts - state.data.free) * state.data.collected
    return [
        InputRow(
            input=name,
            family=repr(input.family),
            budget=input.budget,
            observations=int(counts[s]),
            spent=float(bought[s] * input.cost),
            params=plain(state.inputs.params(s)),
            uncertainty=shares[s],
            findings=[FindingRow(kind=k, message=m, suggestion=t) for k, m, t in findings[name]],
        )
        for s, (name, input) in enumerate(state.problem.inputs.items())
    ]


def _accounts(state: State, history: History) -> list[_Account]:
    data, counts, replications = state.data, state.inputs.counts, history.column("replications")
    paid, spent = replications[-1] - replications[0], history.column("simulation_spent")[-1]
    removes = np.append(paid / (paid + replications[-1]), 0 * counts)
    accounts = [_Account("simulation", "simulation", state.simulation.allowed, spent, removes)]
    bought = counts - data.free
    for group, (name, spent) in enumerate(zip(data.names, data.by_group(bought), strict=True)):
        kind = "collected" if group < len(state.problem.budgets) else "arriving"
        if kind == "collected" or state.problem.inputs[name].source is not None:
            removes = np.append(0, (data.groups == group) * bought / (bought + counts))
            accounts.append(_Account(name, kind, data.allowed[group], spent, removes))
    return accounts
