"""Everything that happens in one process."""

import subprocess
import sys
import time
import tracemalloc

import numpy as np
import psutil

import sba_ray as sba


def _one_input(budget):
    return sba.Problem(
        designs=range(5),
        simulate=lambda design, rep: (design - rep.draw("x")) ** 2,
        goal="min",
        inputs={"x": sba.Input(sba.Exponential(), lambda n, rng: rng.exponential(2, n), batch=10)},
        simulation_budget=budget,
    )


def scalar():
    def bare(count):
        rng, design = np.random.default_rng(0), 3
        return [(design - rng.exponential(2.0)) ** 2 for _ in range(count)]

    def least(work):
        times = []
        for _ in range(4):
            began = time.perf_counter()
            work()
            times.append(time.perf_counter() - began)
        return min(times) / 300_000

    theirs = least(lambda: bare(300_000))
    for size in (1000, 100):
        ours = least(lambda n=size: sba.run(_one_input(n), stages=300_000 // n, engine="serial"))
        yield (
            f"{size} replications a stage: {ours * 1e6:.2f} µs each, "
            f"{ours / theirs:.1f} times a bare loop's {theirs * 1e6:.2f} µs (target 10)"
        )


def designs():
    for procedure in ("sba", "sba-paired"):
        _planning(procedure, 10)
        before = None
        for size in (100, 1000, 10_000):
            seconds, memory = _planning(procedure, size)
            line = f"{procedure}, {size:,} designs: {seconds * 1e3:.1f} ms, {memory / 1e6:.1f} MB"
            if before:
                line += (
                    f"; ×{seconds / before[0]:.1f} and ×{memory / before[1]:.1f} (targets 15, 12)"
                )
            before = seconds, memory
            yield line


def _planning(procedure, size):
    """The mean time of a stage's ask and tell, and the peak memory, with 20 inputs."""
    rng = np.random.default_rng(0)
    means, slopes = rng.normal(0, 1, size), rng.normal(0, 0.3, (size, 20))
    input = sba.Input(sba.Exponential(), lambda n, rng: rng.exponential(1, n), budget="data")
    inputs = dict.fromkeys(map(str, range(20)), input)
    problem = sba.Problem(
        designs=range(size),
        simulate=lambda i, rep: means[i] + slopes[i] @ [rep.draw(name) for name in inputs],
        vectorized=True,
        goal="max",
        inputs=inputs,
        budgets={"data": 200},
        simulation_budget=10 * size,
    )
    selection, runner = sba.Selection(problem, procedure=procedure), sba.Runner(problem)
    stages = [[runner.run(job) for job in selection.ask().jobs]]
    while selection.tell(stages[-1]) and selection.planned < 8:
        stages.append([runner.run(job) for job in selection.ask().jobs])

    def plan_again():
        again, times = sba.Selection(problem, procedure=procedure), []
        for results in stages:
            began = time.perf_counter()
            again.ask()
            again.tell(results)
            times.append(time.perf_counter() - began)
        return np.mean(times[2:])

    seconds = min(plan_again(), plan_again())
    tracemalloc.start()
    plan_again()
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, memory


def stages():
    marks = {}

    def budget(stage):
        if stage in (1, 10_001, 100_001):
            marks[stage] = time.perf_counter(), psutil.Process().memory_info().rss
        return 10

    sba.run(_one_input(10), stages=2, engine="serial")
    table = sba.run(_one_input(budget), stages=100_001, engine="serial").history
    (began, _), (early, small), (late, large) = marks.values()
    short, long = (early - began) / 10_000, (late - began) / 100_000
    yield f"{short * 1e6:.0f} µs a stage over 10,000, {long / short:.2f} times that over 100,000"
    row = 8 * (table.shape[1] - 1)
    yield f"memory grew by {(large - small) / 90_000:.0f} bytes a stage; a row of history has {row}"


def help_imports():
    words = [sys.executable, "-X", "importtime", "-m", "sba_ray", "--help"]
    lines = subprocess.run(words, capture_output=True, text=True, check=True).stderr.splitlines()
    heavy = {line.split("|")[-1].strip() for line in lines} & {"ray", "cvxpy", "matplotlib"}
    yield f"imports {', '.join(heavy) or 'none'} of ray, cvxpy and matplotlib"
