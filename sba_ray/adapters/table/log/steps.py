"""Finds the periods whose totals lack some of their days or hours, and would pass for slumps."""

import numpy as np

from sba_ray.adapters.table import clock
from sba_ray.adapters.table.clock import DAY, HOUR
from sba_ray.adapters.table.log.events import BUSY, LEAST_MISSING
from sba_ray.adapters.table.options import PERIODS, Options
from sba_ray.model.arrays import Array

_WEEK, _FINEST = 7 * DAY, HOUR / 12
_USUAL = 0.8
"""A weekday or an hour that has a row so often is expected to have one."""
_HOLE = 0.1
"""The share of its usual total that a period within the data may lack."""
_TELLING = 10
"""So many different values are no coincidence."""


def _step(readings: Array) -> float:
    """The longest that divides a week, and the gaps between these."""
    return float(np.gcd.reduce(np.diff(readings).astype(np.int64), initial=int(_WEEK)))


def is_tabulated(readings: Array, values: Array) -> bool:
    """Whether it plainly has one row for each step, so that a repeated row is no second sale."""
    if _step(readings) < _FINEST or len(np.unique(values, axis=0)) < _TELLING:
        return False
    return len(np.unique(np.column_stack([readings, values]), axis=0)) == len(np.unique(readings))


def overlaps(readings: Array, values: Array, files: Array) -> Array:
    """Of rows in order of time, those that repeat another file's, in a stretch where all do."""
    import pandas as pd

    rows = pd.DataFrame(values).assign(time=readings)
    rows["rank"] = rows.groupby([files, *rows.columns]).cumcount()
    twins = rows.duplicated(keep=False).to_numpy()
    stretches, again = (~twins).cumsum(), rows.duplicated().to_numpy()
    # Two quiet shops may well sell one a day each.
    told = rows.drop(columns=["rank", "time"] if _step(readings) >= _FINEST else "rank")
    distinct = again & ~told.assign(stretch=stretches, again=again).duplicated().to_numpy()
    return np.asarray(again & (np.bincount(stretches, distinct)[stretches] >= _TELLING))


def lacking(
    starts: Array, readings: Array, values: Array, unknown: Array, options: Options
) -> tuple[Array, Array]:
    """For the periods with these `starts`, whether the data begins or ends too far within each;
    and whether too much of it is `unknown`, or has no row where there usually is one.

    A step weighs what those at the same time of the week have on average.
    """
    length, step = PERIODS[str(options.period)], _step(readings)
    if not len(starts) or (step < _FINEST and length <= DAY):
        return np.zeros(len(starts), bool), np.zeros(len(starts), bool)
    if step < _FINEST:  # single events, which count by the day
        readings, step = readings - (readings - starts[0]) % DAY, DAY
    times, which, counts = np.unique(readings, return_inverse=True, return_counts=True)
    sizes = np.bincount(which, np.abs(values.astype(float)).reshape(len(which), -1).sum(axis=1))
    ends = starts + length
    if options.period == "month":
        ends = clock.from_months(clock.to_months(starts) + 1) + starts % DAY
    grid = (starts + (times[0] - starts) % step)[:, None] + np.arange(0, length, step)
    owners, grid = np.nonzero(grid < ends[:, None])[0], grid[grid < ends[:, None]]
    at = times.searchsorted(grid).clip(max=len(times) - 1)
    present, within = times[at] == grid, (times[0] <= grid) & (grid <= times[-1])
    cycle = DAY if np.ptp(times) < _WEEK and max(length, step) <= DAY else _WEEK
    slots = (grid % cycle // step).astype(int)
    visits, rows, sums = (np.bincount(slots, it) for it in (within, present, present * sizes[at]))
    weights = np.where(visits > 0, sums / visits.clip(1), sizes.mean())[slots]

    # Where a step may well have had nothing, its having no row says just that.
    tabulated = np.bincount(counts).max() >= _USUAL * len(counts)
    never_nothing = np.quantile(sizes if tabulated else counts, 0.25) >= BUSY
    never_nothing |= tabulated and (not sizes.all() or (sizes % 1).any())
    usual = (rows >= _USUAL * (visits - 1).clip(1))[slots] & never_nothing
    holes = ~present & ((usual & (not options.empty_periods)) | np.isin(grid, unknown))
    several = bool((np.diff(starts.searchsorted(times, "right")) == 0).any()) or len(times) == 1
    whole, beyond, missing = (
        np.bincount(owners, weights * it, len(starts)) for it in (1, ~within, within & holes)
    )
    empty = np.bincount(owners, present, len(starts)) == 0  # a month has no time of the week
    empty &= never_nothing and not options.empty_periods and empty.mean() < 1 - _USUAL
    return (beyond > LEAST_MISSING * whole) & several, empty | (missing > _HOLE * whole)
