"""A Gaussian process for one output, whose sizes are fitted by penalised likelihood."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np

from sba_ray.method.search import kernel
from sba_ray.method.search.kernel import (
    CUBES,
    CUBIC,
    KNEE,
    LEVEL,
    LINEAR,
    MISFIT,
    OWN,
    QUADRATIC,
    ROUGH,
    WAVY,
    Hyperparameters,
    Likelihood,
    Trials,
)
from sba_ray.method.search.trials import MOST_TURNED, unturned
from sba_ray.method.tuning import SearchTuning
from sba_ray.model.arrays import Array, root

_USUAL = np.log([0.3, 0.3, 0.3, 0.1, 0.3, 0.01, 0.1, 0.01, 0.03, 0.03, 1e-3, 0.3, 3.0])
"""Where each part's prior is centred, for values whose typical gap to the leader is 1."""
_DEVIATION = 4.0
"""The deviation of the priors on the logs of all variances."""
_NEXT_TO_NONE = -3.0
"""In those deviations, a variance that leaves its part out."""
_ROOM = 1.5
"""By which two estimates of one variance may differ by chance."""
_SLOPES = 60
"""The best trials, at which f's slopes show its curvature."""
_FIRST_STEP, _LEAP = 0.2, 1.5
"""In deviations of the prior, how far a fit moves at first, and at most."""


class Joint(NamedTuple):
    means: Array
    covariance: Array
    noise: Array
    """The covariance of the noise, if all were run in one stage on the same streams."""


class Process:
    """The posterior of f, in compressed units in which the typical gap is 1."""

    def __init__(
        self,
        trials: Trials,
        inputs: int,
        before: "Process | None",
        tuning: SearchTuning,
        known: Sequence[float] = (),
    ) -> None:
        """Its sizes are fitted from those `before`, unless they are `known`."""
        from scipy.linalg import lapack

        apart = np.abs(trials.values[~trials.contrasts])
        self.unit = (
            max(float(np.quantile(apart, tuning.typical)), trials.noise)
            or float(apart.max())
            or 1.0
        )
        values, gaps = ((it / self.unit).clip(-1e12, 1e12) for it in (trials.values, trials.gaps))
        self._trials = trials._replace(values=values, gaps=gaps, noise=trials.noise / self.unit)
        self._luck = tuning.luck * self._trials.noise
        if before:
            self._trials = self._trials._replace(turn=before.turn)
        likelihood, usual = Likelihood(self._trials), _prior(self._trials, inputs, tuning)[0]
        self.sizes: Hyperparameters
        if len(known) == len(usual.packed()):
            self.sizes = usual.like(np.array(known, float))
        else:
            start = before.sizes.scaled(before.unit / self.unit) if before else None
            self.sizes = _fitted(likelihood, self._trials, inputs, start, tuning)
        self._parts, self.lengths = np.exp(self.sizes.parts), np.exp(self.sizes.lengths)
        _, factor, weights = likelihood.solved(self.sizes)
        means = ~trials.contrasts
        self._x, self._weights = self.placed(trials.columns[means]), weights[means]
        self._whitening = lapack.dtrtri(factor)[0][means]
        best = np.argsort(trials.gaps[means], kind="stable")[:_SLOPES]
        self.turn: Array = self._rounding(self._x[best], tuning.turning)
        """What would make f about as curved in every direction. The next fit takes it up."""

    def _rounding(self, x: Array, trust: float) -> Array:
        """The root of f's Hessian round these, with a unit diagonal, and drawn towards none."""
        count, size = x.shape
        if not trust or size > MOST_TURNED:
            return unturned(size)
        steps = np.vstack([np.zeros(size), 1e-4 * np.eye(size)])
        moved = (x[:, None] + steps).reshape(-1, size)
        heights = kernel.signal(moved, self._x, self._parts, self._trials.turn) @ self._weights
        slopes = (heights := heights.reshape(count, -1))[:, 1:] - heights[:, :1]
        x = x - x.mean(axis=0)
        scatter = x.T @ x
        hessian = np.linalg.solve(
            scatter + np.diag(0.02 * scatter.diagonal() + 1e-12), x.T @ slopes
        )
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        curved = vectors * abs(values) @ vectors.T
        scale = np.sqrt(curved.diagonal() + 0.02 * curved.diagonal().mean() + 1e-300)
        slant = curved / np.outer(scale, scale) * trust * count / (count + size)
        np.fill_diagonal(slant, 1)
        return root(slant)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def placed(self, columns: Array) -> Array:
        return self.sizes.placed(columns, self._trials)

    def marginals(self, columns: Array, base: Array | None = None) -> tuple[Array, Array]:
        """The means and deviations of f at each, less f at the one row of `base` if it is given."""
        x, v = self.placed(columns), (self._parts, self._trials.turn)
        across, prior = kernel.signal(x, self._x, *v), kernel.variances(x, *v)
        if base is not None:
            b = self.placed(base)
            across -= kernel.signal(b, self._x, *v)
            prior += kernel.variances(b, *v) - 2 * kernel.signal(b, x, *v)[0]
        known = across @ self._whitening
        return across @ self._weights, np.sqrt((prior - (known * known).sum(axis=1)).clip(0))

    def joint(self, columns: Array, count: int) -> Joint:
        """Of f at these, and of trials that have `count` replications."""
        x, v = self.placed(columns), (self._parts, self._trials.turn)
        across = kernel.signal(x, self._x, *v)
        known = across @ self._whitening
        noise = kernel.shared_noise(x, *v) + self._parts[OWN] * np.eye(len(x))
        return Joint(
            across @ self._weights, kernel.signal(x, x, *v) - known @ known.T, noise / count
        )

    @property
    def deviation(self) -> float:
        """Of one replication at the centre."""
        return math.sqrt(self._parts[[LEVEL, WAVY, OWN]].sum())

    @property
    def straying(self) -> float:
        """The variance of ε in a typical trial that replications do not show, and which must be the
        design's own."""
        t = self._trials
        unshown = self._parts[OWN] - _ROOM * (t.scatter / self.unit) ** 2
        return float(max(unshown, 0) / np.median(t.counts[~t.contrasts]).clip(2))

    def lasting(self) -> Array:
        """For each trial that is a mean, f plus the design's own part of what the trial left."""
        means = self.marginals(self._trials.columns[~self._trials.contrasts])[0]
        return np.asarray(means + self.straying * self._weights)

    def restored(self, values: Array) -> Array:
        """In the output's own units. Nothing is widened by more than some trial was compressed."""
        t, knee = self._trials, self._parts[KNEE]
        most = np.arcsinh([t.gaps[t.values * side > 0].max(initial=0) / knee for side in (-1, 1)])
        bent = self._beyond_luck(values).clip(*knee * most * (-1, 1))
        return np.asarray(self.unit * (values + knee * np.sinh(bent / knee) - bent))

    def compressed(self, value: float) -> float:
        """The inverse of that."""
        beyond, knee = self._beyond_luck(np.array(value / self.unit)), self._parts[KNEE]
        return float(value / self.unit + knee * np.arcsinh(beyond / knee) - beyond)

    def _beyond_luck(self, values: Array) -> Array:
        return np.asarray(values - values.clip(-self._luck, self._luck))

    def gaps(self, columns: Array, base: Array, widening: float) -> tuple[Array, Array, Array]:
        """Of designs, less the one row of `base`, in the output's own units; how many of those a
        compressed unit is there; and the variances, with each design's straying from f."""
        level, (moves, errors) = self.marginals(base)[0], self.marginals(columns, base)
        values = level + moves
        variances = (widening * errors) ** 2 + 2 * self.straying
        variances += (
            self._parts[MISFIT] * (self._beyond_luck(values) - self._beyond_luck(level)) ** 2
        )
        # Of a far design's interval, the end that matters is the near one.
        step = np.copysign(2 * np.sqrt(variances) + 1e-6, values)
        slopes = (self.restored(values) - self.restored(values - step)) / step
        return self.restored(values) - self.restored(level), slopes, slopes**2 * variances


def _prior(
    trials: Trials, inputs: int, tuning: SearchTuning
) -> tuple[Hyperparameters, Hyperparameters]:
    """The centres and the deviations of independent normal priors."""
    squares = np.bincount(trials.factors, ((trials.columns - trials.centre) ** 2).mean(axis=0))
    lengths = np.log(tuning.length * np.sqrt(len(squares) * np.where(squares > 0, squares, 0.1)))
    shifted = np.bincount(trials.inputs, (trials.shifts**2).mean(axis=0), inputs)
    effects = np.log(0.03 / np.where(shifted > 0, shifted, 1))
    usual = Hyperparameters(_USUAL, lengths, 0 * lengths, effects, effects)
    spreads = usual.like(np.full(len(usual.packed()), _DEVIATION))
    spreads.lengths[:], spreads.bends[:] = tuning.length_deviation, tuning.bend_deviation
    return usual, spreads


def _fitted(
    likelihood: Likelihood,
    trials: Trials,
    inputs: int,
    before: Hyperparameters | None,
    tuning: SearchTuning,
) -> Hyperparameters:
    from scipy.optimize import minimize

    usual, spreads = _prior(trials, inputs, tuning)
    centre, deviations, factors = usual.packed(), spreads.packed(), len(usual.lengths)
    # Sizes are the centre plus `mixing` times standard normals. Half of the length scales' variance
    # is common to them, and likewise the bends', since factors are often of a kind.
    mixing = np.diag(deviations)
    for first in (len(usual.parts), len(usual.parts) + factors):
        block, even = slice(first, first + factors), (math.sqrt(1 + factors) - 1) / factors
        mixing[block, block] = deviations[first] * (np.eye(factors) + even) / math.sqrt(2)
    mixing[CUBIC, [QUADRATIC, CUBIC]] = _DEVIATION, tuning.lopsided_deviation
    centre[CUBIC] = centre[QUADRATIC] + math.log(tuning.lopsided)
    bounds = np.tile([-4.0, 4.0], (len(centre), 1))
    knees = np.log([max(trials.noise, tuning.least_knee), tuning.knee])
    bounds[KNEE] = (knees - centre[KNEE]) / _DEVIATION
    if not tuning.polynomial:
        bounds[LINEAR : CUBES + 1] = _NEXT_TO_NONE
    bounds[MISFIT, 1] = (2 * math.log(tuning.misfit) - centre[MISFIT]) / _DEVIATION
    bounds[ROUGH, 1] = (math.log(tuning.roughest) - centre[ROUGH]) / _DEVIATION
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
