"""What `Empirical` costs."""

import time
from dataclasses import replace

import numpy as np

import sba_ray as sba
from sba_ray.engine.ray.messages import Sender


def with_empirical(problem):
    inputs = {name: replace(each, family=sba.Empirical()) for name, each in problem.inputs.items()}
    return replace(problem, inputs=inputs)


def _holding(observations):
    """`inventory-2`, with so many observations of each input in hand."""
    problem, rng = with_empirical(sba.load_problem("inventory-2")), np.random.default_rng(0)
    inputs = {
        name: replace(each, history=each.source(observations, rng) + rng.random(observations))
        for name, each in problem.inputs.items()
    }
    return replace(problem, inputs=inputs)


def _stages(problem, count, send=None):
    """The seconds of processor time that so many stages take after the pilot."""
    selection, runner = sba.Selection(problem), sba.Runner(problem)
    while selection.planned < count:
        if selection.planned == 0:
            began = time.process_time()
        plan = selection.ask()
        if send:
            send(plan.tasks)
        selection.tell(map(runner.run, plan.jobs))
    return time.process_time() - began


def empirical():
    small, large = (min(_stages(_holding(n), 150) for _ in range(3)) for n in (10**4, 10**6))
    yield f"1,000,000 observations: {large / small:.2f} times a stage at 10,000 (target 3)"

    sender, sizes = Sender(), []
    _stages(_holding(10**6), 150, lambda tasks: sizes.append(len(sender.packed(tasks))))
    yield f"a worker is sent {sum(sizes) / (8 * (2e6 + 149 * 56)):.3f} times the observations' size"

    named = sba.load_problem("inventory-2")
    both = named, with_empirical(named)
    theirs, ours = np.min([[_stages(p, named.stages) for p in both] for _ in range(5)], axis=0)
    yield f"inventory-2 takes {ours / theirs:.2f} times as long as with Poisson (target 2)"
