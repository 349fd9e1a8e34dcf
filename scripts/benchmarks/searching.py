"""A search's planning time."""

import tempfile
import time

import numpy as np

import sba_ray as sba

_SPACE = sba.Space(**{f"x{j}": sba.Between(0, 1) for j in range(10)})


def _bowl(design, rep):
    x = np.array(list(design.values()))
    return float(((x - 0.4) ** 2).sum() * rep.draw("x", 100).mean() + 0.1 * rep.rng.normal(0, x[0]))


def planning():
    """The mean time of ask and tell, over the five stages up to each number of designs."""
    source = sba.Input(sba.Exponential(), lambda n, rng: rng.exponential(1, n), batch=5)
    settings = {"goal": "min", "inputs": {"x": source}, "simulation_budget": 28, "stages": 2000}
    problem = sba.Problem(designs=_SPACE, simulate=_bowl, **settings)
    selection, runner, times, before = sba.Selection(problem), sba.Runner(problem), [], None
    for size in (100, 1000):
        while len(selection.problem.designs) < size:
            began = time.perf_counter()
            jobs = selection.ask().jobs
            asking, outcomes = time.perf_counter() - began, list(map(runner.run, jobs))
            began = time.perf_counter()
            selection.tell(outcomes)
            selection.catch_up()
            times.append(asking + time.perf_counter() - began)
        each = np.mean(times[-5:])
        yield f"{size:,} designs: {each:.2f} s a stage, ×{each / (before or each):.1f}"
        before = each


def resuming():
    """A search of 200 stages whose simulator takes no time, so that the run is all planning."""
    bowl = lambda it, rep: (it["a"] - 3) ** 2 + (it["b"] - 2) ** 2 + rep.rng.normal()  # noqa: E731
    space = sba.Space(a=sba.Between(0, 10), b=sba.Between(0, 5))
    problem = sba.Problem(designs=space, simulate=bowl, goal="min", simulation_budget=20)
    sba.run(problem, stages=3, seed=1, engine="serial")  # loads the libraries
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        sba.run(problem, stages=200, seed=1, engine="serial", out=folder)
        ran = time.process_time()
        sba.resume(folder, problem, more=0)
    share = (time.process_time() - ran) / (ran - began)
    yield f"200 stages took {ran - began:.0f} s, and resuming them {share:.2f} of that"
