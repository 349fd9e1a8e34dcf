"""What the values that each output has taken say about those that it can take."""

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.model.arrays import Array
from sba_ray.model.question import Question


class Ranges:
    def __init__(self, question: Question, names: tuple[str, ...], exact: bool, rarest: float):
        """`exact` says that an output which never varies is meant not to."""
        self._question, self.names, self._exact, self._rarest = question, names, exact, rarest
        self.lowest, self.highest = np.full(len(names), np.inf), np.full(len(names), -np.inf)
        self._binary = np.ones(len(names), bool)

    def add(self, table: Array) -> None:
        _stretch(table, self.lowest, self.highest, self._binary)

    def flat(self, j: int) -> bool:
        """Whether a named output has had one value throughout, which may hide a rare event.

        One that differs between designs but never within one is taken for a price list, unless
        it is 0 or 1.
        """
        return self._question.named and not self._exact and self.lowest[j] == self.highest[j]

    def is_chance(self, j: int) -> bool:
        """Whether a named output has been only 0 or 1, and no limit says that it can be more."""
        named = self._question.named
        return named and self._binary[j] and all(0 <= it <= 1 for it in self.limits(j))

    def limits(self, j: int) -> list[float]:
        return [it.limit for name, it in self._question.constraints if name == self.names[j]]

    def event(self, j: int) -> float:
        """The size of an event yet unseen: 1 for a chance, or else enough to break a limit."""
        if not self._question.named or self._exact:
            return 0.0
        if self.is_chance(j):
            return 1.0
        sizes = (abs(limit - self.lowest[j]) / self._rarest for limit in self.limits(j))
        return min(sizes, default=0.0) if self.flat(j) else 0.0

    def bounds(self, j: int) -> tuple[float, float]:
        """For reporting. An output that has varied, and never been negative, is cut off at 0."""
        if self.is_chance(j):
            return 0.0, 1.0
        return 0.0 if 0 <= self.lowest[j] < self.highest[j] else -np.inf, np.inf


@compiled
def _stretch(table: Array, lowest: Array, highest: Array, binary: Array) -> None:
    for r in range(len(table)):
        for j in range(len(lowest)):
            value = table[r, j]
            if value != value:  # undefined
                continue
            lowest[j], highest[j] = min(lowest[j], value), max(highest[j], value)
            binary[j] &= value == 0 or value == 1
