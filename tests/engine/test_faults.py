"""Real Ray: a head and two more nodes on loopback."""

import json
import os
import shutil
import signal
import subprocess
import sys

import chaos
import pytest
from support import eventually

import sba_ray as sba

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="cluster/local is for Linux")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with chaos.cluster(tmp_path_factory.mktemp("cluster")) as started:
        yield started


def test_killing_each_part_in_turn_changes_nothing(cluster, tmp_path):
    run = chaos.Victim(cluster, tmp_path, stages=70, lookahead=1)
    for victim in ("worker", "source", "coordinator", "driver", "node"):
        assert run.kill(victim), run.driver.communicate()[1]
    run.verify()
    cluster.await_idle()


@pytest.mark.parametrize(
    ("others", "cpus", "victims"),
    [
        (0, 1, "coordinator worker source driver"),
        (0, 0.5, "coordinator worker"),
        (1, 0.5, "coordinator worker source"),
    ],
)
def test_a_full_cluster_has_room_for_the_successors_of_what_dies(tmp_path, others, cpus, victims):
    """The workers die with the coordinator. Data that comes meanwhile is not bought again."""
    with chaos.cluster(tmp_path / "ray", ["--head-cpus=1", f"--nodes={others}"]) as cluster:
        run = chaos.Victim(cluster, tmp_path, stages=4 * len(victims.split()), cpus=cpus)
        for victim in victims.split():
            assert run.kill(victim), run.driver.communicate()[1]
        run.verify()
        cluster.await_idle()


def test_code_reaches_a_late_node_that_lacks_its_folder(cluster, tmp_path):
    file = chaos.stage_problem(tmp_path)
    file.write_text(file.read_text().replace("goal=", 'resources={"licence": 1}, goal='))
    driver = cluster.start("run", file, "--stages=3", "--seed=1")
    eventually(
        lambda: (tmp_path / "sold").exists() and len((tmp_path / "sold").read_text().split()) == 6
    )
    assert not (tmp_path / "worker").exists()
    shutil.rmtree(file.parent)
    node = cluster.local("add", '--resources={"licence": 1}')
    assert chaos.result_of(driver) == chaos.undisturbed(tmp_path, 3)[0]
    cluster.local("kill", node)


def test_two_runs_with_namesake_modules_stay_apart(cluster, tmp_path):
    files = [chaos.stage_problem(tmp_path, name) for name in ("first", "second")]
    (files[1].parent / "victim_model.py").write_text("def cost(level, demand): return -level")
    drivers = [
        cluster.start("run", file, "--stages=3", "--seed=1", "--workers=1") for file in files
    ]
    first, second = map(chaos.result_of, drivers)
    assert first == chaos.undisturbed(tmp_path, 3)[0]
    assert [row["mean"] for row in second["designs"]] == [-5, -6, -7, -8, -9]


def test_a_separate_program_runs_to_the_end(cluster):
    result = chaos.result_of(cluster.start("run", "inventory-external", "--stages=1", "--seed=1"))
    inside = sba.run("inventory-2", stages=1, seed=1, engine="serial").outputs  # on the same data
    assert (result["status"], result["stages"]) == ("finished", 1)
    assert [row["mean"] for row in result["designs"]] == pytest.approx([*inside["mean"]], rel=0.4)


DRAIN = """
import sys, ray
from ray.core.generated.autoscaler_pb2 import DRAIN_NODE_REASON_PREEMPTION as reason
assert ray._raylet.GcsClient(sys.argv[1]).drain_node(sys.argv[2], reason, "spot", 0)[0]
"""


def test_a_replication_outlasts_more_lost_nodes_than_it_has_retries(cluster, tmp_path):
    """A node vanishes; one is shut down, its worker first; one is drained before it is taken."""
    tries = tmp_path / "tries"
    (tmp_path / "p.py").write_text(f"""
import os, time, sba_ray as sba
def simulate(design, rep):
    if len(os.listdir({str(tries)!r})) < 3:
        open({str(tries)!r} + f"/{{os.getpid()}}", "w").close()
        time.sleep(600)
    return design
problem = sba.Problem(designs=[1, 2], simulate=simulate, goal="min", simulation_budget=1,
                      retries=0, resources={{"spot": 1}}, stages=1)
""")
    tries.mkdir()
    driver, seen = cluster.start("run", tmp_path / "p.py"), set()
    for manner in ("vanishes", "shut down", "drained"):
        node = cluster.local("add", '--resources={"spot": 1}')
        eventually(lambda: set(os.listdir(tries)) - seen or driver.poll() is not None)
        (worker,) = set(os.listdir(tries)) - seen
        seen.add(worker)
        if manner == "drained":
            name = json.loads(cluster.local("env", "--json"))["nodes"][node]["id"]
            words = [sys.executable, "-c", DRAIN, cluster.address, name]
            subprocess.run(words, env=cluster.env, check=True)
        if manner != "vanishes":
            os.kill(int(worker), signal.SIGTERM)
        cluster.local("kill", node)
    node = cluster.local("add", '--resources={"spot": 1}')
    assert chaos.result_of(driver)["best"] == 1
    cluster.local("kill", node)
