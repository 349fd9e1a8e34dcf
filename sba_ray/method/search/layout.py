"""Which of the evidence's rows make each trial: a design's mean in a stage, or a contrast."""

from typing import NamedTuple

import numpy as np

from sba_ray.method.stage import Results
from sba_ray.model.arrays import Array

_CONTRASTS = 2
"""Of a design in one stage. Confirmation runs more pairs, which a fit has no room for."""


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
        shared = np.arange(len(designs)) * bool(stage.allocation.unpaired)
        # Designs that run in a stage all have the same streams, side by side in each part of it.
        parts = np.digitize(rows, [stage.size, stage.size + pairs]) * len(designs) + owners
        streams = rows - parts.searchsorted(parts) + parts.searchsorted(parts - owners)
        new = Layout(
            first + np.concatenate([rows, ups, ups + pairs]),
            before + np.concatenate([owners, *[len(designs) + np.arange(len(ups))] * 2]),
            np.concatenate([worth / counts[owners], halves, -halves]),
            first + streams,
            np.append(designs, designs[owners[ups]]),
            batch + np.append(shared, 1 + places),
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
