"""What a search believes of the designs that it has tried. Every figure of its result is from this.

Most have a few replications each, and taken one by one, any of hundreds might be far the best. So
the surface is a prior on each one's gap to the choice, which its own replications then move. The
choice's level is that of its fresh replications, and the inputs' error is added to all.
"""

from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.posterior import (
    LEVEL,
    NOBODY,
    InputErrors,
    Posterior,
    Shrinkage,
    contrasts,
)
from sba_ray.method.judge.answer import Answer
from sba_ray.method.search.process import Process
from sba_ray.method.search.sensitivity import WIDTH, sensitivity
from sba_ray.method.search.trail import Trail
from sba_ray.model.arrays import Array, single_threaded

_SPIKE = 4.0
"""Standard errors from the surface, beyond which a design's own replications prevail."""
_FEWEST_DEGREES, _NORMAL = 3.0, 1e3


class Believed(Answer):
    """One whose posterior has its prior in it already."""

    modelled = True
    """Whether the surface has the greater say on any design."""

    def shrinkage(self) -> Shrinkage:
        return Shrinkage(np.flatnonzero(self.counted), self.leader, 1, [])


class _Own(NamedTuple):
    """By each design's replications. Its error from simulation is `following` times the choice's,
    plus one with the variance `rest`."""

    means: Array
    following: Array
    rest: Array

    @classmethod
    def of(cls, posterior: Posterior, j: int, choice: int) -> "_Own":
        from scipy.special import stdtrit

        levels, gaps = (contrasts(posterior, j, it)[0][:, 0] for it in (NOBODY, choice))
        following = (levels + levels[choice] - gaps) / (2 * levels[choice] or np.inf)
        # A variance counts as much as its interval is wide. Designs differ too much to pool theirs.
        degrees = np.minimum(posterior.degrees[j, :, 0], posterior.counts[j]).clip(1)
        tails = (stdtrit(degrees, 0.975) / 1.96) ** 2
        rest = (gaps - (1 - following) ** 2 * levels[choice]).clip(0) * tails
        return cls(posterior.means[j].copy(), following, rest)


@single_threaded
def believed(trail: Trail, belief: Belief, choice: int) -> tuple[Posterior, bool]:
    """Also, whether the surface has the greater say on any design."""
    outputs, shares = zip(
        *(_of_output(trail, belief, choice, j) for j in range(len(belief.posterior.means))),
        strict=True,
    )
    return Posterior.stacked(outputs), bool(np.min(shares) < 0.5)


def _of_output(trail: Trail, belief: Belief, choice: int, j: int) -> tuple[Posterior, Array]:
    """Also the share that each design's own replications have in its mean."""
    surface, fresh = trail.surface, trail.confirmation
    assert surface
    listed, at = belief.posterior, choice
    means, following, rest = own = _Own.of(listed, j, choice)
    if fresh and choice in fresh.order:
        listed, at = fresh.belief.posterior, fresh.place(choice)
        means += following * (listed.means[j, at] - means[choice])
        for every, finalists in zip(own, _Own.of(listed, j, at), strict=True):
            every[fresh.designs] = finalists
    level, causes = means[choice], contrasts(listed, j, NOBODY)[0][at]

    columns, (process, sign) = surface.columns(trail.points), surface.of_output(j)
    near = np.union1d(surface.designs, [choice])
    afar = process if j else surface.overview
    gaps, factors, left = _prior(process, afar, columns, near, choice, trail.tuning.widening)
    prior = level + sign * gaps
    vague, apart = (factors**2).sum(axis=1) + left, (1 - following) ** 2 * causes[0] + rest
    left += (((means - prior) / _SPIKE) ** 2 - apart - vague).clip(0)
    vague = (factors**2).sum(axis=1) + left
    # These shares make the variance least: of a goal's gaps, and of any other output's levels.
    gained = vague + bool(j) * (1 - following) * causes[0]
    shares = np.divide(gained, vague + apart, out=1 + 0 * vague, where=vague > 0).clip(0, 1)
    means -= (1 - shares) * (means - prior)

    places = (process.placed(columns) - process.placed(columns[[choice]])) @ process.turn
    slopes, unresolved = sensitivity(belief, trail.layout, j, places, means - level)
    # Correlation in time widens the level and each gap by a factor of its own.
    others = (np.arange(len(means)) != choice)[:, None]
    slopes -= others * slopes[choice]
    wider = np.sqrt(belief.inputs.inflation(slopes, trail.settings.tuning))
    slopes *= wider[:, belief.inputs.owner]
    slopes += others * slopes[choice]
    unresolved = wider[..., None] * (unresolved - others[..., None] * unresolved[choice])
    unresolved += others[..., None] * unresolved[choice]
    of_data = slopes[choice] @ listed.covariance @ slopes[choice] + (unresolved[choice] ** 2).sum()

    loadings = np.zeros((len(means), len(causes), WIDTH + 2))
    loadings[:, 0, :WIDTH], loadings[:, 1:, :WIDTH] = (1 - shares[:, None]) * factors, unresolved
    # What the choice's own replications leave open of the inputs' effects, more would resolve.
    following, excess = 1 - shares + shares * following, max(causes[1:].sum() - of_data, 0)
    loadings[:, 0, -2] = following * np.sqrt(causes[0])
    loadings[:, 0, -1] = (following if j else 1) * np.sqrt(excess)  # which a goal's gaps lack
    degrees = np.tile(listed.degrees[j, at].clip(_FEWEST_DEGREES), (len(means), 1))
    degrees[others[:, 0], 0] = _NORMAL
    skews = Posterior.unskewed(1, len(means)).copy()
    skews[0, :, LEVEL] = listed.skews[j, at, LEVEL]
    posterior = Posterior.of(
        means[None],
        InputErrors(listed.covariance, listed.observations, listed.edges),
        controls=np.full(WIDTH + 2, choice),
        slopes=slopes,
        own=np.outer((1 - shares) ** 2 * left + shares**2 * rest, np.arange(len(causes)) == 0),
        loadings=loadings,
        degrees=degrees,
        missed=np.arange(len(causes)) > 0,
        counts=belief.posterior.counts[j],
    )
    return posterior.changed(skews=skews, extents=belief.posterior.extents[[j]]), shares


def _prior(
    process: Process, afar: Process, columns: Array, near: Array, choice: int, widening: float
) -> tuple[Array, Array, Array]:
    """Each design's gap to the choice; the factors of the errors that those `near` share; and the
    variance that they leave. The others go by `afar`."""
    gaps, slopes, variances = afar.gaps(columns, columns[[choice]], widening)
    gaps[near], slopes[near], variances[near] = process.gaps(
        columns[near], columns[[choice]], widening
    )
    at, covariance = near == choice, widening**2 * process.joint(columns[near], 1).covariance
    covariance += process.straying * np.eye(len(near))
    covariance = covariance - covariance[at]
    covariance = (covariance - covariance[:, at]) * np.outer(slopes[near], slopes[near])
    # A vague design that is far behind must not take a factor from those that are close.
    scale = np.sqrt(covariance.diagonal().clip(0) + gaps[near] ** 2) + 1e-12 * process.unit
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    factors = np.zeros((len(columns), WIDTH))
    factors[near, : len(near)] = (scale[:, None] * vectors * np.sqrt(values.clip(0)))[:, -WIDTH:]
    left = (variances - (factors**2).sum(axis=1)).clip(0)
    gaps[choice] = factors[choice] = left[choice] = 0
    return gaps, factors, left
