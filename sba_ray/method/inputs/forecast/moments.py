"""The mean features of a forecast's steps, and their error, from many paths that no one simulates.

Paths are cheap beside replications. So these are known almost exactly, and serve as controls.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.families.series import Forecasted
from sba_ray.model.forecast import FLOOR, Futures

_VALUES = 150_000
_WORLDS, _FEWEST, _MOST = 128, 4, 256
"""Each world is tried on between so many paths."""
_AT_ONCE = 50_000


class Moments(NamedTuple):
    totals: Array
    """Row k has the expected sum of the features of the first k steps."""
    error: Array
    """The covariance of the error in their mean over all the steps."""
    worlds: Array
    """Draws of most of that error."""
    scatter: float
    """The variance between paths of the first feature's mean."""


def _chunks(futures: Futures, steps: int) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Some steps, and what `onward` gives for them."""
    while (done := futures.steps) < steps:
        size = min(_AT_ONCE // futures.world.models.size + 1, steps - done)
        foreseen, picks, uniforms = futures.onward(size)
        at = np.arange(done, min(futures.steps, steps))
        yield at, foreseen[: len(at)], picks[: len(at)], uniforms[:, : len(at)]


_known = WeakKeyDictionary[Forecasted, dict[int, Moments]]()


def moments(family: Forecasted, steps: int) -> Moments:
    if steps not in (known := _known.setdefault(family, {})):
        known[steps] = _moments(family, steps)
    return known[steps]


def _moments(family: Forecasted, steps: int) -> Moments:
    """A world is a draw of the present state, the model and the calendar's effects. Each is added
    to some paths and taken from them, which shows what it does to their features.

    The past errors are a sample too. What that leaves unknown, beyond what their mean does to the
    level, is the covariance of their influences over their number.
    """
    forecast, rng = family.forecast, np.random.default_rng(0)
    past, columns = forecast.past, len(forecast.mixing)
    each = int(np.clip(_VALUES / steps / _WORLDS / math.sqrt(columns), _FEWEST, _MOST))
    worlds, futures = forecast.world(rng, _WORLDS), Futures(forecast, rng, each * _WORLDS)
    means, paths, effects, frames = [], 0.0, 0.0, len(past.errors) // past.frame
    influences, picked = np.zeros((frames, 1)), np.zeros(frames)
    for at, foreseen, picks, uniforms in _chunks(futures, steps):
        factors, levels = forecast.course(
            worlds._replace(offsets=0 * worlds.offsets), at, forecast.levels.unknown
        )
        courses = factors * levels.clip(FLOOR)
        shifts = np.tile(courses / courses.mean(axis=1, keepdims=True).clip(1e-300) - 1, (each, 1))
        shifts *= foreseen.mean(axis=1, keepdims=True) if forecast.dated else foreseen
        plain, up, down = (
            family.statistic(
                family.table(forecast.came(it, picks, uniforms, futures.world.spreads), picks, at)
            ).reshape(*picks.shape, -1)
            for it in (np.maximum(foreseen + k * shifts, foreseen / 100) for k in (0, 0.5, -0.5))
        )
        # From the first path, so that a feature which never varies has no error from rounding.
        means.append(plain[:, 0] + (plain - plain[:, :1]).mean(axis=1))
        paths, effects = paths + plain[..., 0].sum(axis=0), effects + (up - down).sum(axis=0)
        rest = (plain - means[-1][:, None]).reshape(picks.size, -1)
        owners = picks.ravel() // past.frame
        influences = influences + np.array([np.bincount(owners, it, frames) for it in rest.T]).T
        picked += np.bincount(owners, None, frames)
    draws = np.reshape(effects, (each, _WORLDS, -1)).mean(axis=0) / steps
    shocks = past.shocks.reshape(frames, past.frame, -1).mean(axis=1)
    shares, influences = picked / picked.sum(), influences / picked.clip(1)[:, None]
    rest = shares[:, None] * influences
    along = shares[:, None] * shocks
    rest -= along @ np.linalg.lstsq(along, rest, rcond=None)[0]
    error = draws.T @ draws / _WORLDS + rest.T @ rest * past.repeats
    totals = np.vstack([0 * means[0][:1], *means]).cumsum(axis=0)
    return Moments(totals, error, draws, float(np.var(paths)) / steps**2)
