"""The order in which designs are shown, and what is said of each."""

from sba_ray.model.result.summary import Summary, broken, selected

CHOSEN, NEAREST, OPEN = "chosen", "nearest miss", "not ruled out"
BEATEN, INFEASIBLE = "ruled out", "infeasible"


def ranked(summary: Summary) -> dict[int, str]:
    """Each design's standing: the chosen first, then those not ruled out, nearest first."""
    designs, chosen = summary["designs"], selected(summary)
    first = dict.fromkeys(chosen, CHOSEN) or {summary["best_index"]: NEAREST}
    rest = {
        i: OPEN if row["contender"] else INFEASIBLE if broken(summary, i) else BEATEN
        for i, row in enumerate(designs)
        if i not in first
    }
    # Designs beyond a limit are often ahead in the goal, and then the nearest is the least ahead.
    order = sorted(rest, key=lambda i: (rest[i] != OPEN, abs(designs[i]["gap"])))
    return first | {i: rest[i] for i in order}
