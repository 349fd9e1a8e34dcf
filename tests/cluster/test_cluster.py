"""The scripts in cluster/."""

import json
import os
import re
import subprocess
import sys

import psutil
import pytest
import yaml
from support import ROOT

from sba_ray.engine.ray.node import has_tokens, job_memory

CLUSTER = ROOT / "cluster"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the scripts are for Linux")

DRIVER = """
import ray
ray.init(address="auto", logging_level="ERROR")
licensed = ray.remote(resources={"licence": 1})(lambda: ray.get_runtime_context().get_node_id())
print(ray.get(licensed.remote()))
"""


def python(*arguments, env=None):
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=env, timeout=180)


def test_a_local_cluster_is_quiet_asks_for_its_token_and_stops(tmp_path):
    # Should the guard ever be missing, these keep the API server that then starts quiet.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    env = os.environ | {"HOME": str(tmp_path), "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/"}
    folder = tmp_path / "cluster"
    options = ["--nodes=1", '--resources={"licence": 1}', f"--owner={os.getpid()}", "--json"]
    try:
        started = python(CLUSTER / "local", "start", folder, *options, env=env)
        assert started.returncode == 0, started.stderr
        cluster = json.loads(started.stdout)
        env |= cluster["env"]
        assert python("-c", DRIVER, env=env).stdout.strip() == cluster["nodes"]["node1"]["id"]

        roots = [psutil.Process(node["pid"]) for node in cluster["nodes"].values()]
        daemons = [child for root in roots for child in root.children()]
        assert "gcs_server" in [daemon.name() for daemon in daemons]
        assert not any("dashboard.py" in word for each in daemons for word in each.cmdline())
        hosts = {each.laddr.ip for daemon in daemons for each in daemon.net_connections()}
        assert hosts <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}

        call = f"import ray; ray._raylet.GcsClient({cluster['address']!r}).get_all_node_info()"
        refusal = python("-c", call, env=env | {"RAY_AUTH_TOKEN": "0"}).stderr
        assert ("AuthenticationError" in refusal) == has_tokens()
    finally:
        python(CLUSTER / "local", "stop", folder)
    assert not any(each.is_running() and each.status() != "zombie" for each in roots + daemons)


def test_the_manifest_suits_the_image_and_asks_for_a_token():
    (job,) = yaml.safe_load_all((CLUSTER / "kuberay/rayjob.yaml").read_text())
    installed = re.findall(
        r"ray\[default\]==([\d.]+)", (CLUSTER / "kuberay/Dockerfile").read_text()
    )
    assert [job["spec"]["rayClusterSpec"]["rayVersion"]] == installed
    assert job["spec"]["rayClusterSpec"]["authOptions"] == {"mode": "token"}


def test_run_or_resume_starts_afresh_until_there_are_results(tmp_path):
    stand_in = tmp_path / "sba-ray"
    stand_in.write_text('#!/bin/sh\necho "$@"\n')
    stand_in.chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "RESUME_OPTIONS": "--more 2"}
    words = [CLUSTER / "kuberay/run-or-resume", tmp_path, "p.py"]
    lines = (ROOT / "tests/fixtures/version-3/run/journal.jsonl").read_text().splitlines(True)
    for count, said in ((3, "run p.py --out"), (4, f"resume {tmp_path} --more 2 --address")):
        (tmp_path / "journal.jsonl").write_text("".join(lines[:count]))
        assert subprocess.check_output(words, env=env, text=True).startswith(said)


def test_a_slurm_jobs_memory_is_rays(monkeypatch):
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1024")
    assert job_memory(4) == {"memory": 3 * 2**30, "object_store_memory": 2**30}


@pytest.mark.parametrize(
    ("manifest", "status", "said"),
    [
        ("kind: RayJob, apiVersion: ray.io/v1, groups: [{size: 1}]", 0, "is valid"),
        ("kind: RayJob, apiVersion: ray.io/v1, groups: [{size: one}]", 1, "groups[0].size"),
        ("kind: RayJob, apiVersion: ray.io/v1, groups: [{sise: 1}]", 1, "'sise' was unexpected"),
        ("kind: RayJob, apiVersion: ray.io/v2", 1, "'ray.io/v2' is not one of"),
        ("kind: Pod", 2, "holds no RayJob"),
    ],
)
def test_validation(manifest, status, said, tmp_path):
    groups = {"items": {"properties": {"size": {"type": "integer"}}}}
    schema = {"properties": {"kind": {}, "apiVersion": {}, "groups": groups}}
    versions = [{"name": "v1", "schema": {"openAPIV3Schema": schema}}]
    spec = {"group": "ray.io", "names": {"kind": "RayJob"}, "versions": versions}
    (tmp_path / "crd").write_text(json.dumps({"kind": "CustomResourceDefinition", "spec": spec}))
    (tmp_path / "job").write_text(f"{{{manifest}}}")
    done = python(CLUSTER / "kuberay/validate", tmp_path / "crd", tmp_path / "job")
    assert done.returncode == status
    assert said in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("array", "job"),
    [({}, "70"), ({"SLURM_ARRAY_JOB_ID": "70", "SLURM_ARRAY_TASK_ID": "3"}, "70_3")],
)
def test_the_slurm_script_signals_only_its_own_task_of_an_array(tmp_path, array, job):
    """Slurm's commands and the nodes are stood in for by scripts."""
    programs = {"scontrol": "echo NodeAddr=peer", "srun": "echo joined", "python": "echo head"}
    for name, text in (programs | {"sba-ray": "", "scancel": f"echo $@ > {tmp_path}/told"}).items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o700)
    slurm = {"SLURM_JOB_ID": "70", "SLURM_JOB_NUM_NODES": "2", "SLURM_JOB_NODELIST": "a,b"} | array
    env = os.environ | slurm | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    subprocess.run(["bash", ROOT / "cluster/slurm.sbatch", "run", "x"], env=env, check=True)
    assert (tmp_path / "told").read_text() == f"--signal=TERM {job}\n"
