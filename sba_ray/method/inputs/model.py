"""Each input's fit: θ̂, the covariance of its statistic, and what else widens θ̂'s error."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, shared
from sba_ray.method.inputs import autocorrelation
from sba_ray.method.inputs.resampling import Rebasing, Resampling
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array, read_only
from sba_ray.model.families.family import Family, Params
from sba_ray.model.forms import Form
from sba_ray.model.jobs import Fit

_PRIOR_OBSERVATIONS = 4
_LEAST_FREEDOM = 3


class Tallies(NamedTuple):
    """The running sums of all inputs' statistics, side by side as in θ."""

    counts: Array
    mean: Array
    comoment: Array
    usual: Array
    """The statistic of each input's commonest observation."""
    unusual: Array
    """How many of its observations differ from that."""
    latest: Array
    """The statistics of its latest observations, in no order."""


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the observations so far say. Input s owns the elements `edges[s]:edges[s + 1]` of θ,
    and that block of each covariance."""

    names: tuple[str, ...]
    counts: Array
    """The observations that each input's fit rests on."""
    received: Array
    """All that it has had, with those that are unlike the present or have yet to be taken in."""
    forms: tuple[Form, ...]
    carriers: Array
    """For each input, the one whose θ describes it: itself, unless it shares that one's rows."""
    theta: Array
    """θ̂, moved off the boundary if it lies there. This is what gets simulated."""
    fits: tuple[Fit, ...]
    families: tuple[Family, ...]
    rebasings: tuple[Rebasing, ...]
    """Every change of features so far, in order."""
    edges: Array
    blocks: tuple[slice, ...]
    owner: Array
    """The input to which each element of θ belongs."""
    resampled: Array
    resamplings: Mapping[int, Resampling]
    tallies: Tallies
    batches: autocorrelation.Batches
    """These three are not copies. So they, and the methods below, hold only for the latest fit."""

    def params(self, s: int) -> Params:
        """The textbook parameters at θ̂ itself, or some figures of a resampled input."""
        if s in self.resamplings:
            return self.resamplings[self.carriers.item(s)].params(s)
        return self.families[s].params(self.tallies.mean[self.blocks[s]])

    def spread(self, amounts: Array) -> Array:
        """With each carrier's amount, on the last axis, shared among the inputs of its rows."""
        return np.asarray(amounts[..., self.carriers] / np.bincount(self.carriers)[self.carriers])

    def inflation(self, slopes: Array, tuning: Tuning) -> Array:
        """For each row of `slopes` and each input, what multiplies the variance that Σ̂ gives.

        It allows for correlation in time, for a faint drift, and for a variance that rests on a
        few events: where those were too few, so is it.
        """
        factors = autocorrelation.inflation(self.batches, slopes, self.edges, tuning.steady)
        _allow_for_few(factors, self.tallies, self.theta, self.edges, tuning.unseen_events)
        return factors

    def unvaried(self) -> Array:
        """The inputs that have shown one value, in a family that cannot tell what else may come."""
        moved = np.bincount(self.owner, self.theta != self.tallies.mean, len(self.counts)) > 0
        return (self.tallies.unusual == 0) & ~moved

    @cached_property
    def score_scale(self) -> Array:
        """Turns a sum of scores into a sum of centred statistics."""
        scale = np.diag(self.resampled[self.owner] + 0.0)
        for s, block in enumerate(self.blocks):
            if s not in self.resamplings:
                scale[block, block] = self.families[s].covariance(self.fits[s].theta)
        return read_only(scale)

    @property
    def model_covariance(self) -> Array:
        """The inverse Fisher information at θ̂, or a resampled input's `FeatureFacts.scatter`."""
        model = self.score_scale.copy() if self.resamplings else self.score_scale
        for s, resampling in self.resamplings.items():
            model[self.blocks[s], self.blocks[s]] = resampling.facts.scatter
        return read_only(model)

    @cached_property
    def sample_covariance(self) -> Array:
        """The sample covariance of the statistic (Σ̂)."""
        return read_only(self.tallies.comoment / (self.counts[self.owner] - 1))

    @property
    def covariance(self) -> Array:
        """The sample covariance, steadied by a few observations' worth of the family's own.

        The first stays right when the family is wrong; the second is never zero by chance.
        """
        squares = self.tallies.comoment + _PRIOR_OBSERVATIONS * self.model_covariance
        return np.asarray(squares / (self.counts[self.owner] + (_PRIOR_OBSERVATIONS - 1)))


@shared
def freedom(counts: Any, inflation: Any) -> Any:
    """An inflation is itself estimated, and from ever fewer independent stretches."""
    return np.maximum((counts - 1) / (3 * inflation - 2), np.minimum(counts - 1, _LEAST_FREEDOM))


@compiled
def _allow_for_few(
    factors: Array, tallies: Tallies, theta: Array, edges: Array, unseen: float
) -> None:
    """The variance at the far end of a score interval. Data that has no ties is left as it is."""
    counts, events, mean = tallies.counts, tallies.unusual, tallies.mean
    for s in range(len(counts)):
        held = events[s] or counts[s] - 1
        for j in range(edges[s], edges[s + 1]):
            if not events[s] and theta[j] != mean[j]:  # all of Σ̂ is its prior, from half an event
                held = min(0.5 * _PRIOR_OBSERVATIONS / counts[s], counts[s] - 1)
        more = unseen * (1 / held - 1 / (counts[s] - 1))
        for i in range(len(factors)):
            factors[i, s] *= 1 + more


@compiled
def input_variances(slopes: Array, covariance: Array, edges: Array) -> Array:
    """∂ₛδᵢᵀ Σₛ ∂ₛδᵢ for each row i of `slopes` and each input s: the paper's g(i, s)."""
    result = np.zeros((len(slopes), len(edges) - 1))
    for i in range(len(slopes)):
        for s in range(len(edges) - 1):
            total = 0.0
            for j in range(edges[s], edges[s + 1]):
                for k in range(edges[s], edges[s + 1]):
                    total += slopes[i, j] * covariance[j, k] * slopes[i, k]
            result[i, s] = max(total, 0.0)
    return result
