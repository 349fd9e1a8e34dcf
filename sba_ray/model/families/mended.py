"""Inputs that are drawn as their data came: in order, row by row, and at their present level.

What is drawn is a row. Each input takes its own column's value there, and the score goes by a few
numbers that describe the row and those before it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.empirical import Basis, Empirical
from sba_ray.model.families.family import Params
from sba_ray.model.families.features import Features
from sba_ray.model.families.tails import Tails
from sba_ray.model.observations import Sample, is_ragged, ragged

_DITHER = 4096
"""A uniform number times this has a fractional part that is as good as another."""


class Level(NamedTuple):
    """How uncertain the present level of a column is."""

    lift: Sample
    """What one standard error of it adds to each value."""
    least: float
    most: float
    step: int
    """Of whole numbers, and else 0."""

    def settled(self, values: Array, uniforms: Array) -> Array:
        """As values that the column could have. Rounding at random keeps their mean."""
        values = values.clip(self.least, self.most)
        return np.floor(values / self.step + uniforms) * self.step if self.step else values


class Column(NamedTuple):
    input: int
    sample: Sample
    """Its observation in each row."""
    tails: Tails | None = None
    level: Level | None = None
    arrivals: Arrivals | None = None

    @property
    def ragged(self) -> bool:
        return is_ragged(self.sample.values)

    def at(self, rows: Array, uniforms: Array, errors: float) -> Array:
        """The draws for these rows, with the level so many standard `errors` off."""
        values = self.sample.values[rows]
        if self.tails:
            values = self.tails.stretched(values, uniforms)
        if self.level and errors:
            moved = values + errors * self.level.lift.values[rows]
            values = self.level.settled(moved, uniforms * _DITHER % 1).astype(values.dtype)
        return values

    def periods(self, rows: Array, uniforms: Array) -> Array:
        """For `arrivals`, new ones that follow those of these rows."""
        assert self.arrivals
        rngs = (np.random.default_rng(int(it * 2**53)) for it in uniforms.flat)
        like, periods = self.arrivals.like, self.sample.values
        return ragged(like(periods, *it) for it in zip(rows.flat, rngs, strict=True))


class Blocks(NamedTuple):
    """A path is made of blocks of successive rows. All begin at one place in the cycle."""

    length: int = 1
    cycle: int = 1
    link: float = 0.0
    reach: int = 1
    """The last `reach` rows of a block and the first of the next have the rank correlation `link`,
    as neighbouring rows of the data do."""

    def rows(self, starts: Array, offsets: Array, count: int) -> Array:
        """After the last of `count` rows comes the first that carries the cycle on."""
        rows = starts + offsets
        return np.where(rows < count, rows, rows - (count - count % self.cycle))


@dataclass(frozen=True)
class _Described:
    """The descriptors of rows that are given by their descriptors."""

    freedom: float
    leading = 1

    def __call__(self, observations: Array) -> Array:
        return observations


@dataclass(frozen=True, repr=False, eq=False)
class Mended(Empirical):
    """Its sample has the descriptors of each row."""

    columns: tuple[Column, ...] = ()
    blocks: Blocks = Blocks()  # noqa: RUF009
    lift: Any = 0.0
    """What one standard error of the levels adds to θ."""
    chosen: Any = None
    errors: float = 0.0
    """In a world: the rows at which blocks may begin, and the levels' standard errors."""

    def based_on(self, sample: Sample, size: int) -> Self:
        studied = self.about(Basis(sample, None)).population()  # type: ignore[arg-type]
        described = _Described(np.inf if studied.shape[1] > 1 else 1)
        return self.about(Basis(sample, Features.of(described, studied, size, 0)))

    def in_world(self, params: Params) -> tuple[Self, Params]:
        """A half is of blocks that do not overlap."""
        if "half" not in params:
            return self, params
        (seed, side), (length, cycle, *_) = params["half"], self.blocks
        rng, count = np.random.default_rng(seed), len(self.basis.sample)
        starts = rng.integers(length // cycle) * cycle + length * np.arange(round(count / length))
        chosen = self.blocks.rows(rng.permutation(starts)[side > 0 :: 2], np.zeros(1, int), count)
        return replace(self, chosen=chosen, errors=side * rng.standard_normal()), params

    @property
    def rows(self) -> Array:
        """Those that it draws from."""
        count = len(self.basis.sample)
        if self.chosen is None:
            return np.arange(count)
        return self.blocks.rows(self.chosen[:, None], np.arange(self.blocks.length), count).ravel()

    def centre(self) -> Array:
        return np.asarray(self.scores(0.0, self.rows).mean(axis=0))

    def scores(self, theta: Any, rows: Array) -> Array:
        return self.statistic(self.basis.sample.values[rows]) - (theta - self.errors * self.lift)

    @cached_property
    def chain(self) -> tuple[Array, list[float], list[float]]:
        """The blocks' first rows, in the order of how high they begin; the normal scores that part
        them evenly; and the normal score of how high each ends."""
        from scipy.special import ndtri

        (length, cycle, _, reach), lead = self.blocks, self.basis.sample.values[:, 0]
        starts = np.arange(0, len(lead), cycle) if self.chosen is None else self.chosen
        rng = np.random.default_rng(0)  # ties must not order the blocks by their place
        starts, steps = rng.permutation(starts)[:, None], np.arange(reach)
        begins, ends = (
            lead[self.blocks.rows(starts, offsets, len(lead))].sum(axis=1)
            for offsets in (steps, length - 1 - steps)
        )
        order, count = begins.argsort(kind="stable"), len(starts)
        ranks = np.lexsort((rng.random(count), ends[order])).argsort()
        cuts, scores = ndtri(np.arange(1, count) / count), ndtri((ranks + 0.5) / count)
        return starts[order, 0], cuts.tolist(), (scores / (scores.std() or 1)).tolist()
