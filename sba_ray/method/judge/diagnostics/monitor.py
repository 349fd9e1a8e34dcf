"""Keeps enough of each input's observations to diagnose them, however long the run."""

import copy
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from sba_ray.method.judge.diagnostics import Finding, diagnose, source, summary
from sba_ray.method.judge.diagnostics.order import dependence
from sba_ray.model.arrays import Array, ignoring_float_errors
from sba_ray.model.bounds import exact
from sba_ray.model.families.family import Family
from sba_ray.model.observations import joined
from sba_ray.model.published import Published

_STRETCH = 500
_MOST_KEPT = 200 * _STRETCH
_MOST_PARTS = 200
ALIGNED = 5000
"""Two inputs are compared on this many of their first observations."""


class Stretches:
    """Observations in order: all of them or, if they are very many, evenly spaced stretches.

    Single observations would lose their serial correlation.
    """

    def __init__(self) -> None:
        self.count = self._kept = 0
        self._stride = 1
        self._parts: list[Array] = []
        self._head: Array | None = None

    def __deepcopy__(self, memo: Any) -> "Stretches":
        twin = copy.copy(self)  # no array is ever changed
        twin._parts = list(self._parts)
        return twin

    def extend(self, values: Array) -> None:
        start, self.count = self.count, self.count + len(values)
        if self._stride > 1:
            values = values[np.arange(start, self.count) // _STRETCH % self._stride == 0]
        self._parts.append(values)
        self._kept += len(values)
        if len(self._parts) > _MOST_PARTS:
            self._parts = [self.values]
        while self._kept > _MOST_KEPT:
            self._head = self.head.copy()
            self._parts = [self.values[np.arange(self._kept) // _STRETCH % 2 == 0]]
            self._kept, self._stride = len(self._parts[0]), 2 * self._stride

    @property
    def values(self) -> Array:
        return joined(self._parts)

    @property
    def head(self) -> Array:
        """The first ones, with none left out."""
        return self.values[:ALIGNED] if self._head is None else self._head

    @property
    def places(self) -> Array:
        """Where each of `values` stands among all the observations, and then their number."""
        stretch, within = np.divmod(np.arange(self._kept), _STRETCH)
        return np.append(stretch * _STRETCH * self._stride + within, self.count)


class DataMonitor:
    """Finds where the inputs' data does not behave as the run assumes."""

    def __init__(
        self,
        families: Mapping[str, Family],
        published: Mapping[str, Published] | None = None,
        rows: Mapping[tuple[str, str], Array] | None = None,
    ) -> None:
        """For pairs of inputs that read one table, `rows` has some of it. Other pairs are compared
        in their order of arrival."""
        self._families, self._published, self._rows = families, published or {}, rows or {}
        self._seen = {name: Stretches() for name in families}
        self._found: tuple[list[int], dict[str, list[Finding]]] = [], {}

    def add(self, batches: list[Array | None]) -> None:
        for seen, values in zip(self._seen.values(), batches, strict=True):
            if values is not None:
                seen.extend(values)

    def spoilt(self) -> bool:
        """Whether a source is sorted or repeats itself, which is quicker to tell than the rest."""
        return any(source.findings(exact(seen.values)) for seen in self._seen.values())

    @ignoring_float_errors
    def findings(self) -> dict[str, list[Finding]]:
        counts = [seen.count for seen in self._seen.values()]
        if counts != self._found[0]:
            self._found = counts, {name: self._alone(name) for name in self._seen}
            self._add_dependence(self._found[1])
        return self._found[1]

    def _alone(self, name: str) -> list[Finding]:
        family, seen = self._families[name], self._seen[name]
        try:
            found = diagnose(family, seen.values, places=seen.places, among=len(self._seen))
            if published := self._published.get(name):
                found += summary.findings(family, published, seen.values)
            return found
        except Exception as error:  # a family of the user's own must not cost a run its result
            return [Finding("unchecked", f"Its data could not be checked: {error!r:.200}.", "")]

    def _add_dependence(self, found: dict[str, list[Finding]]) -> None:
        heads = {name: seen.head for name, seen in self._seen.items()}
        numbers = [name for name, x in heads.items() if x.ndim == 1 and x.dtype.kind in "fiub"]
        pairs = list(combinations(numbers, 2))
        named = set()
        for first, second in pairs:
            shared = min(len(heads[first]), len(heads[second]))
            rows = self._rows.get((first, second))
            x, y = (heads[first][:shared], heads[second][:shared]) if rows is None else rows.T
            if second not in named and (finding := dependence(x, y, first, len(pairs))):
                named.add(second)
                found[second].append(finding)
