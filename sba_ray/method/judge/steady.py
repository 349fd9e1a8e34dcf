"""Gaps that have stood at their widest on many streams, though the outputs vary.

A spare shows only its price until the day on which it is needed. An event of the size S undoes a
lead d if its chance is above d / S, and n replications miss such a one with the chance (1 − d/S)ⁿ.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.measures import worth
from sba_ray.method.estimate.posterior import NOBODY
from sba_ray.method.judge.answer import Answer

_ROUNDING = 1e-4
"""Of the range of the outputs, how far a gap may vary because they were written with few digits."""
_SHARE, _FEWEST = 1 / 3, 2
"""Of the streams, so many show a price. That the rest came a little closer proves nothing."""
_RANGES = 3.0
"""An event may be as large as the outputs are, or as so many times their range."""
_ENOUGH = 6.0
"""After so many of the rarest events were due, the risk is too small to look for."""
_MOST_CLAIMS, _MOST_LEADERS = 1000, 10


class Steady(NamedTuple):
    risk: float
    """The chance that it hides an event which would undo it."""
    better: int
    worse: int


def steady_gaps(belief: Belief, answer: Answer, searching: bool) -> Iterator[Steady]:
    """Among the narrowest claims. A search drops a rival for good, so there all the streams of the
    better design count, as they would have shown an event that costs it dear."""
    tuning, counts, claims = answer.tuning, belief.usage.counts, answer.claims.rows
    ends = answer.claims.designs[:, :2]
    few = counts[ends].min(axis=1) * tuning.rarest_in_gap < 2 * _ENOUGH  # a pair counts as one
    claims = claims[few & (ends[:, 1] != NOBODY) & (not belief.ranges.exact)]
    groups = defaultdict(list)
    for claim in claims[claims["margin"].argsort()[:_MOST_CLAIMS]]:
        groups[int(claim["output"]), int(claim["better"])].append(claim)
    for (j, better), its_claims in list(groups.items())[:_MOST_LEADERS]:
        own = (rows := belief.rows).designs == better
        # Outputs that never vary are a price list, or else have a guard of their own.
        if not (reach := np.ptp(outputs := rows.values[own, j]) if own.any() else 0):
            continue
        size, each = max(abs(outputs).max(), _RANGES * reach), worth(rows)[own].mean()
        rivals = np.unique([int(claim["worse"]) for claim in its_claims])
        gaps = dict(zip(rivals.tolist(), rows.gaps(j, better, rivals), strict=True))
        for claim in its_claims:
            behind = gaps[worse := int(claim["worse"])]
            alike = behind - behind[:1] < _ROUNDING * reach
            undone = (behind[~alike] > 0).any()  # then the event has been seen
            steady = alike.sum() >= max(_SHARE * len(behind), _FEWEST) and not undone
            if steady and worth(rows)[rows.designs == worse].sum() > 1:  # on two streams or more
                lead = answer.rules.indifference[j] - behind[0]
                chance = np.clip(lead / size, tuning.rarest_in_gap, 1)
                missed = (1 - chance) ** (each * (len(outputs) if searching else len(behind)))
                risk = tuning.hidden_in_gap * missed * np.exp(claim["log_no_other"])
                yield Steady(float(risk), better, worse)
