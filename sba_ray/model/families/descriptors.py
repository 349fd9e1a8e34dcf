"""Turns observations of any form into rows of numbers, from which features are made."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.observations import is_ragged, text_columns, texts

_PARTS = 8
"""A group is also described by the totals of this many equal stretches of it."""
_LEVELS = (0.25, 0.5, 0.75, 0.9, 0.97)
_BESIDE_NUMBERS = 8
"""The most categories that are told apart in a column of text that is not the only column."""


class Descriptors(Protocol):
    """Row i depends on observation i alone, bit for bit, however observations are batched."""

    def __call__(self, observations: Array) -> Array:
        """Floats, with a row for each observation."""

    @property
    def leading(self) -> int:
        """How many of them, at the front, sum up a whole observation."""

    @property
    def freedom(self) -> float:
        """In how many independent ways an observation can vary; infinite if that is unknown."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Describes a number by itself, a text by its category, and a row by its cells."""

    categories: tuple[Array | None, ...]
    """For each column, the commonest texts; None for a column of numbers."""
    levels: Array
    """A row of many numbers is also described by their total excess over each of these."""

    @classmethod
    def of(cls, rows: Array, room: int) -> "Cells":
        table = rows.reshape(len(rows), -1)
        worded = np.resize(text_columns(rows), table.shape[1])
        most = room if len(worded) == 1 else _BESIDE_NUMBERS
        columns = zip(table.T, worded, strict=True)
        categories = tuple(_commonest(column, most) if text else None for column, text in columns)
        return cls(categories, _levels(table[:, ~worded]) if (~worded).sum() > 2 else np.empty(0))

    @property
    def leading(self) -> int:
        """The total and the largest of several numbers, or the only one."""
        return min(sum(known is None for known in self.categories), 2)

    @property
    def freedom(self) -> float:
        return len(self.categories) if self.leading else np.inf

    def __call__(self, observations: Array) -> Array:
        table = observations.reshape(len(observations), len(self.categories))
        numbers, marks = table, []
        if table.dtype.kind in "UTO":
            numbers = table[:, [known is None for known in self.categories]]
            columns = zip(table.T, self.categories, strict=True)
            marks = [_among(x, known) for x, known in columns if known is not None]
        numbers = np.ascontiguousarray(numbers, float)
        whole = [numbers.sum(axis=1), numbers.max(axis=1)] if self.leading > 1 else []
        whole += [np.maximum(numbers - level, 0).sum(axis=1) for level in self.levels]
        return np.column_stack([*whole, numbers, *marks]) if whole or marks else numbers


def _among(column: Array, known: Array) -> Array:
    """A mark for each text and each known one. To broadcast a long text would copy it."""
    places = {name: at for at, name in enumerate(known.tolist())}
    codes = np.fromiter((places.get(cell, -1) for cell in column.tolist()), int, len(column))
    return codes[:, None] == np.arange(len(known))


def _levels(numbers: Array) -> Array:
    return np.unique(np.quantile(numbers.astype(float), _LEVELS, method="lower"))


def _commonest(column: Array, most: int) -> Array:
    names, counts = np.unique(texts(column), return_counts=True)
    return names[np.argsort(-counts, kind="stable")[:most]]


@dataclass(frozen=True)
class Groups:
    """Describes a group of any length by its rows' totals, extremes, spread and course."""

    rows: Cells
    levels: Array
    leading = 3
    freedom = np.inf

    def __call__(self, observations: Array) -> Array:
        lengths = np.fromiter(map(len, observations), int)
        starts, rows = lengths.cumsum() - lengths, self.rows(np.concatenate(list(observations)))
        group, level = np.repeat(np.arange(len(lengths)), lengths), rows[:, 0]
        totals = np.add.reduceat(rows, starts)
        means = totals[:, 0] / lengths
        spread = np.sqrt(np.bincount(group, (level - means[group]) ** 2) / lengths)
        part = (np.arange(len(group)) - starts[group]) * _PARTS // lengths[group]
        course = np.bincount(group * _PARTS + part, level, len(lengths) * _PARTS)
        highest, lowest = np.maximum.reduceat(level, starts), np.minimum.reduceat(level, starts)
        described = [totals[:, 0], highest, lengths, means, spread, lowest, totals[:, 1:]]
        described += [np.bincount(group, np.maximum(level - each, 0)) for each in self.levels]
        return np.column_stack([*described, course.reshape(-1, _PARTS)[:, 1:]])


def descriptors_for(observations: Array, room: int) -> Descriptors:
    if is_ragged(observations):
        rows = np.concatenate(list(observations))
        cells = Cells.of(rows, _BESIDE_NUMBERS)
        return Groups(cells, _levels(cells(rows)[:, 0]))
    return Cells.of(observations, room)
