"""Fits one series: cleans it, takes out the calendar, follows its level and keeps its errors."""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.inputs.forecast import cleaning, levels, seasons
from sba_ray.method.inputs.forecast.cycle import Cycle
from sba_ray.model.arrays import Array
from sba_ray.model.families.tails import bounds_of, step_of
from sba_ray.model.forecast import FLOOR, Pattern

_OFFSET = 20
"""Times its range, what is added to a column that can be negative."""
_SPARSE = 0.1
"""From this share of zeros at an hour or on a weekday, a 0 is drawn as a 0."""
_LIKELY = 0.8


class Column(NamedTuple):
    cleaned: cleaning.Cleaned
    pattern: Pattern
    level: levels.Level
    past: Array
    """A row for each array of `Past`, with NaN for the steps that are not known."""
    support: tuple[float, float, float, int]
    freedom: float
    chances: dict[str, float]
    """Of each of the calendar's patterns."""

    @classmethod
    def of(cls, places: Array, raw: Array, cycle: Cycle, span: int, as_given: bool) -> "Column":
        """The `places` are negative, and the last `span` steps are those that the level follows."""
        values, rows = np.full((2, max(-places[0], span)), np.nan)
        values[places], rows[places] = raw, np.arange(len(raw))
        cleaned = cleaning.cleaned(values, cycle, as_given)
        kept = cleaned.values[~np.isnan(cleaned.values)]
        offset = _OFFSET * np.ptp(kept) - 2 * kept.min() if kept.min() < 0 else 1.0 - kept.any()
        pattern, chances, spent = seasons.pattern(cleaned.values + offset, cleaned.closed, cycle)

        values, steps = cleaned.values[-span:] + offset, np.arange(-span, 0)
        rough = seasons.smooth(values, factors := pattern.factors(steps)[:, 0], cycle)
        power, scale = seasons.power(values, factors * rough), rough.mean()
        factors = np.where(factors > 0, factors * scale, np.nan)
        motion = (rough / scale).clip(0.05) ** (2 * power)
        noise = motion * (factors / np.nanmean(factors)) ** (2 * power - 2)
        tamed = cleaning.tamed(values / factors, np.sqrt(noise))
        seen, patterned = levels.Observed(tamed, noise, motion), max(chances.values(), default=0)
        level = levels.fit(seen, cycle.year / 365 or 1, patterned)
        pattern = pattern._replace(
            cycle=pattern.cycle * scale, absorbed=np.array([level.wandering])
        )

        known, slots = ~np.isnan(tamed), steps % (cycle.day if cycle.day > 1 else cycle.length)
        zeros = np.bincount(slots, values == 0) / np.bincount(slots, known).clip(1)
        sparse, foreseen = zeros[slots] > _SPARSE, factors * level.foreseen.clip(FLOOR)
        freedom = max(known.sum() - 1 - spent - level.chances[: levels.MEAN].sum(), 2)
        shocks = (tamed - level.foreseen) / level.deviations
        widths = _as_now(shocks, cycle) * math.sqrt(known.sum() / (freedom + 1))
        past = [
            foreseen,
            (values - foreseen) * np.where(sparse, 1, widths),
            shocks,
            np.where(sparse, 1, min(seasons.power(values, foreseen), 0.999)),
            rows[-span:],
        ]
        support = offset, *bounds_of(kept), step_of(kept) or int(not kept.any())
        return cls(cleaned, pattern, level, np.array(past), support, freedom, chances)

    def present(self) -> tuple[float, float]:
        """Its mean over the open steps of the first cycle, and the standard error of that."""
        pattern, level, ahead = self.pattern, self.level, np.arange(len(self.pattern.cycle))
        factors = pattern.factors(ahead)[:, 0] / np.count_nonzero(pattern.cycle)
        loads = level.decays[..., None] ** (ahead + 1) @ factors
        means, within = (loads * level.states).sum(1), np.einsum("mi,mij->mj", loads, level.unknown)
        normals = np.random.default_rng(0).standard_normal((len(pattern.errors), levels.KEPT, 1))
        off = factors @ pattern.off_by(ahead, normals)[..., 0] * means / factors.sum()
        variance = means.var() + np.square(within).sum(axis=1).mean() + np.square(off).mean()
        return float(means.mean() - self.support[0]), math.sqrt(variance)

    @property
    def found(self) -> list[str]:
        """The patterns that it very likely has."""
        step, trend, *_, quick = self.level.chances
        moves = {"a step": step, "a trend": trend, "a level that wanders": self.level.wandering}
        chances = self.chances | moves | {"correlation": quick}
        return [name for name, chance in chances.items() if chance > _LIKELY]

    @property
    def unusual(self) -> int:
        """How many of its values differ from the commonest."""
        kept = self.cleaned.values[~np.isnan(self.cleaned.values)]
        return int(len(kept) - np.unique(kept, return_counts=True)[1].max())


def _as_now(shocks: Array, cycle: Cycle) -> Array:
    """What makes each error as large as those of late have been, as far as that is no chance."""
    sizes = seasons.smooth(np.abs(shocks) + 1e-9, np.ones(len(shocks)), cycle)
    return np.asarray(sizes[~np.isnan(shocks)][-1] / sizes)
