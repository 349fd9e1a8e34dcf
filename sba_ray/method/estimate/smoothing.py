"""The posterior of some means, under a prior that they may be smooth in the designs' factors.

The estimates are m = μ + Nζ + √d ε, where N has the errors that they share. A priori μ = Φβ + u,
where Φ is a `Basis`. The constant's β is flat, and a term of order k has the variance
a / (1 + (k / knee)^power). Each uᵢ is normal with the variance τ² + misfitᵢ², or else is a spike.
The designs are unrelated if a = 0. A grid averages over a, knee, power, τ and any corner.
"""

from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.basis import KNOTS, Basis
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array

_SHAPES = (3, 4), (3, 7), (3.5, 14), (6, 10)
"""Knees and powers: of a ragged curve, a lopsided one, a parabola, and several hills."""
_SIZES, _SPREADS = 5, 7
"""How many values a and τ take."""
_PARTS, _PASSES = 24, 3
_NEGLIGIBLE = 1e-6
_FAR = 3.0
"""Standard errors."""


class Noise(NamedTuple):
    white: Array
    """d."""
    degrees: Array
    """Of freedom, in d."""
    shared: Array
    """N. Its last column goes by how often designs were run. The unlucky are run least, so that
    ζ may seem far larger than it is."""


class _Part(NamedTuple):
    """The posterior at one point of the grid."""

    weight: float
    smooth: bool
    spread: float
    """τ²."""
    coefficients: Array
    """β and ζ."""
    root: Array
    """Of their covariance."""


class Moments(NamedTuple):
    means: Array
    factors: Array
    own: Array
    """The variance that the factors leave each design."""


class Smoothing:
    """Time is linear in the designs, by Woodbury's identity. Its unit is a typical √d."""

    def __init__(
        self, means: Array, noise: Noise, basis: Basis, leader: int, tuning: Tuning
    ) -> None:
        """The fit is closest about the `leader`."""
        white, self._degrees, shared = noise
        self._origin, self._scale = means[leader], np.sqrt(np.median(white))
        self._means = means = (means - self._origin) / self._scale
        self._white = white = (white / self._scale**2).clip(1e-6)
        self._columns = np.column_stack([basis.values, basis.corners(leader), shared / self._scale])
        self._terms = self._columns.shape[1] - shared.shape[1]
        beyond = abs(means) - _FAR * (np.sqrt(white) + np.sqrt(white[leader]))
        self._misfits = (tuning.misfit * beyond.clip(0)) ** 2
        self.spikes, self._heights = np.zeros((2, len(means)))
        """Each design's chance of being a spike, and the variance that this would add."""
        grid = _grid(means, basis, shared.shape[1], tuning)
        for _ in range(_PASSES):
            self._parts, before = self._fitted(*grid), self.spikes
            self.spikes, self._heights = self._outlying(tuning.spikes)
            if abs(self.spikes - before).max() < 0.2:
                break
        self.chance = round(sum(part.weight * part.smooth for part in self._parts), 9)
        """That the means are smooth."""

    def _precisions(self, spread: float) -> tuple[Array, Array]:
        """Of each estimate about the curve: on average, and what being a spike takes off it."""
        plain = self._white + self._misfits + spread
        less = 1 / plain - 1 / (plain + self._heights)
        return 1 / plain - self.spikes * less, less

    def _fitted(self, spreads: Array, variances: Array, chances: Array) -> list[_Part]:
        """The points of the grid at even quantiles of its posterior."""
        both, diagonal = np.column_stack([self._columns, self._means]), range(variances.shape[1])
        lowers, deviances, unrelated, shared = [], [], [], slice(self._terms, -1)
        for spread in spreads:
            weights = self._precisions(spread)[0]
            gram = (both.T * weights) @ both
            gram[-1, -1] += 1 + 1e-9 * gram[-1, -1]  # the last pivot is what the fit leaves of this
            precisions = 1 / variances + 1e-11 * gram.diagonal()[:-1].max()
            systems = np.tile(gram, (len(variances), 1, 1))
            systems[:, diagonal, diagonal] += precisions
            lowers.append(lower := np.linalg.cholesky(systems))
            deviance = np.log(lower[:, diagonal, diagonal] ** 2).sum(axis=1) + lower[:, -1, -1] ** 2
            deviance -= np.log(weights).sum() + np.log(precisions[:, 1:]).sum(axis=1)
            of_zeta = lower[0, -1, shared] ** 2 - np.log(lower[0].diagonal()[shared] ** 2)
            unrelated.append((deviance[0], deviance[0] + of_zeta.sum()))
            # Noise that grows with the means could explain them, by an error that cannot be.
            zeta = np.linalg.solve(
                lower[:, shared, shared].swapaxes(1, 2), lower[:, -1, shared, None]
            )[:, :-1]
            deviances.append(np.where((abs(zeta) > _FAR + 1).any(axis=(1, 2)), np.inf, deviance))
        logs = np.log(chances) - np.array(deviances) / 2
        # The better designs are run most, which ζ seems to explain. That must not count for a
        # curve, so unrelated designs get the same credit, though their fit goes without it.
        credited, plain = np.log(chances[:, 0]) - np.transpose(unrelated) / 2
        logs[:, 0] = plain + np.logaddexp.reduce(credited) - np.logaddexp.reduce(plain)
        sums = np.exp(logs - logs.max()).T.cumsum()
        places, parts = sums.searchsorted((np.arange(_PARTS) + 0.5) / _PARTS * sums[-1]), []
        for place, count in zip(*np.unique(places, return_counts=True), strict=True):
            row, s = divmod(int(place), len(spreads))
            root = np.linalg.inv(lowers[s][row, :-1, :-1]).T
            root[:, self._terms :] *= row > 0
            coefficients = root @ lowers[s][row, -1, :-1]
            parts.append(_Part(int(count) / _PARTS, row > 0, spreads[s], coefficients, root))
        return parts

    def _outlying(self, expected: float) -> tuple[Array, Array]:
        """By how far each estimate lies from what the others say of it, in the middle part."""
        part = self._parts[len(self._parts) // 2]
        weights = self._precisions(part.spread)[0]
        left = (1 - weights * ((self._columns @ part.root) ** 2).sum(axis=1)).clip(1e-9)
        squares = ((self._means - self._columns @ part.coefficients) / left) ** 2
        plain = self._white + self._misfits + part.spread + (1 / left - 1) / weights
        least = max(self._means.var(), 2)
        heights = squares.clip(least)
        # Student's density without a spike, against one with a tail like Cauchy's.
        degrees = (self._degrees * (plain / self._white) ** 2).clip(1, 1e6)
        logs = squares / (plain + heights) - (degrees + 1) * np.log1p(squares / plain / degrees)
        against = np.exp(logs / 2) * np.sqrt((1 + heights / plain) * heights / least)
        return expected / (expected + len(left) * against), heights

    def moments(self) -> Moments:
        """Of μ, over all the parts. Unrelated designs say nothing of ζ, which keeps its error."""
        columns, white, terms = self._columns, self._white, self._terms
        each, covariance = [], np.diag((1 - self.chance) * (np.arange(columns.shape[1]) >= terms))
        kept, own = np.zeros((2, len(white)))
        for part in self._parts:
            weights, less = self._precisions(part.spread)
            residuals, keeps = self._means - columns @ part.coefficients, 1 - white * weights
            each.append(columns[:, :terms] @ part.coefficients[:terms] + keeps * residuals)
            jumps = self.spikes * (1 - self.spikes) * (white * less * residuals) ** 2
            own += part.weight * (keeps.clip(0) * white + jumps)
            kept += part.weight * keeps
            covariance = covariance + part.weight * part.root @ part.root.T
        weights = np.array([part.weight for part in self._parts])
        means, (values, vectors) = weights @ np.array(each), np.linalg.eigh(covariance)
        within = columns * ((np.arange(len(values)) < terms) - kept[:, None])
        between = (each - means).T * np.sqrt(weights)
        factors = np.column_stack([within @ (vectors * np.sqrt(values.clip(0))), between])
        values, vectors = np.linalg.eigh(factors.T @ factors)  # most are next to nothing
        factors, scale = factors @ vectors[:, values >= _NEGLIGIBLE * values[-1]], self._scale
        return Moments(self._origin + scale * means, scale * factors, scale**2 * own)

    def draws(self, designs: Array, count: int, rng: np.random.Generator) -> Array:
        """Rows of these designs' μ, given that it is smooth."""
        parts = [part for part in self._parts if part.smooth]
        ends = np.cumsum([0, *(part.weight for part in parts)]) * count / self.chance
        columns, white, found = self._columns[designs], self._white[designs], []
        for part, size in zip(parts, np.diff(ends.round().astype(int)), strict=True):
            drawn = part.coefficients + rng.standard_normal((size, len(part.root))) @ part.root.T
            spiked = rng.random((size, len(designs))) < self.spikes[designs]
            own = part.spread + self._misfits[designs] + spiked * self._heights[designs]
            keeps = own / (own + white)
            means = drawn[:, : self._terms] @ columns[:, : self._terms].T
            means += keeps * (self._means[designs] - drawn @ columns.T)
            found.append(means + np.sqrt(keeps * white) * rng.standard_normal(means.shape))
        return np.asarray(self._origin + self._scale * np.vstack(found))


def _grid(means: Array, basis: Basis, shared: int, tuning: Tuning) -> tuple[Array, Array, Array]:
    """Values of τ², rows of the variances of β and ζ, and the prior chance of each pair. In the
    first row the designs are unrelated."""
    scatter, orders, bent = max(means.var(), 1.0), basis.orders, basis.places.shape[1]
    spreads = np.geomspace(0.5 / np.sqrt(len(means)), min(1.5 * scatter, 16), _SPREADS)
    spreads = np.concatenate([[0], spreads, [max(scatter, 3 * spreads[-1])]])
    typical = max(np.median(abs(means - np.median(means))) ** 2 / 0.45, 1.0)
    sizes = np.geomspace(typical / 10, 10 * scatter, _SIZES if len(orders) > 1 else 0)
    rows = [size / (1 + (orders / knee) ** power) for size in sizes for knee, power in _SHAPES]
    variances = np.pad(np.array([0 * orders, *rows]), ((0, 0), (0, bent * len(KNOTS))))
    odds = np.full(len(rows), (1 - tuning.corner) / max(len(rows), 1))
    if bent:  # one knot at a time, between sides that are nearly straight
        sides = np.tile(3 / (1 + (orders / 2.2) ** 7), (len(KNOTS), 1))
        corners = np.hstack([sides, 9 * np.tile(np.eye(len(KNOTS)), bent)])
        variances = np.vstack([variances, typical * corners])
        odds = np.append(odds, tuning.corner * np.gradient(KNOTS) / np.gradient(KNOTS).sum())
    variances[0], variances[:, 0] = 0, np.inf
    variances = np.pad(variances, ((0, 0), (0, shared)), constant_values=1)
    ragged = np.where(spreads > 0, tuning.ragged / (len(spreads) - 1), 1 - tuning.ragged)
    smooth = tuning.smooth * np.outer(ragged, odds / odds.sum())
    unrelated = spreads / (1 + spreads) + 1e-12  # even in τ² below the error, and in log τ above
    unrelated *= (1 - tuning.smooth) / unrelated.sum()
    return spreads, variances + 1e-12, np.column_stack([unrelated, smooth])
