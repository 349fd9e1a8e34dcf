"""What `Empirical` costs."""

import time
from dataclasses import replace

import numpy as np

import sba_ray as sba
from sba_ray.engine.ray.messages import Sender
from sba_ray.model import bounds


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


def _stays(n, rng, start):
    true, seen = rng.gamma(4, 1.1, n), rng.uniform(0, 15, n)
    return bounds.records(np.minimum(true, seen), (true > seen) * 1)


_DATA = {
    "exact": (sba.Empirical(), lambda n, rng, start: rng.gamma(4, 1.1, n)),
    "censored": (sba.Empirical(), _stays),
    "censored, named": (sba.Gamma(), _stays),
    "weekly": (sba.Normal(), lambda n, rng, start: rng.normal(np.arange(start, start + n) % 7)),
    "trending": (sba.Normal(), lambda n, rng, start: rng.normal(np.arange(start, start + n) / 900)),
}


def growth():
    """A stage brings 10 observations and runs 20 replications of 1,000 draws."""
    for name, (family, source) in _DATA.items():
        seconds = []
        for count in (3000, 30_000):
            problem = sba.Problem(
                designs=[1, 2],
                simulate=lambda design, rep: design * rep.draw("x", 1000).mean(),
                goal="min",
                inputs={"x": sba.Input(family, source, batch=10)},
                initial_observations=count,
                simulation_budget=20,
                stages=1000,
            )
            seconds.append(min(_stages(problem, 120) for _ in range(2)))
        yield f"{name}: a stage at 30,000 takes {seconds[1] / seconds[0]:.2f} times one at 3,000"
