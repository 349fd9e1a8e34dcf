"""Counts the worlds in which an answer is right.

The posterior reads a line through the worlds, and an output that jumps is far from any line. But
worlds are draws of the truth. So where a replication's own noise is small beside what a world does
to it, the share of them in which the answer holds is its confidence, whatever the output's shape.
"""

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.rows import PLAIN, Rows
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.rules import are_right
from sba_ray.model.arrays import Array

_LONG = 2.0
"""Draws for each observation, from which a replication can show its world."""
_CURRENT = 0.8
"""A world counts if it was drawn with this share of today's observations."""
_MOST_DESIGNS, _MOST_BATCHES, _FEWEST_WORLDS = 30, 24, 6
_LINE, _NOISE = 0.25, 0.25
"""Of a design's variance between worlds, the least that its line must have, and the most that its
replications at θ̂ may."""


def held_in(belief: Belief, answer: Answer) -> tuple[int, int]:
    """In how many worlds the answer holds, and how many there are. Designs that do not show their
    worlds stand at their means, so the share errs high."""
    usage, inputs, posterior, rules = belief.usage, belief.inputs, answer.posterior, answer.rules
    long = usage.read.any() or (usage.draws > _LONG * inputs.counts).any()
    if not long or belief.ranges.question.measured or not len(answer.selected):
        return 0, 0
    rows, order = belief.rows, np.argsort(-answer.design_weights(), kind="stable")
    live = np.union1d(order[answer.counted[order]][:_MOST_DESIGNS], answer.selected)
    leader = int(live.searchsorted(answer.leader))
    current = (rows.observations >= _CURRENT * inputs.counts).all(axis=1) & (rows.kinds != PLAIN)
    worlds = _table(rows, np.flatnonzero(current)[-_MOST_BATCHES:], live, leader)
    at_the_fit = _table(rows, np.zeros(1, int), live, leader)
    if len(worlds) < _FEWEST_WORLDS:
        return 0, 0
    truths = np.tile(posterior.means[:, None, live], (1, len(worlds), 1))
    for j, truth in enumerate(truths):
        values = np.append(rows.values[:, j], np.nan)
        offsets = np.vstack([rows.regressors - inputs.theta, np.nan * inputs.theta])[worlds]
        seen = [
            values[worlds],
            (offsets * posterior.slopes[j, live]).sum(axis=2),
            values[at_the_fit],
        ]
        base, slopes = 0.0, posterior.slopes[j, live]
        if j < len(rules.indifference):  # what counts in a goal is its gaps
            seen, base = [it - it[:, [leader]] for it in seen], truth[0, leader]
            slopes = slopes - slopes[leader]
        between, line, noise = map(_variances, seen)
        shown = (line >= _LINE * between) & (noise <= _NOISE * between) & (between > 0)
        shown &= np.isfinite(seen[0]).sum(axis=0) >= _FEWEST_WORLDS
        for i in np.flatnonzero(shown):
            # In a world that it did not run, it does as in the nearest that it did.
            places, ran = offsets[:, leader] @ slopes[i], np.flatnonzero(np.isfinite(seen[0][:, i]))
            nearest = ran[abs(places[:, None] - places[ran]).argmin(axis=1)]
            nearest[ran] = ran
            truth[:, i] = base + seen[0][nearest, i]
    goals = truths[: len(rules.indifference)].transpose(1, 0, 2).copy()
    room = rules.signs[:, None] * truths[rules.outputs].transpose(1, 0, 2) - rules.limits[:, None]
    right = are_right(goals, np.ascontiguousarray(room), live.searchsorted(answer.selected), rules)
    return int(right.sum()), len(right)


def _table(rows: Rows, batches: Array, designs: Array, leader: int) -> Array:
    """For each stream of these batches that the leader ran, each design's row, or else −1."""
    ends, found = rows.sizes.cumsum(), [np.zeros((0, len(designs)), int)]
    for b in batches.tolist():
        start = ends[b] - rows.sizes[b]
        owners = rows.designs[start : ends[b]]
        firsts, lasts = owners.searchsorted(designs), owners.searchsorted(designs, "right")
        places = firsts + np.arange(lasts[leader] - firsts[leader])[:, None]
        found.append(np.where(places < lasts, start + places, -1))
    return np.vstack(found)


def _variances(table: Array) -> Array:
    """Of each column's defined values. It is undefined unless there are two."""
    counts = np.isfinite(table).sum(axis=0)
    squares = np.nansum((table - np.nansum(table, axis=0) / counts) ** 2, axis=0)
    return np.where(counts > 1, squares / (counts - 1), np.nan)
