"""Joins the fits of some series on one calendar into a `Forecast`."""

from collections.abc import Sequence

import numpy as np

from sba_ray.method.inputs.forecast.column import Column
from sba_ray.method.inputs.forecast.cycle import Cycle
from sba_ray.model.arrays import Array, root
from sba_ray.model.families.tails import Tails
from sba_ray.model.forecast import Forecast, Levels, Past, Support

_FOLLOWED, _CYCLES = 4000, 8
"""A level is fitted to so many of the latest steps or cycles, whichever is more."""
_SHARED = 50
_FRAMES = 28
"""From so many days on, a day's errors are drawn together."""
_PEERS = 50
"""With so many of its own weekday, half of a day's errors are drawn from those."""


def fit(
    series: Sequence[tuple[Array, Array, bool]], cycle: Cycle, whole: bool
) -> tuple[Forecast, list[Column]]:
    """Each series has its places, its values, and whether those are to be taken as given. With
    `whole`, a step stands for a period of arrivals, whose course goes with its weekday."""
    longest, gap = (max(-places[end] for places, *_ in series) for end in (0, -1))
    by_days = cycle.day == 1 or longest - gap >= _FRAMES * cycle.day
    frame = cycle.day if by_days and not whole else 1
    kinds = cycle.length // frame if by_days else cycle.day
    span = -(-min(longest, gap + max(_FOLLOWED, _CYCLES * cycle.length)) // frame) * frame
    columns = [Column.of(places, values, cycle, span, given) for places, values, given in series]

    table = np.stack([it.past for it in columns], axis=-1)
    known, correlation = ~np.isnan(table[0]), _correlation(table[2])
    cycles, places = (kinds * frame, cycle.day, 1), np.arange(-span, 0) % cycle.length
    for c, each in enumerate(known.T):
        table[..., c] = table[:, _filled(each, cycles, c), c]
    # Columns that move together show that only in the steps that they all have.
    shared = (known | np.array([it.cleaned.closed[places] for it in columns]).T).all(axis=1)
    if shared.sum() >= _SHARED and np.triu(np.abs(correlation), 1).max() > 4 / shared.sum() ** 0.5:
        table, known = table[:, _filled(shared, cycles, 0)], known & shared[:, None]
    foreseen, errors, shocks, powers, rows = table
    shocks = (shocks - shocks.mean(axis=0)) / shocks.std(axis=0).clip(1e-300)
    # A ratio suits only steps with a like mean, and a period of arrivals only its weekday.
    peers, alike = span / (kinds * frame), whole or (frame == 1 and (powers == 1).any())
    patterned = max(whole, *(max(it.chances.values(), default=0) for it in columns))
    own = patterned * (1 if alike else peers / (peers + _PEERS)) * (peers >= 1)
    drawing = frame, kinds, own, 1 / known.mean()
    past = Past(foreseen, errors, shocks, powers, rows.astype(np.intp), *drawing)

    pattern = columns[0].pattern
    for name in ("cycle", "waves", "errors", "absorbed"):
        joined: dict = {name: np.hstack([getattr(it.pattern, name) for it in columns])}
        pattern = pattern._replace(**joined)
    levels = Levels._make(np.stack([it.level[k] for it in columns], axis=1) for k in range(5))
    offsets, least, most, steps = np.array([it.support for it in columns], float).T
    tails = tuple(Tails.of(np.unique(it)) for it in errors.T)
    support, freedom = Support(offsets, least, most, steps, tails), [it.freedom for it in columns]
    return Forecast(pattern, levels, past, support, root(correlation), np.array(freedom)), columns


def _correlation(shocks: Array) -> Array:
    known, filled = ~np.isnan(shocks) + 0.0, np.nan_to_num(shocks)
    products = filled.T @ filled / (known.T @ known).clip(10)
    scales = np.sqrt(products.diagonal()).clip(1e-150)
    return np.where(np.eye(len(scales)), 1, products / np.outer(scales, scales))


def _filled(known: Array, cycles: Sequence[int], seed: int) -> Array:
    """For each step, itself if it is known, or else one at its place in the first of these cycles
    that has any. Those that stand in do so equally often."""
    found, places = np.where(known, np.arange(len(known)), -1), np.arange(len(known))
    rng = np.random.default_rng(seed)
    for length in cycles:
        for slot in np.unique(places[found < 0] % length):
            alike = places[slot::length]
            gaps, donors = alike[found[alike] < 0], alike[known[alike]]
            if len(donors):
                found[gaps] = np.resize(rng.permutation(donors), len(gaps))
    return found
