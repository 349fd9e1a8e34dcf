"""Finds the factor on an input at which a choice stops being the answer.

The choice rests on margins: its lead on each rival, and each design's room in each limit. They are
known at a few factors, with 95% intervals, and are taken as straight between those in the log of
the factor. A break-even's interval holds the factors at which the margins' intervals leave it open
whether the choice stands. So it covers as often as they do.
"""

import math
from collections.abc import Generator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.allocate.procedures.paired import SbaPaired
from sba_ray.method.judge.answer import Answer
from sba_ray.method.state import State
from sba_ray.model.arrays import Array

FARTHEST = 10.0
_RUNGS = np.log([1.15, 1.5, 2.5, 5.0, FARTHEST])
_GRID = np.linspace(-1, 1, 10_001) * math.log(FARTHEST)
_FINEST = _GRID[1] - _GRID[0]
_SCOUTS = 4
"""Replications of each design at each rung, which are set against the same at the factor 1."""
_TAKERS, _TRIES, _FIRST_STEP = 2, 6, 0.1
_NEAR = 0.3
"""Of the interval's width, how near to a factor that was simulated each of its ends should be."""


class Evenly(SbaPaired):
    """The default's worlds and estimates, with as many replications of each design."""

    pooling = False

    def replications(self, state: State) -> Array:
        return Procedure.replications(self, state)


class Margins(NamedTuple):
    """The axes are the estimate, the low end and the high end; the limit; and the design."""

    leads: Array
    """Of the first design, which is the choice, with any indifference."""
    rooms: Array

    @classmethod
    def of(cls, answer: Answer, designs: Sequence[int]) -> "Margins":
        posterior, rules, choice = answer.flat, answer.rules, designs[0]
        behind = posterior.estimates(0, choice)
        rooms = np.zeros((3, len(rules.limits), len(designs)))
        for c, j in enumerate(rules.outputs.tolist()):
            ends = np.sort(rules.signs[c] * posterior.intervals(j), axis=0)
            room = rules.signs[c] * posterior.means[j] - rules.limits[c]
            rooms[:, c] = (room + np.insert(ends, 0, 0, axis=0))[:, designs]
        return cls(rules.indifference[0] - behind[[0, 2, 1]][:, None, designs], rooms)


class Trial(NamedTuple):
    """So many replications of these designs, at a factor. Scouts have streams of their own."""

    factor: float
    designs: Sequence[int]
    replications: int
    scouting: bool


class Crossing(NamedTuple):
    factor: float
    """NaN if the choice stands as far as was tried."""
    low: float
    high: float
    successor: int | None = None
    breaks: bool = False
    """Whether the choice breaks a limit there, and is not just overtaken."""


Search: TypeAlias = Generator[Trial, Margins | None, Crossing]
"""It is sent each trial's margins, or None if the simulator cannot go so far."""


def first_trial(designs: int) -> Trial:
    return Trial(1.0, range(designs), _SCOUTS, True)


def searched(side: int, now: Margins, scouted: Margins, replications: int) -> Search:
    """Below 1 if `side` is −1, and else above. `now` has the run's own margins, and `scouted` those
    of the `first_trial`."""
    known, reached = {0.0: now}, 0.0
    for rung in _RUNGS:
        trial = first_trial(now.leads.shape[2])._replace(factor=math.exp(side * rung))
        if (found := (yield trial)) is None:
            break
        known[rung] = Margins(*map(partial(_anchored, reached > 0), now, scouted, found))
        if not _Curves(known).stands(0)[_GRID.searchsorted((reached := rung) - 1e-9)]:
            break
    curves = _Curves(known)
    if (guess := curves.first_fall(0, 0.0)) > reached + _FINEST:
        return _ordered(side, math.nan, reached, math.inf)
    designs = [0, *curves.takers(guess, min(guess * 1.2 + 0.03, reached))]
    crossing = yield from _confirmed(side, guess, Trial(1.0, designs, replications, False))
    return crossing._replace(successor=crossing.successor and designs[crossing.successor])


def _anchored(far: bool, now: Array, before: Array, after: Array) -> Array:
    """The run's margins, moved as the scouts' have. Far out, the scouts' own count if less."""
    moved = now[0] + after[0] - before[0]
    moved = np.where(far & (after[0] < before[0]), np.minimum(moved, after[0]), moved)
    return np.array([moved] * 3)


def _confirmed(side: int, guess: float, trial: Trial) -> Search:
    """It simulates near each end of the interval in turn, until all have a factor close by."""
    step, known, farthest = max(guess / 4, _FIRST_STEP), dict[float, Margins](), _RUNGS[-1]
    wanted = [guess - step, min(guess + step, farthest)]
    for _ in range(_TRIES):
        for place in wanted:
            if found := (yield trial._replace(factor=math.exp(side * place))):
                known[place] = found
            elif known:  # the simulator cannot go so far
                farthest = min(farthest, max(place - step, *known))
        if len(known) < 2:
            return _ordered(side, guess, -math.inf, math.inf)
        places, ends = np.array(list(known)), _Curves(known).crossing(guess)
        near = ends.clip(-_RUNGS[-1], farthest)
        apart, width = abs(near[:, None] - places).min(axis=1), min(np.ptp(near), np.ptp(places))
        if not (lacking := apart > _NEAR * width + 2 * _FINEST).any():
            break
        reach = np.ptp(places)  # a line is not followed further than it has been seen
        wanted = [near[apart.argmax()].clip(places.min() - reach, places.max() + reach)]
    middle, low, high = ends + np.array([0, -1, 1]) * ((apart * lacking).max() / 2 + _FINEST)
    if middle == math.inf:
        return _ordered(side, math.nan, min(low, farthest), math.inf)
    successor, breaks = _Curves(known).after(middle)
    ordered = _ordered(side, max(middle, 0.0), low, max(high, 0.0))
    return ordered._replace(successor=successor, breaks=breaks)


def _ordered(side: int, middle: float, inner: float, outer: float) -> Crossing:
    factor, *ends = np.exp(side * np.array([middle, inner, outer])).tolist()
    return Crossing(factor, *sorted(ends))


def _widths(table: Array) -> Array:
    """Near a queue's wall, a margin is straighter in widths of its interval."""
    widths = table[2] - table[1]
    return np.where((widths > 1e-6 * abs(table[0])).all(axis=-1, keepdims=True), widths, 1.0)


class _Curves:
    """The margins on the `_GRID`, on which the last axis runs away from the factor 1."""

    def __init__(self, known: dict[float, Margins]) -> None:
        places = np.array(sorted(known))
        upper = places.searchsorted(_GRID).clip(1).clip(max=len(places) - 1)
        part = (_GRID - places[upper - 1]) / np.maximum(places[upper] - places[upper - 1], 1e-9)
        leads, rooms = (np.stack(it, -1) for it in zip(*(known[at] for at in places), strict=True))
        self._plain, self._leads, self._rooms = (
            it[..., upper - 1] + part * (it[..., upper] - it[..., upper - 1])
            for it in (leads[0, 0], leads / _widths(leads), rooms / _widths(rooms))
        )

    def _overtaking(self, end: int) -> Array:
        """Each design's, at the estimates, or at the ends that are worst or best for the choice."""
        feasible = (self._rooms[[0, 2, 1][end]] >= 0).all(axis=0)
        return np.asarray((self._leads[end, 0] < 0) & feasible)

    def stands(self, end: int) -> Array:
        keeps = (self._rooms[end, :, 0] >= 0).all(axis=0)
        return np.asarray(keeps & ~self._overtaking(end)[1:].any(axis=0))

    def first_fall(self, end: int, start: float) -> float:
        falls = ~self.stands(end) & (start <= _GRID)
        return _GRID.item(falls.argmax()) if falls.any() else math.inf

    def last_stand(self, end: int, start: float) -> float:
        stands = self.stands(end) & (start >= _GRID)
        return _GRID[stands].max(initial=-math.inf).item()

    def crossing(self, guess: float) -> Array:
        """The one that is nearest to the guess, and the inner and outer ends of its interval."""
        inner = self.last_stand(0, guess)
        middle = self.first_fall(0, inner) if inner > -math.inf else 0.0
        return np.array([middle, self.last_stand(1, middle), self.first_fall(2, middle)])

    def takers(self, start: float, end: float) -> list[int]:
        """The rivals that would be the answer between two places, in their order."""
        found = (self.after(it)[0] for it in np.linspace(start, end, 20))
        return [*filter(None, dict.fromkeys(found))][:_TAKERS]

    def after(self, place: float) -> tuple[int | None, bool]:
        """The best feasible rival just beyond a place, and whether the choice breaks a limit."""
        at = min(int(_GRID.searchsorted(place)) + 1, len(_GRID) - 1)
        feasible = (self._rooms[0, :, :, at] >= 0).all(axis=0)
        leads = np.where(feasible, self._plain[:, at], np.inf)[1:]
        return (int(leads.argmin()) + 1 if feasible[1:].any() else None), not feasible[0]
