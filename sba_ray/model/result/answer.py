"""The answer in words, to a question with constraints, several goals or `select`."""

from sba_ray.model.result.summary import ClaimRow, LimitRow, OutputRow, Summary, broken, outputs
from sba_ray.model.result.wording import figure, listed, percent

_MOST_CLAIMS = 3


def sentences(summary: Summary) -> list[str]:
    """The designs, why they are the answer, how sure that is, and what may yet overturn it."""
    asked = [row for row in outputs(summary) if row["goal"] or row["limits"]]
    said = _chosen(summary, asked) if summary["selected"] else _none(summary)
    margins = [row["indifference"] for row in asked]
    margins += [limit["tolerance"] for row in asked for limit in row["limits"]]
    allowing = ", within the margins allowed" * any(margins)
    said.append(f"Confidence in the whole answer{allowing}: {percent(summary['confidence'])}.")
    claims = list(dict.fromkeys(_open(summary, claim) for claim in summary["claims"]))
    if claims:
        others = "; and more" * (len(claims) > _MOST_CLAIMS)
        said.append(f"Still open: {'; '.join(claims[:_MOST_CLAIMS])}{others}.")
    if exact := [row["output"] for row in asked if row["low"] == row["high"]]:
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
    feasible = sum(not broken(summary, i) for i in range(len(designs)))
    among = f"Of the {len(designs):,} designs, "
    among += f"{feasible:,} keep{'s' * (feasible == 1)} {limits}. Of those, " * bool(limits)
    aims = [f"{'low' if row['goal'] == 'min' else 'high'}est mean {row['output']}" for row in goals]
    if len(goals) > 1:
        both = " and ".join(row["output"] for row in goals)
        if len(chosen) == 1:
            return [f"Choose {names}.", f"{among}it has the {' and the '.join(aims)}."]
        return [
            f"The best trade-offs are {len(chosen):,} designs.",
            f"They are {names}.",
            f"{among}these are the Pareto set of {both}: no other is better in one goal without "
            "being worse in another.",
        ]
    if len(chosen) < wanted:
        return [
            f"Only {len(chosen):,} of the {wanted:,} designs asked for can be chosen.",
            f"No others keep {limits}, apart from {names}.",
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


def _open(summary: Summary, claim: ClaimRow) -> str:
    labels = summary["designs"]
    design, name = labels[claim["design"]]["label"], claim["output"]
    if claim["rival"] is None:
        return f"whether {design} is within the limit on {name}"
    return f"whether {design} beats {labels[claim['rival']]['label']} on {name}"
