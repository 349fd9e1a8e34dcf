"""Gaps and claims in the one form that the guarantee and the shortlist test."""

import math
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled, record
from sba_ray.method.estimate.comparison import Comparison
from sba_ray.method.estimate.inputs import freedom
from sba_ray.method.judge.answer import Claims
from sba_ray.method.judge.boundary import crosses
from sba_ray.model.arrays import Array
from sba_ray.model.question import Question

MARGIN = record(
    "lead",  # of one design over another, or over a limit
    "amount",  # the indifference amount, or the tolerance
    "simulated",  # the variance from simulation
    "variance",  # with that from the inputs
    "degrees",
    "unit",  # the variance with one replication, and one observation of each input
    "first",
    "second",  # the designs; a limit is −1
)
USUAL_LEVEL = 0.95


class Margins(NamedTuple):
    rows: Array
    """Of the type MARGIN."""
    effects: Array
    """For each input, the variance that it puts in, times its number of observations."""

    def where(self, kept: Array) -> "Margins":
        return Margins(self.rows[kept], self.effects[kept])

    def hold(self, bar: float) -> Array:
        """Which are shown to be at least zero, with their amounts."""
        return _shown(self.rows, bar, False)

    def exceed(self, bar: float) -> Array:
        """Which are shown to be above zero, without their amounts."""
        return _shown(self.rows, bar, True)


def bar_for(question: Question, designs: int, level: float) -> float:
    """The log of 1/α for each test, where the α of all that could mislead add up to 1 − level.

    Those are the tests of a design that belongs in the answer against each other design and each
    limit. A design that breaks a limit can mislead only by one test of that.
    """
    members, limits = designs if question.pareto else question.select, len(question.constraints)
    rivals = designs - 1 + limits if limits or question.pareto else designs - members
    return math.log(max(members * rivals, 1) / (1 - level))


def of_gaps(now: Comparison, effects: Array, counts: Array, amount: float) -> Margins:
    """A row for each design. The leader's own is exactly zero."""
    inflation = now.inflation + np.zeros(effects.shape)
    return Margins(_of_gaps(now.rows, now.leader, amount, effects, inflation, counts), effects)


def of_claims(known: Claims, replications: Array, counts: Array) -> Margins:
    rows = np.zeros(len(known.margin), MARGIN)
    rows["lead"], rows["amount"] = known.margin - known.amount, known.amount
    rows["simulated"], rows["degrees"] = known.variances.sum(axis=1), known.degrees
    rows["unit"] = (known.variances * np.minimum(known.counts, replications[known.designs])).sum(1)
    rows["first"], rows["second"] = known.designs[:, :2].T
    _add_inputs(rows, known.effects, known.inflation, counts)
    return Margins(rows, known.effects)


@compiled
def _of_gaps(
    gaps: Array, leader: int, amount: float, effects: Array, inflation: Array, counts: Array
) -> Array:
    rows = np.zeros(len(gaps), MARGIN)
    for i in range(len(gaps)):
        row, gap = rows[i], gaps[i]
        row.lead, row.amount, row.first, row.second = gap.gap, amount, leader, i
        row.simulated, row.degrees = gap.variance, gap.degrees
        row.unit = gap.own_noise + gap.loading**2
    _add_inputs(rows, effects, inflation, counts)
    return rows


@compiled
def _add_inputs(rows: Array, effects: Array, inflation: Array, counts: Array) -> None:
    for n in range(len(rows)):
        row = rows[n]
        row.variance = row.simulated
        for s in range(len(counts)):
            row.variance += effects[n, s] / counts[s]
            row.unit += effects[n, s]
        if row.variance > 0:  # Welch
            spread = (row.simulated / row.variance) ** 2 / max(row.degrees, 1.0)
            for s in range(len(counts)):
                part = effects[n, s] / counts[s] / row.variance
                spread += part * part / freedom(counts[s], inflation[n, s])
            row.degrees = 1 / spread


@compiled
def _shown(rows: Array, bar: float, strictly: bool) -> Array:
    shown = np.zeros(len(rows), np.bool_)
    for n in range(len(rows)):
        row = rows[n]
        amount = 0.0 if strictly else row.amount
        margin = row.lead + amount
        tied = margin == 0 and row.variance == 0 and not strictly
        shown[n] = tied or crosses(margin, row.variance, row.degrees, row.unit, amount, bar)
    return shown


@compiled
def allowed_variances(rows: Array, margins: Array, bar: float) -> Array:
    """The variance at which each row would hold, if it had this margin. By bisection."""
    allowed = np.zeros(len(rows))
    for n in range(len(rows)):
        most = min(rows[n].variance, margins[n] ** 2 / (2 * bar))
        if most > 0:
            least = most / 64
            for _ in range(9):
                middle = math.sqrt(least * most)
                least, most = (
                    (middle, most) if _would(rows[n], margins[n], middle, bar) else (least, middle)
                )
            allowed[n] = most
    return allowed


@compiled
def _would(row: Any, margin: float, variance: float, bar: float) -> bool:
    degrees = row.degrees * row.variance / variance
    return crosses(margin, variance, degrees, row.unit, row.amount, bar)
