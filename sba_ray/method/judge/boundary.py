"""The test that a margin is above zero, which may be repeated at every stage.

An estimate m with the variance V gives the likelihood ratio exp((θm − θ²/2) / V) for a margin of θ
against none. While there is none, any mixture of those ratios is a martingale with mean 1, so by
Ville's inequality it ever reaches 1/α with a chance of at most α (Robbins, 1970). With estimated
variances, that holds asymptotically (Waudby-Smith and others, 2024).
"""

import math

from sba_ray.method.compiled import compiled

_POINTS = ((2.0, 0.6), (1.2, 0.2))
"""Margins, in indifference amounts, and their weights. A rival at the edge of the amount has 2."""
_SPREADS = ((1.0, 0.5), (0.15, 0.5))
"""The rest is half-normal: its deviations, in those of one replication, and their shares."""
_WIDEST_STEP = 40.0


@compiled
def normal_score(score: float, degrees: float) -> float:
    """About the normal score that is as unlikely as this one of Student's (Wallace, 1959)."""
    degrees = min(max(degrees, 1.0), 1e12)
    return math.sqrt((degrees - 0.5) * math.log1p(min(score * score, 1e300) / degrees))


@compiled
def crosses(
    margin: float, variance: float, degrees: float, unit: float, amount: float, threshold: float
) -> bool:
    """Whether the log of the mixture is at least `threshold`.

    Args:
        margin: As estimated, with the indifference `amount` in it.
        unit: The variance of one replication and one observation of each input.
    """
    if not (
        margin > 0 and 2 * threshold * variance < margin * margin
    ):  # no ratio exceeds exp(z²/2)
        return False
    if variance == 0:
        return True
    deviation = math.sqrt(variance)
    z, mixture, rest = normal_score(margin / deviation, degrees), 0.0, 1.0
    if amount > 0:
        for size, weight in _POINTS:
            drift = size * amount / deviation
            mixture += weight * math.exp(min(drift * (z - drift / 2) - threshold, _WIDEST_STEP))
            rest -= weight
    for spread, share in _SPREADS:
        ratio = min(spread * spread * unit / variance, 1e300)
        kept = z * math.sqrt(ratio / (1 + ratio))
        log = kept * kept / 2 - math.log1p(ratio) / 2
        mixture += (
            rest
            * share
            * math.erfc(-kept / math.sqrt(2))
            * math.exp(min(log - threshold, _WIDEST_STEP))
        )
    return mixture >= 1
