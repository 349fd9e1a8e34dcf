"""How a procedure that simulates only at θ̂ learns the effects of inputs that the simulator reads.

A probe is a pair of replications in mirrored worlds, of which only the difference is used.
"""

import math

import numpy as np

from sba_ray.model.arrays import Array

SHARE = 0.2
"""Of the simulation budget."""
_FEW, _LONGEST = 4, 2.2


class ProbeSchedule:
    """Gives each design probes in proportion to its replications, and the leader its match."""

    def __init__(self, designs: int) -> None:
        self.counts = np.zeros(designs)
        self._credit = 0.0

    def restart(self) -> None:
        self._credit = 0.0

    def allocate(self, budget: float, replications: Array, costs: Array, leader: int) -> Array:
        """The probes of a stage whose simulation budget is `budget`."""
        self._credit += SHARE * budget
        probes = np.zeros(len(costs), np.int64)
        served = (self.counts + 0.5) / np.maximum(replications, 1)
        served[leader] = np.inf
        while True:
            rival = int(served.argmin())
            designs = {rival, leader} if probes[rival] == probes[leader] else {rival}
            price = 2 * sum(costs[design] for design in designs)
            if price > self._credit:
                return probes
            self._credit -= price
            probes[list(designs)] += 1
            served[rival] += 1 / max(replications[rival], 1)


def stride(parameters: int) -> float | None:
    """Longer steps for many parameters, each of which adds its noise to what is known of a gap."""
    return min(math.sqrt(parameters / _FEW), _LONGEST) if parameters > _FEW else None
