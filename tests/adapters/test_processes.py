"""Nothing started inside `contained` outlives it, and nothing else is touched."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from sba_ray.adapters.processes import block_prefix, contained

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs setsid and /proc")

# Starts one sleeper for each way of slipping away, prints their pids, and waits for a line.
OWNER = """
import ctypes, os, subprocess, sys, time
from sba_ray.adapters.processes import Job, contained

def orphan(command):
    script = command + " >/dev/null 2>&1 & echo $!"
    return int(subprocess.check_output(["sh", "-c", script]))

def fork(call):
    if pid := call():
        return pid
    os.setsid()
    time.sleep(60)
    os._exit(0)

with contained():
    job = Job()
    job.open()
    pids = [
        subprocess.Popen(["sleep", "60"]).pid,
        orphan("sleep 60"),
        orphan("setsid sleep 60"),
        orphan("env -i setsid sleep 60"),
        fork(os.fork),
        fork(ctypes.PyDLL(None).fork),
        job.start(["sleep", "60"], {}).pid,
    ]
    print(*pids, flush=True)
    sys.stdin.readline()
print("left", flush=True)
sys.stdin.readline()
"""


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


@pytest.fixture
def owner(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", OWNER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        start_new_session=True,
    ) as process:
        pids = [int(pid) for pid in process.stdout.readline().split()]
        assert [alive(pid) for pid in pids] == [True] * 7
        yield process, pids


@pytest.fixture
def sleeper():
    started = []

    def start():
        started.append(subprocess.Popen(["sleep", "60"]))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def test_descendants_are_dead_when_the_block_returns(owner):
    process, pids = owner
    print(file=process.stdin, flush=True)
    assert process.stdout.readline() == "left\n"
    assert not any(map(alive, pids))
    assert process.poll() is None


@pytest.mark.parametrize("victims", ["process", "group", "family"])
def test_descendants_and_scratch_go_when_the_owner_is_killed(owner, victims, tmp_path):
    process, pids = owner
    assert list(tmp_path.iterdir())
    if victims == "family":
        for child in psutil.Process(process.pid).children(recursive=True):
            child.kill()
    (os.killpg if victims == "group" else os.kill)(process.pid, signal.SIGKILL)
    process.wait()
    assert eventually(lambda: not any(map(alive, pids)))
    assert eventually(lambda: not list(tmp_path.iterdir()))


def test_other_processes_are_left_alone(owner, sleeper):
    earlier = sleeper()
    with contained():
        inside = sleeper()
        prefix = block_prefix()
    later = sleeper()

    def cleaners():
        return [p for p in psutil.process_iter(["cmdline"]) if prefix in (p.info["cmdline"] or ())]

    assert eventually(lambda: not cleaners())
    assert [p.poll() for p in (earlier, inside, later)] == [None, -signal.SIGKILL, None]
    assert all(map(alive, owner[1]))


def test_the_block_restores_what_it_changed():
    def state():
        limits = Path("/proc/self/limits").read_text()
        return dict(os.environ), limits, os.listdir("/proc/self/fd"), psutil.Process().children()

    before = state()
    with pytest.raises(KeyboardInterrupt), contained():
        raise KeyboardInterrupt
    assert state() == before


def test_overlapping_blocks_end_with_the_last(sleeper):
    first, second = contained(), contained()
    first.__enter__()
    with second:
        child = sleeper()
        first.__exit__()
        assert child.poll() is None
    assert child.poll() == -signal.SIGKILL


def test_a_fork_that_leaves_the_block_kills_nobody():
    script = """
import os, subprocess, sys
from sba_ray.adapters.processes import contained
with contained():
    child = subprocess.Popen(["sleep", "60"])
    if not (fork := os.fork()):
        sys.exit()
    os.waitpid(fork, 0)
    print(child.poll())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "None\n"


def test_without_sessions_or_limits_a_block_still_clears_up():
    script = """
import os, psutil, sys
from sba_ray.adapters import processes
processes._POSIX = False
with processes.contained():
    job = processes.Job()
    job.open()
    program = job.start(["sleep", "60"], {})
print(program.poll(), job.folder.exists())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "-9 False\n"
