"""Points of a space: spread evenly, scattered round others, or climbing a function."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sba_ray.method.search.scale import NEAR, Scale
from sba_ray.model.arrays import Array
from sba_ray.model.space import Space

_ROUNDS, _BROOD, _ELITE = 10, 96, 12
_LOOKS = 2000
_LEAST_STEP = 0.35
"""A deviation, in steps of a whole-number factor, that still moves it now and then."""


def spread(space: Space, count: int, taken: Array, rng: np.random.Generator) -> Array:
    """Each is the furthest, of a few, from those before it and those `taken`."""
    looks, few = max(8 * count, 200), 4
    pool = space.stretched(rng.random((looks, len(space.sizes))))
    pool = pool[space.admitted(pool)]
    pool = np.vstack([pool, rng.permutation(space.examples)])[: few * count]
    nearest = np.full(len(pool), np.inf)
    for point in taken[-500:]:
        nearest = np.minimum(nearest, distances(space, pool, point))
    chosen = []
    for among in np.array_split(np.arange(len(pool)), min(count, len(pool))):
        chosen.append(pool[among[nearest[among].argmax()]])
        nearest = np.minimum(nearest, distances(space, pool, chosen[-1]))
    return np.array(chosen)


def with_new_options(
    space: Space, point: Array, taken: Array, count: int, rng: np.random.Generator
) -> Array:
    """Up to so many points with options that none of those `taken` has. They are as like `point`
    as `where` allows, which may pin the other factors: as a rule to an end, or to the middle."""
    options = np.flatnonzero(~space.ordered)
    new = {
        j: rng.permutation(np.setdiff1d(np.arange(space.sizes[j]), taken[:, j])) for j in options
    }
    found, refused = taken[:0], 0
    while len(found) < count > refused and any(map(len, new.values())):
        wanted = point.copy()
        for j, left in new.items():
            wanted[j] = left[0] if len(left) else point[j]
        j = max(new, key=lambda it: len(new[it]))
        others = rng.random((_LOOKS, len(point)))
        pinned = rng.choice([0, 0, 0.5, 1 - 1e-12], (_LOOKS, 1))
        pinned = np.where(
            rng.random((_LOOKS, 1)) < 0.5, pinned, rng.choice([0, 0.5, 1 - 1e-12], others.shape)
        )
        others = np.where(rng.random(others.shape) < 2 * rng.random((_LOOKS, 1)), pinned, others)
        changed = rng.random(others.shape) < np.linspace(0, 2, _LOOKS)[:, None]
        changed[:, j] = False
        pool = np.where(changed, space.stretched(others), wanted)
        pool = np.vstack([pool, space.examples[space.examples[:, j] == wanted[j]]])
        passing = (it for it in np.array_split(pool, 40) for it in it[space.admitted(it)])
        if (first := next(passing, None)) is None:
            new[j], refused = new[j][1:], refused + 1
        else:
            found = np.vstack([found, first])
            new = {j: left[left != first[j]] for j, left in new.items()}
    return found


def distances(space: Space, points: Array, point: Array, units: Array | float = 1.0) -> Array:
    """Squared. Two options are as far apart as the ends of a range."""
    apart = np.where(space.ordered, points - point, points != point)
    return np.asarray(((apart / units) ** 2).sum(axis=1))


class Region(NamedTuple):
    """Where to look from some point."""

    space: Space
    reach: Array
    """How far each factor is worth moving."""
    lows: Array
    highs: Array
    scale: Scale

    @classmethod
    def around(
        cls, space: Space, point: Array, reach: Array, approach: float, scale: Scale
    ) -> "Region":
        """It goes the share `approach` of the way to each bound, and all of it if that is near."""
        near = np.maximum(1 / (space.sizes - 1).clip(1), NEAR)
        below, above = ((1 - approach) * it * (it > near) for it in (point, 1 - point))
        return cls(space, reach, below, 1 - above, scale)


def moved(
    region: Region, points: Array, steps: Array, switching: Array | float, rng: np.random.Generator
) -> Array:
    """Those that pass `where`, once they have taken these steps. `switching` is the chance that
    each unordered factor is drawn anew."""
    space = region.space
    jitter = _LEAST_STEP / (space.sizes - 1).clip(1) * rng.standard_normal(steps.shape)
    anew = space.stretched(rng.random(steps.shape))
    options = np.where(rng.random(steps.shape) < switching, anew, points)
    stepped = (region.scale.moved(points, steps) + jitter).clip(region.lows, region.highs)
    found = space.snapped(np.where(space.ordered, stepped, options))
    return np.asarray(found[space.admitted(found)])


def climbed(
    region: Region,
    merit: Callable[[Array], Array],
    start: Array,
    rng: np.random.Generator,
    effort: int = 1,
) -> Array:
    """The point of the greatest merit that an evolution strategy finds.

    Its steps follow those that did best, so it can go along a ridge or the edge of a limit.
    """
    space, reach = region[:2]
    best, most, centre = start, merit(start[None])[0], start
    paths, widths = np.diag(reach / 3), reach / 3
    for _ in range(effort * (_ROUNDS + len(start))):
        steps = rng.standard_normal((_BROOD, len(paths))) @ paths * 0.75
        steps += rng.standard_normal(steps.shape) * widths * 0.65
        steps *= np.exp(rng.normal(-0.3, 0.6, (_BROOD, 1)))
        brood = moved(region, centre, steps, 0.3 / max((~space.ordered).sum(), 1), rng)
        if not len(brood):
            centre, paths, widths = best, paths / 2, widths / 2
            continue
        merits = merit(brood)
        elite = brood[np.argsort(-merits, kind="stable")[:_ELITE]]
        if merits.max() > most:
            best, most = elite[0], merits.max()
        paths = (
            (region.scale.bent(elite) - region.scale.bent(centre))
            * space.ordered
            / np.sqrt(len(elite))
        )
        widths = np.sqrt((widths**2 + (paths**2).sum(axis=0)) / 2)
        centre = np.where(space.ordered, elite.mean(axis=0), best)
    return best
