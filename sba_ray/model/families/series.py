"""Inputs that are drawn as the coming steps of their past."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.empirical import Empirical
from sba_ray.model.forecast import Forecast, Futures
from sba_ray.model.observations import Sample, is_ragged, ragged, tidy

_FIRST = 32
"""Steps, which a path has before it is asked for more."""


@dataclass(frozen=True, repr=False)
class Series(Empirical):
    """Draws paths of the coming steps, from the problem's `begins` or else after the last row.

    They have the data's level, trend, weekdays, hours, season and correlation, as far as it shows
    any. An observation is one step's number, or a row of them. A second draw in a replication goes
    on from the first.

    Examples:
        >>> import numpy as np
        >>> week = [20, 22, 21, 25, 30, 41, 0]  # closed on the seventh day
        >>> weeks = np.random.default_rng(0).poisson(week * 8)
        >>> problem = sba.Problem(
        ...     designs=[0, 20, 40],
        ...     simulate=lambda stock, rep: abs(stock - rep.draw("demand", 6)[-1]),
        ...     goal="min",
        ...     inputs={"demand": sba.Input(sba.Series(), history=weeks)},
        ...     simulation_budget=9,
        ... )
        >>> sba.run(problem, stages=1, seed=1, engine="serial").best
        40
    """

    support = "finite numbers, alone or in rows"
    takes_bounds, stepped = False, True
    text: ClassVar[bool] = False  # type: ignore[misc]

    def convert(self, raw: Any) -> Array:
        values = tidy(raw)
        if len(values) and (values.dtype.kind in "UTO" or values.ndim > 2):
            first = values[0].tolist() if is_ragged(values) else values[:1].tolist()[0]
            raise ValueError(
                f"an observation of {self!r} is one step's number, or a row of numbers, not "
                f'{first!r:.40}. Dates go in the time= of a Table, as in Table(..., time="date")'
            )
        return values


class Part(NamedTuple):
    """One input's columns of a forecast."""

    input: int
    columns: slice | int
    kind: Any
    """Of its values."""
    arrivals: Arrivals | None = None
    periods: Sample | None = None
    shares: Array | None = None
    """If its column counts `arrivals`: the observed periods, and the share of each that came in
    each of a few stretches."""

    @property
    def ragged(self) -> bool:
        return self.arrivals is not None


@dataclass(frozen=True, repr=False, eq=False)
class Forecasted(Empirical):
    """Its sample has the descriptors of some drawn steps.

    A step's expected features depend on how far ahead it is, so a score is left as their sum.
    """

    predictive = True
    held: Any = None
    """A sample of one forecast, which thus travels to each worker only once."""
    columns: tuple[Part, ...] = ()
    centre_of_lead: float = 0.0
    periods: tuple[int, ...] = ()
    """In steps. A step's place in each tells it from others."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __deepcopy__(self, memo: Any) -> "Forecasted":
        return self

    @property
    def forecast(self) -> Forecast:
        return self.held.values[0]

    def table(self, values: Array, picks: Array, steps: Array) -> Array:
        """A row of descriptors for each step and stream: the columns' total, that total by where
        in the path it stands, each column, and the arrivals in each stretch."""
        lead, turns = values.sum(axis=2, keepdims=True), np.outer(steps, 2 / np.array(self.periods))
        fading = np.exp(-np.outer(steps, [1 / 3, 1 / max(28, *self.periods)]))
        places = np.hstack([fading, np.cos(np.pi * turns), np.sin(np.pi * turns)])
        found = [lead, *[values] * (values.shape[2] > 1)]
        for part in self.columns:
            if part.shares is not None:
                rows = self.forecast.past.rows[picks, part.columns]
                found.append(values[..., part.columns, None] * part.shares[rows])
        table = np.concatenate([*found, (lead - self.centre_of_lead) * places[:, None]], axis=2)
        return table.reshape(-1, table.shape[2])


class ComingPaths:
    """Those of some streams, side by side. They grow by fixed steps, whoever asks for how much."""

    def __init__(self, family: Forecasted, rng: np.random.Generator, streams: int) -> None:
        self._family, self._futures = family, Futures(family.forecast, rng, streams)
        self._values = self._seeds = np.empty((0, streams, len(family.forecast.mixing)))
        self._picks = np.empty((0, streams), np.intp)

    def values(self, column: int, first: int, end: int) -> Array:
        """The axes are the draw, the stream, and those of an observation."""
        futures, part = self._futures, self._family.columns[column]
        while futures.steps < end:
            foreseen, picks, uniforms = futures.onward(futures.steps or _FIRST)
            values = futures.forecast.came(foreseen, picks, uniforms, futures.world.spreads)
            self._values = np.concatenate([self._values, values])
            self._picks, self._seeds = (
                np.vstack([self._picks, picks]),
                np.vstack([self._seeds, uniforms[0]]),
            )
        values = self._values[first:end, :, part.columns].astype(part.kind)
        if not part.ragged:
            return values
        drawn = values, self._picks[first:end], self._seeds[first:end, :, part.columns]
        periods = (self._period(part, *it) for it in zip(*(it.flat for it in drawn), strict=True))
        return ragged(periods).reshape(values.shape)

    def _period(self, part: Part, count: int, pick: int, seed: float) -> Array:
        """So many arrivals: those of the past step that was picked, and more from its like."""
        assert part.arrivals
        assert part.periods
        past, rng = self._futures.forecast.past, np.random.default_rng(int(seed * 2**53))
        rows = past.rows[:, part.columns]
        alike = np.unique(rows[pick % past.kinds :: past.kinds])
        own = int(alike.searchsorted(rows[pick]))
        return part.arrivals.resized(part.periods.values[alike], own, count, rng)

    def scores(self, theta: Array, count: int) -> Array:
        """Each stream's, over its first steps."""
        family = self._family
        table = family.table(self._values[:count], self._picks[:count], np.arange(count))
        return np.asarray(family.statistic(table).reshape(count, -1, len(theta)).sum(axis=0))
