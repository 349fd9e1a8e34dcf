"""The test that a margin is above zero, which may be repeated at every stage.

An estimate m with the variance V gives the likelihood ratio exp((θm − θ²/2) / V) for a margin of θ
against none. While there is none, any mixture of those ratios is a martingale with mean 1, so by
Ville's inequality it ever reaches 1/α with a chance of at most α (Robbins, 1970). With estimated
variances, that holds asymptotically (Waudby-Smith and others, 2024).

Where data is fixed, V cannot fall below what that data leaves. One test at that point would need no
allowance for repeated looks. The chance that it will pass, if there is no margin, is a martingale
too (Lan, Simon and Halperin, 1982), and joins the mixture.
"""

import math

from sba_ray.method.compiled import compiled

_POINTS = ((2.0, 0.6), (1.2, 0.2))
"""Margins, in indifference amounts, and their weights. A rival at the edge of the amount has 2."""
_SPREADS = ((1.0, 0.5), (0.15, 0.5))
"""The rest is half-normal: its deviations, in those of one replication, and their shares."""
_CURTAILED = 0.9
"""How sure the last test must be to pass, for a stop on that alone."""
_WIDEST_STEP, _SURE = 40.0, 30.0


@compiled
def normal_score(score: float, degrees: float) -> float:
    """About the normal score that is as unlikely as this one of Student's (Wallace, 1959)."""
    degrees = min(max(degrees, 1.0), 1e12)
    return math.sqrt((degrees - 0.5) * math.log1p(min(score * score, 1e300) / degrees))


@compiled
def log_tail(score: float) -> float:
    """The log of the chance that a standard normal value is above this."""
    if score > _SURE:
        return -score * score / 2 - math.log(score) - 0.919
    return 0.0 if score < -8 else math.log(0.5 * math.erfc(score / math.sqrt(2.0)))


@compiled
def _critical(log_chance: float) -> float:
    """The inverse of `log_tail`, by Newton's method."""
    score = math.sqrt(-2 * log_chance)
    for _ in range(5):
        tail = log_tail(score)
        score += (tail - log_chance) * math.exp(tail + score * score / 2) * math.sqrt(2 * math.pi)
    return score


@compiled
def crosses(
    margin: float,
    variance: float,
    degrees: float,
    unit: float,
    amount: float,
    threshold: float,
    fixed: float = 0.0,
    weight: float = 0.0,
) -> bool:
    """Whether the log of the mixture is at least `threshold`.

    Args:
        margin: As estimated, with the indifference `amount` in it.
        unit: The variance of one replication and one observation of each input.
        fixed: The part of the `variance` that will never go.
        weight: That of the last test in the mixture.
    """
    if not (margin > 0 and variance > 0):
        return margin > 0 and variance == 0
    deviation = math.sqrt(variance)
    z, mixture, rest = normal_score(margin / deviation, degrees), 0.0, 1.0
    if weight > 1e-9:
        share, last = min(fixed / variance, 1.0), math.log(_CURTAILED * weight) - threshold
        short = (_critical(last) - z * math.sqrt(share)) / math.sqrt(1 - share + 1e-12)
        mixture = math.exp(log_tail(short)) / _CURTAILED
    elif z * z < 2 * threshold:  # no ratio exceeds exp(z²/2)
        return False
    threshold -= math.log1p(-weight)
    if amount > 0:
        for size, part in _POINTS:
            drift = size * amount / deviation
            mixture += part * math.exp(min(drift * (z - drift / 2) - threshold, _WIDEST_STEP))
            rest -= part
    for spread, part in _SPREADS:
        ratio = min(spread * spread * unit / variance, 1e300)
        kept = z * math.sqrt(ratio / (1 + ratio))
        log = min(kept * kept / 2 - math.log1p(ratio) / 2 - threshold, _WIDEST_STEP)
        mixture += rest * part * math.erfc(-kept / math.sqrt(2)) * math.exp(log)
    return mixture >= 1
