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

    def append(self, *row: float) -> None:
        self._cells.extend(row)

    def table(self) -> Array:
        return np.array(self._cells).reshape(-1, self._width)

    def column(self, name: str) -> Array:
        return np.array(self._cells[HISTORY_COLUMNS.index(name) :: self._width])
