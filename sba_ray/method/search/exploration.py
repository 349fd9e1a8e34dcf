"""Proposals that look for another hill, by the surface's overview."""

import numpy as np

from sba_ray.method.search import moves
from sba_ray.method.search.surface import Surface
from sba_ray.model.arrays import Array

_POOL = 300


def explored(surface: Surface, most: int, rng: np.random.Generator) -> Array:
    """Up to so many points that are away from the leader, promising, and little known."""
    space, overview, known = surface.space, surface.overview, surface.scattered
    tuning = surface.tuning
    if not most:
        return known[:0]
    region = moves.Region(space, surface.region.reach, np.zeros(1), np.ones(1))
    base = surface.columns(surface.centre[None])
    span = np.ptp(np.quantile(overview.marginals(surface.columns(known), base)[0], [0.15, 1]))

    def near(points: Array, point: Array) -> Array:
        return moves.distances(space, points, point) < tuning.apart**2 * len(point)

    def hopes(points: Array) -> Array:
        gains, errors = overview.marginals(at := surface.columns(points), base)
        found = (gains - tuning.margin * span) / (errors + 1e-12)
        for limit in surface.limits:
            room, errors = limit.marginals(at)
            found = np.where(room < -errors, -np.inf, found)
        return np.where(near(points, surface.centre), -np.inf, found)

    def around(centres: Array, size: int, scale: float) -> Array:
        steps = scale * rng.standard_normal((size, centres.shape[1]))
        return moves.moved(region, centres[rng.integers(len(centres), size=size)], steps, 0.3, rng)

    pool = np.vstack([moves.spread(space, _POOL // 4, known[:0], rng), around(known, _POOL, 0.12)])
    pool = np.vstack([pool, around(pool[np.argsort(-hopes(pool))[:10]], _POOL // 2, 0.06)])
    left, found = hopes(pool), known[:0]
    while len(found) < most and left.max() > -np.inf:
        found = np.vstack([found, best := pool[left.argmax()]])
        left[near(pool, best)] = -np.inf
    return found
