"""Whether a named family suits the values."""

from collections.abc import Callable, Iterator

import numpy as np

from sba_ray.method.judge.diagnostics.chance import TRIAL_SIZE, Chance, Finding
from sba_ray.model.arrays import Array
from sba_ray.model.families.continuous import Exponential, LogNormal, Normal
from sba_ray.model.families.discrete import Categorical, NegativeBinomial, Poisson
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.family import Family, typical
from sba_ray.model.families.shaped import Beta, Gamma, Weibull

# The smallest effects that matter.
_DISTANCE = 0.05
_VARIANCE_RATIO = 1.15
_TAILS = 0.2
_REMEDY = "Use sba.Empirical(), which draws from the data itself."


class _Fitted:
    """A family fitted to values, as the method fits it."""

    def __init__(self, family: Family, values: Array, chance: Chance) -> None:
        self.family, self.values, self.chance = family, values, chance
        self.statistic = self._statistic(values)
        self.theta = family.interior(self.statistic.mean(axis=0), len(values))
        self.params = family.params(self.theta)

    @classmethod
    def centred(cls, family: Family, values: Array, chance: Chance) -> "_Fitted":
        return cls(family.about(typical(values)), values, chance)

    def _statistic(self, values: Array) -> Array:
        return np.asarray(self.family.statistic(values), float).reshape(len(values), -1)

    def draw(self, count: int) -> Array:
        draws = self.family.sample(self.params, self.chance.rng, count)
        return np.asarray(draws, self.values.dtype.type)

    def trial(self) -> "_Fitted":
        """The fit to a sample for which the family is right."""
        return _Fitted(self.family, self.draw(min(len(self.values), TRIAL_SIZE)), self.chance)

    def variance_ratio(self) -> float:
        """The variance of the first statistic, over what the family gives it."""
        if type(self.family).covariance is Family.covariance:  # only a bound on the variance
            expected = self._statistic(self.draw(4 * TRIAL_SIZE))[:, 0].var()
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
        if distance >= _DISTANCE and self._beats(distance, _Fitted.distance):
            return distance
        return 0.0

    def tails(self) -> float:
        """How far from normal the data's places in the fit are, in skewness and kurtosis."""
        from scipy.special import ndtri

        draws = np.sort(self.draw(int(np.clip(8 * len(self.values), 1000, 100_000))))
        values, rng = np.sort(self.values), self.chance.rng
        # An observation stands anywhere among the draws that round to it.
        half = _step(np.unique(values), values) / 2
        below, upto = draws.searchsorted(values - half), draws.searchsorted(values + half, "right")
        z = ndtri((below + rng.random(len(values)) * (upto + 1 - below)) / (len(draws) + 1))
        z = (z - z.mean()) / z.std()
        return float(np.hypot(np.mean(z**3), (np.mean(z**4) - 3) / 3))

    def misfits_tails(self) -> bool:
        # Two values have no tails, and their places in the fit would be mere chance.
        if self.family.vector or not self.family.numeric or len(np.unique(self.values)) < 3:
            return False
        effect = self.tails()
        return effect >= _TAILS and self._beats(effect, _Fitted.tails)

    def _beats(self, effect: float, of: Callable[["_Fitted"], float]) -> bool:
        """For an effect whose square has an exponential tail."""
        return self.chance.beaten(effect**2, lambda: of(self.trial()) ** 2)


def _step(points: Array, data: Array) -> float:
    """To what the data may have been rounded, given its distinct `points` in order."""
    return min(np.diff(points).min(), data.std()) if len(points) > 1 else 1e-6 * abs(points[0])


def _distance(data: Array, draws: Array) -> float:
    """Kolmogorov's distance, which forgives data for being rounded, say to whole minutes."""
    points, counts = np.unique(data, return_counts=True)
    step = _step(points, data)
    draws, upto = np.sort(draws), counts.cumsum()
    below = draws.searchsorted(points - step / 2, "left") / len(draws) - (upto - counts) / len(data)
    above = draws.searchsorted(points + step / 2, "right") / len(draws) - upto / len(data)
    return float(max(np.abs(below).max(), np.abs(above).max()))


def findings(family: Family, values: Array, chance: Chance) -> Iterator[Finding]:
    if isinstance(family, Categorical | Resampled):  # these fit anything
        return
    chance = chance._replace(level=chance.level / 2)  # for each of four tests
    fitted = _Fitted.centred(family, values, chance)
    messages = {}
    if distance := fitted.misfit():
        messages["fit"] = (
            f"{family.name} fits poorly: the share of observations below a given value is off by "
            f"up to {100 * distance:.0f} percentage points."
        )
    ratio = fitted.variance_ratio()
    if ratio >= _VARIANCE_RATIO and chance.beaten(ratio, lambda: fitted.trial().variance_ratio()):
        messages["overdispersion"] = (
            f"The variance is {ratio:,.{1 if ratio < 10 else 0}f} times what {family.name} allows, "
            "so the simulation sees too few extremes."
        )
    elif 0 < ratio <= 1 / _VARIANCE_RATIO and chance.beaten(
        -np.log(ratio), lambda: -np.log(fitted.trial().variance_ratio())
    ):
        messages["underdispersion"] = (
            f"The variance is {ratio:.2g} of what {family.name} has, so the simulation sees too "
            "many extremes."
        )
    if not messages and fitted.misfits_tails():
        shares = np.mean(values[:, None] > np.quantile(fitted.draw(50_000), [0.01, 0.99]), axis=0)
        messages["tails"] = (
            f"{family.name} fits the tails poorly: {1 - shares[0]:.1%} of the observations lie "
            f"within its lowest 1%, and {shares[1]:.1%} within its highest 1%."
        )
    suggestion = f"{_REMEDY} {_better_family(fitted)}".strip() if messages else ""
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
        else [Exponential(), Gamma(), LogNormal(), Weibull(), Beta(), Normal()]
    )
    rivals = [
        _Fitted.centred(family, values, fitted.chance)
        for family in families
        if type(family) is not type(fitted.family) and family.accepts(values).all()
    ]
    if values.min() >= 0:  # and one that was written for durations must not get negative ones
        rivals = [rival for rival in rivals if rival.draw(20_000).min() >= 0]
    if rivals:
        rival = min(rivals, key=_Fitted.distance)
        if not ((misfit := rival.misfit()) or rival.misfits_tails()):
            return f"Try sba.{rival.family.name}() if you want a named family: it fits this data."
        if 0 < misfit < fitted.distance() / 2:
            return f"Of the named families, sba.{rival.family.name}() comes much closer."
    if 2 <= len(np.unique(values)) <= min(20, len(values) // 5):
        return "Or use sba.Categorical, with the few values that occur as its categories."
    return "No built-in named family fits well."
