"""Which designs answer a question given their means, and whether an answer is right.

Goals have a row each, signed so that larger is better. So have constraints, as the room that each
design has to spare.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.ranges import snapped
from sba_ray.model.arrays import Array
from sba_ray.model.question import Question


class Rules(NamedTuple):
    select: int
    indifference: Array
    tolerance: Array
    outputs: Array = np.zeros(0, np.int64)
    signs: Array = np.zeros(0)
    limits: Array = np.zeros(0)
    """A constraint's room is its sign times its signed output, less its limit."""
    chances: Array = np.zeros(0)
    """How sure a design must be of each constraint, or 0 if its estimate decides."""

    @classmethod
    def of(cls, question: Question) -> "Rules":
        rows = [
            (
                it.tolerance,
                question.outputs.index(name),
                it.sign * question.sign(name),
                it.sign * it.limit,
                it.chance or 0,
            )
            for name, it in question.constraints
        ]
        tolerance, outputs, signs, limits, chances = np.array(rows, float).reshape(-1, 5).T.copy()
        amounts = np.array(question.indifference), tolerance
        return cls(question.select, *amounts, outputs.astype(np.int64), signs, limits, chances)


def standing(question: Question, means: Mapping[str, Array]) -> tuple[Array, Array]:
    """The goals and the room, from each output's means in its own sign."""
    limits = {name: [it.limit for of, it in question.constraints if of == name] for name in means}
    means = {name: snapped(each, limits[name]) for name, each in means.items()}
    goals = np.array([question.sign(name) * means[name] for name in question.goals])
    room = [it.sign * (means[name] - it.limit) for name, it in question.constraints]
    return goals, np.array(room, float).reshape(-1, goals.shape[1])


@compiled
def chosen(goals: Array, room: Array, counted: Array, select: int) -> Array:
    """Of the `counted` designs, the best feasible ones, or all that no other dominates. They come
    in the order of the first goal."""
    feasible = counted.copy()
    for c in range(len(room)):
        for i in range(len(feasible)):
            feasible[i] &= room[c, i] >= 0
    order = np.flatnonzero(feasible)
    if select == 1 and len(goals) == 1 and len(order):
        best = goals[0][order].argmax()
        return order[best : best + 1]
    for g in range(len(goals) - 1, -1, -1):
        order = order[np.argsort(-goals[g][order], kind="mergesort")]
    return order[:select] if len(goals) == 1 else _front(goals, order)


@compiled
def _front(goals: Array, order: Array) -> Array:
    """In this order, only an earlier design can dominate, and most often the latest kept."""
    front, size, nothing = np.empty(len(order), np.int64), 0, np.zeros(len(goals))
    for b in order:
        at = size - 1
        while at >= 0 and not _dominates(goals, front[at], b, nothing):
            at -= 1
        if at < 0:
            front[size] = b
            size += 1
    return front[:size]


@compiled
def _covers(goals: Array, a: int, b: int, margins: Array, sign: float) -> bool:
    """Whether a is at least b, plus `sign` times the margin, in every goal."""
    for g in range(len(goals)):  # noqa: SIM110
        if goals[g, a] < goals[g, b] + sign * margins[g]:
            return False
    return True


@compiled
def _dominates(goals: Array, a: int, b: int, margins: Array) -> bool:
    return _covers(goals, a, b, margins, 1.0) and not _covers(goals, b, a, margins, -1.0)


@compiled
def is_right(goals: Array, room: Array, selected: Array, rules: Rules) -> bool:
    """Within a tolerance or an indifference amount, whatever suits the answer is taken as true."""
    inside, margins = np.zeros(goals.shape[1], np.bool_), rules.indifference
    inside[selected] = True
    last = selected[goals[0][selected].argmin()] if len(selected) else -1
    for b in range(goals.shape[1]):
        counts = True
        for c in range(len(room)):
            counts &= room[c, b] >= (-1 if inside[b] else 1) * rules.tolerance[c]
        if inside[b] and not counts:
            return False
        if not counts:
            continue
        if len(goals) == 1:
            full = len(selected) >= rules.select
            if not (inside[b] or (full and _covers(goals, last, b, margins, -1.0))):
                return False
            continue
        covered = False
        for a in selected:
            if _dominates(goals, b, a, margins):
                return False
            covered = covered or _covers(goals, a, b, margins, -1.0)
        if not covered:
            return False
    return True


@compiled
def are_right(goals: Array, room: Array, selected: Array, rules: Rules) -> Array:
    """For several truths, along the first axis."""
    return np.array([is_right(goals[n], room[n], selected, rules) for n in range(len(goals))])


@compiled
def count_chosen(goals: Array, room: Array, select: int) -> Array:
    """For each design, in how many of several truths it belongs to the answer."""
    counts, everyone = np.zeros(goals.shape[2]), np.ones(goals.shape[2], np.bool_)
    for n in range(len(goals)):
        for i in chosen(goals[n], room[n], everyone, select):
            counts[i] += 1
    return counts
