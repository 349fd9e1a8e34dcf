"""Gradients for inputs that the simulator samples by itself, and so leaves no score for.

A probe is a pair of replications with the same streams, at θ̂ + Δ and θ̂ − Δ. Every element of Δ
has a random sign, so one pair informs all the parameters at once.
"""

import math

import numpy as np

from sba_ray.method.estimate.inputs import Inputs
from sba_ray.method.estimate.sparse import FEW
from sba_ray.model.arrays import Array, root
from sba_ray.model.families.family import Family
from sba_ray.model.jobs import Fit
from sba_ray.model.streams import Purpose, Stream

SHARE = 0.2
"""Of the simulation budget."""
_LONGEST = 2.2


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
    return min(math.sqrt(parameters / FEW), _LONGEST) if parameters > FEW else None


def perturbations(
    inputs: Inputs, probed: Array, key: tuple[int, int], stage: int, count: int, stride: float
) -> tuple[Array, list[dict[int, tuple[Fit, ...]]]]:
    """`count` steps Δ, and for each the fits on its sides +1 and −1."""
    rng = Stream().aim(key, Purpose.PROBE_DIRECTION, stage).start()
    steps = rng.integers(2, size=(count, len(inputs.theta))) * 2.0 - 1
    steps *= probed[inputs.owner]
    sides = [{1: list(inputs.fits), -1: list(inputs.fits)} for _ in range(count)]
    for s in np.flatnonzero(probed):
        family, block, fit = inputs.families[s], inputs.blocks[s], inputs.fits[s]
        # Shrinking more slowly than the standard error keeps the signal above the noise.
        scale = 0.7 * inputs.counts[s] ** -0.25 * root(inputs.model_covariance[block, block])
        scale *= stride
        for step, fits in zip(steps, sides, strict=True):
            step[block] = _feasible(family, fit.theta, scale @ step[block])
            for side in fits:
                theta = fit.theta + side * step[block]
                fits[side][s] = Fit(fit.typical, theta, family.params(theta))
    return steps, [{side: tuple(fit) for side, fit in fits.items()} for fits in sides]


def _feasible(family: Family, theta: Array, step: Array) -> Array:
    """`step`, halved until even half as far again is a proper distribution on either side."""
    for _ in range(30):
        if _proper(family, theta + 1.5 * step) and _proper(family, theta - 1.5 * step):
            return step
        step = step / 2
    return step * 0


def _proper(family: Family, theta: Array) -> bool:
    try:
        with np.errstate(all="ignore"):
            if not np.array_equal(family.interior(theta, 1), theta):
                return False
            variances = np.atleast_2d(family.covariance(theta)).diagonal()
    except (ValueError, ArithmeticError):
        return False
    return bool((variances > 0).all())
