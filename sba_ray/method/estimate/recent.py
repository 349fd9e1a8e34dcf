"""The latest stages' outputs, kept so that a new anchor can be paired in hindsight."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from sba_ray.method.estimate.regression import Rows
from sba_ray.method.estimate.resampling import Rebasing
from sba_ray.method.stage import Fitted
from sba_ray.model.arrays import Array

_MOST_STAGES, _MOST_CELLS, _CELLS_A_DESIGN = 128, 2_000_000, 8


class _Kept(NamedTuple):
    """Its `owners` say what its rows' counts would, in less room where most of those are 0."""

    owners: Array
    outputs: tuple[Array, Array, Array]
    fitted: Fitted
    weight: float
    cells: int

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class Recent:
    def __init__(self, designs: int) -> None:
        self._stages: deque[_Kept] = deque()
        self._room = max(_MOST_CELLS, _CELLS_A_DESIGN * designs)

    def add(self, rows: Rows, owners: Array, weight: float) -> None:
        """`owners` is the design of each row."""
        cells = owners.size + rows.values.size + rows.scores.size + rows.draws.size
        self._stages.append(_Kept(owners, rows[1:4], Fitted(*rows[4:]), weight, cells))
        self._room -= cells
        while len(self._stages) > _MOST_STAGES or self._room < 0:
            self._room += self._stages.popleft().cells

    def with_design(self, design: int) -> Iterator[tuple[Rows, float]]:
        """The stages in which it ran, with their weights."""
        for owners, outputs, fitted, weight, _ in self._stages:
            counts = np.bincount(owners, minlength=design + 1)
            if counts[design]:
                yield Rows(counts, *outputs, *fitted), weight

    def rebase(self, change: Rebasing) -> None:
        self._stages = deque(it._replace(fitted=it.fitted.rebased(change)) for it in self._stages)
