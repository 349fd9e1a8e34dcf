"""sba-ray on a case, at its defaults."""

from functools import partial
from types import SimpleNamespace

import landscapes
import numpy as np

import sba_ray as sba

STAGES = 25


def problem_of(case, stages=STAGES):
    def simulate(design, rep):
        found = case.simulate(design, rep.seed)
        return found if case.limit is None else dict(zip(("goal", "limited"), found, strict=True))

    asked = {"goal": case.goal}
    if case.limit is not None:
        asked = {"goal": {"goal": case.goal}, "constraints": {"limited": sba.AtMost(case.limit)}}
    return sba.Problem(
        designs=space_of(case.factors, where=case.where, start=case.start),
        simulate=simulate,
        simulation_budget=case.budget / stages,
        stages=stages,
        **asked,
    )


def space_of(factors, **rest):
    made = {name: sba.Between(*it) if isinstance(it, tuple) else it for name, it in factors.items()}
    return sba.Space(**made, **rest)


def plant():
    def source(mean):
        return lambda n, rng: rng.exponential(mean, n)

    return sba.Problem(
        designs=space_of(landscapes.INPUTS_FACTORS),
        simulate=lambda design, rep: landscapes.plant(design, rep.draw, rep.seed),
        goal="min",
        inputs={
            name: sba.Input(sba.Exponential(), source(mean), budget="data")
            for name, mean in landscapes.INPUT_MEANS.items()
        },
        initial_observations=landscapes.INITIAL_DATA,
        budgets={"data": landscapes.BOUGHT_DATA / STAGES},
        simulation_budget=landscapes.INPUTS_BUDGET / STAGES,
        stages=STAGES,
    )


def searched(problem, run, procedure="sba-paired"):
    selection, runner = (
        sba.Selection(problem, tracking=False, seed=run, procedure=procedure),
        sba.Runner(problem),
    )
    while selection.planned < problem.stages:
        selection.tell(map(runner.run, selection.ask().jobs))
    assert selection.state.simulation.outputs.sum() <= problem.stages * problem.simulation_budget
    return selection


def flow_line():
    import _flow_line

    def line(design):
        r1, r2, b2 = design.values()
        return {"r1": r1, "r2": r2, "r3": 128 - r1 - r2, "b2": b2, "b3": 128 - b2}

    def simulate(design, seed):
        rep = SimpleNamespace(rng=np.random.default_rng(seed))
        return _flow_line.simulate(line(design), rep)

    def mean(design):
        return _flow_line.throughput(line(design))

    factors, best = dict.fromkeys(["r1", "r2", "b2"], range(1, 128)), {"r1": 42, "r2": 43, "b2": 74}
    return landscapes.Case(
        factors, simulate, 20_000, mean, mean(best), "max", where=lambda d: d["r1"] + d["r2"] < 128
    )


def measured(name, run):
    """The score of a run's choice and, where the truth is known, how honest its result was."""
    import testbed

    if name == "unknown inputs":
        result = searched(plant(), run).result()
        spent = result.inputs.set_index("input")["spent"]
        found = {"score": landscapes.plant_loss(result.best), "broken": False}
        truth = partial(landscapes.plant_cost, means=landscapes.INPUT_MEANS)
        return found | {"data share": spent["demand"] / spent.sum()} | _honesty(result, truth, None)
    case = flow_line() if name == "flow line" else landscapes.EXACT.get(name) or testbed.case(name)
    result = searched(problem_of(case), run).result()
    score, broken = case.score(result.designs["design"][result.summary["best_index"]], run)
    found = {"score": score, "broken": broken}
    return found | (_honesty(result, case.mean, case.limit) if name in landscapes.EXACT else {})


def _honesty(result, truth, limit):
    """The interval is that of the limited output, if there is one. Losses are among those tried."""
    means = np.array([np.atleast_1d(truth(design)) for design in result.designs["design"]])
    at, row = result.summary["best_index"], result.summary["outputs"][-1]
    goals = means[:, 0] * (1 if result.summary["goal"] == "min" else -1)
    best = goals[means[:, -1] <= (limit or np.inf)].min()
    return {
        "covered": bool(row["low"][at] <= means[at, -1] <= row["high"][at]),
        "error over half-width": (row["mean"][at] - means[at, -1])
        * 2
        / (row["high"][at] - row["low"][at]),
        "confidence": result.confidence,
        "right": bool(goals[at] == best),
        "expected loss": result.expected_loss or 0.0,
        "loss": abs(goals[at] - best),
    }
