"""The order in which designs are shown, and what is said of each."""

from itertools import chain, islice, zip_longest

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.result.designs import column
from sba_ray.model.result.summary import Summary, excess, selected

CHOSEN, NEAREST, OPEN = "chosen", "nearest miss", "not ruled out"
BEATEN, INFEASIBLE = "ruled out", "infeasible"


def ranked(summary: Summary, most: int | None = None) -> dict[int, str]:
    """The standings of the first designs: the chosen, then those not ruled out, nearest first."""
    first = dict.fromkeys(selected(summary), CHOSEN) or {summary["best_index"]: NEAREST}
    gaps, contending = (column(summary["designs"], name) for name in ("gap", "contender"))
    infeasible, rest = excess(summary, surely=True) > 0, np.ones(len(gaps), bool)
    rest[list(first)] = False

    def by(key: Array, among: Array, standing: str) -> list[tuple[int, str]]:
        places = np.flatnonzero(rest & among)
        return [(i, standing) for i in places[key[places].argsort(kind="stable")[:most]].tolist()]

    # Of those that are out, the least behind in the goal take turns with the least beyond a limit.
    behind = by(gaps, ~contending & ~infeasible, BEATEN)
    out = zip_longest(behind, by(excess(summary), ~contending & infeasible, INFEASIBLE))
    # In a search the nearest are merely the luckiest of many, so the best known come first.
    threats = gaps
    if "search" in summary:
        threats = np.lexsort((gaps, -column(summary["designs"], "replications"))).argsort()
    order = chain(
        first.items(), by(threats, contending, OPEN), filter(None, chain.from_iterable(out))
    )
    return dict(islice(order, most))
