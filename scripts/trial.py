"""Tries, from the command line, the parts of sba-ray that lean on the operating system.

python scripts/trial.py [PART ...]

It is for systems on which the tests do not run, such as Windows. scripts/wine runs it under Wine.
"""

import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[1]
SBA_RAY = [sys.executable, "-m", "sba_ray"]
ENGINES = ["--engine=serial"], ["--workers=2"]
PROBLEM = """
import sba_ray as sba
{}
problem = sba.Problem(
    designs=[1, 5], simulate=simulate, goal="min", simulation_budget=2, initial_replications=2, {}
)
"""
PROGRAM = """
import os, pathlib, subprocess, sys, time
home, design, seed = pathlib.Path(__file__).parent, int(sys.argv[1]), int(sys.argv[2])
silent = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
stray = subprocess.Popen([sys.executable, "-Sc", "import time; time.sleep(900)"], **silent)
with open(os.path.join(os.environ["TRIAL"], "strays"), "a") as file:
    print(stray.pid, file=file)
while os.path.exists(os.path.join(os.environ["TRIAL"], "hang")):
    time.sleep(0.1)
print(design + seed % 3 + int((home / "../rates.txt").read_text()))
"""


def sba(*words, status=0):
    done = subprocess.run([*SBA_RAY, *words], capture_output=True, text=True, errors="replace")
    assert done.returncode == status, f"{words}: {done.returncode}\n{done.stderr}"
    return done.stderr if status else done.stdout


def means(*words):
    return [row["mean"] for row in json.loads(sba(*words, "--json"))["designs"]]


def eventually(holds, what, seconds=60):
    give_up = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < give_up, what
        time.sleep(0.2)


def with_program(options=""):
    Path("model").mkdir(exist_ok=True)
    command = f'sba.Command(["{{python}}", "-S", "model.py", "{{design}}", "{{seed}}"], {options})'
    Path("model/problem.py").write_text(PROBLEM.format(f"simulate = {command}", "retries=0"))
    Path("model/model.py").write_text(PROGRAM)
    Path("rates.txt").write_text("100")
    return "run", "model/problem.py", "--stages=2", "--seed=1"


def nothing_is_left():
    def runs(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    strays = [int(pid) for pid in Path("strays").read_text().split()]
    assert strays
    eventually(lambda: not any(map(runs, strays)), "a program's child lives on")
    eventually(lambda: not list(Path("temp").glob("sba-ray-*")), "a scratch folder is left")
    Path("strays").unlink()


def tutorial():
    """As it is written, and again on Ray."""
    page, said = (ROOT / "docs/tutorial.md").read_text("utf-8"), []
    for language, text in re.findall(r"^```(python|sh)\n(.*?)^```", page, re.M | re.S):
        if file := re.match(r"# (\S+\.py)\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            subprocess.run([sys.executable, "-c", text], check=True, capture_output=True)
        elif text.startswith("sba-ray "):
            said += re.findall(r"^Choose .*", sba(*shlex.split(text)[1:]), re.M)
    assert said == re.findall(r"^Choose .*", page, re.M), said
    serial, on_ray = (means("run", "desk.py", "--stages=3", "--seed=1", *it) for it in ENGINES)
    assert serial == on_ray
    sba("export", "runs/desk", "--to", "desk.xlsx")


def command():
    """A program that reads a file above its folder, and leaves a process behind."""
    run = with_program()
    serial, on_ray = (means(*run, *engine) for engine in ENGINES)
    assert serial == on_ray
    assert 101 <= serial[0] <= 103
    nothing_is_left()


def time_out():
    """Of a program, and of a Python function."""
    run = with_program("timeout=8")
    Path("hang").touch()
    sleeper = "def simulate(design, rep):\n    __import__('time').sleep(900)"
    Path("sleeper.py").write_text(PROBLEM.format(sleeper, "timeout=1, retries=0"))
    for engine in ENGINES:
        assert "timed out after 8 s" in sba(*run, *engine, status=1)
        nothing_is_left()
        assert "timed out after 1 s" in sba("run", "sleeper.py", *engine, status=1)


def kill_and_resume():
    """While it runs, a second writer is kept out."""
    run = with_program()
    undisturbed = means(*run, "--engine=serial")
    for out, engine in zip(("serial", "ray"), ENGINES, strict=True):
        sba(*run[:2], "--stages=1", "--seed=1", "--engine=serial", "--out", out)
        nothing_is_left()
        Path("hang").touch()
        words = [*SBA_RAY, "resume", out, "--more=1", f"--engine={out}", *engine]
        with subprocess.Popen(words, stderr=subprocess.DEVNULL) as first:
            try:
                eventually(lambda: Path("strays").exists(), "no program began", 300)
                assert "can have one writer" in sba("resume", out, status=2)
            finally:
                first.kill()
        nothing_is_left()
        Path("hang").unlink()
        assert means("resume", out) == undisturbed


def pool():
    """A simulator that hands a function of the problem's file to new processes."""
    simulate = """
from multiprocessing import get_context
def half(x):
    return x / 2
def simulate(design, rep):
    with get_context("spawn").Pool(1) as pool:
        return pool.apply(half, [design])
"""
    Path("problem.py").write_text(PROBLEM.format(simulate, "deterministic=True"))
    for engine in ENGINES:
        assert means("run", "problem.py", "--stages=0", *engine) == [0.5, 2.5]


PARTS = {it.__name__: it for it in (tutorial, command, time_out, kill_and_resume, pool)}


def main(names):
    failed = 0
    for name in names or PARTS:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            (temp := Path(folder, "temp")).mkdir()
            os.environ |= {"TRIAL": folder, "TMPDIR": str(temp)}
            os.chdir(folder)
            try:
                PARTS[name]()
                print(f"{name}: passed on {sys.platform}", flush=True)
            except Exception:
                failed += 1
                print(f"{name}: FAILED\n{traceback.format_exc()}", flush=True)
            os.chdir(ROOT)
    return failed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
