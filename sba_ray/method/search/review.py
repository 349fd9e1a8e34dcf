"""What a result says of a search: how far it got, and how each factor acts."""

import numpy as np

from sba_ray.method.estimate.posterior import Posterior
from sba_ray.method.judge.answer import Answer
from sba_ray.method.search.belief import Believed
from sba_ray.method.search.surface import Surface
from sba_ray.method.search.trail import Trail
from sba_ray.model.arrays import Array, single_threaded
from sba_ray.model.designs import label, plain
from sba_ray.model.problem import Problem
from sba_ray.model.result.summary import BoundRow, EffectRow, FailureRow, SearchRow
from sba_ray.model.space import Space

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


@single_threaded
def findings(trail: Trail, problem: Problem, answer: Answer) -> SearchRow:
    assert trail.surface
    surface, fresh, confirmed = trail.surface, 0, trail.confirmed
    points, choice = trail.points, answer.leader
    if confirmed and choice in confirmed.order:
        fresh = int(confirmed.belief.usage.counts[confirmed.place(choice)])
    gain, clear = late_gain(trail, choice)
    return SearchRow(
        stages=int(trail.leaders[-1][0]) if trail.leaders else 0,
        debuts=list(trail.debuts),
        finalists=list(trail.confirmation.order) if trail.confirmation else [],
        fresh=fresh,
        modelled=isinstance(answer, Believed) and answer.modelled,
        improving=clear and gain > problem.question.indifference[0],
        late_gain=gain + 0.0,
        bounds=_bounds(surface, points[choice]),
        effects=_effects(surface, problem, answer.posterior, choice),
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


@single_threaded
def late_gain(trail: Trail, choice: int) -> tuple[float, bool]:
    """Of the choice over an earlier leader, and whether that is clear."""
    assert trail.surface
    leaders = [leader for _, leader in trail.leaders] or [choice]
    earlier = leaders[int((1 - _LATE) * (len(leaders) - 1))]
    (behind,), (error,) = trail.surface.gains(trail.points[[earlier]], trail.points[choice])
    return -trail.surface.goal.restored(behind).item(), bool(-behind > max(_CLEAR * error, _SLIGHT))


def _along(space: Space, point: Array, j: int, coordinates: Array) -> Array:
    points = np.tile(point, (len(coordinates), 1))
    points[:, j] = coordinates
    return space.snapped(points)


def _bounds(surface: Surface, point: Array) -> list[BoundRow]:
    """With two levels or fewer, a factor cannot but be on a bound."""
    space, bent, found = surface.space, surface.scale.bent(point), []
    for j, name in enumerate(space.factors):
        if not space.ordered[j] or space.sizes[j] < 3:
            continue
        step = 1 / (space.sizes[j] - 1) or _EDGE
        if min(bent[j], 1 - bent[j]) < min(step / 2, _EDGE) + _EDGE * np.isinf(space.sizes[j]):
            found.append(BoundRow(factor=name, side="lower" if point[j] < 0.5 else "upper"))
        elif not space.admitted(_along(space, point, j, point[j] + np.array([-step, step]))).all():
            found.append(BoundRow(factor=name, side="where"))
    return found


def _effects(surface: Surface, problem: Problem, posterior: Posterior, at: int) -> list[EffectRow]:
    """On the goal and on each limited output, as one factor moves and the others stay."""
    space, question, choice = surface.space, problem.question, problem.designs[at]
    point, found = space.points([choice])[0], []
    for j, (name, factor) in enumerate(space.factors.items()):
        width = max(_WIDTH, 2 / max(factor.size - 1, 1))
        steps = np.outer(np.linspace(-width, width, _POINTS), np.ones(len(point)))
        near = surface.scale.moved(point, steps)[:, j]
        points = _along(space, point, j, near if factor.ordered else np.arange(factor.size))
        points = np.unique(np.vstack([points[space.admitted(points)], point]), axis=0)
        here = int(np.flatnonzero((points == point).all(axis=1))[0])
        values, columns = factor.values(points[:, j]), surface.columns(points)
        values[here] = choice[name]
        for k, output in enumerate(question.outputs[:_MOST_OUTPUTS]):
            (process, sign), own = surface.of_output(k), question.sign(output)
            level = process.marginals(columns[[here]])[0]
            moves, errors = process.marginals(columns, columns[[here]])
            errors *= surface.tuning.widening * (np.arange(len(errors)) != here)
            curves = process.restored(level + moves + np.outer([0, -1.96, 1.96], errors))
            seen = posterior.extents[k] - own * posterior.means[k, at]
            curves = own * sign * (curves - curves[0, here])
            change, *ends = curves.clip(min(seen[0], 0), max(seen[1], 0)) + 0.0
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
