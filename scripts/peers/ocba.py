"""The side of sim-tools: sequential OCBA, in one process."""

import math

from cases import Case
from side import Select, Side
from sim_tools.ovs.fixed_budget import OCBA
from simulator import Outputs

_SHIFT = 1e6
"""OCBA's running variance takes the absolute value of the mean, so means must be positive."""
_ROUNDS = 50
_LEAST_PILOT, _LEAST_STEP = 5, 6
"""The least that sim-tools accepts, and the least that it recommends."""


class Model:
    """The simulator as sim-tools calls it."""

    def __init__(self, outputs: Outputs, designs: int, common: bool) -> None:
        self._outputs, self._common = outputs, common
        self.counts = [0] * designs

    def register_observer(self, observer: OCBA) -> None:
        self._observer = observer

    def simulate(self, design: int) -> None:
        output = self._outputs.get(design, 0 if self._common else design, self.counts[design])
        self.counts[design] += 1
        self._observer.feedback(self, design, output + _SHIFT)


def solved(
    outputs: Outputs, designs: int, replications: int, pilot: float, common: bool
) -> tuple[int, int]:
    """`pilot` is the share of the budget that is spent evenly at the start."""
    first = max(int(pilot * replications / designs), _LEAST_PILOT)
    rest = replications - designs * first
    step = max(math.ceil(rest / _ROUNDS), _LEAST_STEP)
    budget = designs * first + step * math.ceil(rest / step)  # it must be whole steps
    model = Model(outputs, designs, common)
    choice = OCBA(model, designs, budget, step, first, obj="max").solve()
    return int(choice), sum(model.counts)


def prepare(case: Case, pilot: float, common: bool) -> Select:
    sizes = len(case.problem.designs), case.replications
    return lambda macro: solved(Outputs(case, macro, case.fit(macro)), *sizes, pilot, common)


if __name__ == "__main__":
    grid = [{"pilot": pilot, "common": True} for pilot in (0.2, 0.05, 0.5, 0.8, 1)]
    Side(["sim-tools", "numpy"], prepare, grid).main()
