"""Warns when observations do not look like independent draws from their family.

A finding needs an effect that is both large enough to matter and larger than chance gives. Chance
is simulated, by shuffling the data or drawing from its fit, so any family and any sample size work.
"""

import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.families.continuous import Exponential, Gamma, LogNormal, Normal
from sba_ray.model.families.discrete import Categorical, NegativeBinomial, Poisson
from sba_ray.model.families.family import Family

_FEWEST = 8
_TRIALS = 299
_TRIAL_SIZE = 1500
"""Trials are no larger than this. They then overstate chance, but by less than matters."""

# The smallest effects that matter.
_DISTANCE = 0.05
_VARIANCE_RATIO = 1.25
_CORRELATION = 0.1


class Finding(NamedTuple):
    kind: str
    """One of "fit", "overdispersion", "drift" and "serial correlation"."""
    message: str
    suggestion: str
    """What to do about it; may be empty."""


def diagnose(family: Family, values: Array) -> list[Finding]:
    """What is wrong with taking `values`, in order of arrival, as independent draws from `family`.

    The values must lie in the family's support.
    """
    values = np.asarray(values, dtype=float if family.numeric else str)
    if len(values) < _FEWEST:
        return []
    # Repeatable, yet no one unlucky set of trials raises the false alarms of a whole sample size.
    rng = np.random.default_rng(zlib.crc32(values.tobytes()))
    with np.errstate(all="ignore"):
        return [*_shape_findings(family, values, rng), *_order_findings(family, values, rng)]


def _beats_chance(effect: float, trial: Callable[[], float]) -> bool:
    """A Monte Carlo test at level 2 / (_TRIALS + 1), which stops once it is decided."""
    matches = 0
    for _ in range(_TRIALS):
        matches += not trial() < effect * (1 - 1e-9)  # ties and NaNs count as matches
        if matches == 2:
            return False
    return True


# Whether the family suits the values.


class _Fitted:
    """A family fitted to values, as the method fits it."""

    def __init__(self, family: Family, values: Array, rng: np.random.Generator) -> None:
        self.family, self.values, self.rng = family, values, rng
        self.statistic = self._statistic(values)
        self.theta = family.interior(self.statistic.mean(axis=0), len(values))
        self.params = family.params(self.theta)

    @classmethod
    def centred(cls, family: Family, values: Array, rng: np.random.Generator) -> "_Fitted":
        scalar = family.numeric and not family.vector
        typical = np.abs(values - values.mean()).argmin() if scalar else 0
        return cls(family.about(values[typical].tolist()), values, rng)

    def _statistic(self, values: Array) -> Array:
        return np.asarray(self.family.statistic(values), float).reshape(len(values), -1)

    def draw(self, count: int) -> Array:
        return np.asarray(self.family.sample(self.params, self.rng, count), self.values.dtype.type)

    def trial(self) -> "_Fitted":
        """The fit to a sample for which the family is right."""
        return _Fitted(self.family, self.draw(min(len(self.values), _TRIAL_SIZE)), self.rng)

    def variance_ratio(self) -> float:
        """The variance of the first statistic, over what the family gives it."""
        if type(self.family).covariance is Family.covariance:  # only a bound on the variance
            expected = self._statistic(self.draw(4 * _TRIAL_SIZE))[:, 0].var()
        else:
            expected = np.ravel(self.family.covariance(self.theta))[0]
        return float(self.statistic[:, 0].var() / expected) if expected > 0 else 1.0

    def distance(self) -> float:
        """The widest gap between the data's distribution function and the fit's, in any column."""
        samples = self.values, self.draw(int(np.clip(2 * len(self.values), 1000, 50_000)))
        data, draws = (
            x.reshape(len(x), -1) if self.family.numeric else self._statistic(x) for x in samples
        )
        return max(map(_distance, data.T, draws.T))

    def misfit(self) -> float:
        """The distance if it is a finding, else 0."""
        distance = self.distance()
        real = distance >= _DISTANCE and _beats_chance(distance, lambda: self.trial().distance())
        return distance if real else 0.0


def _distance(data: Array, draws: Array) -> float:
    """Kolmogorov's distance, which forgives data for being rounded, say to whole minutes."""
    points, counts = np.unique(data, return_counts=True)
    step = min(np.diff(points).min(), data.std()) if len(points) > 1 else 1e-6 * abs(points[0])
    draws, upto = np.sort(draws), counts.cumsum()
    below = draws.searchsorted(points - step / 2, "left") / len(draws) - (upto - counts) / len(data)
    above = draws.searchsorted(points + step / 2, "right") / len(draws) - upto / len(data)
    return float(max(np.abs(below).max(), np.abs(above).max()))


def _shape_findings(family: Family, values: Array, rng: np.random.Generator) -> Iterator[Finding]:
    if isinstance(family, Categorical):  # it fits any shares
        return
    fitted = _Fitted.centred(family, values, rng)
    messages = {}
    if distance := fitted.misfit():
        messages["fit"] = (
            f"{family.name} fits poorly: the share of observations below a given value is off by "
            f"up to {100 * distance:.0f} percentage points."
        )
    ratio = fitted.variance_ratio()
    if ratio >= _VARIANCE_RATIO and _beats_chance(ratio, lambda: fitted.trial().variance_ratio()):
        messages["overdispersion"] = (
            f"The variance is {ratio:,.{1 if ratio < 10 else 0}f} times what {family.name} allows, "
            "so the simulation sees too few extremes."
        )
    suggestion = _better_family(fitted) if messages else ""
    for kind, message in messages.items():
        yield Finding(kind, message, suggestion)


def _better_family(fitted: _Fitted) -> str:
    """The built-in family that comes closest, as advice, if it is a real improvement."""
    values = fitted.values
    if fitted.family.vector or not fitted.family.numeric:
        return ""
    counts = Poisson().accepts(values).all() and Poisson().accepts(fitted.draw(100)).all()
    # A simulator that was written for counts should go on getting counts.
    families = (
        [Poisson(), NegativeBinomial()]
        if counts
        else [Exponential(), Gamma(), LogNormal(), Normal()]
    )
    rivals = [
        _Fitted.centred(family, values, fitted.rng)
        for family in families
        if type(family) is not type(fitted.family) and family.accepts(values).all()
    ]
    if rivals:
        rival = min(rivals, key=_Fitted.distance)
        if not (misfit := rival.misfit()):
            return f"Try sba.{rival.family.name}(), which fits these observations."
        if misfit < fitted.distance() / 2:
            return f"Try sba.{rival.family.name}(), which comes much closer."
    if 2 <= len(np.unique(values)) <= min(20, len(values) // 5):
        return "Try sba.Categorical, with the few values that occur as its categories."
    return "No built-in family fits well. If the data mixes cases, make each an input of its own."


# Whether the order of the values matters.


def _order_findings(family: Family, values: Array, rng: np.random.Generator) -> Iterator[Finding]:
    series, count = _series(family, values), len(values)
    if not len(series):
        return

    def shuffled(size: float) -> Array:
        chosen = rng.choice(count, int(np.clip(size, _FEWEST, _TRIAL_SIZE)), replace=False)
        return series[:, chosen]

    change, cut = _step(series)
    level = np.hstack([_centre(part) for part in np.split(series, [cut], axis=1)])
    # Correlated data wanders, as far as a smaller independent sample does.
    memory = max(float(_autocorrelations(level, 1).max()), 0.0)
    effective = count * (1 - memory) / (1 + memory)
    drifts = change >= _CORRELATION and _beats_chance(change, lambda: _step(shuffled(effective))[0])
    if drifts:
        yield Finding(
            "drift",
            f"The data changes over time: the first {cut:,} observations differ from the "
            f"{count - cut:,} after them{_means(family, values, cut)}.",
            "Keep only the period that resembles the one you are deciding for.",
        )

    lags = int(np.clip(count // 20, 1, 30))
    correlations = _autocorrelations(level if drifts else series, lags)
    row, lag = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    strongest = float(correlations[row, lag])
    if abs(strongest) >= _CORRELATION and _beats_chance(
        abs(strongest), lambda: np.abs(_autocorrelations(shuffled(count), lags)).max()
    ):
        which = f"Observations {lag + 1} apart" if lag else "Successive observations"
        yield Finding(
            "serial correlation",
            f"{which} are correlated ({strongest:.2f}), but are fitted and simulated as "
            "independent, so the stated confidence may be wrong.",
            "Use one observation per cycle, such as a daily total or the same hour of each day.",
        )


def _series(family: Family, values: Array) -> Array:
    """Rows that follow the data through time: its ranks and their spread, or its categories."""
    if isinstance(family, Categorical) or not family.numeric:
        _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
        rows = [codes == code for code in np.argsort(-counts, kind="stable")[:6]]
    else:
        ranks = [_ranks(column) for column in values.reshape(len(values), -1).T]
        rows = ranks + [np.abs(rank) for rank in ranks]
    # In a row that hardly ever changes, one coincidence would look like a pattern.
    fewest = min(len(values) / 4, 12)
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


def _step(series: Array) -> tuple[float, int]:
    """The largest correlation of a row with a step, and how many values precede that step."""
    count = series.shape[1]
    margin = max(count // 10, 2)
    cuts = np.arange(margin, count - margin + 1)
    sums = np.abs(_standardise(series).cumsum(axis=1)[:, cuts - 1]).max(axis=0)
    correlations = sums / np.sqrt(cuts * (1 - cuts / count))
    return float(correlations.max()), int(cuts[correlations.argmax()])


def _autocorrelations(series: Array, lags: int) -> Array:
    """Of each row, at lags from 1."""
    z = _standardise(series)
    return np.column_stack(
        [np.einsum("ij,ij->i", z[:, lag:], z[:, :-lag]) for lag in range(1, lags + 1)]
    )


def _means(family: Family, values: Array, cut: int) -> str:
    if isinstance(family, Categorical) or family.vector or not family.numeric:
        return ""
    before, after = (f"{x.mean():.4g} ± {x.std():.3g}" for x in np.split(values, [cut]))
    return f" (mean ± sd {before}, then {after})"
