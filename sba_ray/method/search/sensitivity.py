"""What the error in each input does to one output of every design tried.

Two rows of a design in one stage differ by their inputs and their noise, and not by its mean. So
with z for the difference in their regressors, theirs is

    Σ over inputs φ(x)ᵀ W z + what all designs on those streams share + the design's own.

φ has four groups: a constant, the design's place near by and afar, and its gap. Each has a variance
in each term.
Mirrored worlds show W if a replication draws many values, and the draws themselves do if not.
"""

from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.rows import MIRRORED, PLAIN
from sba_ray.method.search.trials import Layout, standardisers
from sba_ray.model.arrays import Array, root

_MOST, _OF_EACH, _ROUNDS = 240, 3, 20
"""Differences in all, and of one design in a stage's worlds or at its fit; and steps of the fit."""
_DIRECTIONS = 18
_UNSEEN = 0.5
"""Degrees of freedom that the inputs' effects get together, so that none is taken for nil."""
WIDTH = 2 * _DIRECTIONS + 2


class Sensitivity(NamedTuple):
    slopes: Array
    """Of each design in θ."""
    loadings: Array
    """For each design and input, `WIDTH` factors of the error that those leave unresolved."""


def sensitivity(belief: Belief, layout: Layout, j: int, places: Array, gaps: Array) -> Sensitivity:
    """The designs' `places` and their `gaps` in output j are measured from one of them."""
    rows, inputs, count = belief.rows, belief.inputs, len(gaps)
    slopes = np.zeros((count, len(inputs.theta)))
    loadings = np.zeros((count, len(inputs.names), WIDTH))
    first, second, streams = _pairs(belief, layout, abs(gaps))
    values, designs = rows.values[first, j] - rows.values[second, j], rows.designs[first]
    if not (values.any() and belief.usage.used.any()):
        return Sensitivity(slopes, loadings)
    features, groups = _features(places, gaps, designs)
    scales = standardisers(inputs)
    apart = rows.regressors[first] - rows.regressors[second]
    shifts = [apart[:, block] @ scale for block, scale in zip(inputs.blocks, scales, strict=True)]
    seen, mirrored = features[designs], streams < 0
    noises = [
        alike * np.outer(kind, kind)
        for alike in (streams[:, None] == streams, np.eye(len(streams)))
        for kind in (mirrored, ~mirrored)
    ]
    sizes, weights, precision = _fitted(
        values,
        np.array([it @ it.T for it in shifts] + noises),
        np.array([(seen * (groups == g)) @ seen.T for g in range(4)]),
        len(shifts),
    )
    errors = belief.posterior.covariance
    for s, (block, scale, shift) in enumerate(zip(inputs.blocks, scales, shifts, strict=True)):
        prior, error = sizes[s, groups], scale.T @ errors[block, block] @ scale
        slopes[:, block] = features @ (prior * seen).T @ (weights[:, None] * shift) @ scale.T
        learnt = (prior * seen).T @ (precision * (shift @ error @ shift.T)) @ (prior * seen)
        loadings[:, s, : len(prior)] = features @ root(np.diag(prior) * error.trace() - learnt)
    return Sensitivity(slopes, loadings)


def _pairs(belief: Belief, layout: Layout, far: Array) -> tuple[Array, Array, Array]:
    """Two rows each, of the designs that are least `far`. The third array has a number for their
    streams, which is negative if they are mirrored."""
    rows = belief.rows
    batches = np.arange(len(rows.sizes)).repeat(rows.sizes)
    keys, kinds = batches * len(far) + rows.designs, rows.kinds[batches]
    ranks = np.arange(len(keys)) - keys.searchsorted(keys)
    plain = (kinds == PLAIN) & (ranks % 2 == 0) & (keys == np.append(keys[1:], -1))
    first = np.flatnonzero(
        plain & (ranks < 2 * _OF_EACH) | (kinds == MIRRORED) & (ranks < _OF_EACH)
    )
    first = first[np.lexsort((-first, far[rows.designs[first]]))[:_MOST]]
    shared = layout.batches[layout.trials[~layout.contrasts[layout.trials]]]
    streams, plain = (1 + shared[first]) * 2 * _OF_EACH + ranks[first], plain[first]
    second = first + np.where(plain, 1, rows.sizes[batches[first]])
    return first, second, np.where(plain, streams, -streams)


def _features(places: Array, gaps: Array, seen: Array) -> tuple[Array, Array]:
    """φ, and the group of each column. None grows far beyond the designs that are `seen`."""
    places = places @ np.linalg.svd(places[seen], full_matrices=False)[2][:_DIRECTIONS].T
    lengths = np.linalg.norm(places, axis=1, keepdims=True)
    # An effect may level off soon, as when a stock is beyond all demand, or go on growing.
    reaches = 2 * np.quantile(lengths[np.unique(seen)], [0.5, 1])
    near, afar = (places / np.hypot(lengths, it or 1.0) for it in reaches)
    ends = np.ones(len(gaps)), np.tanh(gaps / (abs(gaps[seen]).max() or 1.0))
    return np.column_stack([*ends, near, afar]), np.repeat(range(4), [1, 1, *[near.shape[1]] * 2])


def _fitted(values: Array, terms: Array, groups: Array, inputs: int) -> tuple[Array, Array, Array]:
    """The variance of each term in each group, by MacKay's fixed point; the values' weights; and
    their precision. The first terms are the `inputs`."""
    count, flat = len(values), terms.reshape(len(terms), -1)
    shapes = groups.reshape(len(groups), -1)
    typical = np.einsum("tii,gii->tg", terms, groups) / count
    live, floor = typical > 0, 1e-12 * (values**2).mean()
    sizes = np.divide((values**2).mean(), typical, out=0 * typical, where=live)
    unseen = _UNSEEN / inputs * (np.arange(len(terms)) < inputs)[:, None]
    for step in range(_ROUNDS + 1):
        covariance = (sizes.T @ flat * shapes).sum(axis=0).reshape(count, count)
        precision = np.linalg.inv(covariance + np.diag(1e-7 * covariance.diagonal() + floor))
        weights = precision @ values
        if step < _ROUNDS:
            shown, expected = (
                flat @ (shapes * it.ravel()).T for it in (np.outer(weights, weights), precision)
            )
            sizes = np.divide(
                sizes * shown.clip(0) + unseen, expected, out=0 * sizes, where=expected > 0
            )
    return sizes, weights, precision
