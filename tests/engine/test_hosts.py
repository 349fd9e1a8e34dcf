"""A run across hosts that share no files, over links that are slow and get cut."""

import json
import subprocess
import time

import hosts
import psutil
import pytest
from support import command, eventually

import sba_ray as sba

pytestmark = pytest.mark.skipif(not hosts.possible(), reason="it needs root, and ip")

PROBLEM = """
import os, time
import sba_ray as sba
from model import cost

def simulate(level, rep):
    time.sleep(PAUSE)
    price = rep.folder / "price.txt"
    print("copy", os.stat(price).st_dev, os.stat(price).st_ino, os.getpid())
    return cost(level, rep.draw("x")) * float(price.read_text())

problem = sba.Problem(
    designs=range(4), simulate=simulate, goal="min", simulation_budget=12, retries=0,
    inputs={"x": sba.Input(sba.Poisson(), sba.Table("sales.csv", "units"), batch=2)},
    files=["price.txt"], stages=30,
)
"""


@pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
def test_delay_and_a_cut_link_change_nothing_and_files_are_unpacked_once_a_host(tmp_path):
    (tmp_path / "model.py").write_text("def cost(level, demand): return abs(level - demand)")
    (tmp_path / "price.txt").write_text("2.5")
    (tmp_path / "sales.csv").write_text("units\n" + "\n".join(str(n * n % 7) for n in range(99)))
    for name, pause in (("slow.py", "0.05"), ("quick.py", "0")):
        (tmp_path / name).write_text(PROBLEM.replace("PAUSE", pause))
    log = tmp_path / "run/simulator.log"

    def workers():
        lines = log.read_text().split("\n")[:-1] if log.exists() else []
        return {tuple(line.split()[1:]) for line in lines if line.startswith("copy")}

    with hosts.Hosts(3, delay=0.02) as network:
        options = ["--seed=1", "--json", "--out", log.parent, "--address", network.cluster(cpus=2)]
        run = command("run", tmp_path / "slow.py", *options)
        driver = network.start(0, *run, stdout=subprocess.PIPE)
        eventually(lambda: len(workers()) >= 4 or driver.poll() is not None)
        assert len({copy[:2] for copy in workers()}) == 2
        started = psutil.Process().children(recursive=True)
        daemons = [each for each in started if each.name() == "raylet"]
        network.cut = {1}
        time.sleep(1)  # too short for Ray to give the host up
        network.cut = {2}
        assert driver.poll() is None
        result = json.loads(driver.communicate(timeout=300)[0])
    assert len(daemons) >= 3
    assert not psutil.wait_procs(daemons, timeout=60)[1]
    assert result == sba.run(tmp_path / "quick.py", seed=1, engine="serial").to_dict()
