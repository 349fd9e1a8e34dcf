"""Keeps rounding in the last bits from deciding a limit, or a tie between exact outputs."""

from collections.abc import Sequence

import numpy as np

from sba_ray.method.estimate.moments import NOBODY
from sba_ray.method.estimate.posterior import Posterior, contrasts
from sba_ray.model.arrays import Array

_ROUNDING = 1e-13
"""Of a value: what a sum of some hundreds of terms may be off by."""


def snapped(means: Array, limits: Sequence[float]) -> Array:
    """Those that differ only by rounding, from a limit or from each other, are made equal."""
    reach, order = _reach(means), np.argsort(means, kind="stable")
    apart = np.append(True, np.diff(means[order]) > reach[order][1:])
    found = np.empty(len(means))
    found[order] = means[order][np.maximum.accumulate(np.arange(len(means)) * apart)]
    for limit in limits:
        found[abs(found - limit) <= reach] = limit
    return found


def _reach(means: Array) -> Array:
    """A value near 0 is what is left of larger ones, so it has the rounding of a typical one."""
    return _ROUNDING * np.maximum(abs(means), np.sort(abs(means))[(len(means) - 1) // 2])


def snap(posterior: Posterior, j: int, limits: Sequence[float]) -> None:
    """In output j, for the designs whose error is no more than rounding."""
    means = posterior.means[j]
    if posterior.noise[j, :, 0].min() > (_ROUNDING * abs(means).max()) ** 2:  # as is usual
        return
    exact = contrasts(posterior, j, NOBODY)[0].sum(axis=1) <= _reach(means) ** 2
    if exact.any():
        means[exact] = snapped(means[exact], limits)
        posterior.slopes[j, exact] = posterior.own[j, exact] = posterior.loadings[j, exact] = 0
