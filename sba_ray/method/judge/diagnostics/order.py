"""Whether the order of the values matters, or they move together with another input's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sba_ray.method.inputs import drift, series
from sba_ray.method.inputs.record import Course
from sba_ray.method.judge.diagnostics.chance import FEWEST, TRIAL_SIZE, Chance, Finding
from sba_ray.method.judge.diagnostics.changes import drifting
from sba_ray.model.arrays import Array
from sba_ray.model.families.family import Family

_CORRELATION = 0.05
"""The smallest that matters."""
_DRIFT = 3
"""Its level is so many times the others', since to miss one costs most."""
_LAGS = 32
_ALIGNED = 20_000
"""Two inputs are compared on this many of their first rows."""
_WHOLE = 'If their order matters, draw whole cycles: use group= or period="week" in the Table.'


class Order(NamedTuple):
    findings: list[Finding]
    cycle: int
    """As a `Form` has it."""
    now: Course
    """The observations that stand for the present."""
    surprises: Array
    """Their series, less all that time foretells."""


def examine(family: Family, course: Course, chance: Chance, dates: Array) -> Order:
    found, rows = [], series.followed(family, course.values)
    if not len(rows):
        return Order([], 0, course, rows)
    cycle = series.cycle(rows, course.places, chance.level / 2)
    rest = series.without_cycle(rows, course.places % cycle)
    if (
        drift.find(rest, _DRIFT * chance.level)
        and (now := drift.present(family, course, cycle)).drift
    ):
        said = f"The data {drifting(now, course, dates)}, and is drawn as if it did not."
        found.append(Finding("drift", said, "Keep only the period that resembles the one ahead."))
        course = course._replace(values=now.values).part(slice(now.start, None))
        if not len(rows := series.followed(family, course.values)):
            return Order(found, 0, course, rows)
        cycle = cycle if cycle > 1 else series.cycle(rows, course.places, chance.level / 2)
        rest = series.without_cycle(rows, course.places % cycle)
    pattern = (
        f"A pattern repeats every {cycle} observations" if cycle > 1 else _correlated(rest, chance)
    )
    if pattern:
        said = f"{pattern}. The intervals allow for that, but the draws are independent."
        found.append(Finding("serial correlation", said, _WHOLE))
    return Order(found, cycle * bool(pattern), course, series.whitened(rest))


def _correlated(rows: Array, chance: Chance) -> str:
    """In words, if they are. The normal approximation decides whether shuffles are worth trying."""
    count = rows.shape[1]

    def shuffled() -> float:
        chosen = chance.rng.choice(count, min(count, TRIAL_SIZE), replace=False)
        return _surprise(series.centred(rows[:, chosen]))

    correlations = series.autocorrelations(rows, _lags(count))
    row, lag = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    strongest, surprise = float(correlations[row, lag]), _surprise(rows)
    if abs(strongest) < _CORRELATION or surprise < -np.log(chance.level):
        return ""
    which = f"Observations {lag + 1} apart" if lag else "Successive observations"
    return f"{which} are correlated ({strongest:.2f})" * chance.beaten(surprise, shuffled)


def _lags(count: int) -> int:
    return int(np.clip(count // 4, 1, _LAGS))


def _surprise(rows: Array) -> float:
    """Minus the log of the least chance of an autocorrelation, or of a tapered sum of them, over
    its share of the false alarms. The sums find a slow wave under much noise."""
    from scipy.special import log_ndtr

    count = rows.shape[1]
    lags = np.arange(1, _lags(count) + 1)
    scores = series.autocorrelations(rows, len(lags)) + (count - lags) / (count * (count - 1))
    scores /= np.sqrt((count - lags) / (count * (count + 2)))
    tapers = np.array([(1 - lags / width).clip(0) for width in (len(lags) / 4 + 1, len(lags) + 1)])
    sums = scores @ (tapers / np.linalg.norm(tapers, axis=1, keepdims=True)).T
    shares = np.append(0.25 / lags / (1 / lags).sum() + 0.45 * (lags == 1), [0.15, 0.15])
    logs = np.hstack([log_ndtr(-np.abs(scores)) + np.log(2), log_ndtr(-sums)])
    return float((np.log(np.outer(series.shares(len(rows)), shares)) - logs).max())


def dependent(orders: Sequence[Order], level: float) -> list[tuple[int, int, float]]:
    """The pairs whose surprises are correlated, row by row, and by how much."""
    from scipy.special import stdtr

    if len(orders) < 2:
        return []
    owners = np.repeat(np.arange(len(orders)), [len(it.surprises) for it in orders])
    length = min(max(int(it.now.rows.max()) for it in orders) + 1, _ALIGNED)
    values, present = np.zeros((2, len(owners), length))
    for at, (_, _, now, surprises) in enumerate(orders):
        cells = np.ix_(owners == at, now.rows[kept := now.rows < length])
        values[cells], present[cells] = surprises[:, kept], 1
    counts, squares = present @ present.T, values**2 @ present.T
    correlations = (values @ values.T / np.sqrt(squares * squares.T + 1e-300)).clip(-1, 1)
    degrees = (counts - 3).clip(1)
    beyond = 2 * stdtr(degrees, -np.abs(correlations) * np.sqrt(degrees / (1 - correlations**2)))
    shares = np.concatenate([series.shares(len(it.surprises)) for it in orders])
    pairs = len(orders) * (len(orders) - 1) / 2
    found = (beyond < level / pairs * np.outer(shares, shares)) & (owners[:, None] < owners)
    found &= (np.abs(correlations) >= _CORRELATION) & (counts >= 1.5 * FEWEST)
    strongest = sorted(np.argwhere(found).tolist(), key=lambda it: abs(correlations[*it]))
    each = {(owners.item(i), owners.item(j)): correlations.item(i, j) for i, j in strongest}
    return [(*pair, correlation) for pair, correlation in sorted(each.items())]
