"""The Ray engine. Times come from the journal, and run from the first stage's plan to the end."""

import os
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np

import sba_ray as sba
from sba_ray.engine.ray import start
from sba_ray.store import journal
from sba_ray.store.records import Observations, Outputs, Plan


class Timing(NamedTuple):
    seconds: float
    simulating: float
    replications: int
    stage: float
    """The median time from one plan to the next."""
    overall: float
    """With Ray's start and end, and the pilot."""
    busy_later: float
    """The workers' share of simulating, from the first minute until the last message is sent."""


def timed(simulate, *, workers, budget, stages, lookahead=0, source=None, designs=10, inputs=1):
    source = source or (lambda n, rng: rng.exponential(2, n))
    with tempfile.TemporaryDirectory() as folder:
        gate, out = Path(folder, "gate"), Path(folder, "run")
        gate.mkdir()

        def all_present():
            (gate / str(os.getpid())).touch()
            while len(os.listdir(gate)) < workers:
                time.sleep(0.005 * workers)

        problem = sba.Problem(
            designs=range(designs) if isinstance(designs, int) else designs,
            simulate=simulate,
            setup=all_present,
            goal="min",
            inputs=dict.fromkeys("xyzuvw"[:inputs], sba.Input(sba.Exponential(), source, batch=10)),
            simulation_budget=budget,
            initial_replications=4 if isinstance(designs, int) else 2,
        )
        began = time.perf_counter()
        sba.run(problem, stages=stages, workers=workers, lookahead=lookahead, out=out, seed=0)
        overall = time.perf_counter() - began
        records = [it for it in journal.records(out, Plan, Observations, Outputs) if it.stage > 0]
    plans = [record.time for record in records if isinstance(record, Plan)]
    outputs = [record for record in records if isinstance(record, Outputs)]
    spans = np.array([(it.time - it.seconds, it.time) for it in outputs])
    later = plans[0] + 60, max(spans[:, 0].max(), plans[0] + 61)
    return Timing(
        max(record.time for record in records) - plans[0],
        sum(record.seconds for record in outputs),
        sum(len(record.values) for record in outputs),
        np.median(np.diff(plans)),
        overall,
        np.diff(spans.clip(*later)).sum() / workers / np.ptp(later),
    )


def _cheap(design, rep):
    return (design - rep.draw("x")) ** 2


def _burn(_=None):
    until = time.thread_time() + 0.02
    while time.thread_time() < until:
        sum(range(1000))


def cpu_bound():
    run = timed(lambda d, rep: _burn() or _cheap(d, rep), workers=2, budget=100, stages=20)
    with get_context("spawn").Pool(2) as pool:
        pool.map(_burn, range(100))
        began = time.perf_counter()
        pool.map(_burn, range(run.replications))
        bare = time.perf_counter() - began
    yield f"workers {run.simulating / run.seconds / 2:.1%} busy (target 95%)"
    yield f"{run.seconds:.1f} s: {run.seconds / bare:.3f} times a process pool's (target 1.05)"
    yield f"start-up, pilot and shut-down add {run.overall - run.seconds:.1f} s"


def _clocked(simulate, *, budget, **options):
    """The timing, and the coordinator's processor time a replication from each plan to the next."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "clock")

        def logged(stage):
            with open(log, "a") as file:
                print(time.process_time(), file=file)
            return budget

        return timed(simulate, budget=logged, **options), np.diff(np.loadtxt(log)) / budget


def overlap():
    run = timed(
        lambda design, rep: time.sleep(0.1) or _cheap(design, rep),
        source=lambda n, rng: time.sleep(0.4) or rng.exponential(2, n),
        workers=1,
        budget=4,
        stages=15,
        designs=2,
    )
    yield f"a stage takes {run.seconds / 15 / 0.4:.3f} times 0.4 s (target 1.1)"


def trivial():
    import ray

    @ray.remote(num_cpus=0)
    class Idler:
        def call(self):
            return 0

    with start.connected(None):
        for inputs in (1, 3, 6):
            run = timed(_cheap, workers=1, budget=30, stages=1500, inputs=inputs)
            actors, rounds = [Idler.remote() for _ in range(1 + inputs)], []
            for _ in range(1500):
                began = time.perf_counter()
                ray.get([actor.call.remote() for actor in actors])
                rounds.append(time.perf_counter() - began)
            bare = np.median(rounds)
            yield (
                f"{inputs} inputs: a stage takes {run.stage * 1e3:.2f} ms, {run.stage / bare:.2f} "
                f"times a bare round of {len(actors)} calls (target 2)"
            )
            del actors


def messages():
    """The coordinator's processor time for each replication that travels in its own message."""
    sleeper = lambda d, rep: time.sleep(0.3) or _cheap(d, rep)  # noqa: E731
    each = np.median(_clocked(sleeper, workers=8, budget=16, stages=30, designs=4)[1])
    yield f"{each * 1e3:.2f} ms of the coordinator's time a message, planning and journal included"
