"""Whether drawn periods load a queue as the real ones do."""

import numpy as np

from sba_ray.method.judge.diagnostics.chance import Finding
from sba_ray.model.arrays import Array
from sba_ray.model.families.arrivals import Arrivals

_LOADS = np.array([0.5, 0.8, 0.95])
_OFF = 0.15
"""The smallest error in a mean wait that matters."""
_NEGLIGIBLE = 0.01
"""A wait of less than this share of a service does not."""
_DRAWN = 240
_TIED = 0.2
"""The share of arrivals that must share a time with the one before, for rounding to matter."""


def findings(family: Arrivals, periods: Array) -> list[Finding]:
    if len(periods) < 2 or sum(map(len, periods)) < 2 * len(periods):
        return []
    if family.rounded is None and (step := _rounding(periods)):
        return [
            Finding(
                "rounded",
                f"The times look rounded to {step:.6g}. Arrivals that share a time are drawn "
                "together, so queues come out too long.",
                f"Give Arrivals rounded={step:.6g}, or rounded=0 if they really come together.",
            )
        ]
    if family.replay or (ratio := _worst_ratio(family, periods)) is None:
        return []
    return [
        Finding(
            "queueing",
            f"A test queue waits {ratio:.2f} times as long on drawn periods as on the real ones, "
            "whose rhythm or surges the draws do not keep.",
            "Give Arrivals replay=True, which draws the real periods as they were.",
        )
    ]


def _rounding(periods: Array) -> float:
    """The step of a grid on which the times fall as those of a rounded Poisson stream would."""
    gaps = np.concatenate([np.diff(times) for times in periods])
    if (tied := np.mean(gaps == 0)) < _TIED or tied == 1:
        return 0.0
    steps = gaps[gaps > 0] / (step := float(gaps[gaps > 0].min()))
    # At a rate of r a step, 1 − exp(−r) of the steps are used, each by r over that many arrivals.
    used = min(np.mean(steps < 1.5), 1 - 1e-9)
    expected = 1 + used / np.log1p(-used)
    on_grid = np.abs(steps - steps.round()).max() < 0.01
    return step if on_grid and expected > tied / 2 and _varied(periods) else 0.0


def _varied(periods: Array) -> bool:
    """Whether the numbers that share a time differ, unlike those of a timetable."""
    sizes = np.concatenate([np.unique(times, return_counts=True)[1] for times in periods])
    return bool(sizes.var() > 0.2 * (sizes.mean() - 1))


def _worst_ratio(family: Arrivals, periods: Array) -> float | None:
    """The mean wait on drawn periods over that on real ones, at a load where it is clearly off."""
    rng, as_they_were = np.random.default_rng(0), Arrivals(1, replay=True)
    if family.rounded:
        as_they_were = Arrivals(family.length, rounded=family.rounded, replay=True)
    picks = np.resize(rng.permutation(len(periods)), _DRAWN).tolist()
    real, drawn = ([it.like(periods, i, rng) for i in picks] for it in (as_they_were, family))
    spans = [np.ptp(np.quantile(times, [0.1, 0.9])) / 0.8 for times in real if len(times)]
    services = _LOADS * sum(spans) / max(sum(map(len, real)), 1)
    theirs, ours = (np.array([_waits(times, services) for times in it]) for it in (real, drawn))
    floor = _NEGLIGIBLE * services * np.mean(list(map(len, real)))
    excess, noise = (ours - theirs).mean(axis=0), (ours - theirs).std(axis=0) / _DRAWN**0.5
    off = np.abs(excess) > np.maximum(np.maximum(_OFF * theirs.mean(axis=0), floor), 3 * noise)
    if not off.any():
        return None
    ratios = (1 + excess / np.maximum(theirs.mean(axis=0), floor))[off]
    return float(ratios[np.abs(ratios - 1).argmax()])


def _waits(times: Array, services: Array) -> Array:
    """The total wait at one server, for each of some constant service times (Lindley)."""
    slack = times - services[:, None] * np.arange(len(times))
    return (np.maximum.accumulate(slack, axis=1) - slack).sum(axis=1)
