"""Draws of `Mended` or `Forecasted` inputs: the k-th of each is from the k-th row of one path."""

import math
from bisect import bisect
from typing import Any, cast

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.draws import Draws, copied, shape_of
from sba_ray.model.families.family import Size
from sba_ray.model.families.mended import Mended
from sba_ray.model.families.series import ComingPaths, Forecasted
from sba_ray.model.jobs import Setting
from sba_ray.model.streams import Purpose

_FIRST = 64


class Paths:
    """Those of some streams, side by side. They grow by fixed steps, whoever asks for how much."""

    def __init__(self, family: Mended, rng: np.random.Generator, streams: int) -> None:
        self._family, self._rng, self._streams = family, rng, streams
        self._offsets = (rng.random(streams) * family.blocks.length).astype(np.intp)
        self._blocks = self.rows = np.empty((0, streams), np.intp)
        self._uniforms = np.empty((len(family.columns), 0, streams))
        self._values = [column.sample.values[self.rows] for column in family.columns]

    def values(self, column: int, first: int, end: int) -> Array:
        """The axes are the draw, the stream, and those of an observation."""
        while len(self.rows) < end:
            self._grow(3 * len(self.rows) or _FIRST if self._streams == 1 else len(self.rows) or 1)
        if not (found := self._family.columns[column]).arrivals:
            return self._values[column][first:end]
        rows = self.rows[first:end]
        return found.periods(rows, self._uniforms[column, first:end]).reshape(rows.shape)

    def scores(self, theta: Array, count: int) -> Array:
        """Each stream's, over its first rows."""
        scores = self._family.scores(theta, self.rows[:count].ravel())
        return np.asarray(scores.reshape(count, self._streams, -1).sum(axis=0))

    def _grow(self, count: int) -> None:
        family, blocks, done = self._family, self._family.blocks, len(self.rows)
        places = np.arange(done, done + count)[:, None] + self._offsets
        numbers, within = np.divmod(places, blocks.length)
        needed = (done + count + blocks.length - 2) // blocks.length + 1
        self._blocks = np.vstack([self._blocks, self._next_blocks(needed - len(self._blocks))])
        starts = family.chain[0][np.take_along_axis(self._blocks, numbers, axis=0)]
        rows = blocks.rows(starts, within, len(family.basis.sample))
        uniforms = self._rng.random((len(family.columns), count, self._streams))
        self.rows = np.vstack([self.rows, rows])
        self._uniforms = np.hstack([self._uniforms, uniforms])
        self._values = [
            np.concatenate([before, column.at(rows, own, family.errors)])
            for before, column, own in zip(self._values, family.columns, uniforms, strict=True)
        ]

    def _next_blocks(self, count: int) -> Array:
        """Each follows from the one before by a normal copula, so all stay equally likely."""
        (starts, cuts, ends), link = self._family.chain, self._family.blocks.link
        if not link:
            return (self._rng.random((count, self._streams)) * len(starts)).astype(np.intp)
        noises = self._rng.standard_normal((self._streams, count)) * math.sqrt(1 - link * link)
        lasts = (
            self._blocks[-1]
            if len(self._blocks)
            else self._rng.integers(len(starts), size=self._streams)
        )
        found = []
        for last, noise in zip(lasts.tolist(), noises.tolist(), strict=True):
            for each in noise:
                found.append(last := bisect(cuts, link * ends[last] + each))
        return np.array(found, np.intp).reshape(self._streams, count).T


class PathDraws(Draws):
    """One column's. The `carrier` keeps the paths, the world and the score for all of them."""

    def __init__(self, plain: Draws, column: int, carrier: "PathDraws | None") -> None:
        super().__init__(plain.index, plain.name, plain.declared)
        self.column, self.carrier = column, carrier or self
        self._paths: Paths | ComingPaths | None = None
        self._stream, self._taken = -1, list[int]()
        """Of the current call: its stream, and how many values each column has given."""

    def adopt(self, setting: Setting, purpose: Purpose) -> None:
        super().adopt(setting, purpose)
        self.world = cast(Any, self.carrier.family)
        self.ragged = self.world.columns[self.column].ragged

    def population(self) -> Array:
        rows, column = self.world.rows, self.world.columns[self.column]
        return column.at(rows, np.random.default_rng(0).random(len(rows)), self.world.errors)

    def periods(self) -> Array:
        column = self.world.columns[self.column]
        return np.asarray((column.periods if self.world.predictive else column.sample).values)

    def enter(self, stream: int, streams: int) -> None:
        """Begin a call. The designs of a stage share the paths, if they run in turn."""
        if self.carrier is self:
            if self._paths is None or self._stream != stream:
                kind = ComingPaths if self.world.predictive else Paths
                self._paths = kind(self.world, self.stream.start(stream), streams)
            self._stream, self._taken = stream, [0] * len(self.world.columns)

    def taken(self, share: slice, size: Size) -> Array:
        """The next values of some streams, with an axis for those first."""
        carrier, shape = self.carrier, shape_of(size)
        assert carrier._paths
        first = carrier._taken[self.column]
        end = carrier._taken[self.column] = first + math.prod(shape)
        values = carrier._paths.values(self.column, first, end)[:, share].swapaxes(0, 1)
        return values.reshape(len(values), *shape, *values.shape[2:])

    def totals(self, streams: int) -> tuple[Array, int]:
        """Each stream's score in this call, and how many rows that is of."""
        if self.carrier is not self or not (count := max(self._taken)):
            return np.zeros((streams, len(self.theta))), 0
        assert self._paths
        return self._paths.scores(self.theta, count), count

    # As `ScalarDraws`

    def begin(self, rows: int) -> None:
        self._at = -1
        self._scores, self._counts = np.zeros((rows, len(self.theta))), np.zeros(rows)

    def draw(self, row: int, stream: int, size: Size) -> Any:
        if (carrier := self.carrier)._at != row:
            carrier._leave()
            carrier._at = row
            carrier.enter(stream, 1)
        values = self.taken(slice(1), size)[0, ...]
        if self.ragged:
            return copied(values.tolist())
        return values.copy() if values.ndim else values.item()

    def _leave(self) -> None:
        if self._at >= 0:
            self._scores[self._at], self._counts[self._at] = self.totals(1)
        self._at = -1

    def undo(self, row: int) -> None:
        self._leave()
        self._scores[row] = self._counts[row] = 0

    def finish(self) -> tuple[Array, Array]:
        self._leave()
        return self._scores, self._counts


def followed(plain: list[Draws], setting: Setting) -> list[Draws]:
    """`plain`, with others for the inputs that the setting draws along paths."""
    found = list(plain)
    for fit in setting.fits:
        if isinstance(fit.typical, Mended | Forecasted):
            carrier = None
            for at, (s, *_) in enumerate(cast(Any, fit.typical.columns)):
                found[s] = draws = PathDraws(plain[s], at, carrier)
                carrier = draws.carrier
    return found
