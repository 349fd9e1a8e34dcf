"""The answer in words, to a question with constraints, several goals or `select`."""

from collections import defaultdict
from itertools import islice

from sba_ray.model.question import UNNAMED
from sba_ray.model.result import decision, search
from sba_ray.model.result.summary import (
    LimitRow,
    OutputRow,
    Summary,
    broken,
    excess,
    has_chances,
    is_exact,
    outputs,
)
from sba_ray.model.result.wording import amount, estimated, figure, listed, name_of, percent

_MOST_LIMITS = 3
_DOUBTFUL = 0.5


def sentences(summary: Summary) -> list[str]:
    """The designs, why they are the answer, how sure that is, and what may yet overturn it."""
    asked = [row for row in outputs(summary) if row["goal"] or row["limits"]]
    said = _chosen(summary, asked) if summary["selected"] else _none(summary)
    said += decision.gains(summary)
    if single := has_chances(summary) and len(summary["selected"]) == 1:
        sure = percent(summary["feasible_chances"][summary["best_index"]])
        said.append(f"It is {sure} sure to keep the limits.")
    margins = [row["indifference"] for row in asked]
    margins += [limit["tolerance"] for row in asked for limit in row["limits"]]
    allowing = ", within the margins allowed" * any(margins)
    what = "that it is also the best that truly keeps them" if single else "in the whole answer"
    what += search.among(summary)
    said.append(f"Confidence {what}{allowing}: {estimated(summary['confidence'])}.")
    said += decision.loss(summary) + decision.safety(summary)
    said += [] if "search" in summary else _open(summary)
    if summary["confidence"] < _DOUBTFUL and not (allowing or single):
        said.append("If near ties do not matter, indifference and tolerance can say so.")
    if exact := [row["output"] for row in asked if is_exact(row)]:
        said.append(f"Taken as exact, since it never varied within a design: {listed(exact)}.")
    return said


def _none(summary: Summary) -> list[str]:
    nearest = summary["best_index"]
    if has_chances(summary) and not broken(summary, nearest):
        return ["No design is sure enough to keep the limits."]
    misses = (
        f"its {estimate(summary, row, nearest)}, and must be {bound(limit)}"
        for row, limit in broken(summary, nearest)
    )
    label = name_of(summary, nearest)
    tried = " that was tried" * ("search" in summary)
    return [f"No design{tried} is feasible.", f"The nearest miss is {label}: {'; '.join(misses)}."]


def _chosen(summary: Summary, asked: list[OutputRow]) -> list[str]:
    chosen, wanted, designs = summary["selected"], summary["select"], summary["designs"]
    names, goals = listed([name_of(summary, i) for i in chosen]), [r for r in asked if r["goal"]]
    limits = " and ".join(f"{row['output']} {bound(it)}" for row in asked for it in row["limits"])
    if "search" in summary:
        return [f"Choose {names}.", *(f"Its {estimate(summary, it, chosen[0])}." for it in asked)]
    feasible = int((excess(summary) <= 0).sum())
    among = f"Of the {len(designs):,} design{'s' * (len(designs) > 1)}, "
    among += f"{feasible:,} appear{'s' * (feasible == 1)} to keep {limits}. Of those, " * bool(
        limits
    )
    if has_chances(summary):
        among = f"Of the designs that are sure enough to keep {limits}, "
    aims = [f"{'low' if row['goal'] == 'min' else 'high'}est {subject(row)}" for row in goals]
    if len(goals) > 1:
        both = ", ".join(row["output"] for row in goals[:-1]) + f" and {goals[-1]['output']}"
        if len(chosen) == 1:
            return [f"Choose {names}.", f"{among}it has the {' and the '.join(aims)}."]
        return [
            f"Choose among these {len(chosen):,} designs.",
            f"They are {names}.",
            f"{among}these are the Pareto set of {both}: no other is better in one goal without "
            "being worse in another.",
        ]
    if len(chosen) < wanted:
        return [
            f"Only {len(chosen):,} of the {wanted:,} designs asked for can be chosen.",
            f"Only {names} appear{'s' * (len(chosen) == 1)} to keep {limits}.",
        ]
    if wanted > 1:
        return [
            f"Choose these {wanted:,} designs.",
            f"They are {names}.",
            f"{among}they have the {aims[0]}.",
        ]
    (best,) = chosen
    value = amount(summary, goals[0]["output"], goals[0]["mean"][best])
    said = [f"Choose {names}.", f"{among}it has the {aims[0]}, {value}."]
    return said + [f"Its {estimate(summary, row, best)}." for row in asked if row["limits"]]


def bound(limit: LimitRow) -> str:
    return f"{limit['kind']} {figure(limit['limit'], 8)}"


def subject(row: OutputRow) -> str:
    """What a row's figures are of."""
    return "mean " * ("measure" not in row) + row["output"]


def estimate(summary: Summary, row: OutputRow, design: int, digits: int = 4) -> str:
    low, high = (figure(it[design], digits) for it in (row["low"], row["high"]))
    mean = amount(summary, row["output"], row["mean"][design], digits)
    return (
        f"{'mean' if row['output'] == UNNAMED else subject(row)} is {mean}"
        + f" (95% interval {low} to {high})" * (low != high)
    )


def _open(summary: Summary) -> list[str]:
    """The limits that are in doubt, and the closest of the comparisons between designs."""
    claims, other = summary["claims"], summary.get("alternative")
    named = other["design"] if other and has_chances(summary) else None
    limits: dict[str, dict[str, None]] = defaultdict(dict)
    for claim in claims:
        if claim["rival"] is None and claim["design"] != named:
            limits[claim["output"]][name_of(summary, claim["design"])] = None
    said = [
        f"Too near the limit on {name} to tell: {listed(list(labels))}."
        for name, labels in islice(limits.items(), _MOST_LIMITS)
    ]
    for claim in claims:
        if claim["rival"] is not None:
            first, second = (name_of(summary, i) for i in (claim["design"], claim["rival"]))
            return [*said, f"The closest call is {first} against {second}, on {claim['output']}."]
    return said
