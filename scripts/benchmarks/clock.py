"""A pool of any size on a simulated clock. The session and its pacing are the product's own."""

import heapq
import warnings
from collections import deque
from contextlib import closing
from itertools import count
from typing import NamedTuple
from unittest import mock

import numpy as np

import sba_ray as sba
from sba_ray.engine import serial
from sba_ray.engine.idleness import Idleness
from sba_ray.engine.session import Session

_TICK = 0.05
"""How often the coordinator looks up while it waits."""


class Clocked(NamedTuple):
    result: sba.Result
    seconds: float
    spans: np.ndarray
    """When each replication began and ended."""
    workers: int

    def busy(self, after=0.0):
        """The share of the workers' time, from then to the very end."""
        return np.diff(self.spans.clip(after)).sum() / (self.workers * (self.seconds - after))


def lognormal(rng):
    return rng.lognormal()


def clocked(problem, workers, duration=lognormal, **options):
    """`workers` may be a function of the time. Data and planning take none."""
    now, spans, rng = 0.0, [], np.random.default_rng(options.get("seed"))
    size = workers if callable(workers) else lambda _: workers

    def engine(snapshot, order, watch):
        nonlocal now
        runner, waiting, running, turn = sba.Runner(problem), deque(), [], count()
        with closing(Session(problem, order)) as session:
            idleness = Idleness(session.pacing, lambda: now)
            while True:
                hungry = len(running) < size(now) and not waiting
                for plan in session.plans(hungry and idleness.outweighs_staleness(*session.span)):
                    idleness.planned(plan.stage)
                    waiting += (it.part(at, 1) for it in plan.tasks for at in range(it.size))
                    for request in plan.requests:
                        session.tell_observations(runner.run(session.positioned(request)))
                if session.status != "running":
                    return session.finish()
                while waiting and len(running) < size(now):
                    spans.append((now, now + duration(rng)))
                    heapq.heappush(running, (spans[-1][1], next(turn), waiting.popleft()))
                if running:
                    idle = max(size(now) - len(running), 0)
                    now = min(running[0][0], now + _TICK if idle else np.inf)
                    idleness.add(idle, len(running), "stragglers")
                while running and running[0][0] <= now:
                    session.tell_outputs([runner.run(heapq.heappop(running)[2])])

    with mock.patch.object(serial, "run", engine), warnings.catch_warnings(action="ignore"):
        result = sba.run(problem, engine="serial", **options)
    return Clocked(result, now, np.array(spans), size(now))
