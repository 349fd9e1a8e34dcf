"""Staff a walk-in clinic as cheaply as a mean wait of 10 minutes allows, with SimPy.

A nurse sees every patient, and sends most on to a doctor. Times are in minutes, and the data is
generated. Arrivals are logged by themselves, while timing a nurse or a doctor costs money.
"""

from collections.abc import Generator
from typing import Any

import sba_ray as sba

try:
    import simpy
except ImportError as error:
    raise sba.ProblemError(
        f"clinic needs the simpy extra ({error}): "
        "in sba-ray's source folder, run pip install '.[simpy]'"
    ) from None

OPEN, REFERRED, LONG_WAIT = 240, 0.7, 30
NURSE, DOCTOR = 180, 420


def simulate(staff: dict[str, int], rep: sba.Replication) -> dict[str, float]:
    env = simpy.Environment()
    nurses, doctors = simpy.Resource(env, staff["nurses"]), simpy.Resource(env, staff["doctors"])
    waits = []

    def patient(steps: list[tuple[simpy.Resource, float]]) -> Generator[simpy.Event, Any, None]:
        waited = 0.0
        for staffed, minutes in steps:
            asked = env.now
            with staffed.request() as turn:
                yield turn
                waited += env.now - asked
                yield env.timeout(minutes)
        waits.append(waited)

    def arrivals() -> Generator[simpy.Event, Any, None]:
        while env.now < OPEN:
            # Drawn on arrival, so that every design meets the same patients.
            steps = [(nurses, rep.draw("triage")), (doctors, rep.draw("consultation"))]
            env.process(patient(steps if rep.rng.random() < REFERRED else steps[:1]))
            yield env.timeout(rep.draw("gap"))

    env.process(arrivals())
    env.run()
    return {
        "cost": NURSE * staff["nurses"] + DOCTOR * staff["doctors"],
        "wait": sum(waits) / len(waits),
        "long waits": sum(wait > LONG_WAIT for wait in waits) / len(waits),
    }


problem = sba.Problem(
    designs=sba.grid(nurses=range(2, 7), doctors=range(2, 7)),
    names=lambda staff: f"{staff['nurses']} nurses, {staff['doctors']} doctors",
    simulate=simulate,
    goal={"cost": "min"},
    constraints={"wait": sba.AtMost(10, tolerance=0.2)},
    inputs={
        "gap": sba.Input(sba.Exponential(), lambda n, rng: rng.exponential(4, n), batch=30),
        "triage": sba.Input(sba.Empirical(), lambda n, rng: rng.gamma(3, 3, n), budget="timing"),
        "consultation": sba.Input(
            sba.Empirical(), lambda n, rng: rng.lognormal(2.7, 0.5, n), budget="timing", cost=2
        ),
    },
    budgets={"timing": 40},
    simulation_budget=40,
    initial_observations=30,
    stages=50,
    best={"nurses": 3, "doctors": 4},  # under the distributions that generate the data
)
