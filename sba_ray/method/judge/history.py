"""One row for each finished stage, kept compactly."""

from array import array

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.result.summary import HISTORY_COLUMNS


class History:
    """The leader and its mean, the totals of simulation, and each input's observations."""

    def __init__(self, inputs: int) -> None:
        self._width = len(HISTORY_COLUMNS) + inputs
        self._cells = array("d")
        self.answers: list[tuple[int, list[int]]] = []
        """Each stage at which an answer of several parts changed, and the designs then selected."""

    def answered(self, stage: int, selected: list[int]) -> None:
        if not self.answers or set(selected) != set(self.answers[-1][1]):
            self.answers.append((stage, selected))
        else:
            self.answers[-1] = self.answers[-1][0], selected

    def append(self, *row: float) -> None:
        self._cells.extend(row)

    def table(self) -> Array:
        return np.array(self._cells).reshape(-1, self._width)

    def column(self, name: str) -> Array:
        return np.array(self._cells[HISTORY_COLUMNS.index(name) :: self._width])
