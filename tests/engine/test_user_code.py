"""Time-outs, interruptions and output of the user's code, on the serial engine."""

import json
import logging
import os
import re
import signal
import subprocess
import sys
import time
import warnings
from functools import partial

import pytest
from support import cli, command, eventually, shop

import sba_ray as sba
from sba_ray.adapters import transcript

SERIAL = {"seed": 1, "engine": "serial", "stages": 2}
WAYS = {
    "run": lambda problem: sba.run(problem, **SERIAL),
    "study": lambda problem: sba.study(problem, procedures="sba", reps=1, **SERIAL),
    "check": sba.check,
}


def swallowing(act):
    def simulate(design, rep):
        try:
            act()
        except BaseException:
            return 999
        return rep.rng.random()

    return simulate


@pytest.mark.parametrize("way", [*WAYS, "run with no timer"])
def test_a_time_out_or_ctrl_c_cannot_be_swallowed(way, monkeypatch):
    if way not in WAYS:  # as on Windows, where the signal wakes whichever thread sleeps
        monkeypatch.delattr(signal, "setitimer")
        monkeypatch.setattr(signal, "raise_signal", partial(os.kill, os.getpid()))
        way = "run"
    with pytest.raises(sba.RunError, match=r"timed out after 0\.05 s"):
        WAYS[way](shop(simulate=swallowing(lambda: time.sleep(60)), timeout=0.05, retries=0))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    interrupted = swallowing(lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        WAYS[way](shop(simulate=interrupted, timeout=60))


POOLED = """
import multiprocessing, pathlib, typing, sba_ray as sba
class Half(typing.NamedTuple):
    value: float
def half(x):
    return Half(x / 2)
def simulate(design, rep):
    pathlib.Path(__file__).write_text("edited")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(half, [design]).value
problem = sba.Problem(
    designs=[3], simulate=simulate, goal="min", simulation_budget=1, initial_replications=2
)
"""


def test_a_spawned_pool_runs_the_problems_own_function_as_it_was(tmp_path):
    (file := tmp_path / "problem.py").write_text(POOLED)
    assert json.loads(cli("run", file, "--stages=0", "--engine=serial", "--json").stdout)[
        "outputs"
    ][0]["mean"] == [1.5]


STUCK = """
import os, pathlib, sba_ray as sba
def simulate(design, rep):
    os.write(1, b"solver started")
    pathlib.Path("started").touch()
    return sum(range(10**13))
problem = sba.Problem(
    designs=[1, 2], simulate=simulate, goal="min", simulation_budget=2, best=1, timeout={}
)
"""


@pytest.mark.parametrize(
    "words", ["run --engine=serial", "study --engine=serial --procedures=sba --reps=1", "check"]
)
def test_the_command_stops_native_code_at_its_time_out(tmp_path, words):
    (tmp_path / "stuck.py").write_text(STUCK.format(0.1))
    done = cli(*words.split(), "stuck.py", cwd=tmp_path, timeout=60)
    assert done.returncode == 1
    assert re.search(r"design 1 .*rep\.seed \d+\): timed out after 0\.1 s", done.stderr)


def test_the_command_stops_native_code_at_ctrl_c(tmp_path):
    (tmp_path / "stuck.py").write_text(STUCK.format(None))
    words = command("run", "stuck.py", "--engine=serial", "--out=run")
    run = subprocess.Popen(words, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
    eventually((tmp_path / "started").exists)
    time.sleep(0.2)
    run.send_signal(signal.SIGINT)
    said = run.communicate(timeout=60)[1]
    assert run.returncode == 130
    assert re.search(r"(?s)stopped: interrupted.*solver started.*sba-ray resume", said)


def talkative(design, rep):
    print("printed", design)
    logging.getLogger("model").callHandlers(logging.makeLogRecord({"msg": "logged", "levelno": 40}))
    warnings.showwarning("warned", UserWarning, "model.py", 1)
    os.write(2, b"native")
    return 1 / (design - 8) + rep.rng.random()


def test_output_is_logged_under_its_replication_shown_and_quoted(tmp_path, capfd, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(warnings, "showwarning", lambda text, *_: print(text, file=sys.stderr))
    quoted = r"(?s)ZeroDivisionError.*its output ended:\s+printed 8\s+logged\s+warned\s+native"
    with pytest.raises(sba.RunError, match=quoted):
        sba.run(shop(simulate=talkative), procedure="sba", out=tmp_path, **SERIAL)
    entries = (tmp_path / "simulator.log").read_text().split("--- ")[1:]
    assert len(entries) == 8 + 3
    assert re.fullmatch(
        r"design 7 \(stage 0, replication 5, rep.seed \d+\)\nprinted 7\nlogged\nwarned\nnative\n",
        entries[5],
    )
    assert "printed 7" in capfd.readouterr().out


@pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
def test_a_program_is_logged_in_a_study_and_a_log_is_bounded(tmp_path, monkeypatch):
    program = sba.Command(["sh", "-c", "echo step >&2; echo {seed}"])
    sba.study(
        shop(simulate=program), procedures="sba", reps=1, out=tmp_path, **SERIAL | {"stages": 0}
    )
    log = (tmp_path / "simulator.log").read_text()
    assert log.startswith("=== macro-replication 0 of sba\n--- design 6 (stage 0, replication 0")
    assert log.count("step") == 24

    monkeypatch.setattr(transcript, "_LOG_BYTES", 50_000)
    loud = shop(simulate=lambda design, rep: print("x" * 30_000) or rep.rng.random())
    sba.run(loud, out=tmp_path / "run", **SERIAL | {"stages": 20})
    assert sum(path.stat().st_size for path in (tmp_path / "run").glob("simulator.*")) < 700_000
