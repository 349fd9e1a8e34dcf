"""The law of the coming steps of some series, and paths drawn from it.

A step is its place's factor in the calendar, times a level, plus an error that was made on a past
step. That error also moves the level. docs/internals/forecast.md has the formulas.

Arrays end in the axes of the stream and the column, after that of the step if they have one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.families.tails import Tails

FLOOR = 0.01
"""Of the mean of the past, the least that a level can be."""


class Pattern(NamedTuple):
    """The calendar's factors. Places count from the first step that is drawn."""

    cycle: Array
    """For each place in it, and each column. It is 0 where that is closed."""
    groups: Array
    """For each place in the cycle, the effects that it has a part in."""
    waves: Array
    """The year's: for each harmonic and column, its complex amplitude in the factor's logarithm."""
    year: float
    """In steps."""
    errors: Array
    """The standard errors of the effects, and then of the waves' real and imaginary parts."""
    absorbed: Array
    """How far each column's level has taken up what the waves miss at present."""

    def factors(self, places: Array) -> Array:
        season = np.exp((self._turns(places)[..., None] * self.waves).real.sum(axis=1))
        return np.asarray(self.cycle[places % len(self.cycle)] * season)

    def off_by(self, places: Array, normals: Array) -> Array:
        """The relative error in each factor, for so many standard errors in each stream."""
        errors, found = normals * self.errors[:, None], np.zeros((len(places), *normals.shape[1:]))
        for each in self.groups[places % len(self.cycle)].T:
            found += errors[each]
        if len(self.waves) and errors[-1].any():
            real, imaginary = np.split(errors[-2 * len(self.waves) :], 2)
            turns = self._turns(places)[..., None] - self._turns(-1)[:, None] * self.absorbed
            found += np.einsum("tkc,ksc->tsc", turns, real + 1j * imaginary).real
        return found

    def _turns(self, places: Array | int) -> Array:
        harmonics = np.arange(1, len(self.waves) + 1)
        return np.exp(2j * np.pi * np.multiply.outer(places, harmonics) / self.year)


class Levels(NamedTuple):
    """Equally likely models of each column's level. The first axes are the model and the column.

    A state has parts that add up to the level, and each fades at a rate of its own.
    """

    states: Array
    """Just before the first step."""
    unknown: Array
    """A root of their covariance."""
    unforeseen: Array
    """A root of the part of that which the `gains` do not stand for."""
    decays: Array
    gains: Array
    """What a standard shock adds to each of the last parts."""


class Past(NamedTuple):
    """For each past step and column: what was foreseen one step ahead, and what came. A step that
    was closed or not recorded has another's."""

    foreseen: Array
    errors: Array
    shocks: Array
    """The errors, standardised and with outliers pulled in."""
    powers: Array
    """An error grows as this power of what is foreseen."""
    rows: Array
    """The observation that it is."""
    frame: int
    """So many successive steps are drawn from successive past ones. The past has whole frames."""
    kinds: int
    own: float
    """With this chance a frame is drawn from those that lie a multiple of `kinds` before it."""
    repeats: float
    """How many steps there are for each that was observed."""


class Support(NamedTuple):
    """What each column can be."""

    offsets: Array
    """These are added to make a column positive. Its factors then act as if they were added."""
    least: Array
    most: Array
    steps: Array
    """Of whole numbers, and else 0."""
    tails: tuple[Tails | None, ...]
    """Of its errors."""


class World(NamedTuple):
    """For each stream, a draw of what is unknown. `normals` has the state's and the pattern's."""

    models: Array
    normals: Array
    spreads: Array
    offsets: Array
    """Where in the cycle it begins."""


@dataclass(frozen=True, eq=False)
class Forecast:
    pattern: Pattern
    levels: Levels
    past: Past
    support: Support
    mixing: Array
    """A root of the correlation of the columns' shocks."""
    freedom: Array
    """Of each column's variance."""
    dated: bool = True
    """If not, a path begins anywhere in the cycle, and passes over what is closed."""

    def paths(self, steps: int, count: int) -> tuple[Array, Array]:
        """The values and the picks of some that are always the same."""
        futures = Futures(self, np.random.default_rng(0), count)
        foreseen, picks, uniforms = futures.onward(steps)
        return self.came(foreseen, picks, uniforms, futures.world.spreads)[:steps], picks[:steps]

    def world(self, rng: np.random.Generator, streams: int) -> World:
        shape, parts = (streams, len(self.mixing)), self.levels.states.shape[2]
        normals = rng.standard_normal((parts + len(self.pattern.errors), *shape))
        return World(
            rng.integers(len(self.levels.states), size=shape),
            np.einsum("...k,ck->...c", normals, self.mixing),
            np.sqrt(self.freedom / rng.chisquare(self.freedom, shape)),
            rng.integers(1 if self.dated else self.pattern.cycle.any(axis=1).sum(), size=streams),
        )

    def places(self, steps: Array, offsets: Array) -> Array:
        """For each step and stream."""
        if self.dated:
            return steps[:, None] + offsets
        working = np.flatnonzero(self.pattern.cycle.any(axis=1))
        turns, within = np.divmod(steps[:, None] + offsets, len(working))
        return np.asarray(turns * len(self.pattern.cycle) + working[within])

    def course(self, world: World, steps: Array, roots: Array) -> tuple[Array, Array]:
        """The factors and the levels, if no more shocks came. `roots` are those of the states."""
        at = world.models, np.arange(len(self.mixing))
        of_state, of_pattern = np.split(world.normals, [roots.shape[2]])
        state = self.levels.states[at] + np.einsum("scij,jsc->sci", roots[at], of_state)
        fading = self.levels.decays ** (steps[:, None, None, None] + 1)
        levels = np.einsum("sci,tsci->tsc", state, fading[:, *at])
        factors = np.empty(levels.shape)
        for offset in np.unique(world.offsets):
            these, places = world.offsets == offset, self.places(steps, offset)[:, 0]
            errors = self.pattern.off_by(places, of_pattern[:, these])
            factors[:, these] = self.pattern.factors(places)[:, None] * (1 + errors).clip(0.1)
        return factors, levels

    def came(self, foreseen: Array, picks: Array, uniforms: Array, spreads: Array) -> Array:
        """The values, if the errors of the past steps that are picked are made again."""
        past, (offsets, least, most, steps, tails) = self.past, self.support
        errors, powers = past.errors[picks], past.powers[picks]
        for c, tail in enumerate(tails):
            if tail:
                errors[..., c] = tail.stretched(errors[..., c], uniforms[0, ..., c])
        # At the full power an error is a ratio, which keeps a 0 what it is.
        errors *= (foreseen / past.foreseen[picks]) ** powers * np.where(powers < 1, spreads, 1)
        values = (foreseen + errors) * (np.abs(foreseen + errors) > 1e-12 * foreseen)
        values = (values - offsets).clip(least, most)
        whole = np.floor(values / steps.clip(1) + uniforms[1]) * steps
        return np.where(foreseen > 0, np.where(steps > 0, whole, values), 0.0)


class Futures:
    """Paths of some streams, side by side, each in a world of its own."""

    def __init__(self, forecast: Forecast, rng: np.random.Generator, streams: int) -> None:
        self.forecast, self._rng = forecast, rng
        self.world = forecast.world(rng, streams)
        at = self.world.models, np.arange(len(forecast.mixing))
        self._decays = forecast.levels.decays[at][..., -forecast.levels.gains.shape[2] :]
        self._gains = forecast.levels.gains[at] * self.world.spreads[..., None]
        self._moved, self.steps = np.zeros(self._gains.shape), 0

    def onward(self, count: int) -> tuple[Array, Array, Array]:
        """For so many steps or more: what is foreseen, the past steps picked, and uniforms."""
        forecast, past, rng = self.forecast, self.forecast.past, self._rng
        steps = self.steps + np.arange(-(-count // past.frame) * past.frame)
        places = forecast.places(steps[:: past.frame], self.world.offsets) // past.frame
        total, (which, near) = len(past.errors) // past.frame, rng.random((2, *places.shape))
        kinds = np.where(near < past.own, past.kinds, 1)
        first = (places + total) % kinds
        picks = first + kinds * (which * ((total - first - 1) // kinds + 1)).astype(np.intp)
        picks = (picks * past.frame).repeat(past.frame, axis=0) + steps[:, None] % past.frame
        pushes = past.shocks[picks][..., None] * self._gains
        moved, lag = np.concatenate([self._moved[None], pushes]), 1
        while lag < len(moved):  # a linear recursion, by doubling
            moved[lag:] += self._decays**lag * moved[:-lag]
            lag *= 2
        self._moved, self.steps = moved[-1], self.steps + len(steps)
        factors, levels = forecast.course(self.world, steps, forecast.levels.unforeseen)
        levels += (moved[:-1] * self._decays).sum(axis=-1)
        return factors * levels.clip(FLOOR), picks, rng.random((2, *levels.shape))
