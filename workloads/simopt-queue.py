"""Choose a server's speed in SimOpt's M/M/1 queue, which runs unmodified on generated data.

The cost is SimOpt's own: the mean time that a customer spends in the system, plus 0.1 × speed².
"""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np

import sba_ray as sba

try:
    from simopt.models.mm1queue import MM1Queue  # type: ignore[import-untyped]
except ImportError as error:
    raise sba.ProblemError(
        f"simopt-queue needs the simopt extra ({error}): "
        "in sba-ray's source folder, run pip install '.[simopt]'"
    ) from None


def simulate(speed: float, rep: sba.Replication) -> float:
    queue = MM1Queue({"mu": speed})
    # The model asks each of these for `random(rate)`. The arrival rate is now the fitted one.
    queue.arrival_model = SimpleNamespace(random=lambda rate: rep.draw("gap"))
    queue.service_model = SimpleNamespace(random=lambda rate: rep.draw("work") / rate)
    responses, _ = queue.replicate()
    return responses["avg_sojourn_time"] + 0.1 * speed**2


def exponential(mean: float) -> Callable[[int, np.random.Generator], np.ndarray]:
    return lambda n, rng: rng.exponential(mean, n)


problem = sba.Problem(
    designs=[2.0, 2.5, 3.0, 3.5, 4.0, 4.5],
    simulate=simulate,
    goal="min",
    inputs={
        "gap": sba.Input(sba.Exponential(), exponential(1 / 1.5), budget="survey", cost=1),
        "work": sba.Input(sba.Exponential(), exponential(1), budget="survey", cost=2),
    },
    budgets={"survey": 100},
    simulation_budget=20,
    stages=100,
    best=3.0,
)
