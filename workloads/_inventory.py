"""Wang and Zhou's inventory example: choose an order-up-to level for demand on several channels."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import sba_ray as sba

PERIODS, HOLDING, BACKLOG = 6, 0.5, 1.0


def cost(level: int, demand: np.ndarray, cap: float) -> np.ndarray:
    """The total cost of each row of `demand`, when at most `cap` can be made in a period."""
    short = demand.astype(float)  # how far stock ends each period below the level
    if cap < math.inf:
        # What could not be made carries over: Lindley's recursion, in closed form.
        backlog = (short - cap).cumsum(axis=1)[:, :-1]
        short[:, 1:] += backlog - np.minimum(np.minimum.accumulate(backlog, axis=1), 0)
    stock = level - short
    costs = np.maximum(HOLDING * stock, -BACKLOG * stock)
    costs[:, 1:] += HOLDING * np.minimum(short[:, :-1], cap)
    return costs.sum(axis=1)


def exact_means(levels: Sequence[int], total_mean: float, cap: float) -> list[float]:
    """Each level's expected cost, from the distribution of the shortfall period by period."""
    k = np.arange(PERIODS * math.ceil(total_mean + 8 * math.sqrt(total_mean) + 8))
    demand = np.exp(np.append(0, np.log(total_mean / k[1:]).cumsum()) - total_mean)
    stock = np.array(levels)[:, None] - k
    stock_cost, made = np.maximum(HOLDING * stock, -BACKLOG * stock), np.minimum(k, cap)
    short, total = np.eye(1, len(k))[0], np.zeros(len(levels))
    for _ in range(PERIODS):
        total += HOLDING * short @ made
        short = np.convolve(np.bincount((k - made).astype(int), short), demand)[: len(k)]
        total += stock_cost @ short
    return total.tolist()


def poisson(mean: float) -> Callable[[int, np.random.Generator], np.ndarray]:
    return lambda n, rng: rng.poisson(mean, n)


def inventory(
    levels: Sequence[int], means: Sequence[float], cap: float, **settings: Any
) -> sba.Problem:
    """The first half of the channels are surveyed out of one budget; the rest report unasked."""
    names = [f"channel{s + 1}" for s in range(len(means))]

    def simulate(level: int, rep: sba.Replication) -> np.ndarray:
        return cost(level, sum(rep.draw(name, PERIODS) for name in names), cap)

    inputs = {}
    for s, (name, mean) in enumerate(zip(names, means, strict=True)):
        surveyed = s < len(means) // 2
        supply: dict[str, Any] = {"budget": "survey", "cost": 5} if surveyed else {"batch": 50}
        inputs[name] = sba.Input(sba.Poisson(), poisson(mean), **supply)

    truth = exact_means(levels, sum(means), cap)
    return sba.Problem(
        designs=levels,
        simulate=simulate,
        vectorized=True,
        goal="min",
        inputs=inputs,
        budgets={"survey": 30},
        simulation_budget=30,
        best=levels[int(np.argmin(truth))],
        true_means=truth,
        **settings,
    )
