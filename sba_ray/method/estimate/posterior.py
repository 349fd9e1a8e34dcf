"""What is believed of every design's true means, by cause of error.

Cause 0 is simulation, and cause s + 1 is input s. An output's true mean in design i is

    meansᵢ + slopesᵢᵀ (θ − θ̂) + Σ over causes (loadingsᵢᵀ ξ + √ownᵢ εᵢ),

where θ − θ̂ has the `covariance`, and each ξ and εᵢ is standard and independent. All have Student's
tails, and their sum is `skewed`. This is the posterior under a flat prior on the means;
its samples are conditioned on the one of `shrinkage`. `pooling` gives one that has a prior in it.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, inner, record
from sba_ray.method.estimate.shrinkage import Errors, Prior
from sba_ray.method.inputs.model import input_variances
from sba_ray.model.arrays import Array, read_only, root

NOBODY = -1
"""In place of a design."""
LEVEL, GAP = 0, 1
SHAPE = record(
    "deviation",  # √V
    "skew",  # k √V
    "tails",  # its parts before they are capped: from the tails of the noise and of the data,
    "curvature",  # and from the curvature
    "curvature_error",  # the standard error of that
    "below",  # the k √V that reaches as far down as the rows beyond a standard error have gone
    "above",
)
_LEAST_REACH = 0.7
"""A skew is itself estimated, so it shortens an error to no less than this share."""


class InputErrors(NamedTuple):
    covariance: Array
    """Of θ̂."""
    observations: Array
    edges: Array
    """Input s owns the elements `edges[s]:edges[s + 1]` of θ."""


class Shrinkage(NamedTuple):
    """The prior that some designs share in each goal, fitted to their estimates."""

    designs: Array
    centre: int
    """The one from which the others are measured."""
    goals: int
    priors: list[Prior]
    """One for each goal. There are none for a lone design, or if the posterior has them in it."""


class Samples(NamedTuple):
    """Draws of some designs' true means. The last two axes are the draw and the design."""

    means: Array
    """Of each output, as estimated."""
    errors: Array
    """Of each output, before they are skewed."""
    goals: Array
    """Of each goal, under the prior."""


class Posterior(NamedTuple):
    """The first nine begin with the axes output and design. Goals are signed to be maximised."""

    means: Array
    slopes: Array
    own: Array
    """For each cause."""
    loadings: Array
    """For each cause and control."""
    degrees: Array
    """Of freedom, for each cause."""
    noise: Array
    """The variance of one more replication: alone, and given the parent's on the same stream."""
    missed: Array
    """For each cause, the share of the design's independent error that simulation cannot cure."""
    counts: Array
    """The effective number of replications."""
    skews: Array
    """The SHAPE of its LEVEL, and of its GAP to the root, or else its level again."""
    extents: Array
    """For each output, the least and the most that a replication has given."""
    covariance: Array
    observations: Array
    edges: Array
    """These three are the `InputErrors`."""
    controls: Array
    """For each of the loadings, the design on whose replications it rests, or NOBODY."""
    parents: Array

    @classmethod
    def of(cls, means: Array, inputs: InputErrors, controls: Array, **given: Array) -> "Posterior":
        """One from another model than the regressions. The errors that are not `given` are 0."""
        each, causes = means.shape, len(inputs.edges)
        shapes = {"slopes": (len(inputs.covariance),), "loadings": (causes, len(controls))}
        shapes |= {"own": (causes,), "degrees": (causes,), "missed": (causes,), "noise": (2,)}
        arrays = {
            name: np.zeros(each + shape) + given.get(name, 0.0)
            for name, shape in (shapes | {"counts": ()}).items()
        }
        arrays |= {"means": means.copy(), "extents": np.zeros((len(means), 2))}
        arrays |= {name: array.copy() for name, array in inputs._asdict().items()}
        arrays |= {"controls": controls.copy(), "parents": np.full(each[1], NOBODY)}
        return cls(skews=cls.unskewed(*each), **{k: read_only(v) for k, v in arrays.items()})

    @classmethod
    def stacked(cls, outputs: Sequence["Posterior"]) -> "Posterior":
        """Those of several outputs as one."""
        if len(outputs) == 1:
            return outputs[0]
        return outputs[0].changed(
            **{name: np.concatenate([getattr(it, name) for it in outputs]) for name in _BY_OUTPUT}
        )

    def output(self, j: int) -> "Posterior":
        return self.changed(**{name: getattr(self, name)[j : j + 1] for name in _BY_OUTPUT})

    @staticmethod
    def unskewed(outputs: int, designs: int) -> Array:
        return read_only(np.zeros((outputs, designs, 2), SHAPE))

    def changed(self, **arrays: Array) -> "Posterior":
        return self._replace(**{name: read_only(array) for name, array in arrays.items()})

    def intervals(self, j: int, base: int = NOBODY) -> Array:
        """Two rows: how far each design's 95% interval goes down and up, less any `base`."""
        from scipy.special import stdtrit  # late, since a study never needs it

        deviations, degrees, skews = _shapes(self, j, base)
        reach = stdtrit(degrees.clip(max=1e9), 0.975) * deviations
        return _skew_all(np.outer([-1, 1], reach), skews)

    def estimates(self, j: int, base: int = NOBODY) -> Array:
        """Three rows: each design's mean less that of any `base`, and the ends of its interval."""
        means = self.means[j] if base == NOBODY else self.means[j] - self.means[j, base]
        return np.vstack([means, means + self.intervals(j, base)])

    def gradients(self, leader: int) -> tuple[Array, Array]:
        """Those of the first output's gaps in θ. Also, for one observation of each input, the
        variance that it puts into each gap beyond them."""
        slopes, counts = self.slopes[0, leader] - self.slopes[0], self.observations
        along = input_variances(
            slopes, read_only(self.covariance * counts.repeat(np.diff(self.edges))), self.edges
        )
        return slopes, (contrasts(self, 0, leader)[0][:, 1:] * counts - along).clip(0)

    def deviation(self, j: int, design: int) -> float:
        """Of one design's mean, from all but the slopes."""
        return math.sqrt(self.own[j, design].sum() + (self.loadings[j, design] ** 2).sum())

    def shrinkage(self, goals: int, designs: Array, centre: int, aligned: float) -> Shrinkage:
        """For the first outputs, which are the `goals`."""
        at, fitted = int(designs.searchsorted(centre)), range(goals if len(designs) > 1 else 0)
        priors = [
            Prior(self.means[g, designs], self.errors(g, designs), at, aligned) for g in fitted
        ]
        return Shrinkage(designs, centre, goals, priors)

    def sample(self, designs: Array, count: int, prior: Shrinkage, weights: Array) -> Samples:
        """Of some of the `prior`'s designs, its centre among them. The same call gives the same.

        All outputs share the error in θ̂, whose tails are those of the designs that have most of
        the `weights`. Their errors from simulation are taken as independent.
        """
        rng = np.random.default_rng(0)
        means = self.means[:, designs]
        centre = designs == prior.centre
        degrees = 1 / np.average(1 / self.degrees[:, :, 1:], 1, weights).mean(axis=0)
        shifts = _tails(degrees, count, rng).repeat(np.diff(self.edges), axis=1)
        shifts *= rng.standard_normal(shifts.shape)
        errors = np.empty((len(means), count, len(designs)))
        goals = means[: prior.goals, None].repeat(count, axis=1)
        for j, degrees in enumerate(self.degrees[:, :, 0]):
            of_inputs, of_controls, own = self.errors(j, designs)
            common = np.tile(_tails(degrees[self.controls], count, rng), len(self.edges))
            common *= rng.standard_normal(common.shape)
            owns = _tails(degrees[designs], count, rng) * np.sqrt(own)
            owns *= rng.standard_normal(owns.shape)
            errors[j] = owns + shifts @ of_inputs.T + common @ of_controls.T
            if j < prior.goals and errors[j].any():
                gaps = self.skewed(j, designs, errors[j] - errors[j][:, centre], prior.centre)
                goals[j] = means[j] + (gaps + owns[:, centre])
                if prior.priors:
                    live = prior.designs.searchsorted(designs)
                    goals[j] = prior.priors[j].conditioned(goals[j], [shifts, common], live, rng)
        return Samples(means, errors, goals)

    def skewed(self, j: int, designs: Array, errors: Array, base: int = NOBODY) -> Array:
        """Rows of symmetric errors in these designs, less any `base`, with their skews."""
        return _skew_all(errors, _shapes(self, j, base)[2][designs])

    def given(self, designs: Array, goals: Array, prior: Shrinkage) -> "Posterior":
        """Roughly, this with the prior in it, if these designs have these true goals."""
        means, own, loadings = self.means.copy(), self.own.copy(), self.loadings.copy()
        for g, each in enumerate(prior.priors):
            means[g, prior.designs], left = each.likeliest()
            own[g, prior.designs] *= left[:, None]
        for g in range(prior.goals):
            means[g] += (goals[g] - means[g, designs]).mean()  # draws are placed by the centre
            means[g, designs], own[g, designs], loadings[g] = goals[g], 0, 0
        return self.changed(
            means=means, own=own, loadings=loadings, skews=self.unskewed(*means.shape)
        )

    def errors(self, j: int, designs: Array) -> Errors:
        factors = self.slopes[j, designs]
        for first, end in pairwise(self.edges.tolist()):
            factors[:, first:end] @= root(self.covariance[first:end, first:end])
        loadings = self.loadings[j, designs].reshape(len(designs), -1)
        return Errors(factors, loadings, self.own[j, designs].sum(axis=1))


_BY_OUTPUT = Posterior._fields[: Posterior._fields.index("covariance")]


def _tails(degrees: Array, count: int, rng: np.random.Generator) -> Array:
    """Factors that turn normal draws into Student's."""
    degrees = degrees.clip(1, 1e9)
    return np.sqrt(degrees / rng.chisquare(degrees, (count, len(degrees))))


@inner
def contrast(posterior: Posterior, j: int, a: int, b: int, causes: Array) -> tuple[float, float]:
    """The variance of output j in design a, less that in b unless b is NOBODY, and its degrees of
    freedom by Welch's formula. `causes` receives the variance's parts."""
    slopes, own, loadings = posterior.slopes, posterior.own, posterior.loadings
    covariance, edges, controls = posterior.covariance, posterior.edges, posterior.controls
    other, degrees = 0.0 if b == NOBODY else 1.0, posterior.degrees
    total = 0.0
    for c in range(len(causes)):
        part = own[j, a, c] + other * own[j, b, c]
        for h in range(len(controls)):
            part += (loadings[j, a, c, h] - other * loadings[j, b, c, h]) ** 2
        for m in range(edges[c - 1], edges[c]) if c else range(0):
            row = 0.0
            for n in range(edges[c - 1], edges[c]):
                row += covariance[m, n] * (slopes[j, a, n] - other * slopes[j, b, n])
            part += row * (slopes[j, a, m] - other * slopes[j, b, m])
        causes[c] = max(part, 0.0) if a != b else 0.0
        total += causes[c]
    if not 0 < total < math.inf:
        return total, math.inf
    # A design's own variances all rest on its replications, and an input's on its observations.
    scale, first, second, spread = 1 / total, 0.0, 0.0, 0.0
    for c in range(len(causes)):
        first, second = first + own[j, a, c] * scale, second + other * own[j, b, c] * scale
        if c:
            fewest = degrees[j, a, c] if b == NOBODY else min(degrees[j, a, c], degrees[j, b, c])
            spread += (causes[c] * scale) ** 2 / fewest
    spread += first * first / degrees[j, a, 0] + second * second / degrees[j, b, 0]
    for h in range(len(controls)):
        common = 0.0
        for c in range(len(causes)):
            common += (loadings[j, a, c, h] - other * loadings[j, b, c, h]) ** 2 * scale
        spread += common * common / degrees[j, controls[h], 0]
    return total, max(1 / spread, 1.0)


@compiled
def contrasts(posterior: Posterior, j: int, b: int) -> tuple[Array, Array]:
    """`contrast` for every design as a: the variances by cause, and the degrees of freedom."""
    causes, degrees = np.zeros(posterior.own.shape[1:]), np.zeros(posterior.own.shape[1])
    for a in range(len(degrees)):
        degrees[a] = contrast(posterior, j, a, b, causes[a])[1]
    return causes, degrees


@inner
def reducible(
    posterior: Posterior, j: int, a: int, b: int, causes: Array, terms: Array
) -> tuple[int, float]:
    """The part of a `contrast`'s variance that more simulation would remove, or show to be real.

    `causes` receives it by cause. `terms` receives it by whose replications it rests on: those of
    a, of b and of other controls. Returns the chief of those others, and that part of the variance
    as it would be with one replication of each.
    """
    own, loadings, missed = posterior.own, posterior.loadings, posterior.missed
    third, largest = NOBODY, 0.0
    for end in range(0 if a == b else 1 if b == NOBODY else 2):
        for c in range(len(causes)):
            part = own[j, b if end else a, c] * (1 - missed[j, b if end else a, c])
            causes[c] += part
            terms[end] += part
    for h, control in enumerate(posterior.controls):
        total = 0.0
        for c in range(len(causes)):
            apart = loadings[j, a, c, h] - (0.0 if b == NOBODY else loadings[j, b, c, h])
            part = apart * apart * (1 - missed[j, control, c])
            causes[c] += part
            total += part
        # A design's own replications tell its level, whichever control it has been paired with.
        end = 0 if control == a or b == NOBODY else 1 if control == b else 2
        terms[end] += total
        if end == 2 and total > largest:
            third, largest = control, total
    counts = posterior.counts
    return third, terms[0] * counts[j, a] + terms[1] * counts[j, b] + terms[2] * counts[j, third]


@inner
def shape(posterior: Posterior, j: int, a: int, b: int) -> tuple[float, float, float, float]:
    """The skew, tails, curvature and curvature error of a `contrast`. Third cumulants add up."""
    mine, theirs = posterior.skews[j, a, LEVEL if b == NOBODY else GAP], posterior.skews[j, b, GAP]
    both = mine.deviation if b == NOBODY else math.hypot(mine.deviation, theirs.deviation)
    if not 0 < both < math.inf:
        return 0.0, 0.0, 0.0, 0.0
    one = (mine.deviation / both) ** 3
    other = 0.0 if b == NOBODY else (theirs.deviation / both) ** 3
    return (
        one * mine.skew - other * theirs.skew,
        one * mine.tails - other * theirs.tails,
        one * mine.curvature - other * theirs.curvature,
        one * mine.curvature_error + other * theirs.curvature_error,
    )


@inner
def skew(posterior: Posterior, j: int, a: int, b: int, variance: float) -> float:
    """The k with which the error in a `contrast` of this variance is `skewed`."""
    return shape(posterior, j, a, b)[0] / math.sqrt(variance) if 0 < variance < math.inf else 0.0


@compiled
def skewed(error: float, k: float) -> float:
    """About e + k e² / 2, and rising in e."""
    step = k * error
    if step > 0:
        return math.expm1(min(step, 50.0)) / k
    return error * max(math.log1p(-step) / -step, _LEAST_REACH) if step < 0 else error


@compiled
def unskewed(margin: float, k: float) -> float:
    """Minus the error that, once `skewed`, would just undo a margin."""
    step = k * margin
    if step > 0:
        return margin * min(math.expm1(min(step, 50.0)) / step, 1 / _LEAST_REACH)
    return math.log1p(-step) / -k if step < 0 else margin


@compiled
def _skew_all(errors: Array, skews: Array) -> Array:
    """Rows of errors, each column with its own k."""
    found = np.empty(errors.shape)
    for r in range(len(errors)):
        for i in range(len(skews)):
            found[r, i] = skewed(errors[r, i], skews[i])
    return found


@compiled
def _shapes(posterior: Posterior, j: int, b: int) -> tuple[Array, Array, Array]:
    """Of the error in each design's contrast with b: its deviation, its degrees, and its `skew`."""
    causes, degrees = contrasts(posterior, j, b)
    variances = causes.sum(axis=1)
    skews = np.array([skew(posterior, j, i, b, variances[i]) for i in range(len(degrees))])
    return np.sqrt(variances), degrees, skews
