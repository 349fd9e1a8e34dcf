"""The engine that does everything in this process, one job at a time."""

import time
from collections.abc import Callable
from contextlib import closing
from functools import cache

from sba_ray.adapters.snapshot import Snapshot
from sba_ray.engine.backlog import Backlog
from sba_ray.engine.collector import collectors
from sba_ray.engine.session import Order, Progress, Session
from sba_ray.engine.simulator import Simulator
from sba_ray.engine.user_code import in_process
from sba_ray.model.result.summary import Summary

_WATCH_SECONDS = 0.1


def run(snapshot: Snapshot, order: Order, watch: Callable[[Progress], None]) -> Summary:
    """Carry out the order, and return the summary."""
    problem, simulation = snapshot.problem, snapshot.problem.simulation
    backlog, sources = Backlog(simulation), collectors(problem.inputs)
    with in_process(order.folder) as transcript, closing(Session(problem, order)) as session:
        simulator = cache(lambda: Simulator(simulation, snapshot.files, transcript, audited=True))
        due = 0.0
        while session.status == "running":
            with snapshot.imports:
                for plan in session.plans():
                    backlog.add(plan.tasks)
                    for request in plan.requests:
                        batch = sources[request.input].run(session.positioned(request))
                        session.tell_observations(batch)
                    del plan  # which may be large
                if backlog and session.status == "running":
                    outputs, error = simulator().run_all(backlog.take(1, 1))
                    backlog.timed(outputs)
                    session.tell_outputs(outputs, error)
            if time.monotonic() >= due:
                due = time.monotonic() + _WATCH_SECONDS
                watch(session.progress())
        watch(session.progress())
        return session.finish()
