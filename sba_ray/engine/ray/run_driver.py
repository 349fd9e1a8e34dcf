"""The driver's side of a run: it starts the actors, and keeps a coordinator alive."""

import pickle
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

import ray
from ray.exceptions import RayError

from sba_ray.adapters.processes import Job, contained
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.engine.collector import Collector
from sba_ray.engine.ray import hiring, spares, start
from sba_ray.engine.ray.calls import is_death
from sba_ray.engine.ray.coordinator import Coordinator, Report, RunSettings
from sba_ray.engine.ray.data_source import DataSource
from sba_ray.engine.ray.shipping import without_code
from sba_ray.engine.ray.staffing import Staffing
from sba_ray.engine.session import Order, Progress
from sba_ray.engine.simulator import serving
from sba_ray.model.errors import RunError
from sba_ray.model.result.summary import Summary

_TURN_SECONDS = 0.25
_DEATHS_IN_A_ROW = 8
_GRACE_AFTER_FAILURE, _GRACE = 60.0, 5.0
"""Seconds for which a stopping run waits for data that is being bought."""


def run(
    snapshot: Snapshot,
    order: Order,
    watch: Callable[[Progress], None],
    address: str | None,
    staffing: Staffing,
) -> Summary:
    """Carry out the order, and return the summary."""
    problem = snapshot.problem
    simulator = partial(serving, problem.simulation)
    workers = snapshot.shipment("simulate", simulator)
    own = snapshot.shipment("the problem", (without_code(problem), order))
    shipments = {
        name: snapshot.shipment(f"inputs[{name!r}]", partial(Collector, index, name, input))
        for index, (name, input) in enumerate(problem.inputs.items())
    }
    with start.connected(address, staffing.cpus) as private, contained(), closing(Job()) as kept:
        kept.open()
        if private:
            staffing = staffing.alone()
        else:
            workers = snapshot.for_any_node(workers, simulator)
        with hiring.head_start(staffing, {Coordinator: 1, DataSource: len(shipments)}) as hires:
            # The data files and the journal are on this node, and need be nowhere else.
            coordinator, sources = spares.here(Coordinator), {}
            try:
                for index, (name, shipment) in enumerate(shipments.items()):
                    # In a file, from which a source that has been restarted can read it again.
                    (path := kept.folder / str(index)).write_bytes(pickle.dumps(shipment))
                    sources[name] = spares.here(DataSource), str(path)
                settings = RunSettings(own, workers, sources, staffing, hires)
                return _supervise(coordinator, settings, watch)
            finally:
                for source, _ in sources.values():
                    ray.kill(source)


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
        coordinator = spares.here(Coordinator)
