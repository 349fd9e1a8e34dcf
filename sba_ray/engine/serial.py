"""The engine that does everything in this process, one job at a time."""

import time
from collections.abc import Callable
from contextlib import closing
from functools import cache

from sba_ray.adapters.processes import contained
from sba_ray.engine.backlog import Backlog
from sba_ray.engine.collector import collectors
from sba_ray.engine.session import Order, Progress, Session
from sba_ray.engine.simulator import Simulator
from sba_ray.model.problem import Problem
from sba_ray.model.result.summary import Summary

_WATCH_SECONDS = 0.1


def run(problem: Problem, order: Order, watch: Callable[[Progress], None]) -> Summary:
    """Carry out the order, and return the summary."""
    backlog, sources = Backlog(problem.simulation), collectors(problem.inputs)
    simulator = cache(lambda: Simulator(problem.simulation))
    with contained(), closing(Session(problem, order)) as session:
        due = 0.0
        while (plans := session.plans()) or session.status == "running":
            for plan in plans:
                backlog.add(plan.tasks)
                for request in plan.requests:
                    batch = sources[request.input].run(session.positioned(request))
                    session.tell_observations(batch)
            if backlog:
                tasks = backlog.take(1, 1)
                outputs, error = simulator().run_all(tasks)
                backlog.timed(tasks, outputs)
                session.tell_outputs(tasks, outputs)
                if error:
                    raise error
            if time.monotonic() >= due:
                due = time.monotonic() + _WATCH_SECONDS
                watch(session.progress())
        watch(session.progress())
        return session.finish()
