"""Watches a run make Ray's own autoscaler add nodes and take them away. It needs root.

python scripts/autoscale.py [WORKERS]

The nodes come from Ray's fake provider, on a host with no way out. The head has 1 CPU, and up to
four nodes with 1 each can be added. The run waits for data in the middle.
"""

import json
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

BIN = Path(sys.executable).parent


def configuration(head):
    provider = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"
    switches = "use_node_id_as_ip disable_node_updaters disable_launch_config_check launch_multiple"
    lists = (
        "initialization_commands setup_commands head_setup_commands worker_setup_commands "
        "head_start_ray_commands worker_start_ray_commands cluster_synced_files"
    )
    small = {"CPU": 1, "TPU": 0, "object_store_memory": 80 * 2**20}
    return {
        "cluster_name": "fake",
        "max_workers": 4,
        "idle_timeout_minutes": 0.1,
        "provider": {"type": "external", "module": provider, "head_node_id": head}
        | dict.fromkeys(switches.split(), True),
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 1}, "node_config": {}, "max_workers": 0},
            "small": {"resources": small, "node_config": {}, "min_workers": 0, "max_workers": 4},
        },
        **{name: [] for name in lists.split()},
        **{name: {} for name in ("auth", "docker", "file_mounts")},
    }


def outside(limit):
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from hosts import Hosts
    from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID as head

    with tempfile.TemporaryDirectory(dir="/tmp", prefix="r") as home, Hosts(1) as host:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")  # so it asks no metadata service
        Path(home, "cluster.json").write_text(json.dumps(configuration(head)))
        host.env |= {"HOME": home, "RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1"}
        host.env |= dict.fromkeys(
            ["RAY_CLOUD_INSTANCE_ID", "RAY_OVERRIDE_NODE_ID_FOR_TESTING"], head
        )
        host.env |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_enable_autoscaler_v2": "1"}
        options = ["--num-cpus=1", "--include-dashboard=false", '--resources={"TPU": 0}']
        options += [f"--temp-dir={home}", f"--autoscaling-config={home}/cluster.json"]
        if host.start(
            0, BIN / "ray", "start", "--head", *options, stdout=subprocess.DEVNULL
        ).wait():
            return 1
        return host.start(0, sys.executable, __file__, limit, home).wait()


def inside(limit, folder):
    import ray

    import sba_ray as sba

    def source(n, rng):
        while Path(folder, "drought").exists():
            time.sleep(0.2)
        return rng.poisson(3, n)

    def nodes_come_to(count, why):
        began = time.monotonic()
        while (now := sum(node["Alive"] for node in ray.nodes())) != count:
            assert time.monotonic() < began + 150, f"there are {now} nodes, not {count}, {why}"
            time.sleep(0.5)
        print(f"{count} nodes {why}, within {time.monotonic() - began:.0f} s", flush=True)

    problem = sba.Problem(
        designs=range(4),
        simulate=lambda design, rep: time.sleep(0.5) or design + rep.draw("x"),
        goal="min",
        inputs={"x": sba.Input(sba.Poisson(), source, batch=5)},
        simulation_budget=40,
    )
    ray.init(address="127.0.0.1:6379", log_to_driver=False, logging_level="ERROR")
    options = {"workers": int(limit) or None, "stages": 12}
    run = threading.Thread(target=sba.run, args=[problem], kwargs=options, daemon=True)
    run.start()
    nodes_come_to(int(limit) or 5, "while work waits")
    Path(folder, "drought").touch()
    nodes_come_to(1, "while the run waits for data")
    assert ray.available_resources()["CPU"] == 1
    Path(folder, "drought").unlink()
    nodes_come_to(int(limit) or 5, "once data comes again")
    run.join()
    nodes_come_to(1, "after the run")


if __name__ == "__main__":
    arguments = sys.argv[1:] or ["0"]
    sys.exit((inside if len(arguments) > 1 else outside)(*arguments))
