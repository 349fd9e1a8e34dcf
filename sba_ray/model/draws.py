"""Draws of one input, and the score that they add up to.

Both kinds keep common random numbers nested: the k-th draw of a stream is the same value for
every design, however many draws or replications the others make.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.family import Family, Params, Size, fitted
from sba_ray.model.jobs import Setting
from sba_ray.model.streams import Purpose, Stream

_KEPT_VALUES = 1_000_000
"""How many drawn values an input holds on to before it reduces or drops them."""


class Draws:
    """An input as the current stage simulates it."""

    theta: Array
    params: Params

    def __init__(self, index: int, name: str, family: Family) -> None:
        self.index, self.name = index, name
        self.parametric = not isinstance(family, Resampled)
        self.declared = family
        self._fitted: Any = family
        self._typical: Any = None
        self.family, self.stream = family, Stream()
        self.point: Any = None
        self._axes, self.ragged = int(family.vector), False

    def adopt(self, setting: Setting, purpose: Purpose) -> None:
        typical, self.theta, self.params = setting.fits[self.index]
        if typical is not self._typical:
            self._typical = typical
            replaced = isinstance(typical, Resampled)
            self.family = self._fitted = typical if replaced else self.declared.about(typical)
        self._shown: Params | None = self.params
        if isinstance(self._fitted, Resampled):
            self._shown = None
            self._axes, self.ragged = self._fitted.axes, self._fitted.ragged
            self.family, self.params = self._fitted.in_world(self.params)
        self.point = None if setting.point is None else setting.point[self.index]
        self.stream.aim(setting.key, purpose, setting.stage, self.index)

    @property
    def shown(self) -> Params:
        """The named family's parameters: if it is not drawn from, those of its fit to what is."""
        if self._shown is None:
            self._shown = fitted(self.declared, self.population())
        return self._shown

    def population(self) -> Array:
        assert isinstance(self.family, Resampled)
        return self.family.population()

    def periods(self) -> Array:
        """Those that were observed of `Arrivals`."""
        assert isinstance(self.family, Resampled)
        return self.family.basis.sample.values[: self.params["observations"]]

    def pinned(self, shape: tuple[int, ...], draws: int) -> Array:
        """In place of draws, if the stage gives a `point`."""
        if draws > 1:
            raise ProblemError(
                f"the procedure fixes each input at one support point per replication, so it "
                f"cannot run a simulator that draws {self.name!r} more than once"
            )
        return np.full(shape, self.point)


def copied(groups: Any) -> Any:
    """Ragged values are handed out as nested lists of arrays."""
    return list(map(copied, groups)) if isinstance(groups, list) else groups.copy()


def shape_of(size: Size) -> tuple[int, ...]:
    return () if size is None else tuple(size) if isinstance(size, tuple | list) else (size,)


class ScalarDraws(Draws):
    """Each replication has its own stream. Scores are worked out later, for many at once."""

    def begin(self, rows: int) -> None:
        self._at = -1
        self._scores = np.zeros((rows, len(self.theta)))
        self._counts = np.zeros(rows)
        self._sample = self.family.sample
        self._forget()

    def _forget(self) -> None:
        self._singles: list[Any] = []
        self._single_rows: list[int] = []
        self._arrays: list[Array] = []
        self._array_rows: list[int] = []
        self._held = 0

    def draw(self, row: int, stream: int, size: Size) -> Any:
        if self.point is not None:
            self._counts[row] += math.prod(shape_of(size))
            return self.pinned(shape_of(size), int(self._counts[row]))[()]
        if row != self._at:
            self._at = row
            self.stream.start(stream)
            # Only between replications, so that no sum depends on where its task began.
            if self._held + len(self._singles) > _KEPT_VALUES:
                self._reduce()
        value = self._sample(self.params, self.stream.rng, size)
        if size is None and value.__class__ is not np.ndarray:
            self._singles.append(value)
            self._single_rows.append(row)
            return value
        kept = value.reshape(-1, *value.shape[value.ndim - self._axes :])
        # The simulator may change what it is given, and a family of the user's what it returned.
        self._arrays.append(kept.copy())
        self._array_rows.append(row)
        self._held += sum(map(len, kept)) + len(kept) if self.ragged else kept.size
        return copied(value.tolist()) if self.ragged else value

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
        for k, column in enumerate(self.family.score(self.theta, np.concatenate(values)).T):
            self._scores[:, k] += np.bincount(rows, column, size)
        self._forget()

    def finish(self) -> tuple[Array, Array]:
        """The score and the number of draws, for each replication."""
        self._reduce()
        return self._scores, self._counts


_Chunk: TypeAlias = tuple[tuple[int, ...], Array | None, Array, int]
"""One call of `draw` for all the streams of a block: its shape; its values, or None once the input
holds too many; and the scores and the number of draws, over this call and those before it."""


class Block:
    """So many streams of a vectorised simulator share a generator, and are drawn whole.

    A task takes its own streams' share. The block is kept, so the designs of a stage normally
    pay for it once between them.
    """

    def __init__(self, number: int, streams: int, inputs: Sequence[Draws]) -> None:
        self.number, self._streams, self._inputs = number, streams, inputs
        self._chunks: list[list[_Chunk]] = [[] for _ in inputs]
        self._totalled: list[int] | None = None
        """The `calls` that `_totals` is for. Designs that draw alike share it."""

    def draw(self, input: Draws, call: int, share: slice, size: Size) -> Any:
        """The values of a task's call number `call` for this input."""
        shape, chunks = () if size is None else shape_of(size), self._chunks[input.index]
        if input.point is not None:
            return input.pinned((share.stop - share.start, *shape), math.prod(shape) * (call + 1))
        if call == len(chunks):
            values: Any = self._extend(input, shape)
        elif (values := chunks[call][1]) is None or chunks[call][0] != shape:
            # This design draws differently from the last: bring the generator to where it is.
            earlier = [chunk[0] for chunk in chunks[:call]]
            chunks.clear()
            for repeated in (*earlier, shape):
                values = self._extend(input, repeated)
        return copied(values[share].tolist()) if input.ragged else values[share].copy()

    def _extend(self, input: Draws, shape: tuple[int, ...]) -> Array:
        chunks, streams, draws = self._chunks[input.index], self._streams, math.prod(shape)
        rng = input.stream.rng if chunks else input.stream.start(self.number)
        # Streams vary fastest, so that a longer draw begins with the values of a shorter one.
        values = input.family.sample(input.params, rng, draws * streams)
        scores, count = input.family.score(input.theta, values), draws
        if draws != 1:
            scores = scores.reshape(draws, streams, len(input.theta)).sum(axis=0)
        if chunks:
            scores, count = scores + chunks[-1][2], count + chunks[-1][3]
        if shape:
            each = values.shape[1:]
            values = values.reshape(draws, streams, *each).swapaxes(0, 1)
            values = values.reshape(streams, *shape, *each)
        chunks.append((shape, values if count * streams <= _KEPT_VALUES else None, scores, count))
        self._totalled = None
        return values

    def totals(self, calls: list[int]) -> tuple[Array, Array]:
        """Each stream's scores and numbers of draws, after so many calls for each input."""
        if calls != self._totalled:
            scores, counts = [np.empty((self._streams, 0))], np.empty((self._streams, len(calls)))
            drawn = []
            for input, chunks, made in zip(self._inputs, self._chunks, calls, strict=True):
                if made and chunks:
                    _, _, score, count = chunks[made - 1]
                else:
                    score, count = np.zeros((self._streams, len(input.theta))), 0
                scores.append(score)
                drawn.append(count)
            counts[:] = drawn
            self._totalled, self._totals = calls, (np.concatenate(scores, axis=1), counts)
        return self._totals
