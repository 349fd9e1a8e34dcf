"""What a run costs before and after its work."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import sba_ray as sba
from sba_ray.engine.ray import start

ROOT = Path(__file__).parents[2]
BARE = """
import ray
from sba_ray.engine.ray import start
with start._private_ray(start.usable_cpus()):  # Ray as it comes, but kept quiet
    actor = ray.remote(type("Idler", (), {"call": lambda self: 0})).remote()
    ray.get(actor.call.remote())
"""
SHORT = "-m", "sba_ray", "run", "inventory-2", "--stages", "5", "--quiet"


def seconds(*words, **options):
    began = time.perf_counter()
    subprocess.run(words, check=True, stdout=subprocess.DEVNULL, **options)
    return time.perf_counter() - began


def short():
    pairs = [(seconds(sys.executable, "-c", BARE), seconds(sys.executable, *SHORT)) for _ in "123"]
    bare, ours = map(statistics.median, zip(*pairs, strict=True))
    yield f"{ours:.1f} s: {ours / bare:.2f} times bare Ray's {bare:.1f} s (target 1.3)"
    with start._private_ray(start.usable_cpus()):  # as if the user had started it
        times = []
        for _ in range(6):
            began = time.perf_counter()
            sba.run("inventory-2", stages=5)
            times.append(time.perf_counter() - began)
            time.sleep(5)
    again = statistics.median(times[1:])
    yield f"a repeated run takes {again:.2f} s: {again / bare:.2f} times that start (target 0.25)"


def first():
    """Installs a copy of the last commit in a new environment, which needs a package index."""
    with tempfile.TemporaryDirectory() as folder:
        python, source = Path(folder, "venv/bin/python"), Path(folder, "source")
        seconds("git", "clone", "--quiet", ROOT, source)
        seconds(sys.executable, "-m", "venv", python.parents[1])
        yield f"installing takes {seconds(python, '-m', 'pip', 'install', '-q', source):.0f} s"
        shutil.rmtree(source)
        env = {name: it for name, it in os.environ.items() if not name.startswith("PYTHON")}
        runs = [seconds(python, *SHORT, "--engine=serial", cwd=folder, env=env) for _ in "12"]
    yield f"the first run takes {runs[0]:.1f} s, and the second {runs[1]:.1f} (target: 3 s more)"
