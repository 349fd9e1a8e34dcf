"""A problem whose processes say who they are, so that they can be killed."""

import os
import time
from pathlib import Path

import victim_model

import sba_ray as sba

SCENE = Path(os.environ["SCENE"])
BULK = bytes(200_000)  # more than Ray passes to an actor inline


def note(name, line):
    with open(SCENE / name, "a") as file:
        print(line, file=file)


def simulate(level, rep):
    note("worker", os.getpid())
    time.sleep(0.02)
    return victim_model.cost(level, rep.draw("web", 3) + rep.draw("store", 3))


def source(name, mean):
    def collect(n, rng, start):
        note("source", os.getpid() + BULK[0])
        time.sleep(0.05)
        note("sold", f"{name} {start} {n}")
        return rng.poisson(mean, n)

    return collect


def budget(stage):
    note("coordinator", os.getpid())
    return 8


problem = sba.Problem(
    designs=range(5, 10),
    simulate=simulate,
    goal="min",
    inputs={
        "web": sba.Input(sba.Poisson(), source("web", 4), budget="survey", cost=2),
        "store": sba.Input(sba.Poisson(), source("store", 2), budget="survey"),
    },
    budgets={"survey": 10},
    simulation_budget=budget,
    initial_replications=3,
)
