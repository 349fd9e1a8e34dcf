"""Gathers the estimates, the uncertainty about them and the accounts into a `Summary`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.estimate.moments import NOBODY
from sba_ray.method.estimate.posterior import Posterior, reaches
from sba_ray.method.judge import safety
from sba_ray.method.judge.confidence import RULED_OUT, Uncertainty
from sba_ray.method.judge.diagnostics import Finding
from sba_ray.method.judge.history import History
from sba_ray.method.judgement import Assurance, Judgement
from sba_ray.method.procedure import State
from sba_ray.method.search.belief import among_finalists, belief
from sba_ray.method.search.findings import findings
from sba_ray.model.arrays import Array
from sba_ray.model.designs import plain, plain_designs, text
from sba_ray.model.question import Constraint
from sba_ray.model.result.designs import DesignRow, per_design, table
from sba_ray.model.result.summary import (
    AlternativeRow,
    BaselineRow,
    BudgetRow,
    ClaimRow,
    FindingRow,
    GainRow,
    GuaranteeRow,
    InputRow,
    LimitRow,
    OutputRow,
    Summary,
    cautions,
)
from sba_ray.model.result.wording import in_words, listed

_MOST_CLAIMS = 20
_ROUNDING = 1e-6
"""Of a mean, the width that rounding in the variances leaves an exact difference."""
_OWN_SHARE = 0.25
"""Of a claim's variance, from which a design's replications count as too few."""


class RunFacts(NamedTuple):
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
    assurance: Assurance | None
    asked_anew: bool = False
    """Whether all the outputs were simulated for another question."""


class _Account(NamedTuple):
    budget: str
    kind: str
    allowed: float
    spent: float
    removes: Array
    """The fraction of each cause's variance that would go if as much were spent again."""


def summarise(state: State, judgement: Judgement, facts: RunFacts) -> Summary:
    problem, accounts, uncertainty = (
        state.problem,
        _accounts(state, facts.history),
        judgement.uncertainty(),
    )
    believed = belief(state.search, uncertainty) if state.search else uncertainty
    forecast = believed.forecast([account.removes for account in accounts])
    simulation_share, *input_shares = believed.shares().tolist()
    inputs = _inputs(state, input_shares, facts.findings)
    selected = state.answer.selected.tolist() if state.answer else [state.leader]
    outputs, gains = _outputs(state, facts)
    loss = believed.expected_loss()
    doubts = facts.doubts + (_too_few(state, uncertainty, facts) if facts.asked_anew else [])
    summary = Summary(
        best=plain(problem.designs[state.leader]) if selected else None,
        best_index=state.leader,
        selected=selected,
        confidence=forecast.confidence,
        chances=per_design(_for_twins(state, believed.memberships(forecast.confidence))),
        expected_loss=loss,
        shortlist=per_design(judgement.shortlist()),
        stages=facts.stage,
        seed=facts.seed,
        procedure=facts.procedure,
        goal=next(iter(problem.question.goals.values())),
        indifference=state.indifference,
        outputs=outputs,
        named=problem.names is not None,
        designs=_designs(state, uncertainty, facts),
        inputs=inputs,
        simulation_uncertainty=simulation_share,
        budgets=[
            BudgetRow(
                budget=account.budget,
                kind=account.kind,
                allowed=float(account.allowed),
                spent=float(account.spent),
                confidence_if_doubled=after,
                loss_if_doubled=loss and loss * believed.loss_left(account.removes),
            )
            for account, after in zip(accounts, forecast.after, strict=True)
        ],
        next_observations=facts.next_observations,
        warnings=list(dict.fromkeys(facts.warnings + doubts)) + cautions(inputs),
        doubts=doubts,
        history=facts.history.table(),
    )
    if state.answer:
        summary["select"] = problem.question.select
        summary["claims"] = _open_claims(problem.question.outputs, uncertainty)
    if problem.question.constraints:
        chances, offered, places = (
            believed.feasible_chances,
            uncertainty,
            np.arange(len(problem.designs)),
        )
        if state.search and (fresh := state.search.confirmed):
            offered, places, chances = (
                among_finalists(fresh, uncertainty),
                fresh.designs,
                chances.copy(),
            )
            chances[places] = offered.feasible_chances
        # The safest of many designs that ran a few times each is only the luckiest.
        unconfirmed = state.search and not state.search.confirmed
        summary["feasible_chances"] = per_design(chances)
        other = (safety.cheaper if state.rules.chances.any() else safety.safer)(offered)
        if other and not (problem.question.pareto or unconfirmed):
            cause = [None, *problem.inputs][other.cause]
            summary["alternative"] = AlternativeRow(
                design=places.item(other.design), input=cause, share=other.share
            )
    if (baseline := problem.baseline_index) is not None:
        summary["baseline"] = BaselineRow(design=baseline, gains=gains)
    if problem.title:
        summary["title"] = text(problem.title)
    if state.search:
        summary["search"] = findings(
            state.search, problem, state.leader, believed is not uncertainty
        )
    if facts.assurance:
        met, obstacle, _ = facts.assurance
        needed = None if met or obstacle else judgement.stages_needed()
        summary["guarantee"] = GuaranteeRow(
            level=judgement.level, met=met, stages_needed=needed, obstacle=obstacle
        )
    return summary


def _too_few(state: State, uncertainty: Uncertainty, facts: RunFacts) -> list[str]:
    """Names the designs whose own replications leave a claim open."""
    claims, problem = uncertainty.answer.claims, state.problem
    threats = np.where(uncertainty.risks > RULED_OUT, uncertainty.risks, 0)
    shares = claims.terms[:, :2] / (claims.rows["variance"][:, None] + 1e-300)
    stakes = (threats[:, None] * (shares > _OWN_SHARE)).ravel()
    stakes = np.bincount(claims.designs[:, :2].ravel() + 1, stakes, len(problem.designs) + 1)[1:]
    designs = np.argsort(-stakes, kind="stable")[: np.count_nonzero(stakes)].tolist()
    names = [
        f"{in_words(problem.designs[i], problem.labels[i])} ({facts.replications[i]:,} so far)"
        for i in designs[:_MOST_CLAIMS]
    ]
    said = (
        "the stored outputs were simulated for another question, and are too few to settle this "
        f"one for {listed(names, len(designs))}. Further stages would serve it"
    )
    return [said] * bool(names)


def _for_twins(state: State, chances: Array) -> Array:
    """Designs that are equal stand or fall together."""
    for group in state.twins:
        chances[group] = chances[group].max()
    return chances


def _gain(state: State, row: OutputRow, sources: list[tuple[Array, Posterior, int]]) -> GainRow:
    """The choice less the baseline, which share much of their error."""
    both = [state.leader, state.problem.baseline_index or 0]
    unknown = np.isnan([row["low"][i] for i in both]).any()
    designs, posterior, at = next(it for it in sources[::-1] if np.isin(both, it[0]).all())
    leader, baseline = designs.searchsorted(both).tolist()
    ahead = posterior.means[at, leader] - posterior.means[at, baseline]
    signed = ahead + np.append(0, reaches(posterior, at, baseline)[:, leader])
    signed = signed if state.problem.question.sign(row["output"]) > 0 else -signed[[0, 2, 1]]
    if np.ptp(signed) < _ROUNDING * abs(posterior.means[at, leader]):
        signed[:] = signed[0] * (abs(signed[0]) > np.ptp(signed))
    difference, low, high = (signed + (np.nan if unknown else 0.0)).tolist()
    return GainRow(output=row["output"], difference=difference, low=low, high=high)


def _estimates(evidence: Evidence, j: int, posterior: Posterior, at: int) -> Array:
    """Rows for the means of output j, in its own sign, and for the ends of their intervals."""
    signed = posterior.means[at] + np.insert(reaches(posterior, at), 0, 0, axis=0)
    found = signed if evidence.question.sign(evidence.ranges.names[j]) > 0 else -signed[[0, 2, 1]]
    if (missing := evidence.undefined(j)).any():
        defined = evidence.counts - missing
        found[0, defined < 1] = found[1:, defined < 2] = np.nan
    return np.asarray(found)


def _outputs(state: State, facts: RunFacts) -> tuple[list[OutputRow], list[GainRow]]:
    question, rows, gains = state.problem.question, [], []
    margins = dict(zip(question.goals, question.indifference, strict=True))
    evidences = [(np.arange(len(facts.means)), state.evidence)]
    if state.search and (fresh := state.search.confirmation):  # which is free of the winner's curse
        evidences.append((fresh.designs, fresh.evidence))
    for j, name in enumerate(state.evidence.ranges.names):
        found, sources = np.zeros((3, len(facts.means))), []
        for designs, evidence in evidences:
            sources.append((designs, *(reported := evidence.reported(j))))
            found[:, designs] = _estimates(evidence, j, *reported)
        means, lows, highs = found.clip(*state.evidence.ranges.bounds(j)) + 0.0
        missing = state.evidence.undefined(j)
        if j == 0 and question.simple:  # the procedure has estimates of its own, and chose by them
            means = state.problem.sign * facts.means + 0.0
            lows, highs = np.minimum(lows, means), np.maximum(highs, means)
        limits = [_limit(limit) for output, limit in question.constraints if output == name]
        rows.append(
            OutputRow(
                output=name,
                goal=question.goals.get(name),
                indifference=margins.get(name, 0.0),
                limits=limits,
                mean=per_design(means),
                low=per_design(lows),
                high=per_design(highs),
            )
        )
        if missing.any():
            rows[-1]["missing"] = per_design(missing)
        if measure := question.measures.get(name):
            rows[-1]["measure"] = repr(measure)
        if unit := dict(state.problem.units).get(name):  # type: ignore[arg-type]
            rows[-1]["unit"] = text(unit)
        if state.problem.baseline_index is not None:
            gains.append(_gain(state, rows[-1], sources))
    return rows, gains


def _limit(limit: Constraint) -> LimitRow:
    row = LimitRow(kind=limit.words, limit=limit.limit, tolerance=limit.tolerance)
    if limit.chance:
        row["chance"] = limit.chance
    return row


def _open_claims(outputs: Sequence[str], uncertainty: Uncertainty) -> list[ClaimRow]:
    """Those most likely to fail."""
    order = np.argsort(-uncertainty.risks, kind="stable")[:_MOST_CLAIMS]
    claims, rows = uncertainty.answer.claims, []
    for n in order[uncertainty.risks[order] > RULED_OUT].tolist():
        design, rival = claims.designs[n, :2].tolist()
        rows.append(
            ClaimRow(
                output=outputs[int(claims.rows["output"][n])],
                design=design,
                rival=None if rival == NOBODY else rival,
                chance=uncertainty.risks.item(n),
            )
        )
    return rows


def _designs(state: State, uncertainty: Uncertainty, facts: RunFacts) -> Sequence[DesignRow]:
    problem = state.problem
    means, (lows, highs) = problem.sign * facts.means, uncertainty.intervals()
    return table(
        design=plain_designs(problem.designs),
        label=problem.labels,
        mean=means + 0.0,  # which turns −0 into 0
        replications=facts.replications,
        gap=uncertainty.gaps + 0.0,
        low=lows + 0.0,
        high=highs + 0.0,
        contender=uncertainty.contenders(),
    )


def _inputs(state: State, shares: list[float], found: dict[str, list[Finding]]) -> list[InputRow]:
    counts = state.inputs.counts
    bought = (counts - state.data.free) * state.data.collected
    rows = [
        InputRow(
            input=name,
            family=repr(input.family),
            budget=input.budget,
            observations=int(counts[s]),
            spent=float(bought[s] * input.cost),
            params=plain(state.inputs.params(s)),
            uncertainty=shares[s],
            findings=[FindingRow(kind=k, message=m, suggestion=t) for k, m, t in found[name]],
        )
        for s, (name, input) in enumerate(state.problem.inputs.items())
    ]
    for row in rows:
        if published := state.problem.inputs[row["input"]].published:
            row["published"] = published.n
    return rows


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
