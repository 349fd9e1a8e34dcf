"""Conditions draws of a goal's means on a prior that all the designs share.

Without one, a design that has hardly been simulated is taken to be anywhere within its wide
interval, even far beyond all the others, and a lucky winner of a near-tie looks safer than it is.

The estimates are m = μ + Gξ + Lζ + Dε, where G has the inputs' factors, L the controls', and D is
diagonal. A priori μ = c + τu + ωGη, with c flat and the rest standard normal. So the designs are
unrelated, unless they differ as the inputs move them. τ and ω are averaged over a grid.
"""

from typing import NamedTuple

import numpy as np

from sba_ray.model.arrays import Array

_SPREADS = np.geomspace(0.1, 30, 40)
"""Values of τ, relative to the scatter of the estimates. Its prior is even in τ² below that, and
in log τ above."""
_ALIGNMENTS = np.array([0.0, 1.0, 3.0, 10.0, 30.0])
_MOST_FACTORS = 16


class Errors(NamedTuple):
    """Of every design's estimate, as factors on standard errors and a variance of its own."""

    of_inputs: Array
    of_controls: Array
    own: Array


class Prior:
    """The model above, with its τ and ω weighted by how well they fit the estimates."""

    def __init__(self, means: Array, errors: Errors, centre: int, aligned: float) -> None:
        """Only differences matter, so all are taken from the design `centre`."""
        common = [each - each[centre] for each in errors[:2]]
        variances = errors.own + errors.own[centre] + sum((it**2).sum(axis=1) for it in common)
        self._scale = np.sqrt(means.var(ddof=1) + np.delete(variances, centre).min() / 2) or 1.0
        self._origin, self._means = means[centre], (means - means[centre]) / self._scale
        self._axes = [_principal_axes(each) for each in common]
        kept = [each @ axes / self._scale for each, axes in zip(common, self._axes, strict=True)]
        self._factors = np.column_stack([np.ones(len(means)), *kept])
        explained = (self._factors[:, 1:] ** 2).sum(axis=1) + errors.own[centre] / self._scale**2
        self._own = np.maximum(variances / self._scale**2 - explained, errors.own / self._scale**2)
        self._inputs = slice(1, 1 + kept[0].shape[1])
        self._omegas = _ALIGNMENTS[: None if kept[0].size and aligned else 1]
        self._chances = np.where(self._omegas > 0, aligned / (len(_ALIGNMENTS) - 1), 1 - aligned)
        self._fit(_SPREADS)
        if (weights := self._weights.sum(axis=1)).max() > 0.5:  # many designs fix τ more finely
            at = int(weights.argmax())
            nearby = _SPREADS[max(at - 1, 0) : at + 2]
            self._fit(np.geomspace(nearby[0], nearby[-1], 12))

    def _fit(self, taus: Array) -> None:
        """By Woodbury's identity, so that time is linear in the designs."""
        self._taus, factors, means = taus, self._factors, self._means
        self._precisions = np.ones((len(self._omegas), factors.shape[1]))
        self._precisions[:, 0], self._precisions[:, self._inputs] = (
            0,
            1 / (1 + self._omegas[:, None] ** 2),
        )
        self._grams, self._pulls = _weighted(factors, means, self._own, taus)
        system = self._grams[:, None] + self._precisions[..., None] * np.eye(factors.shape[1])
        self._inverses = np.linalg.inv(system)
        alone = [(np.log(total := t * t + self._own) + means**2 / total).sum() for t in taus]
        misfit = np.array(alone)[:, None] + np.linalg.slogdet(system)[1]
        misfit -= np.log(self._precisions[:, 1:]).sum(axis=1)
        misfit -= np.einsum("tj,twjk,tk->tw", self._pulls, self._inverses, self._pulls)
        weights = (
            self._chances * (taus / (1 + taus))[:, None] ** 2 * np.exp((misfit.min() - misfit) / 2)
        )
        self._weights = weights / weights.sum()

    def _correction(self, residuals: Array, pulls: Array, t: Array, w: Array, live: Array) -> Array:
        """The errors to expect, given that means and errors add up to the `residuals`."""
        found = np.einsum("njk,nk->nj", self._inverses[t, w], pulls)
        factors, own = self._factors[live], self._own[live]
        share = own / (own + self._taus[t, None] ** 2)
        return share * (residuals - found @ factors.T) + (found * self._precisions[w]) @ factors.T

    def likeliest(self) -> tuple[Array, Array]:
        """At the best τ and ω: the posterior means, and the share of their own variances left."""
        t, w = (np.array([at]) for at in divmod(self._weights.argmax(), len(self._omegas)))
        everyone, tau = np.arange(len(self._means)), self._taus[t]
        means = self._means - self._correction(self._means, self._pulls[t], t, w, everyone)[0]
        return self._origin + self._scale * means, tau**2 / (tau**2 + self._own)

    def conditioned(
        self, draws: Array, common: list[Array], live: Array, rng: np.random.Generator
    ) -> Array:
        """Draws of the `live` designs' means under a flat prior, each moved towards one from this
        prior (Matheron's rule). `common` has the standard errors that the factors multiplied."""
        quantiles = (np.arange(len(draws)) + 0.5) / len(draws)
        places = np.searchsorted(self._weights.cumsum(), quantiles).clip(max=self._weights.size - 1)
        t, w = np.divmod(places, len(self._omegas))
        factors, taus = self._factors[live], self._taus[t, None]
        aligned = np.zeros((len(draws), factors.shape[1]))
        aligned[:, self._inputs] = self._omegas[w, None] * rng.standard_normal(
            aligned[:, self._inputs].shape
        )
        residuals = (draws - self._origin) / self._scale - aligned @ factors.T
        residuals -= taus * rng.standard_normal(draws.shape)
        pulls = residuals / (taus**2 + self._own[live]) @ factors
        if len(live) < len(self._means):  # the others' sum is drawn as a whole
            grams, theirs = _weighted(factors, self._means[live], self._own[live], self._taus)
            grams, theirs = self._grams - grams, self._pulls - theirs
            shared = np.hstack([aligned[:, :1], *map(np.matmul, common, self._axes)]) - aligned
            values, vectors = np.linalg.eigh(grams)
            roots = vectors * np.sqrt(values.clip(0))[:, None]
            pulls += theirs[t] + np.einsum("njk,nk->nj", grams[t], shared)
            pulls += np.einsum("njk,nk->nj", roots[t], rng.standard_normal(shared.shape))
        return draws - self._scale * self._correction(residuals, pulls, t, w, live)


def _weighted(factors: Array, means: Array, own: Array, taus: Array) -> tuple[Array, Array]:
    """UᵀWU and UᵀWm for each τ, where W has the designs' precisions."""
    both = np.column_stack([factors, means])
    products = np.array([(factors.T / (tau * tau + own)) @ both for tau in taus])
    return products[..., :-1], products[..., -1]


def _principal_axes(factors: Array) -> Array:
    """Of the factors' directions, so that a close rival counts as much as a distant one."""
    directions = factors / (np.linalg.norm(factors, axis=1, keepdims=True) + 1e-300)
    values, vectors = np.linalg.eigh(directions.T @ directions)
    axes = vectors[:, values > 1e-6][:, -_MOST_FACTORS:]
    return axes * np.sign(np.cos(np.arange(len(axes))) @ axes)  # whatever signs the solver chose
