"""Draws of one input, and the score that they add up to.

Both kinds keep common random numbers nested: the k-th draw of a stream is the same value for
every design, however many draws or replications the others make.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.family import Family, Params, Size
from sba_ray.model.jobs import Setting
from sba_ray.model.streams import Purpose, Stream

_KEPT_VALUES = 1_000_000
"""How many drawn values an input holds on to before it reduces or drops them."""


class Totals(NamedTuple):
    """An input's score and number of draws, for each replication."""

    scores: Array
    drawn: Array | int


class _Draws:
    theta: Array
    params: Params

    def __init__(self, index: int, name: str, family: Family) -> None:
        self.index, self.name = index, name
        self.parametric = not isinstance(family, Resampled)
        self._declared = self._fitted = self._family = family
        self._typical: Any = None
        self._stream = Stream()
        self._point: Any = None
        self._axes, self.ragged = int(family.vector), False

    def adopt(self, setting: Setting) -> None:
        typical, self.theta, self.params = setting.fits[self.index]
        if typical is not self._typical:
            self._typical, self._fitted = typical, self._declared.about(typical)
        self._family = self._fitted
        if isinstance(self._fitted, Resampled):
            self._axes, self.ragged = self._fitted.axes, self._fitted.ragged
            self._family, self.params = self._fitted.in_world(self.params)
        self._point = None if setting.point is None else setting.point[self.index]
        purpose = Purpose.PROBE_DRAW if setting.probe else Purpose.DRAW
        self._stream.aim(setting.key, purpose, setting.stage, self.index)

    def _handed(self, values: Array) -> Any:
        """What the simulator gets of values that are kept: a copy, as lists if they are ragged."""
        return _copied(values.tolist()) if self.ragged else values.copy()

    def _pinned(self, shape: tuple[int, ...], draws: int) -> Array:
        if draws > 1:
            raise ProblemError(
                f"the procedure fixes each input at one support point per replication, so it "
                f"cannot run a simulator that draws {self.name!r} more than once"
            )
        return np.full(shape, self._point)


def _copied(groups: Any) -> Any:
    return list(map(_copied, groups)) if isinstance(groups, list) else groups.copy()


def _shape(size: Size) -> tuple[int, ...]:
    return () if size is None else tuple(size) if isinstance(size, tuple | list) else (size,)


class ScalarDraws(_Draws):
    """Each replication has its own stream. Scores are worked out later, for many at once."""

    def begin(self, rows: int) -> None:
        self._at = -1
        self._scores = np.zeros((rows, len(self.theta)))
        self._counts = np.zeros(rows)
        self._sample = self._family.sample
        self._forget()

    def _forget(self) -> None:
        self._singles: list[Any] = []
        self._single_rows: list[int] = []
        self._arrays: list[Array] = []
        self._array_rows: list[int] = []
        self._held = 0

    def draw(self, row: int, stream: int, size: Size) -> Any:
        if self._point is not None:
            self._counts[row] += math.prod(_shape(size))
            return self._pinned(_shape(size), int(self._counts[row]))[()]
        if row != self._at:
            self._at = row
            self._stream.start(stream)
            # Only between replications, so that no sum depends on where its task began.
            if self._held + len(self._singles) > _KEPT_VALUES:
                self._reduce()
        value = self._sample(self.params, self._stream.rng, size)
        if size is None and value.__class__ is not np.ndarray:
            self._singles.append(value)
            self._single_rows.append(row)
            return value
        kept = value.reshape(-1, *value.shape[value.ndim - self._axes :])
        # The simulator may change what it is given, and a family of the user's what it returned.
        self._arrays.append(kept.copy())
        self._array_rows.append(row)
        self._held += sum(map(len, kept)) + len(kept) if self.ragged else kept.size
        return self._handed(value) if self.ragged else value

    def undo(self, row: int) -> None:
        self._reduce()
        self._scores[row] = self._counts[row] = 0
        self._at = -1

    def _reduce(self) -> None:
        if not (self._singles or self._held):
            return
        values = self._arrays
        rows = np.repeat(self._array_rows, [len(a) for a in values]) if values else None
        if self._singles:
            values = [*values, np.array(self._singles)]
            singles = np.array(self._single_rows)
            rows = singles if rows is None else np.append(rows, singles)
        assert rows is not None
        size = len(self._counts)
        self._counts += np.bincount(rows, minlength=size)
        for k, column in enumerate(self._family.score(self.theta, np.concatenate(values)).T):
            self._scores[:, k] += np.bincount(rows, column, size)
        self._forget()

    def finish(self) -> Totals:
        self._reduce()
        return Totals(self._scores, self._counts)


class _Chunk(NamedTuple):
    """One call of `draw`, for all the streams of a block."""

    shape: tuple[int, ...]
    values: Array | None
    """With the streams on the first axis; None once the input holds too many."""
    totals: Totals
    """Over this call and those before it."""


class VectorDraws(_Draws):
    """A block of `call_size` streams shares a generator, and is drawn whole.

    A task takes its own streams' share. The block is kept, so the designs of a stage normally
    pay for it once between them.
    """

    def enter(self, block: int, streams: int) -> None:
        self._block, self._streams = block, streams
        self._chunks: list[_Chunk] = []
        self.calls = 0

    def draw(self, share: slice, stream: int, size: Size) -> Any:
        shape, call, chunks = () if size is None else _shape(size), self.calls, self._chunks
        self.calls = call + 1
        if self._point is not None:
            rows = share.stop - share.start
            return self._pinned((rows, *shape), math.prod(shape) * self.calls)
        if call < len(chunks):
            chunk = chunks[call]
            if chunk.shape == shape and chunk.values is not None:
                values = chunk.values[share]
                return self._handed(values) if self.ragged else values.copy()
            # This design draws differently from the last: bring the generator to where it is.
            earlier = [chunk.shape for chunk in chunks[:call]]
            chunks.clear()
            for repeated in earlier:
                self._extend(repeated)
        return self._handed(self._extend(shape)[share])

    def _extend(self, shape: tuple[int, ...]) -> Array:
        chunks, streams, draws = self._chunks, self._streams, math.prod(shape)
        if not chunks:
            self._stream.start(self._block)
        # Streams vary fastest, so that a longer draw begins with the values of a shorter one.
        flat = self._family.sample(self.params, self._stream.rng, draws * streams)
        scores, count = self._family.score(self.theta, flat), draws
        if draws != 1:
            scores = scores.reshape(draws, streams, len(self.theta)).sum(axis=0)
        if chunks:
            scores, count = scores + chunks[-1].totals.scores, count + int(chunks[-1].totals.drawn)
        values = flat
        if shape:
            values = flat.reshape(draws, streams, *flat.shape[1:]).swapaxes(0, 1)
            values = values.reshape(streams, *shape, *flat.shape[1:])
        kept = values if count * streams <= _KEPT_VALUES else None
        chunks.append(_Chunk(shape, kept, Totals(scores, count)))
        return values

    def finish(self) -> Totals | None:
        """End a call of the simulator. Returns its totals for the whole block, if it drew."""
        calls, self.calls = self.calls, 0
        return self._chunks[calls - 1].totals if calls and self._point is None else None
