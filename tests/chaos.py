"""A run on a cluster of three nodes, with the means to kill any part of it."""

import json
import os
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import psutil
from support import ROOT, command, eventually

import sba_ray as sba

VICTIMS = ["worker", "source", "coordinator", "node", "driver"]
IDLE = """
import ray, time
ray.init(logging_level="ERROR")
while ray.available_resources().get("CPU") != ray.cluster_resources()["CPU"]:
    time.sleep(0.1)
"""


class Cluster:
    def __init__(self, folder, shape=("--head-cpus=0",)):
        self._folder = folder
        options = [*shape, "--fast-failure", f"--owner={os.getpid()}", "--json"]
        started = json.loads(self.local("start", *options))
        self.address, self.env = started["address"], os.environ | started["env"]

    def local(self, action, *arguments):
        words = [sys.executable, ROOT / "cluster/local", action, self._folder, *arguments]
        return subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()

    def start(self, *arguments):
        words = command(*arguments, "--json", "--quiet")  # RAY_ADDRESS names the cluster
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(words, env=self.env, text=True, **pipes)

    def await_idle(self):
        """Fails unless all its CPUs come free."""
        subprocess.run([sys.executable, "-c", IDLE], env=self.env, check=True, timeout=60)


@contextmanager
def cluster(*arguments):
    started = Cluster(*arguments)
    try:
        yield started
    finally:
        started.local("stop")


def result_of(driver):
    out, err = driver.communicate(timeout=600)
    assert driver.returncode == 0, err
    return json.loads(out)


def stage_problem(scene, name="problem"):
    """A copy of the victim problem that leaves its notes in `scene`."""
    folder = scene / name
    shutil.copytree(Path(__file__).parent / "problems", folder)
    file = folder / "victim.py"
    file.write_text(file.read_text().replace('os.environ["SCENE"]', repr(str(scene))))
    return file


def undisturbed(scene, stages, **options):
    """What the run should give, from the serial engine, and the folder that it is in."""
    file, out = stage_problem(scene / "calm"), scene / "calm/run"
    file.write_text(file.read_text().replace("time.sleep", "float"))
    return sba.run(file, stages=stages, seed=1, engine="serial", out=out, **options).to_dict(), out


class Victim:
    def __init__(self, cluster, scene, stages, lookahead=0, cpus=1):
        self._cluster, self._scene, self.out = cluster, scene, scene / "run"
        self._settings = {"stages": stages, "lookahead": lookahead}
        options = [f"--{name}={value}" for name, value in self._settings.items()]
        file = stage_problem(scene)
        file.write_text(file.read_text().replace("goal=", f"resources={{'CPU': {cpus}}}, goal="))
        self.driver = cluster.start("run", file, "--seed=1", "--out", self.out, *options)
        self.kills = Counter()

    def _notes(self, name):
        path = self._scene / name
        return path.read_text().split("\n")[:-1] if path.exists() else []

    def working(self, role):
        """Waits until a process of this role does something, and gives its id; None at the end."""
        before = len(self._notes(role))
        eventually(lambda: len(self._notes(role)) > before or self.driver.poll() is not None)
        return int(self._notes(role)[-1]) if self.driver.poll() is None else None

    def kill(self, victim, pause=lambda: None):
        """False if the run ended first."""
        pid = self.working("worker" if victim in ("node", "driver") else victim)
        pause()
        if self.driver.poll() is not None:
            return False
        if victim == "driver":
            self.driver.kill()
            self.driver.communicate()
            self.driver = self._cluster.start("resume", self.out)
        elif victim == "node":
            nodes = json.loads(self._cluster.local("env", "--json"))["nodes"]
            try:
                owners = {parent.pid for parent in psutil.Process(pid).parents()}
            except psutil.NoSuchProcess:  # it was the last word of a killed driver's worker
                return self.kill(victim, pause)
            names = [name for name, node in nodes.items() if node["pid"] in owners]
            if not names:
                return self.kill(victim, pause)
            self._cluster.local("kill", names[0])
            self._cluster.local("add")
        else:
            try:
                os.kill(pid, signal.SIGKILL)
            except ProcessLookupError:
                return False
        self.kills[victim] += 1
        return True

    def verify(self):
        """The result, every output and every observation are those of an undisturbed run."""
        result = result_of(self.driver)
        expected, calm = undisturbed(self._scene, **self._settings)
        assert result == expected
        assert sba.load_observations(self.out).equals(sba.load_observations(calm))
        ours, theirs = (sba.load_outputs(out).drop(columns="seconds") for out in (self.out, calm))
        assert ours.equals(theirs)
        # Only a delivery that was in flight when its source died may be bought again.
        sold = self._notes("sold")
        repeats = len(sold) - len(set(sold))
        assert repeats <= self.kills["source"] + 2 * self.kills["driver"]
        return repeats
