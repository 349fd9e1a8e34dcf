"""What a result says of its search: how far it got, and how each factor acts near the choice."""

import numpy as np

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
                    values=plain(values),
                    chosen=here,
                    change=change.tolist(),
                    low=low,
                    high=high,
                )
            )
    return found
