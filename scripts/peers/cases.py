"""The problems, budgets and kinds of input on which the sides are compared."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module

import numpy as np
from suite import SUITE

import sba_ray as sba

STAGES = {
    "quadratic": 20,
    "inventory-2": 20,
    "queue": 20,
    "many-designs": 20,
    "independent-noise": 60,
}
"""Shorter than the problems' own horizons, at which most procedures are always right."""
KNOWN, INITIAL_FIT, COLLECT_FIRST = "known", "initial fit", "collect first"


@cache
def original(name: str) -> sba.Problem:
    problem = SUITE[name]() if name in SUITE else import_module(name).problem
    return replace(problem, stages=STAGES[name])


@dataclass(frozen=True)
class Case:
    name: str
    inputs: str
    milliseconds: float = 0
    """Of CPU time added to every replication."""

    def __str__(self) -> str:
        cost = f", {self.milliseconds:g} ms a replication" if self.milliseconds else ""
        return f"{self.name}, {self.inputs}{cost}"

    @property
    def problem(self) -> sba.Problem:
        return original(self.name)

    @property
    def replications(self) -> int:
        """The pilot and every stage's budget, or half of the stages' if a peer collects first."""
        problem = self.problem
        stages = problem.stages // 2 if self.inputs == COLLECT_FIRST else problem.stages
        return self.pilot + int(stages * problem.simulation_budget)

    @property
    def pilot(self) -> int:
        return len(self.problem.designs) * self.problem.initial_replications

    @property
    def best(self) -> int:
        return int(np.argmax(self.problem.sign * np.array(self.problem.true_means)))

    def fit(self, macro: int) -> dict[str, float] | None:
        """The means that a peer simulates with; None if it is given the true inputs.

        Every input here is exponential or Poisson, so its mean is its whole fit. A peer has no
        rule for buying data, so a budget is shared evenly between its inputs.
        """
        if self.inputs == KNOWN:
            return None
        problem, rng, means = self.problem, np.random.default_rng(macro), {}
        stages = problem.stages // 2 if self.inputs == COLLECT_FIRST else 0
        sharing = Counter(input.budget for input in problem.inputs.values())
        for name, input in problem.inputs.items():
            rate = input.batch or problem.budgets[input.budget] / sharing[input.budget] / input.cost
            size = problem.initial_observations + round(stages * rate)
            means[name] = float(input.source(size, rng).mean())
        return means


SCORED = [Case(name, inputs) for name in STAGES for inputs in (KNOWN, INITIAL_FIT, COLLECT_FIRST)]
TIMED = [
    Case(name, inputs, milliseconds)
    for name, milliseconds in [
        ("inventory-2", 0),
        ("quadratic", 0),
        ("independent-noise", 0),
        ("inventory-2", 3),
    ]
    for inputs in (KNOWN, INITIAL_FIT)
]
