"""How many more stages a guarantee will take, or why it is out of reach."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.judge.claims import Claims
from sba_ray.method.judge.guarantee import Tests, would_pass
from sba_ray.model.arrays import Array
from sba_ray.model.result.wording import figure, listed, roughly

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
    """For the claims that the `tests` find `lacking`."""

    def __init__(self, tests: Tests, lacking: Claims, pace: Pace) -> None:
        self._lacking, self._threshold, self._pace = lacking, tests.threshold, pace
        self._rows = rows = tests.rows(lacking)
        self._leads = rows["margin"] - rows["amount"]
        self._margins = abs(self._leads) + rows["amount"]

    def stages(self) -> float:
        """If each margin is as large as its estimate and its error suggest. Infinite if never."""
        margins = np.sqrt(self._margins**2 + self._rows["variance"] / 2)
        suffice, least, most = self._suffice(slice(None), margins), 0.5, _FURTHEST
        if not suffice(most):
            return math.inf
        while most > 1.02 * least:
            middle = math.sqrt(least * most)
            least, most = (least, middle) if suffice(middle) else (middle, most)
        return math.ceil(most)

    def starved(self, closed: Array, names: Sequence[str]) -> str | None:
        """Why the inputs that are `closed` forbid it, once simulation has done what it can."""
        rows, simulated = self._rows, self._lacking.terms.sum(axis=1)
        simulated_out = simulated <= _SIMULATED_OUT * rows["variance"]
        known = (simulated_out | (self._leads > _LUCK * np.sqrt(simulated))) & (rows["covered"] > 0)
        if not (closed.any() and known.all()):
            return None
        # An effect counts only as far as it is beyond the error in its own estimate.
        errors = _LUCK * np.sqrt(self._lacking.unresolved[:, 1:])
        parts = (np.sqrt(self._lacking.lasting) - errors).clip(0) ** 2 * closed
        lasting = self._lacking.lasting @ closed
        hoped = self._margins + _LUCK * np.sqrt((rows["variance"] - lasting).clip(0))
        allowed = _allowed_variances(rows, hoped, rows["lasting_skew"], self._threshold)
        excess = parts.sum(axis=1) / (allowed + 1e-300)
        if excess[worst := excess.argmax()] <= 1:
            return None
        blamed = np.flatnonzero(parts[worst] >= parts[worst].max() / 4)
        allowed = _allowed_variances(rows, self._margins, rows["skew"], self._threshold)
        # With a fifth to spare for the simulation's part.
        times, counts = (1.25 * lasting / (allowed + 1e-300)).max(), self._pace.observations
        remedy = "Add data"
        if times < _FURTHEST:
            enough = [
                f"{roughly(times * counts[s])} observations of {names[s]} (it has {counts[s]:,.0f})"
                for s in blamed
            ]
            remedy = f"If the estimates hold, about {listed(enough)} would do. Add those"
        amount = "tolerance" if self._lacking.rows[worst]["worse"] < 0 else "indifference"
        return (
            f"no more data is coming on {listed([names[s] for s in blamed])}, and no amount of "
            f"simulation can make up for that. {remedy}, or allow a larger {amount}"
        )

    def tied(self, left: int, labels: Sequence[str]) -> str | None:
        """Why a claim that has no amount is too close to settle in the stages that are `left`."""
        rows, leads = self._rows, abs(self._leads)
        deviations = np.sqrt(rows["variance"])
        close = np.flatnonzero((rows["amount"] == 0) & (leads < 2 * deviations))
        if not (len(close) and rows["covered"].all()):
            return None
        reach = leads + _LUCK * deviations
        at = close[(reach / np.sqrt(rows["unit"] + 1e-300))[close].argmin()]
        hoped = leads if reach[at] ** 2 < _TIE**2 * rows["unit"][at] else reach
        if self._suffice(np.array([at]), hoped, "lasting_skew")(left):
            return None
        better, worse = self._lacking.designs[at, :2]
        first, within = labels[better], figure(reach[at], 2)
        if worse < 0:
            return (
                f"{first} is within about {within} of a limit, which has no tolerance. Give it one"
            )
        return (
            f"{first} and {labels[worse]} are within about {within} of each other, "
            "which is a tie for all that the remaining stages could show. If so little does not "
            "matter, give the problem an indifference"
        )

    def _suffice(
        self, these: Array | slice, margins: Array, skew: str = "skew"
    ) -> Callable[[float], bool]:
        """Whether so many stages would make `these` claims hold, if they had such margins."""
        claims, pace = self._lacking.where(these), self._pace
        simulated, effects = claims.terms.sum(axis=1), claims.lasting * pace.observations
        allowed = _allowed_variances(self._rows, margins, self._rows[skew], self._threshold)[these]
        ends = claims.designs[:, :2].T.ravel() + 1
        involved = np.bincount(ends, minlength=len(pace.invested) + 1)[1:].clip(1)

        def suffice(stages: float) -> bool:
            room = allowed - effects @ (1 / (pace.observations + stages * pace.arriving))
            if not (room > 0).all():
                return False
            growth = np.tile((simulated / room - 1).clip(0), 2)
            each = np.bincount(ends, growth, len(involved) + 1)[1:] / involved
            return bool(each @ pace.invested <= stages * pace.simulation)

        return suffice


@compiled
def _allowed_variances(tests: Array, margins: Array, skews: Array, threshold: float) -> Array:
    """The variance at which each test would pass, with this margin and skew. By bisection."""
    allowed = np.zeros(len(tests))
    for n, test in enumerate(tests):
        most = min(test.variance, margins[n] ** 2)
        if most > 0:
            least = most / 1024
            for _ in range(11):
                middle = math.sqrt(least * most)
                if would_pass(test, margins[n], middle, skews[n], threshold):
                    least = middle
                else:
                    most = middle
            allowed[n] = most
    return allowed
