"""Whether a design's replications have met what the inputs can do.

A regression knows nothing of a rare value that no replication drew, of a parameter that none
varied, or of a fit that none was run near. Its errors then look small because it has seen little.
"""

from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import inner
from sba_ray.method.estimate.fit import Model
from sba_ray.method.estimate.moments import Moments
from sba_ray.method.estimate.regressors import Regressors
from sba_ray.model.arrays import Array

_MOST_PAIRS = 3
"""An input that is read needs a pair of worlds for each parameter, up to so many."""


class Coverage(NamedTuple):
    scatter: Array
    """For each design and input: how far its replications varied in the feature where they fell
    shortest, over how far they should have. It is at most 1."""
    covered: Array
    """The designs that have varied enough in all inputs, and have been run near θ̂."""

    @classmethod
    def of(cls, moments: Moments, model: Model) -> "Coverage":
        draws, tuning = model.usage.draws, model.tuning
        found = cls(np.ones(draws.shape), np.zeros(len(draws), bool))
        needs = tuning.fresh_rows, tuning.least_scatter, tuning.draws_of_each
        _fill(found, moments, model.regressors, draws, needs)
        return found


@inner
def _fill(
    found: Coverage,
    moments: Moments,
    inputs: Regressors,
    draws: Array,
    needs: tuple[float, float, float],
) -> None:
    (scatter, covered), (fresh_rows, least_scatter, draws_of_each) = found, needs
    for i in range(len(draws)):
        rows = weight = degrees = 0.0
        for total in moments.totals[:, i]:
            if total.rows:
                rows, weight = rows + total.rows, weight + total.weight
                degrees += total.weight - total.squared_weight / total.weight
        covered[i] = weight >= min(fresh_rows, rows / 2)
        for s, count in enumerate(inputs.observations):
            first, end = inputs.edges[s], inputs.edges[s + 1]
            if inputs.read[s]:
                expected = min(end - first, _MOST_PAIRS) / (least_scatter * count)
            elif 0 < draws[i, s] * rows < draws_of_each * count:
                expected = degrees / draws[i, s]
            else:
                continue
            for j in range(first, end):
                seen = moments.centred[:, i, j, j].sum()
                seen += moments.differences[:, i, j, j].sum() if moments.differences.size else 0.0
                if seen < scatter[i, s] * expected * inputs.scatter[j]:
                    scatter[i, s] = seen / (expected * inputs.scatter[j])
            covered[i] &= scatter[i, s] >= least_scatter
