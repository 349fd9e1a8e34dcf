"""The uncertainty in a search's choice, where the replications alone cannot settle it.

Most designs have a few replications each. Taken one by one, any of hundreds might be far the best,
so the confidence would always be nil and the expected loss vast. The surface stands in for a prior
that ties neighbours together. It is a fitted model, so its errors are widened, each design may
stray from it, and it can never make a run sure.
"""

import numpy as np

from sba_ray.method.estimate.posterior import NOBODY, InputErrors, Posterior
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.confidence import Uncertainty
from sba_ray.method.search.confirmation import Confirmation
from sba_ray.method.search.process import Process
from sba_ray.method.search.surface import single_threaded
from sba_ray.method.search.trail import Trail
from sba_ray.model.arrays import Array

_FACTORS, _DIRECTIONS = 24, 3
"""The errors that designs share are kept in so many factors, and an input's tilt in so many."""
_DEGREES = 8.0
_STRAYING = 0.005
"""Of a trial's own noise, the share that may be the design's, beyond any that has shown."""
_CONTRADICTED = 10
"""Times the chance that luck would put any of the rivals so far ahead, a cap on the confidence."""


@single_threaded
def belief(trail: Trail, alone: Uncertainty) -> Uncertainty:
    """`alone` goes by the replications, and stands if it is sure."""
    surface, answer, most = trail.surface, alone.answer, trail.tuning.surest
    assert surface
    if not len(answer.selected) or alone.reaches(most):
        return alone
    choice, rules = answer.leader, answer.rules
    columns = surface.columns(trail.points)
    near, widening = np.union1d(surface.designs, [choice]), trail.tuning.widening
    processes, counts = list(surface)[: 1 + len(rules.limits)], answer.posterior.observations
    width, shape = 1 + _DIRECTIONS, (len(processes), len(columns), 1 + len(counts))
    means, slopes = np.zeros(shape[:2]), np.zeros((*shape[:2], width * len(counts)))
    own, loadings = np.zeros(shape), np.zeros((*shape, _FACTORS))
    for j, process in enumerate(processes):
        base = None if j else columns[[choice]]
        afar = process if j else surface.overview
        means[j], errors = np.multiply(afar.marginals(columns, base), afar.unit)
        means[j, near], factors, errors[near] = _errors(
            process, columns[near], near == choice, not j
        )
        straying = process.straying + _STRAYING * process.own_noise
        own[j, :, 0] = (widening * errors) ** 2 + straying * process.unit**2
        loadings[j, near, 0, : factors.shape[1]] = widening * factors
        sizes = surface.variances / counts * process.unit**2
        slopes[j, near] = _effects(process, columns[near], columns[[choice]], sizes, bool(j))
    posterior = Posterior.of(
        means,
        InputErrors(np.eye(slopes.shape[2]), counts, width * np.arange(len(counts) + 1)),
        controls=np.full(_FACTORS, NOBODY),
        slopes=slopes,
        own=own,
        loadings=loadings,
        degrees=np.array(_DEGREES),
        counts=answer.posterior.counts[0],
    )
    rooms = np.arange(len(rules.limits))
    rules = rules._replace(outputs=1 + rooms, signs=rooms * 0 + 1.0, limits=rooms * 0.0)
    believed = Answer(posterior, rules, answer.counted, answer.tuning, choice)
    return Uncertainty(believed, min(most, 1 - alone.unseen, *_ceilings(trail, alone)))


def _errors(process: Process, columns: Array, choice: Array, gaps: bool) -> tuple[Array, ...]:
    """The means, as `gaps` to the choice or not; their errors' factors; and what those leave."""
    means, covariance, _ = process.joint(columns, 1)
    if gaps:
        means, covariance = means - means[choice], covariance - covariance[choice]
        covariance = covariance - covariance[:, choice]
    # A vague design that is far behind must not take a factor from those that are close.
    scale = np.sqrt(covariance.diagonal().clip(0) + means**2) + 1e-12
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    factors = (scale[:, None] * vectors * np.sqrt(values.clip(0)))[:, -_FACTORS:]
    left = np.sqrt((covariance.diagonal() - (factors**2).sum(axis=1)).clip(0))
    return tuple(process.unit * it for it in (means, factors, left))


def _effects(process: Process, columns: Array, choice: Array, sizes: Array, level: bool) -> Array:
    """Of each input's error on each design, as slopes on standard errors."""
    apart = process.placed(columns) - process.placed(choice)
    lengths = np.linalg.norm(apart, axis=1, keepdims=True)
    axes = np.linalg.svd(apart / (lengths + 1e-300), full_matrices=False)[2][:_DIRECTIONS]
    along = np.pad(apart @ axes.T, ((0, 0), (1, _DIRECTIONS - len(axes))))
    along *= lengths / (np.linalg.norm(along, axis=1, keepdims=True) + 1e-300)
    levels, tilts = (np.sqrt(sizes * np.exp(it)) for it in process.sizes[-2:])
    slopes = along[:, None] * tilts[:, None]
    slopes[:, :, 0] = level * levels
    return np.asarray(slopes.reshape(len(columns), -1))


def _ceilings(trail: Trail, alone: Uncertainty) -> list[float]:
    """What the replications allow: a rival's that are far ahead, and the finalists' fresh ones."""
    found = [_CONTRADICTED * (1 + len(alone.risks)) * (1 - alone.risks.max(initial=0))]
    if confirmed := trail.confirmed:
        found.append(among_finalists(confirmed, alone).forecast([]).confidence)
    return found


def among_finalists(confirmed: Confirmation, alone: Uncertainty) -> Uncertainty:
    """By their fresh replications, and in the order of `confirmed.designs`."""
    answer = alone.answer
    counted, choice = answer.counted[confirmed.designs], confirmed.place(answer.leader)
    return Uncertainty(
        Answer(confirmed.belief.posterior, answer.rules, counted, answer.tuning, choice)
    )
