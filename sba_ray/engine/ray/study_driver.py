"""Spreads a study's macro-replications over worker actors."""

from collections import Counter, deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.transcript import quotation
from sba_ray.engine.death import Death
from sba_ray.engine.experiment import Assignment, Experiment
from sba_ray.engine.ray import start
from sba_ray.engine.ray.calls import PendingCalls
from sba_ray.engine.ray.pool import Pool
from sba_ray.engine.ray.staffing import Staffing
from sba_ray.model.errors import RunError

_WAKE_SECONDS = 0.2


def run(
    snapshot: Snapshot,
    experiment: Experiment,
    assignments: Iterable[Assignment],
    done: Callable[[Any], None],
    address: str | None,
    staffing: Staffing,
) -> None:
    """Call `done` with the reply to each assignment, in whatever order they end."""
    problem, waiting = experiment.problem, deque(assignments)
    shipment = snapshot.shipment("the problem", experiment.serving)
    deaths: Counter[int] = Counter()
    unanswered = len(waiting)

    def replied(reply: Any) -> None:
        nonlocal unanswered
        unanswered -= 1
        done(reply)

    def lost(assignment: Assignment, death: Death) -> None:
        deaths[assignment[0]] += not death.blameless
        if deaths[assignment[0]] > death.strikes_allowed(problem.retries):
            cause = death.cause + quotation(death.said)
            raise RunError(f"macro-replication {assignment[0]} keeps failing: {cause}")
        waiting.appendleft(assignment)

    with start.connected(address, staffing.cpus) as private:
        if private:
            staffing = staffing.alone()
        else:
            shipment = snapshot.for_any_node(shipment, experiment.serving)
        calls = PendingCalls()
        pool = Pool(shipment, staffing, calls)
        try:
            while unanswered:
                while waiting and pool.idle:
                    assignment = waiting.popleft()
                    pool.send(assignment, replied, partial(lost, assignment))
                pool.tend(len(waiting))
                calls.wait(_WAKE_SECONDS)
        finally:
            pool.close()
