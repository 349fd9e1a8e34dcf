"""SimOpt's problems, each in one declared box, and its own solvers on them."""

from functools import cache

import numpy as np
from landscapes import Case
from mrg32k3a.mrg32k3a import MRG32k3a
from scipy import optimize, stats
from simopt.base import Solution
from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import _run_mrep

BOXES = {
    "SSCONT-1": [(0.0, 2000.0)] * 2,
    "SAN-1": [(0.01, 10.0)] * 13,
    "IRONORECONT-1": [(0.0, 200.0)] * 3,
    "DUALSOURCING-1": [range(151)] * 2,
    "TABLEALLOCATION-1": [range(41), range(21), range(14), range(11)],
    "FACSIZE-1": [(0.0, 600.0)] * 3,
    "NETWORK-1": [(0.001, 1.0)] * 10,
    "AMBULANCE-1": [(0.0, 20.0)] * 4,
}
_SEATS, _ROOM = np.array([2, 4, 6, 8]), 80
_CONTINUOUS = ["RNDSRCH", "ASTRODF", "NELDMD", "STRONG", "SPSA", "ADAM", "ALOE"]
SOLVERS = dict.fromkeys(BOXES, _CONTINUOUS) | {
    "DUALSOURCING-1": ["RNDSRCH", "DASSO"],
    "TABLEALLOCATION-1": ["RNDSRCH"],
    "FACSIZE-1": ["RNDSRCH", "FCSA"],
}


def boxed(name):
    """SimOpt's problem, kept within the box. Its random search keeps its own distribution."""
    lows, highs = zip(*((each[0], each[-1]) for each in BOXES[name]), strict=True)

    class Boxed(problem_directory[name]):
        lower_bounds, upper_bounds = lows, highs

        def get_random_solution(self, rng):
            return tuple(np.clip(super().get_random_solution(rng), lows, highs).tolist())

    class Shares(Boxed):
        def vector_to_factor_dict(self, vector):
            return super().vector_to_factor_dict(tuple(np.divide(vector, sum(vector)).tolist()))

        def check_deterministic_constraints(self, x):
            return all(low <= it <= high for low, it, high in zip(lows, x, highs, strict=True))

    return Shares() if name == "NETWORK-1" else Boxed()


def _named(x):
    return {f"x{j}": value for j, value in enumerate(x)}


def _seats(design):
    return int(_SEATS @ list(design.values()))


def _fewer_tables(design):
    counts = np.array(list(design.values())) * min(_ROOM / max(_seats(design), 1), 1)
    return _named(counts.astype(int).tolist())


def _facilities(model):
    """The exact chance of a stock-out, and the cheapest design with its price of the limit."""
    demand = stats.multivariate_normal(model["mean_vec"], model["cov"], seed=0, abseps=1e-6)
    positive = demand.cdf([1e4] * 3, lower_limit=[0] * 3)

    def mean(design):
        x = list(design.values())
        return sum(x), 1 - demand.cdf(x, lower_limit=[0] * 3) / positive

    def cheapest(chance):
        return 3 * optimize.brentq(lambda x: mean(_named([x] * 3))[1] - chance, 100, 300, xtol=0.01)

    return {"mean": mean, "limit": 0.05, "price": (cheapest(0.045) - cheapest(0.055)) / 0.01}


@cache
def case(name):
    problem = boxed(name)

    def simulate(design, seed):
        solution = Solution(tuple(design.values()), problem)
        seeds = np.random.default_rng(seed).integers(1, 2**31, (problem.model.n_rngs, 6))
        solution.attach_rngs([MRG32k3a(tuple(each)) for each in seeds.tolist()], copy=False)
        problem.simulate(solution)
        value = float(solution.objectives_mean[0])
        if not problem.n_stochastic_constraints:
            return value
        return value, round(float(solution.stoch_constraints_mean[0]) + 0.05)

    more = _facilities(problem.model.factors) if name == "FACSIZE-1" else {}
    if name == "TABLEALLOCATION-1":
        more = {"where": lambda design: _seats(design) <= _ROOM, "repair": _fewer_tables}
    goal, start = "max" if problem.minmax[0] > 0 else "min", problem.factors["initial_solution"]
    budget, factors = problem.factors["budget"], _named(BOXES[name])
    return Case(factors, simulate, budget, goal=goal, start=[_named(start)], **more)


def solve(name, solver, run):
    """What one of SimOpt's solvers, at its defaults, recommends when the budget is spent."""
    made = solver_directory[solver]()
    try:
        found = _run_mrep(made, boxed(name), run)[0]["solution"].iloc[-1]
    except ValueError:  # its finite differences fail where only some factors are at a bound
        found = made.recommended_solns[-1].x
    return _named(np.array(found).tolist())
