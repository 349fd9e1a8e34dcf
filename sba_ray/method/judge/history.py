"""One row for each finished stage, kept compactly."""

from array import array
from typing import NamedTuple

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.result.summary import HISTORY_COLUMNS


class Growth(NamedTuple):
    """For each stage."""

    simulation: float
    data: Array


class History:
    """The leader and its mean, the totals of simulation, and each input's observations."""

    def __init__(self, inputs: int) -> None:
        self._width = len(HISTORY_COLUMNS) + inputs
        self._cells = array("d")
        self.answers: list[tuple[int, list[int]]] = []
        """Each stage at which the answer changed, and the designs then selected."""

    def add(self, stage: int, selected: list[int], row: tuple[float, ...]) -> None:
        while len(self) <= stage:  # the first stages of a search may have all failed
            self._cells.extend(row)
        if not self.answers or set(selected) != set(self.answers[-1][1]):
            self.answers.append((stage, selected))
        else:
            self.answers[-1] = self.answers[-1][0], selected

    def __len__(self) -> int:
        return len(self._cells) // self._width

    def table(self) -> Array:
        return np.array(self._cells).reshape(-1, self._width)

    def column(self, name: str) -> Array:
        return np.array(self._cells[HISTORY_COLUMNS.index(name) :: self._width])

    def growth(self) -> Growth | None:
        """What was spent and observed, over the later half of the stages. None after the pilot."""
        last, width = len(self) - 1, self._width
        if last < 1:
            return None
        then, now = (np.array(self._cells[t * width : (t + 1) * width]) for t in (last // 2, last))
        each = (now - then) / (last - last // 2)
        return Growth(each[HISTORY_COLUMNS.index("simulation_spent")], each[len(HISTORY_COLUMNS) :])
