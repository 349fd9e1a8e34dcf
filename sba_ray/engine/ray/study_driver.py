"""Spreads a study's macro-replications over worker actors."""

from collections import Counter, deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from sba_ray.adapters.problem_files.bundle import Bundle, pack
from sba_ray.engine.experiment import Assignment, Experiment
from sba_ray.engine.ray import start
from sba_ray.engine.ray.calls import PendingCalls
from sba_ray.engine.ray.pool import Pool, Staffing
from sba_ray.engine.ray.shipping import Shipment
from sba_ray.model.errors import RunError

_WAKE_SECONDS = 0.2


def run(
    experiment: Experiment,
    assignments: Iterable[Assignment],
    done: Callable[[Any], None],
    address: str | None,
    staffing: Staffing,
) -> None:
    """Call `done` with the reply to each assignment, in whatever order they end."""
    problem, waiting = experiment.problem, deque(assignments)
    shipment = Shipment.of("the problem", experiment.serving, Bundle(problem.folder, {}))
    deaths: Counter[int] = Counter()
    unanswered = len(waiting)

    def replied(reply: Any) -> None:
        nonlocal unanswered
        unanswered -= 1
        done(reply)

    def lost(assignment: Assignment, cause: str) -> None:
        deaths[assignment[0]] += 1
        if deaths[assignment[0]] > max(problem.retries, 2):
            raise RunError(f"macro-replication {assignment[0]} keeps failing: {cause}")
        waiting.appendleft(assignment)

    with start.connected(address, staffing.cpus) as private:
        if private:
            staffing.require_room()
        calls = PendingCalls()
        pool = Pool(shipment if private else shipment.carrying(pack(problem)), staffing, calls)
        try:
            while unanswered:
                while waiting and pool.idle:
                    assignment = waiting.popleft()
                    pool.send(assignment, replied, partial(lost, assignment))
                pool.tend()
                calls.wait(_WAKE_SECONDS)
        finally:
            pool.close()
