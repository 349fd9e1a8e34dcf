"""The driver's side: it starts Ray and the actors, and keeps them at work until it is done."""

import pickle
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import ray
from ray.exceptions import RayError

from sba_ray.adapters.processes import Job, contained
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.transcript import quotation
from sba_ray.engine.collector import Collector
from sba_ray.engine.errands import Errand
from sba_ray.engine.failure import Death
from sba_ray.engine.ray import hiring
from sba_ray.engine.ray.calls import PendingCalls, is_death
from sba_ray.engine.ray.coordinator import Coordinator, Report, RunSettings
from sba_ray.engine.ray.data_source import DataSource
from sba_ray.engine.ray.pool import Pool
from sba_ray.engine.ray.staffing import Staffing
from sba_ray.engine.session import Order, Progress
from sba_ray.engine.simulator import serving
from sba_ray.model.errors import RunError
from sba_ray.model.problem import Problem
from sba_ray.model.result.summary import Summary

_TURN_SECONDS, _WAKE_SECONDS = 0.25, 0.2
_DEATHS_IN_A_ROW = 8
_GRACE_AFTER_FAILURE, _GRACE = 60.0, 5.0
"""Seconds for which a stopping run waits for data that is being bought."""


def run(
    snapshot: Snapshot, order: Order, watch: Callable[[Progress], None], staffing: Staffing
) -> Summary:
    """Have a coordinator carry out the order, and return the summary."""
    problem = snapshot.problem
    simulator = partial(serving, problem.simulation)
    workers = snapshot.shipment("simulate", simulator)
    own = snapshot.shipment("the problem", (_without_code(problem), order))
    shipments = {
        name: snapshot.shipment(f"inputs[{name!r}]", partial(Collector, index, name, input))
        for index, (name, input) in enumerate(problem.inputs.items())
    }
    others = {Coordinator: 1, DataSource: len(shipments)}
    with staffing.connected() as staffing, contained(), closing(Job()) as kept:
        kept.open()
        workers = workers if staffing.private else snapshot.for_any_node(workers, simulator)
        with hiring.head_start(staffing, others) as hires:
            # The data files and the journal are on this node, and need be nowhere else.
            coordinator, sources = hiring.here(Coordinator), {}
            try:
                for index, (name, shipment) in enumerate(shipments.items()):
                    # In a file, from which a source that has been restarted can read it again.
                    (path := kept.folder / str(index)).write_bytes(pickle.dumps(shipment))
                    sources[name] = hiring.here(DataSource), str(path)
                settings = RunSettings(own, workers, sources, staffing, hires)
                return _supervise(coordinator, settings, watch)
            finally:
                for source, _ in sources.values():
                    ray.kill(source)


def _without_code(problem: Problem) -> Problem:
    """The coordinator's part: all but the simulator and the sources."""
    inputs = {
        name: replace(
            input,
            source=None if input.source is None else _elsewhere,
            history=input.published or (),
        )
        for name, input in problem.inputs.items()
    }
    simulate = partial(_elsewhere)
    vars(simulate)["places"] = problem.places
    names = problem.names and problem.designs.naming(problem.names, problem.labels)
    return replace(
        problem,
        inputs=inputs,
        simulate=simulate,
        names=names,
        setup=None,
        true_means=None,
        best=None,
    )


def _elsewhere(*_: Any) -> Any:
    raise RunError("this part of the problem runs in another process")


def _supervise(
    coordinator: Any, settings: RunSettings, watch: Callable[[Progress], None]
) -> Summary:
    """Keep a coordinator at work, replacing it if it dies."""
    deaths, stage = 0, None
    while True:
        grace = _GRACE
        try:
            begun = coordinator.begin.remote(settings)
            turns = deque([coordinator.advance.remote(_TURN_SECONDS)])
            ray.get(begun)
            while True:
                turns.append(coordinator.advance.remote(_TURN_SECONDS))  # so it never waits for us
                report: Report = ray.get(turns.popleft())
                if report.error:
                    grace = _GRACE_AFTER_FAILURE
                    raise report.error
                if report.progress:
                    watch(report.progress)
                    if report.progress.stage != stage:
                        deaths, stage = 0, report.progress.stage
                if report.summary:
                    return report.summary
        except RayError as error:
            if not is_death(error):
                raise
            if (deaths := deaths + 1) > _DEATHS_IN_A_ROW:
                raise RunError(f"the coordinator keeps dying: {error}") from error
            grace = 0
        finally:
            with suppress(RayError):
                ray.get(coordinator.close.remote(grace), timeout=grace + _GRACE)
            ray.kill(coordinator)
        hiring.dismiss(settings.hires)  # those that it hired itself have died with it
        coordinator = hiring.here(Coordinator)


def answer(
    snapshot: Snapshot,
    server: Any,
    messages: Iterable[tuple[str, Any]],
    done: Callable[[Any], None],
    staffing: Staffing,
) -> None:
    """Call `done` with the reply to each named message, in whatever order they end.

    There is no coordinator. `server` is what a `Worker` is shipped.
    """
    waiting, deaths = deque(messages), Counter[str]()
    unanswered = len(waiting)

    def replied(reply: Any) -> None:
        nonlocal unanswered
        unanswered -= 1
        done(reply)

    def lost(name: str, message: Any, death: Death) -> None:
        deaths[name] += not death.blameless
        if deaths[name] > death.strikes_allowed(snapshot.problem.retries):
            raise RunError(f"{name} keeps failing: {death.cause}{quotation(death.said)}")
        waiting.appendleft((name, message))

    with _pool(snapshot, server, staffing) as (pool, calls):
        while unanswered:
            while waiting and pool.idle:
                name, message = waiting.popleft()
                pool.send(message, replied, partial(lost, name, message))
            pool.tend(len(waiting))
            calls.wait(_WAKE_SECONDS)


@contextmanager
def side_by_side(
    snapshot: Snapshot, server: Any, staffing: Staffing
) -> Iterator[Callable[[list[Errand]], None]]:
    """What takes errands to their ends. This process plans, and the first get workers first."""

    def carry_out(errands: list[Errand]) -> None:
        while errands:
            ready = next((each for each in errands if each.ready), None)
            if ready and not ready.advance():
                errands.remove(ready)
            for each in errands:
                while each.backlog and pool.idle:
                    tasks, message = each.take(pool.idle, pool.size)
                    patience = each.backlog.longest_wait(pool.size)
                    pool.send(message, each.replied, partial(each.lost, tasks), patience)
            pool.tend(sum(each.backlog.appetite() for each in errands))
            calls.wait(0 if ready else _WAKE_SECONDS)

    with _pool(snapshot, server, staffing) as (pool, calls), contained():
        yield carry_out


@contextmanager
def _pool(
    snapshot: Snapshot, server: Any, staffing: Staffing
) -> Iterator[tuple[Pool, PendingCalls]]:
    shipment = snapshot.shipment("the problem", server)
    with staffing.connected() as staffing:
        shipment = shipment if staffing.private else snapshot.for_any_node(shipment, server)
        with (
            hiring.head_start(staffing, {}) as hires,
            closing(Pool(shipment, staffing, calls := PendingCalls(), hires)) as pool,
        ):
            yield pool, calls
