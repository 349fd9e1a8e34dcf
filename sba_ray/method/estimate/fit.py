"""From one output's replications to its posterior, as a pure function."""

from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate import screening, skewness
from sba_ray.method.estimate.least_squares import Estimates, least_squares
from sba_ray.method.estimate.moments import Moments, accumulate
from sba_ray.method.estimate.pairing import Tree
from sba_ray.method.estimate.posterior import NOBODY, InputErrors, Posterior
from sba_ray.method.estimate.ranges import Range, without_rounding
from sba_ray.method.estimate.regression import adapt
from sba_ray.method.estimate.regressors import Features, Regressors
from sba_ray.method.estimate.rows import Rows, Usage, recency_weights
from sba_ray.method.inputs.model import Inputs
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array


class Model(NamedTuple):
    """What the regressions of all outputs have in common."""

    inputs: Inputs
    usage: Usage
    features: Features
    regressors: Regressors
    errors: InputErrors
    precisions: Array
    """Of each regressor, by which a stage's distance from θ̂ is measured."""
    tree: Tree
    mirrored: bool
    """Whether any rows are pairs in mirrored worlds."""
    tuning: Tuning

    @classmethod
    def of(cls, inputs: Inputs, usage: Usage, mirrored: bool, tuning: Tuning) -> "Model":
        """One that pairs no designs."""
        features, tree = Features.of(inputs), Tree.unpaired(len(usage.counts))
        regressors, errors = features.at(inputs, usage.read)
        precisions = features.precisions(inputs, usage)
        return cls(inputs, usage, features, regressors, errors, precisions, tree, mirrored, tuning)

    def at(self, inputs: Inputs, usage: Usage) -> "Model":
        """The same features and tree, at a later fit."""
        regressors, errors = self.features.at(inputs, usage.read)
        return self._replace(inputs=inputs, usage=usage, regressors=regressors, errors=errors)

    def weights(self, rows: Rows) -> Array:
        """Of each batch, which is less the further from θ̂ it was simulated."""
        theta, forgetting = self.inputs.theta, self.tuning.forgetting
        return recency_weights(rows.theta, theta, self.precisions, forgetting)

    def accumulate(self, moments: Moments, rows: Rows, j: int) -> None:
        weights, parents = self.weights(rows), self.tree.parents
        accumulate(moments, rows, weights, j, parents, self.usage.draws, self.regressors)

    def moments(self, rows: Rows) -> Moments:
        """Of one output's rows, with the priors that suit them."""
        tables, (designs, inputs) = 1 + (len(self.tree.controls) > 0), self.usage.draws.shape
        moments = Moments.empty(tables, designs, inputs, len(self.features.used), self.mirrored)
        self.accumulate(moments, rows, 0)
        adapt(moments, self.regressors, self.tree.parents, self.usage.draws, self.tuning)
        return moments

    def estimates(self, moments: Moments, event: float = 0.0, curvature: float = 0.0) -> Estimates:
        regressors, draws = self.regressors, self.usage.draws
        return least_squares(moments, regressors, self.tree, draws, (event, curvature), self.tuning)


class Shape(NamedTuple):
    """What an output's rows themselves show, and its moments do not."""

    components: Array | None
    """What multiplies the variance that each input puts into each design, if pairs can tell."""
    skews: Array


class Output(NamedTuple):
    moments: Moments
    goal: bool
    """What matters of a goal is its gaps, and of other outputs their levels."""
    shown: Rows | Shape
    """Its rows, or else what they showed when they were last gone through."""
    exact: Array | None = None
    """For each design, the atom that is a measure's estimate, or else NaN."""


def fit(output: Output, values: Range, model: Model) -> tuple[Posterior, Shape]:
    """docs/internals/estimation.md has each of these steps."""
    tree, inputs, tuning, shown = model.tree, model.inputs, model.tuning, output.shown
    base = tree.controls.item(0) if output.goal and len(tree.controls) else NOBODY

    # Generalised least squares, with priors on the slopes and moderated variances.
    found = model.estimates(output.moments, values.event, 0.0 if output.goal else tuning.curvature)

    # Variance inflation. That depends on the direction, so a goal's is taken along its gaps.
    centre = int(found.means.argmax()) if output.goal and base == NOBODY else base
    inflation = inputs.inflation(found.contrasted(centre), tuning)
    posterior = found.posterior(inflation, centre, tree, model.errors, values.extent)

    # Variance components, from mirrored pairs.
    if isinstance(shown, Shape):
        components = shown.components
    elif model.mirrored and len(inputs.names) > 1:
        components = screening.variance_components(posterior, shown, base, tuning.screening_margin)
    else:
        components = None
    if components is not None:
        posterior = screening.screened(posterior, base, components)

    # Skewness.
    if not isinstance(shown, Shape):
        shown = Shape(components, skewness.skews(posterior, shown, base, inputs, tuning.most_skew))

    # A quantile's atom. What it is off the smooth estimate counts as an error.
    if output.exact is not None:
        means = np.where(np.isnan(output.exact), posterior.means, output.exact)
        own = posterior.own.copy()
        own[:, :, 0] += (means - posterior.means) ** 2
        posterior = posterior.changed(means=means, own=own)
    return without_rounding(posterior._replace(skews=shown.skews), values.limits), shown
