"""The covariance of trials, and their likelihood with its gradient.

With x measured from a centre in units of the length scales, a trial's value is

    f(x) + Σ over inputs zᵀ(b + Bx) + (c + g(x) + ε) / √replications + misfit.

f is a Matérn process plus a polynomial. z is how far from θ̂ the inputs were. The level c and the
smooth g are drawn afresh for each stage, and ε for each trial. A contrast between mirrored worlds
has no f. Three things keep a cliff from drowning what is near the best. Values are compressed
beyond a knee. The misfit grows with how bad the design is. And each factor's scale may bend
towards a logarithm from either end, as suits a cost like 1 / x.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, shared
from sba_ray.model.arrays import Array

ROUGH, LINEAR, QUADRATIC, CUBIC, SQUARES, CUBES = range(6)
"""The variances in f: of the Matérn process, of polynomials, and of each factor's own powers."""
LEVEL, WAVY, TILT, OWN, MISFIT, MIRRORED, KNEE = range(6, 13)
"""Those of c, of g's two parts and of ε; the misfit, a contrast's share of noise, and the knee."""
_CONSTANT, _JITTER = 10.0, 1e-9


class Trials(NamedTuple):
    """What one process is fitted to. Values are measured from the leader's, or from a limit."""

    columns: Array
    """Their designs, as numbers from 0 to 1."""
    values: Array
    gaps: Array
    """How far each trial's design is from being of interest, in the values' units."""
    contrasts: Array
    """Which are half the difference between mirrored worlds, and not a mean."""
    batches: Array
    """Equal for those that shared their streams."""
    counts: Array
    shifts: Array
    """z, in units in which an input's slopes are alike a priori."""
    inputs: Array
    """The input of each column of `shifts`."""
    factors: Array
    """The factor of each of the `columns`."""
    centre: Array
    turn: Array
    """Multiplies x in all but the factors' own powers, so that a slanting valley becomes round."""
    noise: float
    """The deviation of a trial near the leader. What is within a few of it is not compressed."""
    scatter: float = 0.0
    """The same, without what all the designs on a stream share."""


class Hyperparameters(NamedTuple):
    """All that is fitted, as logs."""

    parts: Array
    lengths: Array
    bends: Array
    """Of how much more a factor's scale is stretched at its lower bound than at its upper."""
    levels: Array
    """Of the variance of b for each input, and in `tilts` that of B."""
    tilts: Array

    def packed(self) -> Array:
        return np.concatenate(self)

    def like(self, packed: Array) -> "Hyperparameters":
        return Hyperparameters(*np.split(packed, np.cumsum(list(map(len, self)))[:-1]))

    def scaled(self, factor: float) -> "Hyperparameters":
        """For values that are multiplied by this."""
        powers, step = np.full(len(self.parts), 2.0), math.log(factor)
        powers[[MISFIT, MIRRORED, KNEE]] = 0, 0, 1
        effects = self.levels + 2 * step, self.tilts + 2 * step
        return Hyperparameters(self.parts + powers * step, self.lengths, self.bends, *effects)

    def placed(self, columns: Array, trials: Trials) -> Array:
        """x, whose slope at the centre does not depend on the bend."""
        stretch = np.expm1(np.where(abs(self.bends) < 1e-9, 1e-9, self.bends))[trials.factors]
        curve = stretch / (1 + stretch * trials.centre)
        bent = np.log1p(curve * (columns - trials.centre)) / curve
        return np.asarray(bent / np.exp(self.lengths)[trials.factors])


def _powers(x: Array, v: Array) -> Array:
    squares = x * x
    return np.hstack([math.sqrt(v[SQUARES]) * squares, math.sqrt(v[CUBES]) * squares * x])


@compiled
def _matern(squared: float) -> tuple[float, float]:
    """With smoothness 5/2, and its slope in the squared distance."""
    s = math.sqrt(5 * max(squared, 0.0))
    decay = math.exp(-s)
    return (1 + s + s * s / 3) * decay, -5 / 6 * (1 + s) * decay


@shared
def _signal(v: Array, inner: Any, matern: float) -> Any:
    polynomial = (v[LINEAR] + (v[QUADRATIC] + v[CUBIC] * inner) * inner) * inner
    return _CONSTANT + v[ROUGH] * matern + polynomial


@compiled
def _shared(v: Array, inner: float, matern: float) -> float:
    return float(v[LEVEL] + v[WAVY] * matern + v[TILT] * inner)


@compiled
def _from_inner(inner: Array, a: Array, b: Array, v: Array, noise: bool) -> Array:
    """In place. `a` and `b` are the squared lengths."""
    for i in range(len(a)):
        for j in range(len(b)):
            matern = _matern(a[i] + b[j] - 2 * inner[i, j])[0]
            inner[i, j] = (
                _shared(v, inner[i, j], matern) if noise else _signal(v, inner[i, j], matern)
            )
    return inner


def signal(a: Array, b: Array, v: Array, turn: Array) -> Array:
    """The prior covariance of f between two sets of x, where v is the exponential of the parts."""
    p, q = a @ turn, b @ turn
    found = _from_inner(p @ q.T, (p * p).sum(axis=1), (q * q).sum(axis=1), v, False)
    found += _powers(a, v) @ _powers(b, v).T
    return found


def variances(x: Array, v: Array, turn: Array) -> Array:
    """The diagonal of `signal`."""
    lengths, powers = ((x @ turn) ** 2).sum(axis=1), (_powers(x, v) ** 2).sum(axis=1)
    return np.asarray(_signal(v, lengths, 1.0) + powers)


def shared_noise(x: Array, v: Array, turn: Array) -> Array:
    """The covariance of c + g(x)."""
    x = x @ turn
    lengths = (x * x).sum(axis=1)
    return _from_inner(x @ x.T, lengths, lengths, v, True)


class Buffers(NamedTuple):
    """Room for a value for each two trials. Most are filled only up to the diagonal."""

    inner: Array
    matern: Array
    slope: Array
    covariance: Array
    of_signal: Array
    of_inner: Array


@compiled
def _fill(squares: Buffers, v: Array, scale: Array, batches: Array, contrasts: Array) -> None:
    """The covariance begins with the powers' part of the signal."""
    inner, covariance = squares.inner, squares.covariance
    for i in range(len(scale)):
        for j in range(i + 1):
            matern, slope = _matern(inner[i, i] + inner[j, j] - 2 * inner[i, j])
            squares.matern[i, j], squares.slope[i, j], found = matern, slope, 0.0
            if not (contrasts[i] or contrasts[j]):
                found = covariance[i, j] + _signal(v, inner[i, j], matern)
            if batches[i] == batches[j]:
                found += scale[i] * scale[j] * _shared(v, inner[i, j], matern)
            covariance[i, j] = found


@compiled
def _chain(
    squares: Buffers, weights: Array, v: Array, scale: Array, batches: Array, contrasts: Array
) -> Array:
    """From the inverse covariance, which becomes the gradient in the covariance, make those in the
    signal and in the inner products. Returns that in the parts which `_fill` used."""
    inner, pull, parts = squares.inner, squares.covariance, np.zeros(len(v))
    lengths = np.zeros(len(scale))
    for i in range(len(scale)):
        for j in range(i + 1):
            each = pull[i, j] = pull[j, i] = (pull[i, j] - weights[i] * weights[j]) / 2
            product, matern, times = inner[i, j], squares.matern[i, j], 1 + (i != j)
            of_signal = 0.0 if contrasts[i] or contrasts[j] else each
            of_noise = each * scale[i] * scale[j] if batches[i] == batches[j] else 0.0
            parts[ROUGH] += times * of_signal * matern
            parts[LINEAR] += times * of_signal * product
            parts[QUADRATIC] += times * of_signal * product * product
            parts[CUBIC] += times * of_signal * product * product * product
            if of_noise:
                parts[LEVEL] += times * of_noise
                parts[WAVY] += times * of_noise * matern
                parts[TILT] += times * of_noise * product
                parts[MIRRORED] += contrasts[i] * times * of_noise * _shared(v, product, matern)
            far = (v[ROUGH] * of_signal + v[WAVY] * of_noise) * squares.slope[i, j] * (i != j)
            rise = v[LINEAR] + (2 * v[QUADRATIC] + 3 * v[CUBIC] * product) * product
            of_inner = of_signal * rise + v[TILT] * of_noise
            squares.of_signal[i, j] = squares.of_signal[j, i] = of_signal
            squares.of_inner[i, j] = squares.of_inner[j, i] = of_inner - 2 * far
            lengths[i] += 2 * far
            lengths[j] += 2 * far
    for i in range(len(scale)):
        squares.of_inner[i, i] += lengths[i]
    parts[:MIRRORED] *= v[:MIRRORED]
    return parts


class Likelihood:
    def __init__(self, trials: Trials) -> None:
        self._trials, count = trials, len(trials.values)
        self._squares = Buffers(*np.zeros((len(Buffers._fields), count, count)))

    def solved(self, sizes: Hyperparameters) -> tuple[float, Array, Array]:
        """Minus its log, the covariance's Cholesky factor, and the trials' weights."""
        from scipy.linalg import lapack

        t, v, squares = self._trials, np.exp(sizes.parts), self._squares
        x, scale, covariance = sizes.placed(t.columns, t), self._scale(v), squares.covariance
        powers, (values, bent, flattening) = _powers(x, v), self._compressed(v[KNEE])
        np.matmul(turned := x @ t.turn, turned.T, out=squares.inner)
        np.matmul(powers, powers.T, out=covariance)
        _fill(squares, v, scale, t.batches, t.contrasts)
        if t.shifts.size:
            levels, tilts = (t.shifts * np.exp(it)[t.inputs] for it in (sizes.levels, sizes.tilts))
            covariance += levels @ t.shifts.T + tilts @ t.shifts.T * squares.inner
        diagonal = covariance.reshape(-1)[:: len(x) + 1]
        diagonal += _JITTER * diagonal + v[OWN] * scale**2 + v[MISFIT] * bent**2
        root, failed = lapack.dpotrf(covariance.T, overwrite_a=True)  # whose order is Fortran's
        if failed:
            raise np.linalg.LinAlgError
        weights = lapack.dpotrs(root, values)[0]
        loss = values @ weights / 2 + np.log(root.diagonal()).sum() - np.log(flattening).sum()
        return float(loss), root, weights

    def __call__(self, sizes: Hyperparameters) -> tuple[float, Hyperparameters]:
        """Minus its log, and the gradient of that."""
        from scipy.linalg import lapack

        t, v, squares = self._trials, np.exp(sizes.parts), self._squares
        loss, root, weights = self.solved(sizes)
        lapack.dpotri(root, overwrite_c=True)
        x, scale, pull = sizes.placed(t.columns, t), self._scale(v), squares.covariance
        parts = _chain(squares, weights, v, scale, t.batches, t.contrasts)
        values, bent, flattening = self._compressed(v[KNEE])
        own, misfit = pull.diagonal() * v[OWN] * scale**2, pull.diagonal() * v[MISFIT] * bent
        bending, left = bent - t.gaps * flattening, 1 - flattening**2
        parts[OWN], parts[MISFIT] = own.sum(), misfit @ bent
        parts[MIRRORED] += own @ t.contrasts
        of_values = np.where(t.contrasts, values * left, np.sign(t.values) * bending)
        parts[KNEE] = weights @ of_values - left.sum() + 2 * misfit @ bending
        of_inner, z, by_input = squares.of_inner, t.shifts, [0 * sizes.levels] * 2
        if z.size:
            levels, tilts = (z * np.exp(it)[t.inputs] for it in (sizes.levels, sizes.tilts))
            of_inner += pull * (tilts @ z.T)
            sums = (pull @ z * levels, pull * squares.inner @ z * tilts)
            by_input = [np.bincount(t.inputs, it.sum(axis=0), len(sizes.levels)) for it in sums]
        second, third = squares.of_signal @ (x * x) * v[SQUARES], squares.of_signal @ (x * x * x)
        third *= v[CUBES]
        parts[SQUARES], parts[CUBES] = np.vdot(second, x * x), np.vdot(third, x * x * x)
        of_x = 2 * of_inner @ x @ t.turn @ t.turn.T + (4 * second + 6 * third * x) * x
        nudged = sizes._replace(bends=sizes.bends + 1e-5).placed(t.columns, t)
        by_factor = (np.bincount(t.factors, (of_x * it).sum(0)) for it in (-x, (nudged - x) / 1e-5))
        return loss, Hyperparameters(parts, *by_factor, *by_input)

    def _scale(self, v: Array) -> Array:
        """Of each trial's noise."""
        t = self._trials
        return np.asarray(np.sqrt(np.where(t.contrasts, v[MIRRORED], 1) / t.counts))

    def _compressed(self, knee: float) -> tuple[Array, Array, Array]:
        """The values and the gaps, and the slope of the compression."""
        t = self._trials
        flattening, bent = 1 / np.hypot(1, t.gaps / knee), knee * np.arcsinh(t.gaps / knee)
        means = t.values + np.sign(t.values) * (bent - t.gaps)
        return np.where(t.contrasts, t.values * flattening, means), bent, flattening
