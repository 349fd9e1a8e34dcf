"""The answer that the estimates give to a question, and how well each of its claims is known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.inputs import Inputs, input_variances
from sba_ray.method.estimate.means import Means, Routes, best_route
from sba_ray.method.estimate.panel import Panel
from sba_ray.method.judge import claims
from sba_ray.method.judge.rules import Rules, chosen, standing
from sba_ray.model.arrays import Array
from sba_ray.model.question import Question

NOBODY = -1


class Claims(NamedTuple):
    """A row for each. Its noise has three terms: two designs', and that of an anchor between."""

    output: Array
    margin: Array
    """By how much it holds at the estimates, with its `amount`."""
    amount: Array
    """Any tolerance or indifference amount."""
    backing: Array
    designs: Array
    """Of each term, or NOBODY. The first is the better, and a limit has no second."""
    variances: Array
    counts: Array
    """The replications that each term's variance rests on, if fewer than its design has."""
    pairing: Array
    """Of the first two terms, the part of one replication's variance that the anchor leaves."""
    degrees: Array
    effects: Array
    """For each input, the variance that it puts into the margin, times its observations."""
    inflation: Array


class Answer:
    """`means` has each output that the question turns on, signed as the `Panel` signs it."""

    def __init__(
        self, question: Question, panel: Panel, inputs: Inputs, copies: Sequence[int] = ()
    ) -> None:
        """`copies` are designs that repeat another, and take no part."""
        self.question, self.rules, self.inputs = question, Rules.of(question), inputs
        self.means = [panel.means(j) for j in range(len(question.outputs))]
        self.limited = [question.outputs.index(name) for name, _ in question.constraints]
        """The output of each constraint."""
        named = zip(question.outputs, self.means, strict=True)
        self.goals, self.room = standing(
            question, {k: question.sign(k) * m.values for k, m in named}
        )
        self.counted = np.ones(self.goals.shape[1], bool)
        self.counted[list(copies)] = False
        some = np.flatnonzero(self.counted)
        self.selected = some[chosen(self.goals[:, some], self.room[:, some], question.select)]
        self.deviations, self.stretch = np.zeros((2, *self.room.shape))
        """Of the room; and the factor on its variance that they include."""
        for c, (j, (name, it)) in enumerate(zip(self.limited, question.constraints, strict=True)):
            self.stretch[c] = panel.stretch(j, question.sign(name) * self.means[j].values, it.limit)
            data = (self.means[j].effects(inputs) / inputs.counts).sum(axis=1)
            self.deviations[c] = np.sqrt(
                (self.means[j].routes.variance[0] + data) * self.stretch[c]
            )
        self.found = claims.find(
            self._goals(), self.room, self.deviations, self.selected, some, self.rules
        )
        self.claims = self.measured(self.found)
        self.scores = self.claims.margin / np.sqrt(self.variances(self.claims).sum(axis=1) + 1e-300)

    @property
    def leader(self) -> int:
        """The first design selected or, if none is feasible, the nearest miss."""
        if len(self.selected):
            return int(self.selected[0])
        limits = np.abs([limit.limit for _, limit in self.question.constraints])
        scale = np.where(limits > 0, limits, np.abs(self.room).mean(axis=1) + 1e-300)
        return int((self.room / scale[:, None]).min(axis=0).argmax())

    def variances(self, known: Claims) -> Array:
        """For each claim and cause. Cause 0 is simulation, and cause s + 1 is input s."""
        return np.column_stack([known.variances.sum(axis=1), known.effects / self.inputs.counts])

    def involved(self, count: int) -> list[int]:
        """Up to so many designs, of those whose comparison with others matters most."""
        between = self.claims.designs[:, 1] != NOBODY
        if not between.any():
            return self.selected[:count].tolist()
        threat = (self.claims.backing - self.scores.clip(0) ** 2 / 2)[between]
        weights = np.exp(threat - threat.max()).repeat(2) + 1e-300
        total = np.bincount(self.claims.designs[between, :2].ravel(), weights)
        order = np.argsort(-total, kind="stable")[:count]
        return order[total[order] > 0].tolist()

    def _goals(self) -> claims.Goals:
        inputs, means = self.inputs, self.means[: len(self.goals)]
        slopes = np.array([each.slopes for each in means])
        return claims.Goals(
            self.goals,
            Routes(*map(np.array, zip(*(each.routes for each in means), strict=True))),
            slopes,
            slopes @ (inputs.covariance / inputs.counts[inputs.owner]),
            np.array([each.vagueness @ (1 / inputs.counts) for each in means]),
        )

    def measured(self, found: Array) -> Claims:
        """Claims of the type CLAIM, with their errors."""
        inputs, rules = self.inputs, self.rules
        row, a, b = (found[name].astype(np.int64) for name in ("row", "better", "worse"))
        output, margin, limit = row.copy(), np.zeros(len(found)), b == claims.LIMIT
        g, c = row[~limit], row[limit]
        margin[~limit] = self.goals[g, a[~limit]] - self.goals[g, b[~limit]]
        margin[limit] = found["side"][limit] * self.room[c, a[limit]]
        amount = np.zeros(len(found))
        amount[~limit], amount[limit] = rules.indifference[g], rules.tolerance[c]
        output[limit] = np.array(self.limited, np.int64)[c]
        size, slopes = len(found), np.zeros((len(found), len(inputs.theta)))
        known = Claims(
            output,
            margin + amount,
            amount,
            found["backing"].copy(),
            np.column_stack([a, b, np.full(size, NOBODY)]),
            np.zeros((size, 3)),
            np.full((size, 3), np.inf),
            np.ones((size, 2)),
            np.zeros(size),
            np.zeros((size, len(inputs.counts))),
            np.zeros((0, 0)),
        )
        for j, means in enumerate(self.means):
            _measure(known, slopes, j, means)
        inflation = inputs.inflation(slopes)
        effects = input_variances(slopes, inputs.covariance, inputs.edges) + known.effects
        known.variances[limit] *= self.stretch[c, a[limit], None]
        effects[limit] *= self.stretch[c, a[limit], None]
        return known._replace(effects=effects * inflation, inflation=inflation)


@compiled
def _measure(known: Claims, slopes: Array, output: int, means: Means) -> None:
    """Fill in the claims on one output: their terms, slopes, and vagueness as `effects`."""
    routes = means.routes
    for n in range(len(slopes)):
        if known.output[n] != output:
            continue
        a, b = known.designs[n, 0], known.designs[n, 1]
        t = 0 if b == NOBODY else best_route(routes, a, b)[0]
        spread = common = 0.0
        for end in range(1 if b == NOBODY else 2):
            i, sign = known.designs[n, end], 1 - 2 * end
            gap = means.gaps[t, i]
            known.variances[n, end] = own = gap.variance - routes.loading[t, i] ** 2
            if t and own > 0:
                known.counts[n, end] = max(gap.own_noise / own, 1.0)
                known.pairing[n, end] = gap.own_noise / means.gaps[0, i].own_noise
            spread += gap.variance**2 / max(gap.degrees, 1.0)
            common += sign * routes.loading[t, i]
            for j in range(slopes.shape[1]):
                slopes[n, j] += sign * means.slopes[i, j]
            for s in range(known.effects.shape[1]):
                known.effects[n, s] += means.vagueness[t, i, s]
        if t:
            known.designs[n, 2], known.variances[n, 2] = means.anchors[t], common * common
        total = known.variances[n].sum()
        known.degrees[n] = max(total * total / spread, 1.0) if spread > 0 else 1e9  # Welch
