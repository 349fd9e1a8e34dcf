"""What constraints, the best few and Pareto sets cost as they grow."""

import time

import numpy as np

import sba_ray as sba

_QUESTIONS = {
    "constraints": lambda names: {
        "goal": {"y0": "min"},
        "constraints": dict.fromkeys(names[1:], sba.AtMost(2)),
    },
    "best 5": lambda names: {"goal": {"y0": "min"}, "select": 5},
    "Pareto": lambda names: {"goal": dict.fromkeys(names, "min")},
}


def _seconds(question, designs, outputs):
    """Of processor time, for 10 stages and the result."""
    means = np.random.default_rng(0).normal(0, 1, (designs, outputs, 1))
    names = [f"y{j}" for j in range(outputs)]

    def simulate(i, rep):
        values = means[i] + rep.draw("x") + rep.rng.standard_normal((outputs, rep.count))
        return dict(zip(names, values * (1 + i / designs), strict=True))

    problem = sba.Problem(
        designs=range(designs),
        simulate=simulate,
        vectorized=True,
        inputs={"x": sba.Input(sba.Normal(), lambda n, rng: rng.normal(0, 1, n), budget="b")},
        budgets={"b": 10},
        simulation_budget=2 * designs,
        **_QUESTIONS[question](names),
    )
    began, selection, runner = time.process_time(), sba.Selection(problem), sba.Runner(problem)
    while selection.planned < 10:
        selection.tell(map(runner.run, selection.ask().jobs))
    selection.result()
    return time.process_time() - began


def questions():
    for question in _QUESTIONS:
        sizes = (30, 2), (300, 2), (3000, 2), (300, 20)
        few, usual, many, wide = (min(_seconds(question, *s) for _ in range(3)) for s in sizes)
        yield (
            f"{question}: 30 to 300 designs {usual / few:.1f} times, 300 to 3,000 "
            f"{many / usual:.1f} times, 2 to 20 outputs {wide / usual:.1f} times (target 15)"
        )
