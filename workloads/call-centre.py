"""Choose how many agents answer a call centre's phones, with SimPy and a generated call log.

Callers who wait too long hang up. The cost of a shift is its wages plus the calls that it loses.
Times are in minutes. `_call_log.py` generates the log.
"""

from collections.abc import Generator
from typing import Any

import sba_ray as sba

try:
    import simpy
except ImportError as error:
    raise sba.ProblemError(
        f"call-centre needs the simpy extra ({error}): "
        "in sba-ray's source folder, run pip install '.[simpy]'"
    ) from None

LOG = "call-centre-log.csv"
SHIFT, MEAN_PATIENCE = 120, 3
WAGE_PER_SHIFT, LOST_CALL = 50, 10


def simulate(agents: int, rep: sba.Replication) -> float:
    env = simpy.Environment()
    desks = simpy.Resource(env, capacity=agents)
    lost = 0

    def call(talk: float, patience: float) -> Generator[simpy.Event, Any, None]:
        nonlocal lost
        with desks.request() as answered:
            if answered in (yield answered | env.timeout(patience)):
                yield env.timeout(talk)
            else:
                lost += 1

    def calls() -> Generator[simpy.Event, Any, None]:
        while True:
            yield env.timeout(rep.draw("gap"))
            # Drawn on arrival, even if never used, so that every design meets the same callers.
            env.process(call(rep.draw("talk"), rep.rng.exponential(MEAN_PATIENCE)))

    env.process(calls())
    env.run(until=SHIFT)
    return WAGE_PER_SHIFT * agents + LOST_CALL * lost


gaps = sba.Table(LOG, "received", interarrival=True, unit="minutes")
talks = sba.Table(LOG, "duration", unit="minutes")

problem = sba.Problem(
    designs=range(2, 10),
    simulate=simulate,
    goal="min",
    inputs={
        "gap": sba.Input(sba.Exponential(), gaps, batch=25),
        "talk": sba.Input(sba.Exponential(), talks, budget="review", cost=2),
    },
    budgets={"review": 40},
    simulation_budget=20,
    initial_observations=30,
    stages=50,
    best=6,  # at the means that generated the log
)
