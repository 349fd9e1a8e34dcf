"""Starts worker actors, and lets them go."""

from typing import Any, NamedTuple

import ray
from ray.util import placement_group, remove_placement_group
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from sba_ray.engine.ray import spares
from sba_ray.engine.ray.worker import Worker

_SEAT_SECONDS = 1
"""Ray drops a fraction."""


class Hire(NamedTuple):
    actor: Any
    seat: Any = None
    """A placement group that holds its CPU, if the actor itself holds none and can be kept."""

    def dismiss(self, *, sound: bool = False) -> None:
        spares.dismiss("worker", self.actor, sound=sound and bool(self.seat))
        if self.seat:
            remove_placement_group(self.seat)


def hired(needs: dict[str, float]) -> Hire:
    """An actor that waits until the cluster has room for it, which is what an autoscaler sees."""
    rest = dict(needs)
    cpus, gpus, memory = rest.pop("CPU", 0), rest.pop("GPU", 0), rest.pop("memory", None)
    options = {"num_cpus": cpus, "num_gpus": gpus, "memory": memory, "resources": rest}
    return Hire(Worker.options(**options).remote())  # type: ignore[attr-defined]


def seated(needs: dict[str, float], most: int) -> list[Hire]:
    """Workers that can be kept for the next run, as far as a Ray of one node has room for them.

    On other nodes, spares would keep an autoscaler from taking those away.
    """
    nodes = [node for node in ray.nodes() if node["Alive"]]
    if needs != {"CPU": 1} or len(nodes) > 1:
        return []
    hires = []
    for _ in range(min(most, int(nodes[0]["Resources"].get("CPU", 0)))):
        if not (seat := placement_group([needs])).wait(_SEAT_SECONDS):
            remove_placement_group(seat)
            break
        hires.append(Hire(here(Worker, "worker"), seat))
    return hires


def here(actor: Any, kind: str) -> Any:
    """A spare of this kind, or else a new actor on this node. It holds no CPU."""
    node = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    return spares.take(kind) or actor.options(num_cpus=0, scheduling_strategy=node).remote()
