"""The answer in words, to a question with constraints, several goals or `select`."""

from collections import defaultdict
from itertools import islice

from sba_ray.model.result.summary import (
    LimitRow,
    OutputRow,
    Summary,
    broken,
    excess,
    is_exact,
    outputs,
)
from sba_ray.model.result.wording import estimated, figure, listed

_MOST_LIMITS = 3
_DOUBTFUL = 0.5


def sentences(summary: Summary) -> list[str]:
    """The designs, why they are the answer, how sure that is, and what may yet overturn it."""
    asked = [row for row in outputs(summary) if row["goal"] or row["limits"]]
    said = _chosen(summary, asked) if summary["selected"] else _none(summary)
    margins = [row["indifference"] for row in asked]
    margins += [limit["tolerance"] for row in asked for limit in row["limits"]]
    allowing = ", within the margins allowed" * any(margins)
    said.append(f"Confidence in the whole answer{allowing}: {estimated(summary['confidence'])}.")
    said += _open(summary)
    if summary["confidence"] < _DOUBTFUL and not allowing:
        said.append("If near ties do not matter, indifference and tolerance can say so.")
    if exact := [row["output"] for row in asked if is_exact(row)]:
        said.append(f"Taken as exact, since it never varied within a design: {listed(exact)}.")
    return said


def _none(summary: Summary) -> list[str]:
    nearest = summary["best_index"]
    misses = (
        f"its {_estimate(row, nearest)}, and must be {bound(limit)}"
        for row, limit in broken(summary, nearest)
    )
    label = summary["designs"][nearest]["label"]
    return ["No design is feasible.", f"The nearest miss is {label}: {'; '.join(misses)}."]


def _chosen(summary: Summary, asked: list[OutputRow]) -> list[str]:
    chosen, wanted, designs = summary["selected"], summary["select"], summary["designs"]
    names, goals = listed([designs[i]["label"] for i in chosen]), [r for r in asked if r["goal"]]
    limits = " and ".join(f"{row['output']} {bound(it)}" for row in asked for it in row["limits"])
    feasible = int((excess(summary) <= 0).sum())
    among = f"Of the {len(designs):,} design{'s' * (len(designs) > 1)}, "
    among += f"{feasible:,} appear{'s' * (feasible == 1)} to keep {limits}. Of those, " * bool(
        limits
    )
    aims = [f"{'low' if row['goal'] == 'min' else 'high'}est mean {row['output']}" for row in goals]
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
    return [
        f"Choose {names}.",
        f"{among}it has the {aims[0]}, {figure(goals[0]['mean'][best])}.",
        *(f"Its {_estimate(row, best)}." for row in asked if row["limits"]),
    ]


def bound(limit: LimitRow) -> str:
    return f"{limit['kind']} {figure(limit['limit'], 8)}"


def _estimate(row: OutputRow, design: int) -> str:
    mean, low, high = (figure(it[design], 4) for it in (row["mean"], row["low"], row["high"]))
    return f"mean {row['output']} is {mean}" + f" (95% interval {low} to {high})" * (low != high)


def _open(summary: Summary) -> list[str]:
    """The limits that are in doubt, and the closest of the comparisons between designs."""
    designs, claims = summary["designs"], summary["claims"]
    limits: dict[str, dict[str, None]] = defaultdict(dict)
    for claim in claims:
        if claim["rival"] is None:
            limits[claim["output"]][designs[claim["design"]]["label"]] = None
    said = [
        f"Too near the limit on {name} to tell: {listed(list(labels))}."
        for name, labels in islice(limits.items(), _MOST_LIMITS)
    ]
    for claim in claims:
        if claim["rival"] is not None:
            first, second = (designs[i]["label"] for i in (claim["design"], claim["rival"]))
            return [*said, f"The closest call is {first} against {second}, on {claim['output']}."]
    return said
