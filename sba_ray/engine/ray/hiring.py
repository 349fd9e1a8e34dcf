"""Starts actors, and lets workers go.

A new process takes a second or more, so those of a next run are started ahead. Such a spare has run
none of the user's code, holds no resources, and serves one run.
"""

import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import ray
from ray.util import placement_group, remove_placement_group
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from sba_ray.engine.ray import start
from sba_ray.engine.ray.staffing import Staffing
from sba_ray.engine.ray.worker import Worker

_SEAT_SECONDS = 1
"""Ray drops a fraction."""
_KEPT_SECONDS = 600.0
_lock = threading.Lock()
_spares: dict[tuple[Any, ...], list[Any]] = defaultdict(list)
"""For each kind of actor and connection. An actor ends when its handle goes."""
_expiry: list[threading.Timer] = []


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
        for _ in range(min(workers, spares(Worker))):
            if not (seat := placement_group([staffing.needs])).wait(_SEAT_SECONDS):
                remove_placement_group(seat)
                break
            hires.append(Hire(here(Worker), seat))
        yield hires
    finally:
        dismiss(hires)
    if start.connected.stays():
        _stock({**others, Worker: workers})


def dismiss(hires: list[Hire]) -> None:
    while hires:
        hires.pop().dismiss()


def _stock(wanted: Mapping[Any, int]) -> None:
    """Have so many of each kind of actor, without waiting for them."""
    with _lock:
        for earlier in [key for key in _spares if key != _key(key[0])]:  # of a Ray that has gone
            del _spares[earlier]
        for kind, count in wanted.items():
            kept = _spares[_key(kind)]
            for _ in range(count - len(kept)):
                kept.append(_started(kind))
                kept[-1].warm.remote()
        while _expiry:
            _expiry.pop().cancel()
        _expiry.append(threading.Timer(_KEPT_SECONDS, _spares.clear))
        _expiry[0].daemon = True
        _expiry[0].start()


def spares(kind: Any) -> int:
    return len(_spares[_key(kind)])


def here(kind: Any) -> Any:
    """A spare of this kind, or else a new actor on this node. It holds no CPU."""
    with _lock:
        kept = _spares[_key(kind)]
        return kept.pop(0) if kept else _started(kind)


def _started(kind: Any) -> Any:
    node = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    return kind.options(num_cpus=0, scheduling_strategy=node).remote()


def _key(kind: Any) -> tuple[Any, ...]:
    context = ray.get_runtime_context()
    return kind, context.get_job_id(), context.get_node_id()
