"""Wang and Zhou's quadratic example: maximise −(x − Σ ζₛ)² + ε over x."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import sba_ray as sba


def exact_means(designs: Sequence[float], means: Sequence[float]) -> list[float]:
    return [-((x - sum(means)) ** 2) - sum(mean**2 for mean in means) for x in designs]


def exponential(mean: float) -> Callable[[int, np.random.Generator], np.ndarray]:
    return lambda n, rng: rng.exponential(mean, n)


def quadratic(
    designs: Sequence[float], means: Sequence[float], collected: int, batch: int, **settings: Any
) -> sba.Problem:
    """The first `collected` inputs share a budget of 10 a stage; `batch` of each other arrive."""
    names = [f"zeta{s + 1}" for s in range(len(means))]

    def simulate(x: float, rep: sba.Replication) -> np.ndarray:
        miss = x - sum(rep.draw(name) for name in names)
        return rep.rng.standard_normal(rep.count) - miss * miss

    inputs = {}
    for s, (name, mean) in enumerate(zip(names, means, strict=True)):
        supply: dict[str, Any] = {"budget": "data"} if s < collected else {"batch": batch}
        inputs[name] = sba.Input(sba.Exponential(), exponential(mean), **supply)

    truth = exact_means(designs, means)
    return sba.Problem(
        designs=designs,
        simulate=simulate,
        vectorized=True,
        goal="max",
        inputs=inputs,
        budgets={"data": 10} if collected else {},
        best=designs[int(np.argmax(truth))],
        true_means=truth,
        **settings,
    )
