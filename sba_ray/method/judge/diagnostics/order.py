"""Whether the order of the values matters, or they move together with another input's."""

from collections.abc import Iterator

import numpy as np

from sba_ray.method.judge.diagnostics.chance import FEWEST, LEVEL, TRIAL_SIZE, Chance, Finding
from sba_ray.model.arrays import Array
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.descriptors import descriptors_for
from sba_ray.model.families.discrete import Categorical
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.family import Family
from sba_ray.model.observations import is_ragged

_CORRELATION = 0.1
"""The smallest that matters."""
_MOST_FOLLOWED = 6


def findings(family: Family, values: Array, places: Array, chance: Chance) -> Iterator[Finding]:
    series, count = _series(family, values), len(values)
    if not len(series):
        return

    def shuffled(size: float) -> Array:
        chosen = chance.rng.choice(count, int(np.clip(size, FEWEST, TRIAL_SIZE)), replace=False)
        return series[:, chosen]

    margin = max(count // 10, 2)
    change, cut = _step(series, margin)
    level = np.hstack([_centre(part) for part in np.split(series, [cut], axis=1)])
    # Correlated data wanders, as far as a smaller independent sample does.
    memory = max(float(_autocorrelations(level, 1).max()), 0.0)
    effective = count * (1 - memory) / (1 + memory)

    def trial() -> float:
        sample = shuffled(effective)
        return _step(sample, max(sample.shape[1] // 10, 2))[0]

    if drifts := change >= _CORRELATION and chance.beaten(change, trial):
        cut = max(_step(series, max(margin // 10, 2)), _ramp(series, margin))[1]
        before, after = places[cut], places[-1] - places[cut]
        yield Finding(
            "drift",
            f"The data drifts from about observation {before + 1:,}: the first {before:,} "
            f"observations differ from the {after:,} after them{_means(family, values, cut)}.",
            "Keep only the period that resembles the one you are deciding for.",
        )

    lags = int(np.clip(count // 20, 1, 30))
    correlations = _autocorrelations(level if drifts else series, lags)
    row, lag = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    strongest = float(correlations[row, lag])
    if abs(strongest) >= _CORRELATION and chance.beaten(
        abs(strongest), lambda: np.abs(_autocorrelations(shuffled(count), lags)).max()
    ):
        which = f"Observations {lag + 1} apart" if lag else "Successive observations"
        yield Finding(
            "serial correlation",
            f"{which} are correlated ({strongest:.2f}). The intervals allow for that, but the "
            "simulator gets independent draws.",
            f"If their order matters to it, {_longer(family, values)}.",
        )


def _longer(family: Family, values: Array) -> str:
    """How to make observations that are long enough to hold a cycle."""
    if isinstance(family, Arrivals):
        return (
            'draw a whole cycle: period="week" for days or period="day" for hours, with that '
            "length in sba.Arrivals. Or keep only periods that are alike, with where="
        )
    if is_ragged(values):
        return 'draw longer ones, with a coarser group= or period="week" in the Table'
    return (
        "draw whole cycles, such as days: use sba.Empirical() with group= in the Table. For the "
        'gaps between events, use sba.Arrivals with period="day" in place of interarrival='
    )


def dependence(first: Array, second: Array, other: str, pairs: int) -> Finding | None:
    """Whether two inputs' values move together, row by row. So many `pairs` are being checked."""
    from scipy.special import stdtrit

    if len(first) < 2 * FEWEST:
        return None
    if len(series := _varying([_ranks(first), _ranks(second)], len(first))) < 2:
        return None
    correlation = float(np.clip(_standardise(series).prod(axis=0).sum(), -1, 1))
    # Two series that each wander agree by chance more often (Bartlett).
    memory = np.clip(_autocorrelations(series, 1).prod(), 0, 0.99)
    degrees = max(len(first) * (1 - memory) / (1 + memory) - 2, 1)
    reach = stdtrit(degrees, 1 - LEVEL / pairs / 2)
    if abs(correlation) < max(_CORRELATION, reach / np.sqrt(degrees + reach * reach)):
        return None
    return Finding(
        "dependence",
        f"It moves together with {other!r} (rank correlation {correlation:.2f}, row by row), but "
        "the two are simulated as independent.",
        "Make them one input whose rows stay together: sba.Empirical(), with both columns.",
    )


def _series(family: Family, values: Array) -> Array:
    """Rows that follow the data through time: its ranks and their spread, or its categories."""
    if isinstance(family, Arrivals):
        values = np.fromiter(map(len, values), float)
    elif isinstance(family, Resampled) and (values.ndim > 1 or values.dtype == object):
        values = descriptors_for(values, _MOST_FOLLOWED)(values)[:, :_MOST_FOLLOWED]
    if isinstance(family, Categorical) or values.dtype.kind in "UT":
        _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
        rows = [codes == code for code in np.argsort(-counts, kind="stable")[:_MOST_FOLLOWED]]
    else:
        ranks = [_ranks(column) for column in values.reshape(len(values), -1).T]
        rows = ranks + [np.abs(rank) for rank in ranks]
    return _varying(rows, len(values))


def _varying(rows: list[Array], count: int) -> Array:
    """In a row that hardly ever changes, one coincidence would look like a pattern."""
    fewest = min(count / 4, 12)
    return np.array([row for row in rows if (row != np.median(row)).sum() >= fewest], float)


def _ranks(column: Array) -> Array:
    """Ranks about the middle one, with ties averaged."""
    _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    return (counts.cumsum() - (counts + len(column)) / 2)[codes]


def _centre(series: Array) -> Array:
    return series - series.mean(axis=1, keepdims=True)


def _standardise(series: Array) -> Array:
    """Rows with a sum of 0 and a sum of squares of 1, unless they are constant."""
    centred = _centre(series)
    return centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-9)


def _step(series: Array, margin: int) -> tuple[float, int]:
    """The largest correlation of a row with a step, and how many values precede that step."""
    count = series.shape[1]
    cuts = np.arange(margin, count - margin + 1)
    sums = np.abs(_standardise(series).cumsum(axis=1)[:, cuts - 1]).max(axis=0)
    correlations = sums / np.sqrt(cuts * (1 - cuts / count))
    return float(correlations.max()), int(cuts[correlations.argmax()])


def _ramp(series: Array, margin: int) -> tuple[float, int]:
    """Likewise for a level that holds, and then starts to climb or fall."""
    count = series.shape[1]
    climbs = np.arange(margin, count - margin + 1.0)
    sums = _standardise(series)[:, ::-1].cumsum(axis=1).cumsum(axis=1)[:, climbs.astype(int) - 1]
    total = climbs * (climbs + 1) / 2
    spread = np.sqrt(total * (2 * climbs + 1) / 3 - total * total / count)
    correlations = np.abs(sums).max(axis=0) / spread
    return float(correlations.max()), count - int(climbs[correlations.argmax()])


def _autocorrelations(series: Array, lags: int) -> Array:
    """Of each row, at lags from 1."""
    z = _standardise(series)
    return np.column_stack(
        [np.einsum("ij,ij->i", z[:, lag:], z[:, :-lag]) for lag in range(1, lags + 1)]
    )


def _means(family: Family, values: Array, cut: int) -> str:
    if isinstance(family, Categorical) or values.ndim > 1 or values.dtype.kind in "UTO":
        return ""
    before, after = (f"{x.mean():.4g} ± {x.std():.3g}" for x in np.split(values, [cut]))
    return f" (mean ± sd {before}, then {after})"
