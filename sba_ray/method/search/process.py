"""A Gaussian process for one output, whose sizes are fitted by penalised likelihood."""

import math
from contextlib import suppress
from typing import Any, Self

import numpy as np

from sba_ray.method.search import kernel
from sba_ray.method.search.kernel import (
    CUBIC,
    KNEE,
    LEVEL,
    MISFIT,
    OWN,
    ROUGH,
    WAVY,
    Likelihood,
    Sizes,
    Trials,
)
from sba_ray.method.search.tuning import SearchTuning
from sba_ray.model.arrays import Array

_USUAL = np.log([0.3, 0.3, 0.3, 0.1, 0.3, 0.01, 0.1, 0.01, 0.03, 0.03, 1e-3, 0.3, 3.0])
"""Where each part's prior is centred, for values whose typical gap to the leader is 1."""
_DOUBT = 4.0
"""The deviation of the priors on the logs of all variances."""
_FIRST_STEP, _LEAP = 0.2, 1.5
"""In deviations of the prior, how far a fit moves at first, and at most."""


class Process:
    """The posterior of f, in compressed units in which the typical gap is 1."""

    def __init__(
        self, trials: Trials, inputs: int, before: "Process | None", tuning: SearchTuning
    ) -> None:
        from scipy.linalg import lapack

        apart = np.abs(trials.values[~trials.contrasts])
        self.unit = max(float(np.median(apart)), trials.noise) or float(apart.max()) or 1.0
        values, gaps = ((it / self.unit).clip(-1e12, 1e12) for it in (trials.values, trials.gaps))
        self._trials = trials._replace(values=values, gaps=gaps, noise=trials.noise / self.unit)
        likelihood, start = Likelihood(self._trials), None
        if before:
            start = before.sizes.scaled(before.unit / self.unit)
        self.sizes: Sizes = _fitted(likelihood, self._trials, inputs, start, tuning)
        self._parts, self.lengths = np.exp(self.sizes.parts), np.exp(self.sizes.lengths)
        _, root, weights = likelihood.solved(self.sizes)
        means = ~trials.contrasts
        self._x, self._weights = self._placed(trials.columns[means]), weights[means]
        self._whitening = lapack.dtrtri(root)[0][means]

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def _placed(self, columns: Array) -> Array:
        return self.sizes.placed(columns, self._trials)

    def marginals(self, columns: Array, base: Array | None = None) -> tuple[Array, Array]:
        """The means and deviations of f at each, less f at the one row of `base` if it is given."""
        x, v = self._placed(columns), self._parts
        across, prior = kernel.signal(x, self._x, v), kernel.variances(x, v)
        if base is not None:
            b = self._placed(base)
            across -= kernel.signal(b, self._x, v)
            prior += kernel.variances(b, v) - 2 * kernel.signal(b, x, v)[0]
        known = across @ self._whitening
        return across @ self._weights, np.sqrt((prior - (known * known).sum(axis=1)).clip(0))

    def joint(self, columns: Array, count: int) -> tuple[Array, Array, Array]:
        """The means, their covariance, and that of the noise if all were run `count` times."""
        x, v = self._placed(columns), self._parts
        across = kernel.signal(x, self._x, v)
        known, noise = across @ self._whitening, kernel.shared_noise(x, v) + v[OWN] * np.eye(len(x))
        return across @ self._weights, kernel.signal(x, x, v) - known @ known.T, noise / count

    @property
    def deviation(self) -> float:
        """Of one replication at the centre."""
        return math.sqrt(self._parts[[LEVEL, WAVY, OWN]].sum())

    def restored(self, values: Array, both_ways: bool) -> Array:
        """In the output's own units. Unless `both_ways`, only what is below 0 was compressed."""
        knee = self._parts[KNEE]
        widened = knee * np.sinh((values / knee).clip(-50, 50))
        return np.asarray(self.unit * np.where(both_ways | (values < 0), widened, values))


def _prior(trials: Trials, inputs: int, tuning: SearchTuning) -> tuple[Sizes, Sizes]:
    """The centres and the deviations of independent normal priors."""
    squares = np.bincount(trials.factors, ((trials.columns - trials.centre) ** 2).mean(axis=0))
    lengths = np.log(tuning.length * np.sqrt(len(squares) * np.where(squares > 0, squares, 0.1)))
    shifted = np.bincount(trials.inputs, (trials.shifts**2).mean(axis=0), inputs)
    effects = np.log(0.03 / np.where(shifted > 0, shifted, 1))
    usual = Sizes(_USUAL, lengths, 0 * lengths, effects, effects)
    doubts = usual.like(np.full(len(usual.packed()), _DOUBT))
    doubts.parts[[ROUGH, CUBIC]] = tuning.shape_doubt
    doubts.lengths[:], doubts.bends[:] = tuning.length_doubt, tuning.bend_doubt
    return usual, doubts


def _fitted(
    likelihood: Likelihood, trials: Trials, inputs: int, before: Sizes | None, tuning: SearchTuning
) -> Sizes:
    from scipy.optimize import minimize

    usual, doubts = _prior(trials, inputs, tuning)
    centre, deviations, factors = usual.packed(), doubts.packed(), len(usual.lengths)
    # Sizes are the centre plus `mixing` times standard normals. Half of the doubt about the length
    # scales is common to them, and likewise the bends, since factors are often of a kind.
    mixing = np.diag(deviations)
    for first in (len(usual.parts), len(usual.parts) + factors):
        block, even = slice(first, first + factors), (math.sqrt(1 + factors) - 1) / factors
        mixing[block, block] = deviations[first] * (np.eye(factors) + even) / math.sqrt(2)
    bounds = np.tile([-4.0, 4.0], (len(centre), 1))
    bounds[KNEE, 0] = (math.log(max(3 * trials.noise, 0.1)) - centre[KNEE]) / _DOUBT
    bounds[MISFIT, 1] = (2 * math.log(tuning.misfit) - centre[MISFIT]) / _DOUBT
    start = np.linalg.solve(mixing, (before or usual).packed() - centre).clip(*bounds.T)
    tried: list[tuple[float, Array]] = []

    def penalised(normals: Array) -> tuple[float, Array]:
        loss, gradient = likelihood(usual.like(centre + mixing @ normals))
        tried.append((loss + normals @ normals / 2, normals.copy()))
        return tried[-1][0], gradient.packed() @ mixing + normals

    def best() -> Array:
        return min(tried, key=lambda it: it[0])[1] if tried else (0 * start).clip(*bounds.T)

    # New trials may belie the last fit, which is then too sure of itself to be a good start.
    for normals in (start, (0.7 * start).clip(*bounds.T)):
        with suppress(np.linalg.LinAlgError):
            loss = likelihood.solved(usual.like(centre + mixing @ normals))[0]
            tried.append((loss + normals @ normals / 2, normals))
    cheapness = (tuning.remembered / len(trials.values)) ** 1.5 * (1 if before else 4)
    options = {"maxfun": int(tuning.steps * min(cheapness, 4)), "ftol": 1e-6}
    near = (best()[:, None] + [-_LEAP, _LEAP]).clip(bounds[:, :1], bounds[:, 1:])
    steepness: list[float] = []

    def levelled(normals: Array) -> tuple[float, Array]:
        """Within bounds, the optimiser's first step is as long as the gradient."""
        loss, gradient = penalised(normals)
        steepness.append(float(np.linalg.norm(gradient)) / _FIRST_STEP + 1e-9)
        return loss / steepness[0], gradient / steepness[0]

    with suppress(np.linalg.LinAlgError):  # the best so far stands
        minimize(levelled, best(), jac=True, bounds=near, options=options)
    return usual.like(centre + mixing @ best())
