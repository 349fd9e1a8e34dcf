"""The allocation for a guarantee: the rivals that are still open run side by side with the leader.

Each of them must clear the same bar in the end, so little is gained by serving the closest first.
Each stage is shared in steady proportions, which keeps them paired with whichever comes to lead.
"""

import numpy as np

from sba_ray.method.allocate.balancing import check_replications
from sba_ray.method.estimate.comparison import Comparison
from sba_ray.method.judge.margins import Margins
from sba_ray.model.arrays import Array

_GOLDEN = (5**0.5 - 1) / 2


def shares(now: Comparison, gaps: Margins, resting: Array, costs: Array) -> Array:
    """Numbers in proportion to each design's replications. All 0 if no gap has any noise."""
    own, shared, rows = now.rows["own_noise"], now.rows["loading"] ** 2, gaps.rows
    racing = ~resting & (own > 0) & (rows["simulated"] > 0)
    racing[now.leader] = False
    result = np.zeros(len(costs))
    if racing.any():
        own, shared, rows = own[racing], shared[racing], rows[racing]
        signal = (abs(rows["lead"]) + rows["amount"]) ** 2 + rows["variance"]
        # A gap that only data can settle stops drawing replications.
        each = np.sqrt(own / costs[racing] * rows["simulated"] / rows["variance"]) / signal
        balanced = np.sqrt((costs[racing] * shared / own * each**2).sum() / costs[now.leader])
        paired = each[own < now.rows["alone"][racing]]
        result[racing], result[now.leader] = each, max(balanced, paired.max(initial=0))
    return result


def rounded(shares: Array, costs: Array, budget: float, stage: int) -> Array:
    """Whole replications for about the budget. Who gains by the rounding changes with the stage."""
    exact = shares * (max(budget, 0) / (shares @ costs))
    check_replications(exact.sum())
    reached = np.floor(exact.cumsum() + stage * _GOLDEN % 1).astype(np.int64)
    return np.diff(reached, prepend=0)
