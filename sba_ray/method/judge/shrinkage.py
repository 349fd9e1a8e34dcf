"""Tempers draws of the gaps with what all the designs' estimates say about one another.

Without this, a design that has hardly been simulated is taken to be anywhere within its wide
interval, even far beyond all the others, and a lucky winner of a near-tie looks safer than it is.

A priori the true means are normal with a deviation τ of any order of magnitude. They are either
unrelated or, as for the settings of one knob, vary smoothly along the list of designs. The
estimates decide among these, and where designs are well separated none of it matters.
"""

import numpy as np

from sba_ray.model.arrays import Array

_SPREADS = np.geomspace(0.1, 30, 40)
"""Values of τ, relative to the scatter of the estimates."""
_REACHES = {0.0: 0.6, 0.2: 0.1, 0.6: 0.1, 2.0: 0.1, 6.0: 0.1}
"""How far along the list, in lengths of it, means stay alike; and the prior chance of each."""


def shrunk(
    draws: Array, gaps: Array, covariance: Array, places: Array | None, rng: np.random.Generator
) -> Array:
    """`draws`, made about `gaps` with this `covariance` under a flat prior, conditioned on ours.

    `places` are the leader's and then each rival's position in the list, from 0 to 1, or None if
    the means are unrelated. Each draw moves towards one from the prior (Matheron's rule), in a
    basis where both are uncorrelated.
    """
    spreads = _SPREADS * np.sqrt((gaps**2).mean() + covariance.diagonal().min())
    bases, fits = [], []
    reaches = {0.0: 1.0} if places is None else _REACHES
    places = np.zeros(len(gaps) + 1) if places is None else places
    for reach, chance in reaches.items():
        colour = np.linalg.cholesky(_prior(places, reach))
        whiten = np.linalg.inv(colour)
        noise, basis = np.linalg.eigh(whiten @ covariance @ whiten.T)
        noise, into = noise.clip(0), whiten.T @ basis
        total = spreads[:, None] ** 2 + noise
        misfit = (np.log(total) + (gaps @ into) ** 2 / total).sum(axis=1) / 2
        fits.append(np.log(chance) - np.log(colour.diagonal()).sum() - misfit)
        bases.append((noise, basis, into, (colour @ basis).T))
    weights = np.exp(fits - np.max(fits)).cumsum()
    chosen = np.searchsorted(weights, (np.arange(len(draws)) + 0.5) / len(draws) * weights[-1])
    kinds, tau = chosen // len(spreads), spreads[chosen % len(spreads), None]
    # Rotated after it is drawn, so that the signs of the eigenvectors cannot matter.
    prior, result = tau * rng.standard_normal(draws.shape), draws.copy()
    for kind, (noise, basis, into, back) in enumerate(bases):
        rows = kinds == kind
        step = prior[rows] @ basis - draws[rows] @ into
        result[rows] += (step * noise / (noise + tau[rows] ** 2)) @ back
    return result


def _prior(places: Array, reach: float) -> Array:
    """The covariance of the gaps if the means have Matérn's (5/2), scaled to an average of 1."""
    means = np.eye(len(places))
    if reach:
        r = abs(places[:, None] - places) / reach
        means = (1 + r + r * r / 3) * np.exp(-r) + 1e-10 * means
    gaps = means[0, 0] - means[0, 1:] - means[1:, :1] + means[1:, 1:]
    return gaps / gaps.diagonal().mean()
