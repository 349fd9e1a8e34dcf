"""All the trials so far, each a design's mean in a stage or a contrast between mirrored worlds.

Each process takes from them those that it is fitted to.
"""

import math
from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.rows import Rows
from sba_ray.method.inputs.model import Inputs
from sba_ray.method.judge.rules import Rules
from sba_ray.method.search import moves
from sba_ray.method.search.kernel import Trials
from sba_ray.method.search.scale import Scale
from sba_ray.method.stage import Results
from sba_ray.method.tuning import SearchTuning
from sba_ray.model.arrays import Array, inverse, root
from sba_ray.model.space import Space

_CONTRASTS = 2
"""Of a design in one stage. Confirmation runs more pairs, which a fit has no room for."""
_APART = 0.05
"""In each factor, as a share of its range, how far apart the designs of an overview are."""
MOST_TURNED = 200
"""Columns. The slant of more would take the memory of their square, and far more trials to find."""


class Layout(NamedTuple):
    """Trials as weighted sums of rows. The first three have an entry for each term of those."""

    rows: Array
    trials: Array
    weights: Array
    streams: Array
    """For each row, a number that it has in common with those on its stream."""
    designs: Array
    batches: Array
    counts: Array
    means: Array
    """For each trial, the one that is its design's mean in the same stage."""

    @classmethod
    def empty(cls) -> "Layout":
        return cls._make(np.zeros(0, int) for _ in cls._fields)

    @property
    def contrasts(self) -> Array:
        return np.asarray(self.means != np.arange(len(self.means)))

    def extended(self, stage: Results) -> "Layout":
        """With a stage whose rows have just been added to the evidence."""
        first, before = int(self.rows.max(initial=-1)) + 1, len(self.designs)
        designs, owners = np.unique(stage.owners, return_inverse=True)
        rows = np.arange(len(owners))
        worth = np.where(rows < stage.size, 1.0, 0.5)  # a pair shares its stream
        counts, pairs = np.bincount(owners, worth), (len(rows) - stage.size) // 2
        ups = rows[stage.size :][:pairs]
        places = np.arange(pairs) - owners[ups].searchsorted(owners[ups])
        ups, places = ups[places < _CONTRASTS], places[places < _CONTRASTS]
        halves, batch = np.full(len(ups), 0.5), int(self.batches.max(initial=-1)) + 1
        # Means share their noise only if they are of the very same streams.
        shared = np.unique(designs if stage.allocation.unpaired else counts, return_inverse=True)[1]
        # Designs that run in a stage all have the same streams, side by side in each part of it.
        parts = np.digitize(rows, [stage.size, stage.size + pairs]) * len(designs) + owners
        streams = rows - parts.searchsorted(parts) + parts.searchsorted(parts - owners)
        new = Layout(
            first + np.concatenate([rows, ups, ups + pairs]),
            before + np.concatenate([owners, *[len(designs) + np.arange(len(ups))] * 2]),
            np.concatenate([worth / counts[owners], halves, -halves]),
            first + streams,
            np.append(designs, designs[owners[ups]]),
            batch + np.append(shared, 1 + shared.max() + places),
            np.append(counts, 2 * halves),
            before + np.append(np.arange(len(designs)), owners[ups]),
        )
        return Layout._make(map(np.append, self, new))

    def of(self, columns: Array) -> Array:
        """Each trial's value in each column."""
        found = np.zeros((len(self.designs), columns.shape[1]))
        np.add.at(found, self.trials, self.weights[:, None] * columns[self.rows])
        return found

    def unshared(self, values: Array) -> Array:
        """Each row less the mean of the others on its stream."""
        sums = np.zeros(values.shape)
        np.add.at(sums, self.streams, values)
        others = np.bincount(self.streams)[self.streams, None] - 1
        return np.asarray((values - (sums[self.streams] - values) / others.clip(1)) * (others > 0))

    def errors(self, values: Array) -> Array:
        """The variance of each mean, from the scatter of its own rows."""
        means = self.of(values)
        squares = self.of(values**2) - means**2
        return np.asarray(squares.clip(0) / (self.counts - 1).clip(1)[:, None])


def factors_of_columns(space: Space) -> Array:
    """A process has a column for each ordered factor, and one for each option of the others."""
    return np.arange(len(space.sizes)).repeat(np.where(space.ordered, 1, space.sizes).astype(int))


def columns(space: Space, points: Array) -> Array:
    factors = factors_of_columns(space)
    options, points = np.arange(len(factors)) - factors.searchsorted(factors), points[:, factors]
    return np.where(space.ordered[factors], points, (points == options) * 0.5)


def unturned(size: int) -> Array:
    from scipy.sparse import identity

    return np.eye(size) if size <= MOST_TURNED else identity(size, format="csr")


class AllTrials:
    def __init__(
        self,
        space: Space,
        belief: Belief,
        layout: Layout,
        points: Array,
        leader: int,
        tuning: SearchTuning,
    ) -> None:
        """`points` are those of the belief's designs."""
        self.space, self.layout, self.points, self.leader = space, layout, points, leader
        self.scale = Scale.around(space, points[leader])
        self.tuning, rows, inputs = tuning, belief.rows, belief.inputs
        self.rules = Rules.of(belief.ranges.question)
        self.inputs, self._owner = len(inputs.names), inputs.owner
        self.levels = belief.posterior.means[:, leader]
        outputs = rows.values[:, : len(self.levels)] - self.levels  # or the squares lose digits
        self._values = layout.of(outputs)
        self._errors = np.array([layout.errors(it) for it in (outputs, layout.unshared(outputs))])
        apart, self.variances = _shifts(rows, inputs)
        self._shifts = layout.of(apart)

    def nearest(self, units: Array | float, favoured: Array) -> Array:
        """Those nearest to the leader, the latest first, and those of the `favoured` designs."""
        designs, count = self.layout.designs, self.tuning.remembered
        points = self.scale.bent(self.points)
        far = moves.distances(self.space, points, points[self.leader], units)[designs]
        order = np.lexsort((-self.layout.means, far))
        rest = order[count:]
        return np.append(order[:count], rest[np.isin(designs[rest], favoured)][: count // 10])

    def scattered(self) -> Array:
        """Means from all over the space, each with its stage's nearest to the leader, which shows
        how much of it is the noise that the stage shared."""
        means = np.flatnonzero(~self.layout.contrasts)[::-1]
        points, batches = self.points[self.layout.designs[means]], self.layout.batches[means]
        points, centre = self.scale.bent(points), self.scale.bent(self.points[self.leader])
        far = moves.distances(self.space, points, centre)
        order, chosen = np.argsort(far, kind="stable"), [int(far.argmin())]
        while len(chosen) < self.tuning.overview and far.max() > _APART**2 * points.shape[1]:
            chosen.append(int(far.argmax()))
            far = np.minimum(far, moves.distances(self.space, points, points[chosen[-1]]))
        firsts = order[np.unique(batches[order], return_index=True)[1]]
        kept = np.union1d(chosen, firsts[np.isin(batches[firsts], batches[chosen])])
        return np.asarray(means[order[np.isin(order, kept)]])

    def of_output(
        self, these: Array, j: int, sign: float = 1.0, limit: float | None = None
    ) -> Trials:
        """Some trials, the nearest first, of the goal or of the room within a limit."""
        contrasts, offset = self.layout.contrasts[these], 0.0
        if limit is not None:
            offset = sign * self.levels[j] - limit
        levels = sign * self._values[self.layout.means[these], j] + offset
        counts, some = self.layout.counts, max(len(these) // 5, 5)
        noise = math.sqrt(self._errors[0, these[~contrasts][:some], j].mean())
        # The sides of a lone pair of worlds share their noise, and so show none of it.
        shown = these[~contrasts & (counts[these] >= 2)][:some]
        scatter = math.sqrt(self._errors[1, shown, j] @ counts[shown] / max(len(shown), 1))
        # To discount trials that are merely unlucky would bias a mean whose noise is skewed.
        gaps = (-levels if limit is None else np.abs(levels)) - self.tuning.luck * noise
        return self._at(self.points[self.layout.designs[these]])._replace(
            values=np.where(contrasts, sign * self._values[these, j], levels),
            gaps=gaps.clip(0),
            contrasts=contrasts,
            batches=self.layout.batches[these],
            counts=counts[these],
            shifts=self._shifts[these],
            inputs=self._owner,
            noise=noise,
            scatter=scatter,
        )

    def of_running(self, failures: Array, units: Array | float) -> Trials:
        """−1 at the points where the simulator has failed, and 1 where it has run."""
        every = np.vstack([failures, self.points])
        firsts = np.unique(every, axis=0, return_index=True)[1]
        far = moves.distances(self.space, every[firsts], self.points[self.leader], units)
        near = firsts[np.argsort(far, kind="stable")[: self.tuning.remembered]]
        return self._at(every[near])._replace(values=np.where(near < len(failures), -1.0, 1.0))

    def _at(self, points: Array) -> Trials:
        """Trials of the value 0, which share nothing."""
        count, factors = len(points), factors_of_columns(self.space)
        return Trials(
            columns=columns(self.space, self.scale.bent(points)),
            values=np.zeros(count),
            gaps=np.zeros(count),
            contrasts=np.zeros(count, bool),
            batches=np.arange(count),
            counts=np.ones(count),
            shifts=np.zeros((count, 0)),
            inputs=np.zeros(0, int),
            factors=factors,
            centre=columns(self.space, self.scale.bent(self.points[[self.leader]]))[0],
            turn=unturned(len(factors)),
            noise=0.0,
        )


def _shifts(rows: Rows, inputs: Inputs) -> tuple[Array, Array]:
    """How far from θ̂ each row was, in units in which all of an input's slopes are alike a priori.

    Also, in those units, the variance that one observation of each input has in all.
    """
    apart = rows.theta.repeat(rows.sizes, axis=0) + rows.shifts - inputs.theta
    variances, covariances = np.zeros(len(inputs.names)), inputs.covariance
    for s, (block, scale) in enumerate(zip(inputs.blocks, standardisers(inputs), strict=True)):
        apart[:, block] @= scale
        variances[s] = np.vdot(scale @ scale.T, covariances[block, block])
    return apart, variances


def standardisers(inputs: Inputs) -> list[Array]:
    """For each input, the root of the shape of its slopes' prior covariance."""
    found, covariances = [], inputs.covariance
    for s, block in enumerate(inputs.blocks):
        covariance, resampling = covariances[block, block], inputs.resamplings.get(s)
        penalty = resampling.facts.penalty if resampling else covariance * len(covariance)
        found.append(root(inverse(penalty)))
    return found
