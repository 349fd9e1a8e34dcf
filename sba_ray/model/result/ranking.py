"""The order in which designs are shown, and what is said of each."""

from functools import partial
from itertools import zip_longest

from sba_ray.model.result.summary import Summary, broken, selected

CHOSEN, NEAREST, OPEN = "chosen", "nearest miss", "not ruled out"
BEATEN, INFEASIBLE = "ruled out", "infeasible"


def ranked(summary: Summary) -> dict[int, str]:
    """Each design's standing: the chosen first, then those not ruled out, nearest first."""
    designs, chosen = summary["designs"], selected(summary)
    first = dict.fromkeys(chosen, CHOSEN) or {summary["best_index"]: NEAREST}
    rest = {
        i: OPEN if row["contender"] else INFEASIBLE if broken(summary, i, surely=True) else BEATEN
        for i, row in enumerate(designs)
        if i not in first
    }
    # Of those that are out, the least behind in the goal take turns with the least beyond a limit.
    behind = sorted((i for i in rest if rest[i] != INFEASIBLE), key=lambda i: designs[i]["gap"])
    beyond = sorted((i for i in rest if rest[i] == INFEASIBLE), key=partial(_excess, summary))
    out = zip_longest((i for i in behind if rest[i] == BEATEN), beyond)
    order = [i for i in behind if rest[i] == OPEN] + [
        i for both in out for i in both if i is not None
    ]
    return first | {i: rest[i] for i in order}


def _excess(summary: Summary, design: int) -> float:
    return max(
        abs(row["mean"][design] - limit["limit"]) / (abs(limit["limit"]) or 1)
        for row, limit in broken(summary, design)
    )
