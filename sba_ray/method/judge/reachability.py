"""How many more stages a guarantee will take, or why it is out of reach."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.judge.boundary import crosses
from sba_ray.method.judge.claims import Claims
from sba_ray.model.arrays import Array
from sba_ray.model.result.wording import figure, listed

_LUCK = 2.5
"""Deviations by which a margin may yet prove larger than it looks."""
_TIE = 0.05
"""Of one replication's deviation: a lead that is surely less than this is a tie."""
_SIMULATED_OUT = 0.25
"""Of a variance, the part from simulation below which more of that changes little."""
_FURTHEST = 1e9


class Pace(NamedTuple):
    """What a run has, and what a stage has lately added to it."""

    invested: Array
    """What each design's replications have cost."""
    simulation: float
    observations: Array
    arriving: Array


class Reachability:
    """For the claims that are `lacking`, at the `threshold` of the guarantee."""

    def __init__(self, lacking: Claims, threshold: float, pace: Pace) -> None:
        self._lacking, self._threshold, self._pace = lacking, threshold, pace

    def stages(self) -> float:
        """If each margin is as large as its estimate and its error suggest. Infinite if never."""
        rows = self._lacking.rows
        margins = np.sqrt((abs(_leads(rows)) + rows["amount"]) ** 2 + rows["variance"] / 2)
        suffice, least, most = self._suffice(self._lacking, margins), 0.5, _FURTHEST
        if not suffice(most):
            return math.inf
        while most > 1.02 * least:
            middle = math.sqrt(least * most)
            least, most = (least, middle) if suffice(middle) else (middle, most)
        return math.ceil(most)

    def starved(self, dry: Array, names: Sequence[str]) -> str | None:
        """Why the inputs that are `dry` forbid it, once simulation has done what it can."""
        rows, simulated = self._lacking.rows, self._lacking.terms.sum(axis=1)
        if not (dry.any() and len(rows)):
            return None
        noise = _LUCK * np.sqrt(simulated)
        if not ((simulated <= _SIMULATED_OUT * rows["variance"]) | (_leads(rows) > noise)).all():
            return None
        # An effect counts only as far as it is beyond the error in its own estimate.
        errors = _LUCK * np.sqrt(self._lacking.unresolved[:, 1:])
        parts = (np.sqrt(self._lacking.lasting) - errors).clip(0) ** 2 * dry
        lasting = parts.sum(axis=1)
        hoped = (
            abs(_leads(rows))
            + rows["amount"]
            + _LUCK * np.sqrt((rows["variance"] - lasting).clip(0))
        )
        excess = lasting / (_allowed_variances(rows, hoped, self._threshold) + 1e-300)
        if excess[worst := excess.argmax()] <= 1:
            return None
        blamed = [names[s] for s in np.flatnonzero(parts[worst] >= parts[worst].max() / 4)]
        return (
            f"no more data is coming on {listed(blamed)}, and no amount of simulation can make up "
            "for that. Add data, or allow a larger "
            + ("tolerance" if rows[worst]["worse"] < 0 else "indifference")
        )

    def tied(self, left: int, labels: Sequence[str]) -> str | None:
        """Why a claim that has no amount is too close to settle in the stages that are `left`."""
        rows = self._lacking.rows
        deviations = np.sqrt(rows["variance"])
        close = np.flatnonzero((rows["amount"] == 0) & (abs(_leads(rows)) < 2 * deviations))
        if not len(close):
            return None
        reach = abs(_leads(rows)) + _LUCK * deviations
        at = close[(reach / np.sqrt(rows["unit"] + 1e-300))[close].argmin()]
        row, claim = rows[at], self._lacking.where(np.array([at]))
        hoped = abs(_leads(row)) if reach[at] ** 2 < _TIE**2 * row["unit"] else reach[at]
        if self._suffice(claim, np.array([hoped]))(left):
            return None
        first, within = labels[int(row["better"])], figure(reach[at], 2)
        if row["worse"] < 0:
            return (
                f"{first} is within about {within} of a limit, which has no tolerance. Give it one"
            )
        return (
            f"{first} and {labels[int(row['worse'])]} are within about {within} of each other, "
            "which is a tie for all that the remaining stages could show. If so little does not "
            "matter, give the problem an indifference"
        )

    def _suffice(self, claims: Claims, margins: Array) -> Callable[[float], bool]:
        """Whether so many stages would make all these claims hold, if they had these margins."""
        rows, simulated, pace = claims.rows, claims.terms.sum(axis=1), self._pace
        effects = claims.lasting * pace.observations
        allowed = _allowed_variances(rows, margins, self._threshold)
        ends = np.concatenate([rows["better"], rows["worse"]]).astype(np.int64) + 1
        involved = np.bincount(ends, minlength=len(pace.invested) + 1)[1:].clip(1)

        def suffice(stages: float) -> bool:
            room = allowed - effects @ (1 / (pace.observations + stages * pace.arriving))
            if not (room > 0).all():
                return False
            growth = np.tile((simulated / room - 1).clip(0), 2)
            each = np.bincount(ends, growth, len(involved) + 1)[1:] / involved
            return bool(each @ pace.invested <= stages * pace.simulation)

        return suffice


def _leads(rows: Array) -> Array:
    return rows["margin"] - rows["amount"]


@compiled
def _allowed_variances(rows: Array, margins: Array, threshold: float) -> Array:
    """The variance at which each row would hold, if it had this margin. By bisection."""
    allowed = np.zeros(len(rows))
    for n in range(len(rows)):
        most = min(rows[n].variance, margins[n] ** 2 / (2 * threshold))
        if most > 0:
            least = most / 64
            for _ in range(9):
                middle = math.sqrt(least * most)
                least, most = (
                    (middle, most)
                    if _would(rows[n], margins[n], middle, threshold)
                    else (least, middle)
                )
            allowed[n] = most
    return allowed


@compiled
def _would(row: Any, margin: float, variance: float, threshold: float) -> bool:
    degrees = row.degrees * row.variance / variance
    return crosses(margin, variance, degrees, row.unit, row.amount, threshold)
