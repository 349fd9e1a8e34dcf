"""What a result says of a search: how far it got, how each factor acts, and how sure it is.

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
from sba_ray.method.search.surface import Surface, single_threaded
from sba_ray.method.search.trail import Trail
from sba_ray.model.arrays import Array
from sba_ray.model.designs import label, plain
from sba_ray.model.problem import Problem
from sba_ray.model.result.summary import BoundRow, EffectRow, FailureRow, SearchRow
from sba_ray.model.space import Design, Space

_LATE = 1 / 3
"""The share of the search, at its end, in which a gain shows that it was still improving."""
_CLEAR = 1.0
"""Standard errors. To say wrongly that a search has levelled off is the worse mistake."""
_SLIGHT = 1e-4
"""Of the typical gap between the trials and the leader, a gain that is too small to mention."""
_EDGE = 0.005
"""Of a factor's range, how near to a bound counts as on it."""
_POINTS, _WIDTH, _MOST_OUTPUTS = 21, 0.15, 4
"""An effect has so many points, which go this share of the factor's range each way."""
_FACTORS, _DIRECTIONS = 24, 3
"""The errors that designs share are kept in so many factors, and an input's tilt in so many."""
_DEGREES = 8.0
_STRAYING = 0.005
"""Of a trial's own noise, the share that may be the design's, beyond any that has shown."""
_CONTRADICTED = 10
"""Times the chance that luck would put any of the rivals so far ahead, a cap on the confidence."""


@single_threaded
def findings(trail: Trail, problem: Problem, choice: int, modelled: bool) -> SearchRow:
    assert trail.surface
    surface, fresh, confirmed = trail.surface, 0, trail.confirmed
    points = trail.points
    if confirmed:
        fresh = int(confirmed.belief.usage.counts[confirmed.place(choice)])
    stages, leaders = np.array(trail.leaders or [(0, choice)]).T
    earlier = leaders[int((1 - _LATE) * (len(leaders) - 1))]
    (behind,), (error,) = surface.gains(points[[earlier]], points[choice])
    gain = -surface.goal.restored(behind, both_ways=False).item()
    clear = -behind > max(_CLEAR * error, _SLIGHT) and gain > problem.question.indifference[0]
    return SearchRow(
        stages=int(stages[-1]),
        debuts=list(trail.debuts),
        finalists=list(trail.confirmation.order) if trail.confirmation else [],
        fresh=fresh,
        modelled=modelled,
        improving=bool(clear),
        late_gain=gain + 0.0,
        bounds=_bounds(trail.space, points[choice]),
        effects=_effects(surface, problem, problem.designs[choice]),
        failures=[
            FailureRow(
                design=plain(design := trail.planned[number]),
                label=label(design),
                stage=stage,
                replication=replication,
                cause=cause,
            )
            for number, (stage, replication, cause) in trail.failures.items()
        ],
    )


def _along(space: Space, point: Array, j: int, coordinates: Array) -> Array:
    points = np.tile(point, (len(coordinates), 1))
    points[:, j] = coordinates
    return space.snapped(points)


def _bounds(space: Space, point: Array) -> list[BoundRow]:
    """With two levels or fewer, a factor cannot but be on a bound."""
    found = []
    for j, name in enumerate(space.factors):
        if not space.ordered[j] or space.sizes[j] < 3:
            continue
        step = 1 / (space.sizes[j] - 1) or _EDGE
        if min(point[j], 1 - point[j]) < min(step / 2, _EDGE) + _EDGE * np.isinf(space.sizes[j]):
            found.append(BoundRow(factor=name, side="lower" if point[j] < 0.5 else "upper"))
        elif not space.admitted(_along(space, point, j, point[j] + np.array([-step, step]))).all():
            found.append(BoundRow(factor=name, side="where"))
    return found


def _effects(surface: Surface, problem: Problem, choice: Design) -> list[EffectRow]:
    """On the goal and on each limited output, as one factor moves and the others stay."""
    space, rules, names = surface.space, surface.rules, problem.question.outputs
    point, found = space.points([choice])[0], []
    processes = {names[0]: (surface.goal, problem.sign, False)}
    for j, sign, process in zip(rules.outputs, rules.signs, surface.limits, strict=False):
        processes.setdefault(names[j], (process, sign, True))
    for j, (name, factor) in enumerate(space.factors.items()):
        width = max(_WIDTH, 2 / max(factor.size - 1, 1))
        near = point[j] + np.linspace(-width, width, _POINTS)
        points = _along(space, point, j, near if factor.ordered else np.arange(factor.size))
        points = np.unique(np.vstack([points[space.admitted(points)], point]), axis=0)
        here = int(np.flatnonzero((points == point).all(axis=1))[0])
        values, columns = factor.values(points[:, j]), surface.columns(points)
        values[here] = choice[name]
        for output, (process, sign, limited) in list(processes.items())[:_MOST_OUTPUTS]:
            level = process.marginals(columns[[here]])[0]
            moves, errors = process.marginals(columns, columns[[here]])
            errors[here] = 0
            curves = process.restored(level + moves + np.outer([0, -1.96, 1.96], errors), limited)
            change, *ends = sign * (curves - curves[0, here]) + 0.0
            low, high = np.sort(ends, axis=0).tolist()
            scale = "log" if getattr(factor, "log", False) else "linear"
            found.append(
                EffectRow(
                    factor=name,
                    scale=scale if factor.ordered else "unordered",
                    output=output,
                    values=[plain(space.named({name: it}))[name] for it in values],
                    chosen=here,
                    change=change.tolist(),
                    low=low,
                    high=high,
                )
            )
    return found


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
        slopes[j, near] = _slopes(process, columns[near], columns[[choice]], sizes, bool(j))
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


def _slopes(process: Process, columns: Array, choice: Array, sizes: Array, level: bool) -> Array:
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
