"""The range in which one real outcome of each design will lie, nine times in ten.

It is that of the design's own replications, widened by the error in the inputs that those lack.
docs/internals/estimation.md has the steps.
"""

from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.posterior import NOBODY, Posterior, contrasts
from sba_ray.method.estimate.rows import APART, MIRRORED, Rows
from sba_ray.model.arrays import Array

_TAIL = 0.05
_ATOM = 3
"""So many equal values are no accident. Two may be the sides of one pair of worlds."""
_MARGIN = 2
"""Multiplies degrees of freedom, since the posterior's variances have margins of their own."""
_SIDES = np.array([[-1], [1]])


class _Sample(NamedTuple):
    """The defined rows of one output. Each design's weights add up to 1."""

    designs: Array
    weights: Array
    total: int
    """Of designs."""

    def mean(self, values: Array) -> Array:
        return np.bincount(self.designs, self.weights * values, self.total)

    def quantiles(self, values: Array, levels: Array) -> Array:
        """For rows of levels, one for each design. A value stands at the middle of its weight."""
        order = np.lexsort((values, self.designs))
        designs, weights, everyone = self.designs[order], self.weights[order], np.arange(self.total)
        places = weights.cumsum() - weights / 2
        first, last = designs.searchsorted(everyone), designs.searchsorted(everyone, "right") - 1
        first = first.clip(max=len(order) - 1)
        wanted = (places - weights / 2)[first] + levels
        return np.interp(wanted.clip(places[first], places[last]), places, values[order])

    def atoms(self, values: Array) -> Array:
        """Rows for each design's least and greatest value, if its whole tail lies there, as with
        an empty queue or a sold-out day. The rest are NaN."""
        ends = np.full((2, self.total), -np.inf)
        for end, signed in zip(ends, _SIDES * values, strict=True):
            np.maximum.at(end, self.designs, signed)
            tied = np.isclose(signed, end[self.designs], 1e-12, 0)
            often = np.bincount(self.designs, tied, self.total) >= _ATOM
            end[~often | (self.mean(tied) < _TAIL)] = np.nan
        return np.asarray(_SIDES * ends)


def outcome_ranges(belief: Belief, j: int, posterior: Posterior, at: int) -> Array:
    """Two rows, for the ends in output j, which is signed, and which `posterior` has `at`."""
    from scipy.special import ndtr, stdtrit

    rows, count, inputs = belief.rows, len(belief.usage.counts), belief.inputs
    defined = ~np.isnan(rows.values[:, j])
    if belief.ranges.names[j] in belief.ranges.question.measures or not defined.any():
        return np.full((2, count), np.nan)
    designs, raw = rows.designs[defined], rows.values[defined, j]
    weights = belief.weights(rows).repeat(rows.sizes)[defined]
    sample = _Sample(designs, weights / np.bincount(designs, weights)[designs], count)
    size, causes = 1 / sample.mean(sample.weights), contrasts(posterior, at, NOBODY)[0]
    errors = causes[:, 1:] * [not family.predictive for family in inputs.families]

    # The rows as they would be today: at θ̂, or in worlds of as much data as there is now.
    values = raw - _moves(rows, posterior.slopes[at], inputs.theta)[defined]
    held, wider = _in_worlds(belief, rows, errors)[:, defined]
    apart = values - sample.mean(values)[designs]
    today = (sample.mean(apart**2 - held - wider).clip(0))[designs] + held
    values -= apart * (1 - np.sqrt(1 - wider / (today + wider + 1e-300)))
    variance = sample.mean((values - sample.mean(values)[designs]) ** 2)

    lacking = (errors.sum(axis=1) - np.minimum(sample.mean(held), variance)).clip(0)
    # A mean may be less sure than its rows' scatter says: they are very few, or were moved far.
    lacking += (causes[:, 0] - variance / size).clip(0)

    # The data leaves the scatter itself in doubt: Welch's degrees, from each input's share of it.
    draws, whole = belief.usage.draws, (variance + lacking + 1e-300)[:, None]
    shares = (errors * (1 + inputs.counts / draws.clip(1)) / whole).clip(max=1)
    doubt = (shares**2 / posterior.degrees[at, :, 1:]).sum(axis=1)
    reach = stdtrit(_MARGIN / doubt.clip(1e-9, 1), 1 - _TAIL)

    tail = ndtr(-reach)
    level = (np.maximum(tail * (size + 1), 1) - 0.5) / size
    middle, *ends = sample.quantiles(values, np.array([0 * level + 0.5, level, 1 - level]))
    own = abs(ends - middle) * np.maximum(_beyond(size, tail) / _beyond(1 / tail - 1, tail), 1)
    more = abs(posterior.skewed(at, np.arange(count), _SIDES * reach * np.sqrt(lacking)))
    # Where the rows' side is short, as above 0 for a wait, an error in the inputs moves it less.
    more *= (own + more) / (own.mean(axis=0) + more + 1e-300)
    found = middle + _SIDES * np.hypot(own, more)

    atoms = sample.atoms(raw)
    found = np.where(np.isnan(atoms), found, atoms)
    counted = np.bincount(designs, raw % 1 != 0, count) == 0
    found = np.where(counted, found.round(), found)
    return np.where(np.isfinite(size), np.sort(found, axis=0), np.nan)


def bounds(belief: Belief, j: int) -> tuple[float, float]:
    """Where an output's intervals and ranges are cut off: at 0 if it has varied and never been
    negative, and at 1 if it is a share.

    A cost in millions may stay below 1 too. But a share's values crowd against 1: were they free
    and normal, several would have passed it.
    """
    from scipy.special import ndtr

    ranges = belief.ranges
    if ranges.is_chance(j):
        return 0.0, 1.0
    if not 0 <= ranges.lowest[j] < ranges.highest[j]:
        return -np.inf, np.inf
    if max([ranges.highest[j], *ranges.limits(j)]) > 1:
        return 0.0, np.inf
    values = belief.values(j)
    designs, room = belief.rows.designs[values == values], 1 - values[values == values]
    counts = np.bincount(designs)
    means = np.bincount(designs, room) / counts.clip(1)
    scatter = np.sqrt(np.bincount(designs, (room - means[designs]) ** 2) / counts.clip(1))
    passing = counts @ ndtr(-means / (scatter + 1e-300))
    share = ranges.binary[j] or max(passing, np.count_nonzero(room == 0)) >= _ATOM
    return 0.0, 1.0 if share else np.inf


def _in_worlds(belief: Belief, rows: Rows, errors: Array) -> Array:
    """For each row: how much of its design's variances from the inputs' `errors` it has, and how
    much more since its world was of fewer observations."""
    usage, kinds = belief.usage, rows.kinds.repeat(rows.sizes)
    found = np.zeros((2, len(kinds)))
    for s, now in enumerate(belief.inputs.counts if kinds.any() else ()):
        then = rows.observations[:, s].repeat(rows.sizes)
        later = (kinds >= MIRRORED) & (usage.read[s] | (usage.draws[rows.designs, s] > then))
        held = errors[rows.designs, s] * (later | (kinds == APART))
        found += held, held * (now / then - 1).clip(0)
    return found


def _moves(rows: Rows, slopes: Array, theta: Array) -> Array:
    """What each row's mean was at its batch's θ, less what it is at `theta`."""
    batches = zip(np.split(rows.designs, rows.sizes.cumsum()[:-1]), rows.theta, strict=True)
    return np.concatenate([slopes[designs] @ (then - theta) for designs, then in batches])


def _beyond(size: Array, tail: Array) -> Array:
    """In normal samples of these sizes: how far Student's prediction interval reaches, over how
    far their extremes do by Blom's formula."""
    from scipy.special import ndtri, stdtrit

    size = size.clip(2, 1 / tail)
    reach = stdtrit(size - 1, 1 - tail) * np.sqrt(1 + 1 / size)
    return np.asarray(reach / ndtri((size - 0.375) / (size + 0.25)))
