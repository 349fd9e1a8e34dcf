"""Problems whose data has the traits of real data, and whose truth is a finite population.

Every population here is generated. The first three can be swapped for a file's columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import sba_ray as sba


class Case(NamedTuple):
    cost: Callable
    """Of a design, given draws with the shape (replications, draws, ...)."""
    designs: list
    draws: int
    population: Callable
    """Makes it from a generator."""
    named: type | None = None
    """The family that a user might name for each column."""
    batch: int = 20


def _stock(level, demand):
    return level + 4 * np.maximum(demand - level, 0)


def _two_channels(rng):
    busy = rng.gamma(1.1, 1, 17_000)
    return rng.poisson(np.column_stack([30 * busy * rng.gamma(2, 0.5, len(busy)), 140 * busy]))


def _appointments(slot, visits):
    """Patients' waiting, and three times the doctor's."""
    late, cost = np.zeros(len(visits)), np.zeros(len(visits))
    for k in range(visits.shape[1]):
        overrun = late + visits[:, k] - slot
        cost += late + 3 * np.maximum(-overrun, 0)
        late = np.maximum(overrun, 0)
    return cost


def _two_humps(rng):
    return np.where(rng.random(300) < 0.35, rng.normal(2, 0.25, 300), rng.normal(4.3, 0.4, 300))


def _cover(limit, bills):
    return 0.6 * limit + np.maximum(bills - limit, 0).sum(axis=1)


def _bills(rng):
    return rng.lognormal(3.9, 1.3, 4000) * np.where(rng.random(4000) < 0.08, 12, 1)


def _fifty_columns(rng):
    return np.exp(0.5 * rng.normal(size=(20_000, 1)) + 0.6 * rng.normal(size=(20_000, 50)))


def _days(rng):
    """Hourly loads of days that are 20 to 28 hours long."""
    days = []
    for length in rng.integers(20, 29, 3000):
        peak = np.exp(-(((np.arange(length) - rng.normal(14, 3)) / 4) ** 2))
        days.append(rng.lognormal(0, 0.2) * (5 + 6 * peak) + rng.normal(0, 0.7, length))
    return np.fromiter(days, object)


def _overflow(capacity, days):
    return np.array([3 * capacity + np.maximum(day - capacity, 0).sum() for (day,) in days])


_PARTS = np.array([f"part {k}" for k in range(300)])
_SIZES = np.random.default_rng(0).gamma(2, 5, 300)[np.argsort(np.argsort(_PARTS))]


def _shelf(room, parts):
    return _stock(room, _SIZES[np.sort(_PARTS).searchsorted(parts)].sum(axis=1))


def _queue(speed, services):
    work = np.cumsum(services / speed - 1, axis=1)
    return 4 * speed + (work - np.minimum(np.minimum.accumulate(work, axis=1), 0)).mean(axis=1)


CASES = {
    "fleet": Case(
        lambda bikes, hours: _stock(bikes, hours.sum(axis=(1, 2))),
        list(range(100, 451, 50)),
        1,
        _two_channels,
        sba.NegativeBinomial,
    ),
    "slots": Case(_appointments, np.arange(2.6, 4.61, 0.25).tolist(), 8, _two_humps, sba.Gamma),
    "cap": Case(_cover, [100, 200, 300, 450, 600, 900, 1400], 10, _bills, sba.LogNormal),
    "wide-total": Case(
        lambda level, rows: _stock(level, rows.sum(axis=(1, 2))),
        list(range(65, 106, 5)),
        1,
        _fifty_columns,
    ),
    "wide-product": Case(
        lambda level, rows: _stock(level, (rows[..., 7] * rows[..., 31]).sum(axis=1)),
        np.arange(5, 13, 0.75).tolist(),
        3,
        _fifty_columns,
    ),
    "wide-five": Case(
        lambda level, rows: _stock(level, rows[..., :5].sum(axis=(1, 2))),
        np.arange(6, 11, 0.5).tolist(),
        1,
        _fifty_columns,
    ),
    "wide-each": Case(
        lambda level, rows: _stock(level, rows).sum(axis=(1, 2)),
        np.arange(1.4, 2.05, 0.08).tolist(),
        1,
        _fifty_columns,
    ),
    "wide-one": Case(
        lambda level, rows: _stock(level, rows[:, 0, 17]),
        np.arange(1.1, 2.4, 0.15).tolist(),
        1,
        _fifty_columns,
    ),
    "pareto-share": Case(
        lambda kept, losses: kept * losses.mean(axis=1) + 2 * (1 - kept) ** 2,
        [0, 0.25, 0.5, 0.75, 1],
        5,
        lambda rng: rng.pareto(1.5, 1_000_000),
    ),
    "pareto-cap": Case(_cover, [4, 6, 9, 13, 20, 30], 10, lambda rng: rng.pareto(1.1, 1_000_000)),
    "window": Case(
        lambda start, x: 1.0 - ((x > start) & (x < start + 0.3)).mean(axis=1),
        np.arange(1.5, 5, 0.3).tolist(),
        20,
        _two_humps,
    ),
    "days": Case(_overflow, np.arange(8, 13, 0.5).tolist(), 1, _days, batch=2),
    "parts": Case(
        _shelf,
        list(range(40, 61, 3)),
        4,
        lambda rng: _PARTS[(300 * rng.random(20_000) ** 3).astype(int)],
    ),
    "queue": Case(
        _queue, np.arange(1.1, 1.9, 0.1).tolist(), 300, lambda rng: rng.lognormal(-0.4, 0.9, 50_000)
    ),
}
