"""The default procedure with one part taken out, and two problems that strain a part."""

from dataclasses import replace

import numpy as np

import sba_ray as sba
from sba_ray.method.allocate.procedures.paired import SbaPaired
from sba_ray.method.tuning import Tuning


class NoPairing(SbaPaired):
    paired = False


class NoForgetting(SbaPaired):
    tuning = Tuning(forgetting=0.0)


class NoFloor(SbaPaired):
    floor = 1e-9


class NoGrowthLimit(SbaPaired):
    growth = 1e9


ABLATED = [NoPairing, NoFloor, NoForgetting, NoGrowthLimit]


class _OwnDraws:
    """Stands in for `rep`, and samples from `rep.params` as a foreign simulator would."""

    def __init__(self, rep):
        self._rep, self._rng = rep, np.random.default_rng(rep.seed)

    def draw(self, name, size):
        return self._rng.poisson(self._rep.params[name]["mean"], (self._rep.count, size))


def misled():
    """The pilot's data is three times too high, and long runs leave the regressors no scatter."""

    def demand(n, rng, start):
        return rng.exponential(10 if start else 30, n)

    def simulate(stock, rep):
        return abs(stock - rep.draw("demand", 200).mean(axis=1))

    return sba.Problem(
        designs=range(6, 18, 2),
        simulate=simulate,
        vectorized=True,
        goal="min",
        inputs={"demand": sba.Input(sba.Exponential(), demand, batch=10)},
        simulation_budget=20,
        best=10,
    )


def self_sampling():
    problem = sba.load_problem("inventory-2")
    simulate = problem.simulate
    return replace(problem, simulate=lambda level, rep: simulate(level, _OwnDraws(rep)))
