"""One node of a Ray cluster that contacts nothing but its peers, for the scripts in cluster/.

Run as a module, it prints the cluster's address once the node is up, and stays until SIGTERM.
"""

import argparse
import json
import os
import signal
import socket
import sys
import tempfile
from typing import Any

import ray
from ray._private.node import Node
from ray._private.parameter import RayParams

from sba_ray.adapters.processes import contained
from sba_ray.engine.ray.start import amd_cards

_SMALLEST_STORE = 80 * 2**20


def start_node(resources: dict[str, float], *, head: bool, **params: Any) -> Any:
    """What `ray start` does, without the API server. `params` are those of Ray's `RayParams`.

    That server asks cloud metadata services where it runs, and sends a usage report even when
    those are turned off. Without it there is no dashboard, but everything else works.
    """
    if not hasattr(Node, "start_api_server"):
        sys.exit(f"cannot keep Ray {ray.__version__} from looking outside the cluster")
    Node.start_api_server = lambda *args, **kwargs: None  # type: ignore[method-assign]
    os.environ.update(amd_cards())

    custom: dict[str, Any] = {"TPU": 0} | resources  # detecting TPUs also asks a metadata service
    settings = RayParams(
        num_gpus=custom.pop("GPU", None),
        resources=custom,
        no_monitor=True,
        min_worker_port=0,  # any that is free, since other clusters may share the machine
        max_worker_port=0,
        **params,
    )
    return Node(settings, head=head, shutdown_at_exit=False, spawn_reaper=False)


def has_tokens() -> bool:
    return hasattr(ray._raylet, "AuthenticationTokenLoader")


def raylet(node: Any) -> Any:
    """The process whose end is the end of the node."""
    return node.all_processes["raylet"][0].process


def address_towards(host: str) -> str:
    """This machine's address on the network that leads to `host`. Nothing is sent."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as route:
        route.connect((host, 9))
        return route.getsockname()[0]


def job_memory(cpus: int) -> dict[str, int]:
    """Ray's settings for what a Slurm job may use, where it would count all of the machine's."""
    per_node, per_cpu = (int(os.environ.get(f"SLURM_MEM_PER_{it}") or 0) for it in ("NODE", "CPU"))
    if not (allowed := (per_node or per_cpu * cpus) * 2**20):
        return {}
    store = max(allowed // 4, _SMALLEST_STORE)
    return {"memory": max(allowed - store, 1), "object_store_memory": store}


def main() -> None:
    parser = argparse.ArgumentParser("python -m sba_ray.engine.ray.node", description=__doc__)
    role = parser.add_mutually_exclusive_group(required=True)
    role.add_argument("--head-for", metavar="HOST", help="be the head, where HOST can reach it")
    role.add_argument("--join", metavar="ADDRESS", help="join the head at HOST:PORT")
    parser.add_argument("--cpus", type=int, required=True)
    parser.add_argument("--resources", type=json.loads, default={}, metavar="JSON")
    options = parser.parse_args()
    if os.environ.get("RAY_AUTH_MODE") == "token" and not has_tokens():
        sys.exit(f"Ray {ray.__version__} would let anyone in without the token: use 2.52")

    with contained():
        node = start_node(
            options.resources,
            head=not options.join,
            gcs_address=options.join,
            node_ip_address=address_towards(options.head_for or options.join.split(":")[0]),
            num_cpus=options.cpus,
            **job_memory(options.cpus),
            # Not under TMPDIR: Ray's socket paths leave room for only about 40 more bytes.
            temp_dir=tempfile.mkdtemp(prefix="ray-", dir="/tmp"),
        )
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        print(node.gcs_address, flush=True)
        sys.exit(f"the raylet ended with status {raylet(node).wait()}; see {node.temp_dir}")


if __name__ == "__main__":
    main()
