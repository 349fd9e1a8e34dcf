"""Other samples that the data could have been, for measuring what its error does to the outputs.

Worlds come in mirrored pairs. A named family is simulated at θ̂ + Δ and θ̂ − Δ, where Δ is a draw
of θ̂'s error. A resampled input is split into two random halves. Every design is run in the same
worlds.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from sba_ray.method.inputs.model import Inputs
from sba_ray.model.arrays import Array, root
from sba_ray.model.families.family import Family
from sba_ray.model.jobs import Fit
from sba_ray.model.streams import Purpose, Stream

_GOLDEN = (5**0.5 - 1) / 2
_ANY = np.random.default_rng(0)
"""For draws that only show whether any can be made."""


class Worlds(NamedTuple):
    steps: Array
    """Each pair's Δ. For a resampled input it is 0."""
    fits: list[dict[int, tuple[Fit, ...]]]
    """For each pair, those of its sides +1 and −1."""

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        perturbed: Array,
        place: tuple[tuple[int, int], int],
        strides: Array | None = None,
        balanced: bool = True,
    ) -> "Worlds":
        """A pair for each row of `perturbed`, whose draws are scored at θ̂. `place` has the run's
        key and the stage. `strides` has the size of each pair's step in each input, in standard
        errors, if it is not to be drawn."""
        from scipy.special import ndtri

        (key, stage), count = place, len(perturbed)
        rng = Stream().aim(key, Purpose.PROBE_DIRECTION, stage).start()
        steps = rng.integers(2, size=(count, len(inputs.theta))) * 2.0 - 1
        steps = _balanced(steps, inputs, perturbed, rng) if balanced else steps
        steps *= (perturbed & ~inputs.resampled)[:, inputs.owner]
        if strides is not None:
            steps *= strides[:, inputs.owner]
        elif steps.any():  # however few pairs a design runs, their sizes are evenly spread
            levels = (rng.random(len(inputs.theta)) + _GOLDEN * np.arange(count)[:, None]) % 1
            steps *= ndtri(0.5 + levels / 2)
        sides = [{1: list(inputs.fits), -1: list(inputs.fits)} for _ in range(count)]
        for s in np.flatnonzero(perturbed.any(axis=0)):
            family, block, fit = inputs.families[s], inputs.blocks[s], inputs.fits[s]
            if inputs.resampled[s]:
                for fits in compress(sides, perturbed[:, s]):
                    seed = int(rng.integers(2**62))
                    for side in fits:
                        fits[side][s] = fit._replace(params={**fit.params, "half": (seed, side)})
                continue
            scale = inputs.counts[s] ** -0.5 * root(inputs.model_covariance[block, block])
            for step, fits in zip(steps, sides, strict=True):
                step[block] = _feasible(family, fit.theta, scale @ step[block])
                for side in fits:
                    params = family.params(fit.theta + side * step[block])
                    fits[side][s] = fit._replace(params=params)
        return cls(steps, [{side: tuple(fit) for side, fit in fits.items()} for fits in sides])

    def located(self, inputs: Inputs, wanted: Array) -> Array:
        """The `steps`, with those of the `wanted` resampled inputs. Each takes a pass."""
        steps = self.steps.copy()
        for step, fits in zip(steps, self.fits, strict=True):
            for s, resampling in inputs.resamplings.items():
                if wanted[s] and "half" in fits[1][s].params:
                    up, down = (resampling.family.in_world(fits[it][s].params)[0] for it in (1, -1))
                    step[inputs.blocks[s]] = (up.centre() - down.centre()) / 2
        return steps


def _balanced(signs: Array, inputs: Inputs, perturbed: Array, rng: np.random.Generator) -> Array:
    """Random `signs` give way to a Hadamard matrix, as far as it reaches: first parameters first.

    With a few random ones, two inputs may move together throughout, and hide each other's effects.
    """
    places = np.arange(len(inputs.theta)) - inputs.edges[inputs.owner]
    idle = ~(perturbed.any(axis=0) & ~inputs.resampled)[inputs.owner]
    columns = np.lexsort((rng.random(len(places)), places, idle)).argsort()
    matrix = (-1.0) ** np.bitwise_count(np.arange(len(signs))[:, None] & columns)
    return np.where(columns < len(signs), signs[:1] * matrix, signs)


def _feasible(family: Family, theta: Array, step: Array) -> Array:
    """`step`, halved until even half as far again is a proper distribution on either side."""
    for _ in range(30):
        if _proper(family, theta, step) and _proper(family, theta, -step):
            return step
        step = step / 2
    return step * 0


def _proper(family: Family, theta: Array, step: Array) -> bool:
    try:
        with np.errstate(all="ignore"):
            family.sample(family.params(theta + step), _ANY, 1)
            theta = theta + 1.5 * step
            if not np.array_equal(family.interior(theta, 1), theta):
                return False
            variances = np.atleast_2d(family.covariance(theta)).diagonal()
    except (ValueError, ArithmeticError):
        return False
    return bool((variances > 0).all())
