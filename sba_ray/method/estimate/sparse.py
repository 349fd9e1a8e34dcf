"""Estimates which of many probed inputs matter.

Probes move all parameters at once, so each input's slope carries the noise of all of them. Taken at
face value, many inputs that do nothing would add up to most of the doubt. Here an input's effect is
weighted by the chance that it is real, while their sum stays at least what it is on average.
"""

import math

import numpy as np

from sba_ray.method.estimate.inputs import Inputs, input_variances
from sba_ray.method.estimate.regression import Regressions
from sba_ray.model.arrays import Array

FEW = 4
"""Up to this many probed parameters, none of this is needed."""


def sift(solved: Regressions, inputs: Inputs, probed: Array) -> None:
    """Change the slopes and the vagueness of the `probed` inputs, in every regression."""
    slopes = solved.slopes.reshape(-1, len(inputs.theta))
    vagueness = solved.vagueness.reshape(len(slopes), -1)
    counts, sizes = inputs.counts[probed], np.diff(inputs.edges)[probed]
    seen = input_variances(slopes, inputs.model_covariance, inputs.edges)[:, probed] / counts
    noise = vagueness[:, probed] / counts + 1e-150
    # A priori about two inputs matter, each by some three times the noise.
    evidence = sizes * (0.45 * (seen / noise).clip(max=100) - math.log(10) / 2)
    real = 1 / (1 + max(len(counts) / 2 - 1, 0.5) * np.exp(-evidence.clip(-50, 50)))
    total, spread = (seen - noise).sum(axis=1), np.sqrt(2 * (noise**2 / sizes).sum(axis=1))
    lacking = (np.maximum(total, spread) - (real * (seen + noise)).sum(axis=1)).clip(0)
    kept = real * noise + lacking[:, None] * noise / noise.sum(axis=1, keepdims=True)
    vagueness[:, probed] = kept * counts
    slopes[:, probed[inputs.owner]] *= np.sqrt(real).repeat(sizes, axis=1)
