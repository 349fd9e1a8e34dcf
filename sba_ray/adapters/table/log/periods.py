"""Cuts a timeline into periods, and judges against the whole log which of them are observations."""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.adapters.table.options import PERIODS, Options
from sba_ray.model.arrays import Array

_CYCLES = {"hour": 24, "day": 7, "week": 1}
"""Periods that are so many apart are alike: the same hour of the day, or day of the week."""
_BUSY = 10
"""Where periods have this many arrivals, one with none was not recorded."""
_LONGEST_LULL = 10_000
"""Periods. More than this many without a row are never taken for observations."""
_CLOSED = 0.01
"""Weekdays or hours are closed if chance would leave so many of them so empty this seldom."""
_PEERS = 3
_RARELY, _CHANCE, _SUSPECT = 0.05, 1e-3, 0.1
"""A period is partial if so few of its peers begin as late, and chance gives that so seldom. The
first of a followed log waits for peers if chance gives it less often than the last figure."""
_LEAST_MISSING = 0.02


class Periods(NamedTuple):
    """By their numbers on the axis, in order."""

    observed: Array
    idle: Array
    """Those among them that have no row."""
    unrecorded: Array
    """The first of each stretch with no row that is left out."""
    partial: Array


def periods(
    times: Array, numbers: Array, since: float, holes: list[tuple[float, float]], options: Options
) -> Periods:
    """Of sorted times, which lie in the periods with these `numbers`, from the number `since` on.

    The last period of a followed log is still open, and is not among them.
    """
    assert options.period
    length, cycle = PERIODS[options.period], _CYCLES[options.period]
    later = numbers[max(numbers.searchsorted(since) - 1, 0) :]
    empty, whole = _lulls(later), len(numbers) - options.follow
    quiet = np.full(len(empty), bool(options.empty_periods))
    if options.empty_periods is None and len(empty):
        counts = np.diff(times.searchsorted(numbers * length), append=len(times))
        slots = _quiet_slots(_lulls(numbers), numbers[:whole], counts[:whole], cycle)
        quiet = slots[(empty % cycle).astype(int)]
    left_out = empty[~quiet] if options.empty_periods is None else empty[:0]
    unrecorded = left_out[np.diff(left_out, prepend=-np.inf) > 1]
    if options.empty_periods is not False:
        unrecorded = np.union1d(unrecorded, later[:-1][np.diff(later) > _LONGEST_LULL + 1] + 1)

    partial = []
    for last in range(2 - options.follow) if len(numbers) > 1 else ():
        if last or since <= numbers[0] or len(numbers) == 2:
            chance, backed = _chance_of_whole(times, numbers, length, cycle, bool(last))
            if options.follow and not backed and chance < _SUSPECT:
                return Periods(*[numbers[:0]] * 4)
            partial += [numbers[-last]] * (chance < _CHANCE)
    observed = np.setdiff1d(np.union1d(later[: len(later) - options.follow], empty[quiet]), partial)
    for start, end in holes:
        if start < end:
            observed = observed[(observed * length >= end) | ((observed + 1) * length <= start)]
    told = empty[quiet] if options.empty_periods is None else empty[:0]
    return Periods(observed, told, unrecorded, np.array(partial))


def _lulls(numbers: Array) -> Array:
    """The numbers that are missing among these, but for stretches that are too long."""
    missing = np.diff(numbers) - 1
    missing = np.where(missing > _LONGEST_LULL, 0, missing).astype(int)
    return np.repeat(numbers[1:] - missing.cumsum(), missing) + np.arange(missing.sum())


def _quiet_slots(empty: Array, numbers: Array, counts: Array, cycle: int) -> Array:
    """For each weekday or hour, whether it has no row for want of arrivals, and not of a record."""
    slots = numbers.astype(int) % cycle
    filled, unfilled = (np.bincount(it, None, cycle) for it in (slots, empty.astype(int) % cycle))
    few = np.bincount(slots[counts < _BUSY], None, cycle)
    busy, totals = _is_busy(few.sum(), filled.sum()), filled + unfilled
    closed = (filled <= np.maximum(totals / 10, busy)) & (totals > 0) & (cycle > 1)
    if not busy and closed.any():  # then chance may have left those slots empty
        from scipy.stats import hypergeom

        chance = hypergeom.cdf(
            filled[closed].sum(), totals.sum(), totals[closed].sum(), len(numbers)
        )
        closed &= chance * math.comb(cycle, closed.sum()) < _CLOSED
    return ~closed & ~np.where(filled > 1, _is_busy(few, filled), busy)


def _is_busy(few: Array, among: Array) -> Array:
    """By the lower quartile, which one stray row does not move. `few` periods are not busy."""
    return few <= np.minimum(np.maximum(among // 4, 1), among - 1)


def _chance_of_whole(
    times: Array, numbers: Array, length: float, cycle: int, last: bool
) -> tuple[float, bool]:
    """That a whole period would begin as late as the first, or end as early as the last. And
    whether there are whole periods to tell that by.

    It is the chance that none of its n arrivals is among the m that its peers have before then,
    if all are mixed at random. A party counts as one arrival. If most of it is missing, the share
    of periods with as few arrivals counts too.
    """
    own, inner = numbers[-last], numbers[1:-1]
    alike = inner[inner % cycle == own % cycle]
    peers = alike if len(alike) >= _PEERS else inner if len(inner) else numbers[numbers != own]
    moments = np.unique(times)
    edge = moments[-last] - own * length
    starts, ends = (moments.searchsorted((peers + it) * length) for it in (0, 1))
    cuts = moments.searchsorted(peers * length + edge, "right" if last else "left")
    beyond = ends - cuts if last else cuts - starts
    missing, total = int(beyond.sum()), int((ends - starts).sum())
    if np.mean(beyond == 0) > _RARELY or missing < _LEAST_MISSING * total:
        return 1.0, bool(len(inner))
    count = int(np.diff(moments.searchsorted([own * length, (own + 1) * length]))[0])

    def ways(among: int) -> float:
        return math.lgamma(among + count + 1) - math.lgamma(among + 1)

    sizes = np.diff(moments.searchsorted(np.add.outer(inner, (0, 1)) * length))
    as_few = (1 + int((sizes <= count).sum())) / (1 + len(inner)) if 2 * missing > total else 1
    return math.exp(ways(total - missing) - ways(total)) * as_few, bool(len(inner))
