"""How sure a whole answer is: the share of plausible worlds in which it is right.

This is `confidence` for any question. All outputs share the error in θ̂. Their errors from
simulation are taken as independent of each other. Neighbours in the list of designs are not taken
to be alike, since a list of several factors has steps.
"""

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.inputs import freedom
from sba_ray.method.estimate.means import Routes, best_route
from sba_ray.method.estimate.panel import welch
from sba_ray.method.judge import claims, shrinkage
from sba_ray.method.judge.answer import NOBODY, Answer, Claims
from sba_ray.method.judge.confidence import Drawn, Forecast
from sba_ray.method.judge.rules import count_right
from sba_ray.model.arrays import Array, root, shielded

_DRAWS = 4000
_MOST_CELLS = 2_000_000
_MOST_DESIGNS = 300
_HOPELESS = 1e-6
_CREDIT = 4
"""The prior, and other ways of being right, may divide the worst threat by this and no more."""


class JointDoubt(Drawn):
    """The errors in an answer's claims. Cause 0 is simulation, and cause s + 1 is input s."""

    @shielded
    def __init__(self, answer: Answer, ceiling: float = 1.0) -> None:
        """No confidence exceeds `ceiling`."""
        from scipy.special import stdtr

        self._answer, known = answer, answer.claims
        self.variances = answer.variances(known)
        self._degrees = self._welch(known)
        self.threats = stdtr(self._degrees, -answer.scores) * np.exp(known.backing)
        """Each claim's chance of overturning the answer."""
        self.unseen = 1 - ceiling
        self._ceiling = min(ceiling, 1 - float(self.threats.max(initial=0)) / _CREDIT)
        harm = known.backing - answer.scores.clip(0, 1e100) ** 2 / 2
        self._weights = np.exp(harm - harm.max(initial=-1e300))

    def _welch(self, known: Claims) -> Array:
        data = freedom(self._answer.inputs.counts, known.inflation)
        return welch(self._answer.variances(known), np.column_stack([known.degrees, data]))

    @shielded
    def gaps(self) -> tuple[Array, Array, Array]:
        """By how much each design trails the leader in the first goal, and its 95% interval."""
        from scipy.special import stdtrit

        answer = self._answer
        against = np.zeros(answer.goals.shape[1], claims.CLAIM)
        against["better"], against["worse"] = answer.leader, np.arange(len(against))
        known, gaps = answer.measured(against), answer.goals[0, answer.leader] - answer.goals[0]
        reach = stdtrit(self._welch(known), 0.975) * np.sqrt(answer.variances(known).sum(axis=1))
        reach[answer.leader] = 0
        return gaps, gaps - reach, gaps + reach

    def contenders(self, chance: float) -> Array:
        """The designs that are selected, or are in a claim with more than this chance to fail."""
        found = np.zeros(len(self._answer.counted) + 1, bool)
        found[self._answer.claims.designs[self.threats > chance, :2]] = True
        found[self._answer.selected] = True
        return found[:-1]

    @shielded
    def shares(self) -> Array:
        """Each cause's part of the claims' variance, with claims weighted by their threat."""
        parts = self.variances / (self.variances.sum(axis=1, keepdims=True) + 1e-300)
        return self._weights @ parts / (self._weights.sum() or 1)

    @shielded
    def forecast(self, purchases: list[Array], draws: int = _DRAWS) -> Forecast:
        """The chance that the answer is right, and that the one after each purchase will be.

        A purchase gives, for each cause, the fraction of its variance that would be removed.
        """
        if self.threats.sum() < _HOPELESS:
            return Forecast(1 - self.unseen, [1 - self.unseen] * len(purchases))
        confidence = min(self._drawn(draws), self._ceiling)
        now = self._hazard(np.zeros(self.variances.shape[1])) if purchases else 1.0
        after = (confidence ** min(self._hazard(each) / now, 1) for each in purchases)
        return Forecast(confidence, [min(each, 1 - self.unseen) for each in after])

    def _hazard(self, fractions: Array) -> float:
        """Minus the log of the confidence to expect, if the claims were independent."""
        from scipy.special import owens_t

        # For the part f of the variance, E Φ(−|z'|) is 2 T(z, √((1 − f) / f)), with Owen's T.
        part = (self.variances @ fractions / (self.variances.sum(axis=1) + 1e-300)).clip(1e-12, 1)
        left = 2 * owens_t(self._answer.scores.clip(0, 8), np.sqrt(1 / part - 1))
        return float(-np.log1p(-left * np.exp(self._answer.claims.backing)).sum()) + 1e-300

    def _drawn(self, draws: int) -> float:
        answer, known, rng = self._answer, self._answer.claims, np.random.default_rng(0)
        # Only the designs in the greatest threats are drawn, and the other claims multiplied in.
        ends = known.designs[:, :2]
        stake = np.bincount(ends.ravel() + 1, self.threats.repeat(2), len(answer.counted) + 1)[1:]
        stake[answer.selected] += 2 * len(answer.selected) <= _MOST_DESIGNS
        order = np.argsort(-stake, kind="stable")
        live = order[answer.counted[order]][:_MOST_DESIGNS]
        rest = np.prod(1 - self.threats[~np.isin(ends, [NOBODY, *live]).all(axis=1)])
        kept = np.concatenate([live, np.setdiff1d(answer.selected, live)])
        draws = int(np.clip(_MOST_CELLS / (len(kept) * len(answer.means)), 200, draws))

        shifts = self._shifts(draws, rng)
        goals, room = (
            np.tile(each[:, kept].copy(), (draws, 1, 1)) for each in (answer.goals, answer.room)
        )
        for g in range(len(answer.goals)):
            goals[:, g, : len(live)] = self._goal(g, live, shifts, rng)
        errors = {j: self._level(j, live, shifts, rng) for j in dict.fromkeys(answer.limited)}
        for c, (name, limit) in enumerate(answer.question.constraints):
            scale = limit.sign * answer.question.sign(name) * np.sqrt(answer.stretch[c, live])
            room[:, c, : len(live)] += scale * errors[answer.limited[c]]
        right = count_right(
            goals, room, np.flatnonzero(np.isin(kept, answer.selected)), answer.rules
        )
        return float(rest) * (right + 0.5) / (draws + 1)

    def _typical(self, values: Array, output: int | None = None) -> Array:
        """The mean over the claims, or those on one output, with each weighted by its threat."""
        on = self._answer.claims.output == output
        return np.average(values, 0, (self._weights + 1e-200) * (on if on.any() else 1))

    def _shifts(self, draws: int, rng: np.random.Generator) -> Array:
        """Standard draws of the error in θ̂, with Student's tails."""
        inputs = self._answer.inputs
        degrees = freedom(inputs.counts, self._typical(self._answer.claims.inflation))
        return (
            rng.standard_normal((draws, len(inputs.theta)))
            * _tails(degrees, draws, rng)[:, inputs.owner]
        )

    def _data_errors(self, j: int, live: Array) -> tuple[Array, Array]:
        """What each mean gains from those draws, and each route's variance from vagueness."""
        inputs, means = self._answer.inputs, self._answer.means[j]
        scale = self._typical(self._answer.claims.inflation, j) / inputs.counts
        factors = means.slopes[live] * np.sqrt(scale)[inputs.owner]
        for block in inputs.blocks:
            factors[:, block] = factors[:, block] @ root(inputs.covariance[block, block])
        return factors, means.vagueness[:, live] @ scale

    def _level(self, j: int, live: Array, shifts: Array, rng: np.random.Generator) -> Array:
        """Draws of the errors in an output's means."""
        means, (factors, vague) = self._answer.means[j], self._data_errors(j, live)
        tails = _tails(means.gaps["degrees"][0, live], len(shifts), rng)
        deviations = np.sqrt(means.routes.variance[0, live] * tails**2 + vague[0])
        return shifts @ factors.T + deviations * rng.standard_normal(tails.shape)

    def _goal(self, g: int, live: Array, shifts: Array, rng: np.random.Generator) -> Array:
        """Draws of a goal's means. Only their differences matter, so the first stays as it is."""
        means, draws = self._answer.means[g], len(shifts)
        values = np.tile(means.values[live], (draws, 1))
        factors, vague = self._data_errors(g, live)
        apart = _differences(
            Routes(*(np.ascontiguousarray(it[:, live]) for it in means.routes)), vague
        )
        if not apart.any():
            return values
        # The covariance of the gaps to the first that gives each pair its variance, or nearly.
        spread, axes = np.linalg.eigh((apart[0, 1:] + apart[1:, :1] - apart[1:, 1:]) / 2)
        noise = (axes * np.sqrt(spread.clip(0))) @ axes.T
        degrees = 1 / self._typical(1 / self._answer.claims.degrees, g)
        errors = (
            rng.standard_normal((draws, len(noise))) @ noise * _tails(degrees[None], draws, rng)
        )
        factors, gaps = factors[1:] - factors[0], values[0, 1:] - values[0, 0]
        covariance = noise @ noise + factors @ factors.T
        drawn = gaps + errors + shifts @ factors.T
        values[:, 1:] = values[:, :1] + shrinkage.shrunk(drawn, gaps, covariance, None, rng)
        return values


def _tails(degrees: Array, draws: int, rng: np.random.Generator) -> Array:
    """Factors that turn normal draws into Student's."""
    degrees = degrees.clip(1, 1e9)
    return np.sqrt(degrees / rng.chisquare(degrees, (draws, len(degrees))))


@compiled
def _differences(routes: Routes, vague: Array) -> Array:
    """The variance of the difference between each two designs, but for the error in θ̂."""
    apart = np.zeros((vague.shape[1], vague.shape[1]))
    for a in range(len(apart)):
        for b in range(a):
            t, variance = best_route(routes, a, b)
            apart[a, b] = apart[b, a] = variance + vague[t, a] + vague[t, b]
    # The means are fitted to all routes, so two designs are also linked through any third.
    for via in range(len(apart)):
        for a in range(len(apart)):
            for b in range(len(apart)):
                apart[a, b] = min(apart[a, b], apart[a, via] + apart[via, b])
    return apart
