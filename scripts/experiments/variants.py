"""The default procedure with one part taken out, and two problems that strain a part."""

from dataclasses import replace

import numpy as np

import sba_ray as sba
from sba_ray.method.allocate.procedures.paired import SbaPaired
from sba_ray.method.estimate.evidence import Evidence


class _OtherEvidence(SbaPaired):
    settings: dict

    def learn(self, state, stage):
        if stage.number < 0:  # in place, since it is fed from elsewhere
            state.evidence.__class__ = type("Evidence", (Evidence,), self.settings)
            state.evidence.__init__(len(state.replications), state.inputs, self.paired)


class NoPairing(SbaPaired):
    paired = False


class NoAdjustment(_OtherEvidence):
    settings = {"ridge": 1e9, "forgetting": 0.0}  # noqa: RUF012


class NoForgetting(_OtherEvidence):
    settings = {"forgetting": 0.0}  # noqa: RUF012


class NoCaution(_OtherEvidence):
    settings = {"caution": 0.0}  # noqa: RUF012


class OneAnchor(_OtherEvidence):
    settings = {"anchors": 1}  # noqa: RUF012


class NoFloor(SbaPaired):
    floor = 1e-9


class NoGrowthLimit(SbaPaired):
    growth = 1e9


class PapersRate(SbaPaired):
    def _contest(self, state, resting):
        contest = super()._contest(state, resting)
        fixed = state.data.variances(self._effects)
        signal = self._comparison.gaps**2 + 1e-12 * contest.rates.signal
        return contest._replace(rates=contest.rates._replace(signal=signal, fixed=fixed))


ABLATED = [
    NoPairing,
    NoAdjustment,
    NoFloor,
    NoForgetting,
    NoCaution,
    OneAnchor,
    NoGrowthLimit,
    PapersRate,
]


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
