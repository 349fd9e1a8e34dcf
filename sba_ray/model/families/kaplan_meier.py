"""The Kaplan–Meier estimate of a distribution, completed beyond the values that were seen."""

from typing import NamedTuple

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.bounds import ABOVE, BELOW, EXACT

_ATOMS = 32
"""Each completed tail is this many values of equal chance."""
_LAST_EVENTS = 0.3
"""The share of the exact values whose rate of ending is carried on past the largest bound."""


class KaplanMeier(NamedTuple):
    """Each bound hands its weight on, evenly, to the observations beyond it (Efron).

    The largest bound may have nobody to hand it to. That weight gets an exponential tail, at the
    rate of the last events. That of the smallest is spread evenly down to 0 or, if there are
    negative values, stays where it is. Upper bounds are dealt with first, so an estimate with both
    kinds is exact only if they do not overlap.
    """

    values: Array
    """In order. They are integers if all that was recorded is whole."""
    cumulative: Array
    below: float
    above: float
    """The weights of the two completed tails."""

    @classmethod
    def of(cls, observations: Array, stretch: float = 1.0) -> "KaplanMeier":
        """`stretch` multiplies how far the completed tails reach."""
        value, side = observations["value"], observations["bound"]
        points, at = np.unique(value, return_inverse=True)
        under, events, over = (
            np.bincount(at, side == it, len(points)) for it in (BELOW, EXACT, ABOVE)
        )
        events, below = _handed_on(events[::-1], under[::-1])
        # The lower tail is as an event before all others, which no lower bound can reach.
        events, above = _handed_on(events[::-1], over)
        levels = (np.arange(_ATOMS) + 0.5) / _ATOMS
        least = value[side != ABOVE].min(initial=points[-1])
        most = value[side != BELOW].max(initial=points[0])
        excess = -np.log1p(-levels)
        lower = least * (1 - stretch * levels * (points[0] >= 0)).clip(0)
        upper = most + stretch * excess / excess.mean() * _mean_excess(value, side)
        if (points == points.round()).all() and np.abs([points[0], upper[-1]]).max() < 2**53:
            lower, points, upper = np.floor(lower), points.astype(np.int64), np.ceil(upper)
        values = np.concatenate([lower, points, upper]).astype(points.dtype)
        weights = np.concatenate([[below / _ATOMS] * _ATOMS, events, [above / _ATOMS] * _ATOMS])
        order = np.flatnonzero(weights)[values[weights > 0].argsort(kind="stable")]
        total = len(observations)
        return cls(values[order], weights[order].cumsum() / total, below / total, above / total)

    @property
    def weights(self) -> Array:
        return np.diff(self.cumulative, prepend=0)

    def quantiles(self, levels: Array | float) -> Array:
        return self.values[self.cumulative[:-1].searchsorted(levels, "right")]


def _handed_on(events: Array, bounds: Array) -> tuple[Array, float]:
    """The events' weights once each bound's has gone to later points, and what is left over."""
    later = np.append((events + bounds)[:0:-1].cumsum()[::-1], 0)
    last = later == 0
    growth = np.append(1, 1 + bounds / np.where(last, np.inf, later)).cumprod()[:-1]
    return events * growth, float((bounds * growth)[last].sum())


def _mean_excess(value: Array, side: Array) -> float:
    """The time at risk for each of the last events: one over their hazard rate."""
    events = value[side == EXACT]
    start = np.quantile(events, 1 - _LAST_EVENTS, method="lower") if len(events) else np.inf
    if not (events > start).any():
        start = min(value.min(), 0)
    return float((value[side != BELOW] - start).clip(0).sum() / max((events > start).sum(), 1))
