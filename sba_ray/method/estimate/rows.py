"""The replications so far, as rows for the regressions.

A replication simulated at θ has the regressor z = θ + (its score, times the inverse Fisher
information) / (the design's mean number of draws). For an exponential family and a fixed number of
draws, that is the mean statistic of what was drawn, in whichever world. For an input that the
simulator reads, z is the θ that it was shown. Either way the slope on z is the gradient in θ.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.resampling import Rebasing
from sba_ray.model.arrays import Array

PLAIN, MIRRORED, PROBES, MIRROR = range(4)
"""Kinds of batch. One that is MIRRORED is followed by its MIRROR: the same streams in the opposite
worlds. So are PROBES, which lie too far from θ̂ to say anything of the means."""


class Fitted(NamedTuple):
    """The inputs as they stood when a stage was planned."""

    theta: Array
    score_scale: Array
    """Turns a sum of scores into a sum of centred statistics."""
    observations: Array

    def rebased(self, change: Rebasing) -> "Fitted":
        scale = self.score_scale.copy()
        scale[change.block] = change.matrix @ scale[change.block]
        return Fitted(change.of(self.theta), scale, self.observations)


class Replications(NamedTuple):
    """Some of a stage's, with each design's in turn. Under pairing, the k-th share a stream."""

    designs: Array
    values: Array
    """A column for each output."""
    scores: Array
    draws: Array
    shifts: Array | None = None
    """How far from the stage's θ the parameters were that each was shown."""
    kind: int = PLAIN


class Rows(NamedTuple):
    """Batches of replications."""

    designs: Array
    values: Array
    regressors: Array
    shifts: Array
    """How far from its batch's θ each was simulated. Only measures and searches give it columns."""
    sizes: Array
    """This and the rest have a row for each batch."""
    theta: Array
    observations: Array
    kinds: Array

    @classmethod
    def of(
        cls,
        done: Replications,
        signs: Array,
        fitted: Fitted,
        draws: Array,
        read: Array,
        edges: Array,
        located: bool = False,
    ) -> Self:
        """`draws` is each design's mean number of each input, and `read` marks inputs."""
        theta, scale, observations = fitted
        regressors = _regressors(done.designs, done.scores, theta, scale, draws, read, edges)
        if done.shifts is not None:
            regressors += done.shifts * read.repeat(np.diff(edges))
        batch = np.array([len(regressors)]), theta[None], observations[None], np.array([done.kind])
        shifts = np.zeros((len(regressors), len(theta) * located))
        if located and done.shifts is not None:
            shifts += done.shifts
        return cls(done.designs, done.values * signs, regressors, shifts, *batch)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def rebased(self, change: Rebasing) -> "Rows":
        moved = self._replace(regressors=change.of(self.regressors), theta=change.of(self.theta))
        if not self.shifts.size:
            return moved
        return moved._replace(shifts=change._replace(offset=0 * change.offset).of(self.shifts))

    def filled(self, designs: int) -> "Rows":
        """Of one output, with values for its gaps that keep its mean where it is defined.

        That mean is a ratio. Each row gets its influence on it, which is none if it is undefined.
        """
        values, defined = self.values[:, 0], ~np.isnan(self.values[:, 0])
        if not defined.all():
            counts = np.bincount(self.designs, defined, designs).clip(1)
            means = np.bincount(self.designs, np.nan_to_num(values), designs) / counts
            scales = np.bincount(self.designs, minlength=designs) / counts
            means, scales = means[self.designs], scales[self.designs]
            values = means + np.where(defined, (values - means) * scales, 0)
        return self._replace(values=values[:, None].copy())

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class Results(NamedTuple):
    """A stage's outputs: those at θ̂, and then any on the two sides of its worlds."""

    batches: list[Replications]
    fitted: Fitted
    names: tuple[str, ...]
    read: Collection[int]


@compiled
def _regressors(
    designs: Array,
    scores: Array,
    theta: Array,
    scale: Array,
    draws: Array,
    read: Array,
    edges: Array,
) -> Array:
    regressors = np.empty(scores.shape)
    for r in range(len(scores)):
        for s in range(len(read)):
            each = draws[designs[r], s]
            for j in range(edges[s], edges[s + 1]):
                centred = 0.0
                if each > 0 and not read[s]:
                    for k in range(edges[s], edges[s + 1]):
                        centred += scale[j, k] * scores[r, k] / each
                regressors[r, j] = theta[j] + centred
    return regressors


@compiled
def count(designs: Array, drawn: Array, counts: Array, draws: Array) -> None:
    """Bring each design's number of replications, and its mean `draws`, up to date."""
    for r in range(len(designs)):
        i = designs[r]
        counts[i] += 1
        for s in range(draws.shape[1]):
            draws[i, s] += (drawn[r, s] - draws[i, s]) / counts[i]


@compiled
def span(designs: Array, design: int) -> tuple[Any, Any]:
    """Where a design's rows begin, and how many there are."""
    first = np.searchsorted(designs, design)
    return first, np.searchsorted(designs, design, side="right") - first


@compiled
def recency_weights(then: Array, theta: Array, precisions: Array, forgetting: float) -> Array:
    """The weight of each θ of `then`, from its largest squared distance times `precisions`."""
    weights = np.empty(len(then))
    for b in range(len(weights)):
        distance = 0.0
        for j in range(len(theta)):
            distance = max(distance, (then[b, j] - theta[j]) ** 2 * precisions[j])
        weights[b] = 1 / (1 + forgetting * min(distance, 1e20) ** 2)
    return weights
