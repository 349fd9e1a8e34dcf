"""Gathers the estimates, the uncertainty about them and the accounts into a `Summary`."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.outcomes import bounds, outcome_ranges
from sba_ray.method.estimate.posterior import NOBODY, Posterior
from sba_ray.method.inputs.forecast import telling
from sba_ray.method.inputs.forecast.forecasting import Forecasting
from sba_ray.method.judge import safety
from sba_ray.method.judge.assumptions import Assumptions
from sba_ray.method.judge.confidence import RULED_OUT, Uncertainty
from sba_ray.method.judge.diagnostics import Finding
from sba_ray.method.judge.diagnostics.changes import change
from sba_ray.method.judge.diagnostics.monitor import MENDABLE
from sba_ray.method.judgement import Judgement
from sba_ray.method.state import State
from sba_ray.method.strategy import Review
from sba_ray.model.arrays import Array
from sba_ray.model.designs import plain, plain_designs, text
from sba_ray.model.question import Constraint
from sba_ray.model.result.designs import DesignRow, per_design, table
from sba_ray.model.result.prospects import Prospects
from sba_ray.model.result.summary import (
    BaselineRow,
    BudgetRow,
    ClaimRow,
    GainRow,
    GuaranteeRow,
    InputRow,
    LimitRow,
    OutputRow,
    Summary,
    UnmendedRow,
    cautions,
)
from sba_ray.model.result.wording import in_words, listed

_MOST_CLAIMS = 20
_ROUNDING = 1e-6
"""Of a mean, the width that rounding in the variances leaves an exact difference."""
_OWN_SHARE = 0.25
"""Of a claim's variance, from which a design's replications count as too few."""


class RunFacts(NamedTuple):
    """What a selection knows of itself, beyond what it has learned."""

    seed: int
    procedure: str
    stages: int
    """How many it is to take in all."""
    next_observations: dict[str, int]
    warnings: list[str]
    mending: bool
    """Whether its procedure lets the data change how the inputs are drawn."""
    sureness: Sequence[tuple[int, float, float | None]]


def summarise(judgement: Judgement, review: Review, facts: RunFacts) -> Summary:
    state, assumptions, uncertainty = judgement.state, judgement.assumptions, judgement.uncertainty
    problem, selected = state.problem, state.standing.selected
    confidence, prospects = uncertainty.confidence(), judgement.prospects()
    shares, unresolved = uncertainty.shares()
    if not assumptions.variation.noiseless:  # most of that may be noise, for simulation to remove
        shares = np.append(shares[0] + unresolved.sum(), (shares - unresolved)[1:])
    inputs = _inputs(state, assumptions, state.inputs.spread(shares[1:]).tolist())
    outputs, gains = _outputs(state, review)
    loss = uncertainty.expected_loss()
    doubts = [*assumptions.doubts(state.evidence, state.answer), *review.doubts]
    if assumptions.asked_anew is not None and state.stage <= assumptions.asked_anew:
        doubts += _too_few(state, uncertainty)
    summary = Summary(
        best=plain(problem.designs[state.leader]) if selected else None,
        best_index=state.leader,
        selected=selected,
        confidence=confidence,
        chances=per_design(_for_twins(state, uncertainty.memberships(confidence))),
        expected_loss=loss,
        shortlist=per_design(judgement.shortlist()),
        stages=state.stage,
        seed=facts.seed,
        procedure=facts.procedure,
        goal=next(iter(problem.question.goals.values())),
        indifference=problem.question.indifference[0],
        outputs=outputs,
        named=problem.names is not None,
        designs=_designs(judgement),
        inputs=inputs,
        simulation_uncertainty=shares.item(0),
        budgets=_budgets(judgement, Prospects(prospects, loss), confidence, facts),
        prospects=prospects,
        next_observations=facts.next_observations,
        warnings=list(dict.fromkeys(facts.warnings + doubts)) + cautions(inputs),
        doubts=doubts,
        history=judgement.history.table(),
        sureness=[
            *(list(it) for it in facts.sureness if it[0] < state.stage),
            [state.stage, confidence, loss],
        ],
    )
    if problem.purse:
        summary["purse"] = float(problem.purse)
    if problem.worth:
        summary["worth"] = float(problem.worth)
    if units := {it: text(unit) for it, unit in dict(problem.units).items()}:  # type: ignore[arg-type]
        summary["units"] = units
    if problem.scales:
        summary["scales"] = plain(problem.scales)
    if not problem.question.simple:
        summary["select"] = problem.question.select
        summary["claims"] = _open_claims(problem.question.outputs, uncertainty)
    if problem.question.constraints:
        summary["feasible_chances"] = per_design(uncertainty.feasible_chances)
        alternative = safety.cheaper if state.answer.rules.chances.any() else safety.safer
        if not problem.question.pareto and (other := alternative(uncertainty, state.inputs.names)):
            summary["alternative"] = other
    if (baseline := problem.baseline_index) is not None:
        summary["baseline"] = BaselineRow(design=baseline, gains=gains)
    if judgement.unmended:
        summary["unmended"] = _unmended(judgement, facts)
        guess = max(len(selected), 1) / len(problem.designs)
        summary["chances"] = per_design(np.full(len(problem.designs), guess))
    if problem.title:
        summary["title"] = text(problem.title)
    if state.guarantee:
        met, obstacle, _ = judgement.assurance(facts.stages)
        needed = None if met or obstacle else judgement.stages_needed()
        summary["guarantee"] = GuaranteeRow(
            level=state.level, met=met, stages_needed=needed, obstacle=obstacle
        )
    return cast(Summary, {**summary, **review.fields})


def _too_few(state: State, uncertainty: Uncertainty) -> list[str]:
    """Names the designs whose own replications leave a claim open."""
    claims, problem, outputs = uncertainty.answer.claims, state.problem, state.simulation.outputs
    risks = np.where(uncertainty.risks > RULED_OUT, uncertainty.risks, 0)
    shares = claims.terms[:, :2] / (claims.rows["variance"][:, None] + 1e-300)
    weights = (risks[:, None] * (shares > _OWN_SHARE)).ravel()
    weights = np.bincount(claims.designs[:, :2].ravel() + 1, weights, len(problem.designs) + 1)[1:]
    designs = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)].tolist()
    names = [
        f"{in_words(problem.designs[i], problem.labels[i])} ({outputs[i]:,} so far)"
        for i in designs[:_MOST_CLAIMS]
    ]
    said = (
        "the stored outputs were simulated for another question, and are too few to settle this "
        f"one for {listed(names, len(designs))}. Further stages would serve it"
    )
    return [said] * bool(names)


def _for_twins(state: State, chances: Array) -> Array:
    """Designs that are equal stand or fall together."""
    for group in state.standing.contest.twins:
        chances[group] = chances[group].max()
    return chances


def _gain(
    state: State, j: int, row: OutputRow, sources: list[tuple[Array, Belief, Posterior, int]]
) -> GainRow:
    """The choice less the baseline, which share much of their error."""
    both = [state.leader, state.problem.baseline_index or 0]
    unknown = np.isnan([row["low"][i] for i in both]).any()
    designs, belief, posterior, at = next(it for it in sources[::-1] if np.isin(both, it[0]).all())
    leader, baseline = designs.searchsorted(both).tolist()
    signed = belief.within_caps(j, baseline, posterior.estimates(at, baseline))[:, leader]
    signed = signed if state.problem.question.sign(row["output"]) > 0 else -signed[[0, 2, 1]]
    if np.ptp(signed) < _ROUNDING * abs(posterior.means[at, leader]):
        signed[:] = signed[0] * (abs(signed[0]) > np.ptp(signed))
    difference, low, high = (signed + (np.nan if unknown else 0.0)).tolist()
    return GainRow(output=row["output"], difference=difference, low=low, high=high)


def _estimates(belief: Belief, j: int, posterior: Posterior, at: int) -> Array:
    """Rows for the means of output j, in its own sign, for the ends of their intervals, and for
    those of one outcome's range."""
    found = np.vstack([posterior.estimates(at), outcome_ranges(belief, j, posterior, at)])
    if belief.ranges.question.sign(belief.ranges.names[j]) < 0:
        found = -found[[0, 2, 1, 4, 3]]
    if (missing := belief.undefined(j)).any():
        defined = belief.usage.counts - missing
        found[0, defined < 1] = found[1:, defined < 2] = np.nan
    return np.asarray(found)


def _outputs(state: State, review: Review) -> tuple[list[OutputRow], list[GainRow]]:
    question, rows, gains = state.problem.question, [], []
    margins = dict(zip(question.goals, question.indifference, strict=True))
    everyone = np.arange(len(state.problem.designs))
    for j, name in enumerate(state.evidence.ranges.names):
        found, shared = np.zeros((5, len(everyone))), review.posterior
        if shared and j < len(shared.means):
            sources = [(everyone, state.evidence, shared, j)]
        else:
            beliefs = [(everyone, state.evidence), *review.fresh]
            sources = [(designs, belief, *belief.reported(j)) for designs, belief in beliefs]
        for designs, belief, posterior, at in sources:
            found[:, designs] = _estimates(belief, j, posterior, at)
        if (pooled := state.standing.pooled) and j in pooled.smoothings:
            sources = [(everyone, state.evidence, pooled.posterior, j)]
            found[:3] = pooled.posterior.estimates(j)
            found[:3] = found[:3] if question.sign(name) > 0 else -found[[0, 2, 1]]
        if shared:  # most designs have too few replications to bound their own intervals
            seen = state.evidence.ranges.of(j).extent
            ends = (
                np.fmin(seen[0], found[0]) - np.ptp(seen),
                np.fmax(seen[1], found[0]) + np.ptp(seen),
            )
            found[1:] = found[1:].clip(*ends)
        if j == 0:  # a procedure may have estimates of its own, and then chose by them
            own = np.where(np.isnan(found[0]), np.nan, state.problem.sign * state.standing.means)
            found[:3] = np.array([own, np.minimum(found[1], own), np.maximum(found[2], own)])
        means, lows, highs, least, most = found.clip(*bounds(state.evidence, j)) + 0.0
        missing = state.evidence.undefined(j)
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
                outcome_low=per_design(least),
                outcome_high=per_design(most),
            )
        )
        if missing.any():
            rows[-1]["missing"] = per_design(missing)
        if measure := question.measures.get(name):
            rows[-1]["measure"] = repr(measure)
        if unit := dict(state.problem.units).get(name):  # type: ignore[arg-type]
            rows[-1]["unit"] = text(unit)
        if state.problem.baseline_index is not None:
            gains.append(_gain(state, j, rows[-1], sources))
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


def _designs(judgement: Judgement) -> Sequence[DesignRow]:
    state, uncertainty, problem = judgement.state, judgement.uncertainty, judgement.state.problem
    means = problem.sign * state.standing.means
    behind = -np.array([uncertainty.gaps, *uncertainty.intervals()])
    _, lows, highs = -state.evidence.within_caps(0, state.leader, behind)
    # Adding 0 turns −0 into 0.
    blank = np.where(state.evidence.without_denominator(0), np.nan, 0.0)
    return table(
        design=plain_designs(problem.designs),
        label=problem.labels,
        mean=means + blank,
        replications=state.simulation.outputs.copy(),
        gap=uncertainty.gaps + blank,
        low=lows + blank,
        high=highs + blank,
        contender=uncertainty.contenders(
            judgement.suspects(1 - RULED_OUT) | bool(judgement.unmended)
        ),
    )


def input_facts(
    state: State, assumptions: Assumptions, found: list[list[Finding]]
) -> list[dict[str, Any]]:
    """The fields of each `InputRow` that need no replications."""
    inputs, rows = state.inputs, []
    for s, (name, input) in enumerate(state.problem.inputs.items()):
        row = {"input": name, "family": repr(input.family), "observations": int(inputs.received[s])}
        row |= {"params": plain(inputs.params(s)), "findings": [it._asdict() for it in found[s]]}
        if said := change(inputs, s, input.family, assumptions.monitor.dates[s]):
            row["drawn"] = said
        if isinstance(coming := inputs.resamplings.get(inputs.carriers.item(s)), Forecasting):
            row["forecast"] = telling.row(coming, s)
        rows.append(row | ({"published": input.published.n} if input.published else {}))
    return rows


def _inputs(state: State, assumptions: Assumptions, shares: list[float]) -> list[InputRow]:
    rows = input_facts(state, assumptions, assumptions.findings(state.evidence))
    spent = (state.inputs.received - state.data.free) * state.data.collected * state.data.costs
    return [
        cast(InputRow, row | {"budget": input.budget, "spent": cost, "uncertainty": share})
        for row, input, cost, share in zip(
            rows, state.problem.inputs.values(), spent.tolist(), shares, strict=True
        )
    ]


def _unmended(judgement: Judgement, facts: RunFacts) -> list[UnmendedRow]:
    state, rows = judgement.state, []
    for name, kinds in judgement.unmended.items():
        s = state.inputs.names.index(name)
        causes = {
            "source": not kinds.intersection(MENDABLE),
            "published": bool(state.problem.inputs[name].published),
            "procedure": not facts.mending,
            "read": state.evidence.usage.read[s] and kinds != {"drift"},
            "stages": True,
        }
        rows.append(UnmendedRow(input=name, cause=next(it for it in causes if causes[it])))
    return rows


def _budgets(
    judgement: Judgement, prospects: Prospects, confidence: float, facts: RunFacts
) -> list[BudgetRow]:
    """Each with what to expect if it were spent again, or as is due next if that is more."""
    state, data, history = judgement.state, judgement.state.data, judgement.history
    problem, runs, rows = state.problem, history.column("replications"), list[BudgetRow]()

    def add(name: str, kind: str, allowed: float, spent: float, amounts: Array) -> None:
        sure = min(prospects.raised(confidence, amounts), 1 - judgement.uncertainty.unseen)
        loss = prospects.loss - prospects.value(amounts) if prospects.priced else None
        rows.append(
            BudgetRow(
                budget=name,
                kind=kind,
                allowed=float(allowed),
                spent=float(spent),
                confidence_if_doubled=sure if amounts.any() else None,
                loss_if_doubled=loss if amounts.any() else None,
            )
        )

    bought, paid = state.inputs.received - data.free, history.column("simulation_spent")[-1]
    again = max(runs[-1] - runs[0], state.simulation.latest / prospects.prices[0]) or runs[0]
    allowed = problem.purse or state.simulation.allowed
    add("simulation", "simulation", allowed, paid, prospects.only(0, again))
    due = data.by_group(np.array([facts.next_observations.get(it, 0) for it in data.inputs]))
    for group, (name, spent) in enumerate(zip(data.names, data.by_group(bought), strict=True)):
        members, money = data.groups == group, max(spent, due[group], data.latest[group])
        amounts = prospects.shared(money, np.append(np.inf, np.where(members, data.costs, np.inf)))
        allowed = (problem.purse or 0) if data.pursed[members].any() else data.allowed[group]
        if data.collected[members].any():
            add(name, "collected", allowed, spent, amounts)
        elif problem.inputs[name].source is not None:
            counted = not problem.purse  # or else all are in its money, and these are free
            add(name, "arriving", allowed * counted, spent * counted, amounts)
    return rows
