"""Starts worker actors, and lets them go."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import ray
from ray.util import placement_group, remove_placement_group

from sba_ray.engine.ray import spares, start
from sba_ray.engine.ray.staffing import Staffing
from sba_ray.engine.ray.worker import Worker

_SEAT_SECONDS = 1
"""Ray drops a fraction."""


class Hire(NamedTuple):
    actor: Any
    seat: Any = None
    """A placement group that holds its CPU, if it was a spare, and so holds none itself."""

    def dismiss(self) -> None:
        ray.kill(self.actor)
        if self.seat:
            remove_placement_group(self.seat)


def hired(needs: dict[str, float]) -> Hire:
    """An actor that waits until the cluster has room for it, which is what an autoscaler sees."""
    rest = dict(needs)
    cpus, gpus, memory = rest.pop("CPU", 0), rest.pop("GPU", 0), rest.pop("memory", None)
    options = {"num_cpus": cpus, "num_gpus": gpus, "memory": memory, "resources": rest}
    return Hire(Worker.options(**options).remote())  # type: ignore[attr-defined]


@contextmanager
def head_start(staffing: Staffing, others: Mapping[Any, int]) -> Iterator[list[Hire]]:
    """The spare workers for which there is room. Afterwards, new spares for a run like this.

    This is for the driver. Ray frees a placement group only when its job ends, so one that a
    coordinator had made would outlive it.
    """
    # On other nodes, spares would keep an autoscaler from taking those away.
    suited = staffing.needs == {"CPU": 1} and sum(node["Alive"] for node in ray.nodes()) == 1
    workers, hires = min(staffing.first_wave(), staffing.capacity()) * suited, []
    try:
        for _ in range(min(workers, spares.count(Worker))):
            if not (seat := placement_group([staffing.needs])).wait(_SEAT_SECONDS):
                remove_placement_group(seat)
                break
            hires.append(Hire(spares.here(Worker), seat))
        yield hires
    finally:
        dismiss(hires)
    if start.connected.stays():
        spares.stock({**others, Worker: workers})


def dismiss(hires: list[Hire]) -> None:
    while hires:
        hires.pop().dismiss()
