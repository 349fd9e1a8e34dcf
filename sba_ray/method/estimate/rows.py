"""The replications so far, as rows for the regressions.

A replication simulated at θ has the regressor z = θ + (its score, times the inverse Fisher
information) / (the design's mean number of draws). For an exponential family and a fixed number of
draws, that is the mean statistic of what was drawn, in whichever world. For an input that the
simulator reads, z is the θ that it was shown. Either way the slope on z is the gradient in θ.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from sba_ray.method.compiled import compiled, inner
from sba_ray.method.inputs.resampling import Rebasing
from sba_ray.method.stage import Results
from sba_ray.model.arrays import Array, read_only

PLAIN, APART, MIRRORED, MIRROR = range(4)
"""Kinds of batch. One that is MIRRORED is followed by its MIRROR: the same streams in the opposite
worlds. The two sides of a pilot's worlds are APART, with streams of their own."""


class Usage(NamedTuple):
    """How the replications so far have used the inputs."""

    rows: int
    counts: Array
    """Each design's replications."""
    draws: Array
    """Each design's mean number of draws of each input."""
    read: Array
    """Whether the simulator reads each input's parameters."""

    @classmethod
    def empty(cls, inputs: int) -> "Usage":
        nothing = np.zeros(0), np.zeros((0, inputs)), np.zeros(inputs, bool)
        return cls(0, *map(read_only, nothing))

    @property
    def used(self) -> Array:
        """Whether the simulator has drawn or read each input."""
        return self.read | self.draws.any(axis=0)

    def including(self, stage: Results) -> "Usage":
        designs, read = len(stage.allocation.replications), self.read
        counts, draws = _counted(self.counts, self.draws, designs, stage.owners, stage.draws)
        if stage.read:
            read = read_only(read | np.isin(np.arange(len(read)), list(stage.read)))
        return Usage(self.rows + len(stage.owners), read_only(counts), read_only(draws), read)


class Rows(NamedTuple):
    """Batches of replications, each design's in turn. Under pairing, their k-th share a stream."""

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
    def of(cls, stage: Results, values: Array, usage: Usage, located: bool) -> Self:
        """A stage's, with these `values` for its outputs."""
        inputs, size, pairs = stage.inputs, stage.size, len(stage.steps)
        assert inputs
        theta, owners, sizes, kinds = inputs.theta, stage.owners.copy(), [size], [PLAIN]
        fit = theta, inputs.score_scale, inputs.edges
        regressors = _regressors(owners, stage.scores, fit, usage.draws, usage.read)
        shifts = np.zeros((len(owners), len(theta) * located))
        if pairs:
            sizes += [pairs, pairs]
            kinds += [MIRRORED, MIRROR] if stage.mirrored else [APART, APART]
            steps = np.vstack([stage.steps, -stage.steps])
            regressors[size:] += steps * usage.read[inputs.owner]
            shifts[size:] = steps[:, : shifts.shape[1]]
        thetas, counts = np.array([theta] * len(kinds)), np.array([inputs.counts] * len(kinds))
        return cls(
            owners, values, regressors, shifts, np.array(sizes), thetas, counts, np.array(kinds)
        )

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]

    def column(self, j: int) -> "Rows":
        """With just one of the outputs."""
        return self._replace(values=self.values[:, j : j + 1].copy())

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

    def gaps(self, j: int, base: int, designs: Array) -> list[Array]:
        """For each of these rising `designs`, by how much it exceeded `base` in an output on each
        stream that both ran, in rising order."""
        wanted = np.flatnonzero(np.isin(self.designs, np.append(designs, base)))
        batches = self.sizes.cumsum().searchsorted(wanted, "right") * (max(designs[-1], base) + 1)
        keys, values = batches + self.designs[wanted], self.values[wanted, j]
        theirs = keys.searchsorted(batches + base) + np.arange(len(keys)) - keys.searchsorted(keys)
        shared = theirs < keys.searchsorted(batches + base, "right")
        owners, gaps = (keys - batches)[shared], values[shared] - values[theirs[shared]]
        order = np.lexsort((gaps, owners))
        firsts, ends = (owners[order].searchsorted(designs, side) for side in ("left", "right"))
        return [gaps[order[first:end]] for first, end in zip(firsts, ends, strict=True)]

    def __deepcopy__(self, memo: Any) -> Self:
        return self


@compiled
def _regressors(
    designs: Array, scores: Array, fit: tuple[Array, Array, Array], draws: Array, read: Array
) -> Array:
    theta, scale, edges = fit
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
def _counted(
    counts: Array, draws: Array, designs: int, owners: Array, drawn: Array
) -> tuple[Array, Array]:
    more, mean = np.zeros(designs), np.zeros((designs, draws.shape[1]))
    for i in range(len(counts)):
        more[i] = counts[i]
        for s in range(draws.shape[1]):
            mean[i, s] = draws[i, s]
    for r, i in enumerate(owners):
        more[i] += 1
        for s in range(draws.shape[1]):
            mean[i, s] += (drawn[r, s] - mean[i, s]) / more[i]
    return more, mean


@inner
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
