"""Two problems that strain a part of the default procedure."""

from dataclasses import replace

import numpy as np

import sba_ray as sba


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
