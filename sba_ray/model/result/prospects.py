"""What more observations or replications are worth, before they are bought.

The errors of the designs in contention are normal, and a sum over causes: 0 is simulation, and
s + 1 is input s. With n of a cause in hand, m more reveal the part m / (n + m) of its variance. The
choice is then made anew, and judged against the truth, which also has the errors that are left.
"""

import math
from functools import cache
from itertools import count, islice
from typing import NamedTuple, TypedDict

import numpy as np

from sba_ray.model.arrays import Array, single_threaded

_POINTS, _SIMULATIONS = 1024, 12
_AMOUNTS, _FINER = 24, 2 ** np.array([-0.5, -0.25, 0.25, 0.5])
"""The best sum to spend is sought by halving, at most so often, and then at these multiples."""
_STEEPEST = 3.0
"""Beyond this exponent, a `bent` error goes on straight."""
_ALIKE = 1.25
"""An expected loss within so many times that of normal errors owes nothing to its tails."""
_TRUSTED = 0.05
"""The part of an unresolved effect that counts for its input. The rest calls for simulation."""


class CauseRow(TypedDict):
    held: float
    """The observations, or the replications of the designs in contention."""
    degrees: float
    """The fewest degrees of freedom that it has in any of those designs."""
    curable: float
    """The part of its variance that more of those can remove."""
    price: float | None
    """Of one more, if it can be bought."""
    share: float
    """Of the uncertainty."""
    unresolved: float
    """The part of that which more simulation would remove, or show to be real."""
    unseen: float
    """The loss from an event that has not shown itself, and that more of this would bring out."""
    carrier: int
    """The cause that has its errors: itself, unless it shares another's rows."""
    factors: list[list[float]]
    own: list[float]
    """The errors of all `means` in turn: those that each factor gives, and their own deviations."""


class ProspectsRow(TypedDict):
    means: list[list[float]]
    """For each design, its lead on the choice in each goal, and then its room in each limit."""
    bends: list[float]
    """For each design, how the errors of its first lead are `bent`."""
    goals: int
    select: int
    margins: list[float]
    """For each of those rows, the indifference or the tolerance."""
    safety: list[float]
    """For each limit, the standard errors of room that its `chance` asks for."""
    causes: list[CauseRow]


class Value(float):
    """An expected fall in the loss, in the goal's units."""

    error: float
    """Its standard error: by about so much it would move with unlimited simulation."""

    def __new__(cls, value: float, error: float = 0.0) -> "Value":
        self = super().__new__(cls, value)
        self.error = error
        return self


class Stakes(NamedTuple):
    """What to expect of a choice."""

    loss: float
    risk: float
    """The chance that it is wrong."""


class Prospects:
    """Amounts are arrays with a number for each cause."""

    def __init__(self, stored: ProspectsRow, expected_loss: float | None) -> None:
        self._stored, self._means, causes = stored, np.array(stored["means"]), stored["causes"]
        columns = ("held", "curable", "share", "unresolved", "unseen", "price")
        table = np.array([list(map(row.get, columns)) for row in causes], np.float64)
        self.held, self._curable, self.shares, self.unresolved, self.unseen, prices = table.T
        self.prices = np.where(np.isnan(prices), np.inf, prices)
        self._carriers = np.array([row["carrier"] for row in causes])
        self._felt = np.flatnonzero([bool(row["own"]) for row in causes])
        self._covariances = np.zeros((len(self._felt), self._means.size, self._means.size))
        for covariance, row in zip(self._covariances, (causes[c] for c in self._felt), strict=True):
            factors = np.reshape(row["factors"], (-1, self._means.size))
            covariance += factors.T @ factors + np.diag(np.square(row["own"]))
        self.now = self.after(0 * self.held)
        self.priced = expected_loss is not None
        """Without a single goal and a choice there is no loss, and values are falls in the risk."""
        self.loss = self.now.risk if expected_loss is None else expected_loss
        # The expected loss has a prior over the designs in it, and no purchase can save more.
        self._scale = min(self.loss / (self.now.loss or 1), 1)
        # Where it is well above, it has long tails from a few replications or observations.
        tails = np.array([row["degrees"] for row in causes]) ** -2.0 * (self.shares > 0)
        self._tails = (
            max((expected_loss or 0) - _ALIKE * self.now.loss, 0) * tails / (tails.sum() or 1)
        )

    def only(self, cause: int, amount: float) -> Array:
        return np.where(np.arange(len(self.held)) == cause, amount, 0.0)

    def revealed(self, amounts: Array) -> Array:
        """The part of each cause's variance."""
        amounts = amounts.astype(float)
        np.maximum.at(amounts, self._carriers, amounts)
        part = self._curable * (1 - self.held / (self.held + amounts))
        return np.where(amounts < np.inf, part, 1)

    def after(self, amounts: Array) -> Stakes:
        return self._stakes(self._means, self.revealed(amounts), np.ones(len(self.held)))

    def value(self, amounts: Array) -> float:
        after = self.after(amounts)
        if not self.priced:
            return max(self.now.risk - after.risk, 0.0)
        fall = self._scale * max(self.now.loss - after.loss, 0.0)
        return fall + float(self._tails @ self.revealed(amounts))

    def with_error(self, amounts: Array) -> Value:
        """More simulation would move the estimates, and show how large each input's effect is."""
        points, found = _points(_SIMULATIONS, self._means.size + 2), []
        revealed = self.revealed(amounts)
        noise = self._root(np.eye(len(self.held))[0], self._means)
        for draw, luck in zip(points[:, 2:], points[:, :2], strict=True):
            sizes = (np.sqrt(1 - self.unresolved) + np.sqrt(self.unresolved) * luck[0]) ** 2
            sizes *= np.exp(luck[1] * np.sqrt(2 / self.held.clip(2)))  # a variance is estimated
            means = self._means + (noise @ draw).reshape(self._means.shape) * (not amounts[0])
            now, then = (self._stakes(means, it, sizes).loss for it in (0 * revealed, revealed))
            found.append(max(now - then, 0.0))
        return Value(self.value(amounts), self._scale * float(np.std(found)))

    def shared(self, money: float, prices: Array, pending: Array | float = 0.0) -> Array:
        """What the money buys, if each unit goes where it removes most variance for its price."""
        trusted = self.shares * (1 - (1 - _TRUSTED) * self.unresolved)
        weights = np.append(self.shares.sum() - trusted[1:].sum(), trusted[1:]) * self._curable
        weights = weights * (1 - self._tails.sum() / (self.loss or 1)) + 1e-12
        weights += (self.unseen + self._tails) / (self.loss or 1)
        return filled(money, weights * self.held, self.held + pending, prices)

    def best(self, most: float, prices: Array, worth: float, pending: Array | float = 0.0) -> Array:
        """The purchase that gains most over its price, which may be none. All sizes are tried,
        since a little data is often worth nothing where a lot is worth much."""
        most = min(most, worth * (self.loss + self.unseen.sum()))

        def bought(money: float) -> Array:
            return np.floor(self.shared(min(money, most), prices, pending) + 1e-9)

        @cache
        def net(money: float) -> float:
            return worth * self.gain(pending + bought(money)) - cost(bought(money), prices)

        sums = most * 0.5 ** np.arange(_AMOUNTS)
        money = max([0.0, *sums[sums >= prices.min()]], key=net)
        return bought(max([money, *money * _FINER], key=net))

    def gain(self, amounts: Array) -> float:
        """The value, with that of seeing what has not shown itself."""
        return self.value(amounts) + float(self.unseen @ self.revealed(amounts))

    def raised(self, confidence: float, amounts: Array) -> float:
        """The confidence to expect afterwards."""
        left = self.after(amounts).risk / self.now.risk if self.now.risk else 1.0
        return 1 - (1 - confidence) * min(left, 1)

    def _root(self, parts: Array, means: Array) -> Array:
        """Of the covariance of these parts of the causes. The first axes, which the points cover
        best, go to the errors that are large beside their means."""
        covariance = np.tensordot(parts[self._felt], self._covariances, 1)
        scale = np.sqrt(covariance.diagonal() + means.ravel() ** 2)
        scale += scale == 0
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        vectors *= np.sign(np.cos(np.arange(len(vectors))) @ vectors)
        return np.asarray(scale[:, None] * vectors * np.sqrt(values.clip(0)))[:, ::-1]

    @single_threaded
    def _stakes(self, means: Array, revealed: Array, sizes: Array) -> Stakes:
        goals, shape = self._stored["goals"], (-1, *means.shape)
        points = _points(_POINTS, 2 * means.size)
        seen, left = (self._root(it * sizes, means) for it in (revealed, 1 - revealed))
        moves = (points[:, ::2] @ seen.T).reshape(shape)
        errors, bends = (points[:, 1::2] @ left.T).reshape(shape), np.zeros(means.shape)
        bends[0] = self._stored["bends"]
        spread = np.linalg.norm(left, axis=1).reshape(shape)
        estimates = means + (bent(moves + spread, bends) + bent(moves - spread, bends)) / 2
        spare = np.zeros(means.shape)
        spare[goals:] = np.reshape(self._stored["safety"], (-1, 1))
        chosen = self._answers(estimates - spare * spread)
        chosen[~np.any(chosen, axis=1)] = self._answers(self._means[None])  # the choice stands
        truths = means + bent(np.vstack([moves + errors, moves - errors]), bends)
        chosen = np.vstack([chosen, chosen])
        right = self._answers(truths)
        apart = _mean(truths[:, 0], right) - _mean(truths[:, 0], chosen)
        loss = abs(apart) * right.any(axis=1)
        return Stakes(float(loss.mean()), float(self._wrong(truths, chosen, right).mean()))

    def _answers(self, truths: Array) -> Array:
        """For each draw, a mask of the best feasible designs, or of those that none dominates."""
        goals, select = self._stored["goals"], self._stored["select"]
        feasible = np.asarray((truths[:, goals:] >= 0).all(axis=1))
        values = np.where(feasible[:, None], truths[:, :goals], -np.inf)
        if goals > 1:
            beaten = np.zeros_like(feasible)
            for rival in values.T:
                ahead = rival.T[..., None] >= values, rival.T[..., None] > values
                beaten |= ahead[0].all(axis=1) & ahead[1].any(axis=1)
            return feasible & ~beaten
        found, order = np.zeros_like(feasible), np.argsort(-values[:, 0], axis=1, kind="stable")
        np.put_along_axis(found, order[:, :select], True, axis=1)
        return found & feasible

    def _wrong(self, truths: Array, chosen: Array, right: Array) -> Array:
        """With a single goal, whatever is within a margin counts as right."""
        goals, margins = self._stored["goals"], np.array(self._stored["margins"])[:, None]
        differs = (chosen != right).any(axis=1)
        if goals > 1 or not margins.any():
            return np.asarray(differs)
        room, last = truths[:, 1:], np.where(chosen, truths[:, 0], np.inf).min(axis=1)
        ahead = (truths[:, 0] > last[:, None] + margins[0]) | ~chosen.any(axis=1, keepdims=True)
        overlooked = ~chosen & ahead & (room >= margins[1:]).all(axis=1)
        return np.asarray((overlooked | chosen & (room < -margins[1:]).any(axis=1)).any(axis=1))


def filled(money: float, weights: Array, held: Array, prices: Array) -> Array:
    """The amounts m that the money buys with the least Σ weight / (held + m)."""
    rates = np.sqrt(weights / prices)
    while (buying := rates > 0).any():
        level = (money + prices[buying] @ held[buying]) / (prices[buying] @ rates[buying])
        if not (sated := buying & (level * rates < held * (1 - 1e-9))).any():
            return np.where(buying, level * rates - held, 0.0).clip(0)
        rates = rates * ~sated
    return np.asarray(rates)


def bent(errors: Array, bends: Array) -> Array:
    """As a lognormal's. Under a negative bend, those above 0 level off at one over that."""
    steps = (errors * bends).clip(max=_STEEPEST)
    return np.asarray(
        errors * np.divide(np.expm1(steps), steps, np.ones(steps.shape), where=steps != 0)
    )


def cost(amounts: Array, prices: Array) -> float:
    return float(amounts[amounts > 0] @ prices[amounts > 0])


def _mean(values: Array, masks: Array) -> Array:
    return np.asarray((values * masks).sum(axis=1) / masks.sum(axis=1).clip(1))


@cache
def _points(size: int, width: int) -> Array:
    """Standard normal rows that are spread far more evenly than random ones: Weyl's sequence."""
    from scipy.special import ndtri

    primes = (n for n in count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    places = np.arange(size)[:, None] + 0.5
    ranks = (places * np.sqrt(list(islice(primes, width - 1))) % 1).argsort(axis=0).argsort(axis=0)
    return np.asarray(ndtri(np.hstack([places, ranks + 0.5]) / size))
