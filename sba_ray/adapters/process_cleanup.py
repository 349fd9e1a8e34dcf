"""Finds the processes that bear a mark, and kills them.

A mark is a number that a process inherits twice: as an environment variable, and on Linux as its
soft limit on file locks. The kernel has ignored that limit since 2.4.25, and unlike the
environment it shows in a fork that never calls exec, and survives `env -i` and `setproctitle`.

Run as a script, this file waits for a process to die and clears up after it.
"""

import os
import select
import shutil
import sys
import time
from contextlib import suppress
from typing import Any

VARIABLE = "SBA_RAY_MARK"
LIMIT = 10
"""Linux's RLIMIT_LOCKS, for which Python has no name."""
DIGITS = 18

_SIGKILL = 9
_OUT_OF_REACH = (ProcessLookupError, PermissionError)
"""A process is gone already, or is another user's."""
_PATIENCE = 5.0
"""Seconds to wait for the killed to go: one that is stuck on a dead disk may never."""


def sweep(prefix: str, owner: int, spared_session: int | None = None) -> None:
    """Kill every process but `owner` whose mark starts with `prefix`, and their descendants."""
    deadline = time.monotonic() + _PATIENCE
    immune = {owner}
    # Until none is left, since one may have forked after the list was made.
    while (doomed := _find(prefix, immune, spared_session)) and time.monotonic() < deadline:
        for pid in doomed:
            try:
                os.kill(pid, _SIGKILL)
            except _OUT_OF_REACH:
                immune.add(pid)
        time.sleep(0.001)


def _find(prefix: str, immune: set[int], spared_session: int | None) -> list[int]:
    """Parents come first, so that none lives to react to the death of its child."""
    import psutil

    marked, parents = set(), {}
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            spared = process.pid in immune or _session(process.pid) == spared_session
            if not spared and _bears(process, prefix):
                marked.add(process.pid)
    for pid in set(psutil.pids()) - immune if marked else ():  # as a rule there is none
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            # One whose first thread has ended shows as a zombie, and lives.
            if process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1:
                parents[pid] = process.ppid()
    marked &= parents.keys()
    found = [pid for pid in marked if parents[pid] not in marked]
    for parent in found:
        found += [pid for pid in parents.keys() - {*found} if parents[pid] == parent]
    return found


def _bears(process: Any, prefix: str) -> bool:
    limit = str(process.rlimit(LIMIT)[0]) if sys.platform == "linux" else ""
    if len(limit) == DIGITS and limit.startswith(prefix):
        return True
    return bool(process.environ().get(VARIABLE, "").startswith(prefix))


def _session(pid: int) -> int:
    try:
        return os.getsid(pid)
    except _OUT_OF_REACH:
        return -1


def scratch_name(prefix: str) -> str:
    """How the names of the scratch folders that belong to a mark begin."""
    return f"sba-ray-{prefix}"


def remove(folder: str) -> None:
    """Remove a scratch folder, even if its program has made parts of it read-only."""
    shutil.rmtree(folder, ignore_errors=True)
    locked = [folder]
    for path in locked:
        if os.path.isdir(path) and not os.path.islink(path):
            with suppress(OSError):
                os.chmod(path, 0o700)
                locked += [entry.path for entry in os.scandir(path)]
    shutil.rmtree(folder, ignore_errors=True)


def _watch(prefix: str, owner: int, temp: str) -> None:
    # Standard input closes when the owner dies, unless a fork of the owner still holds it.
    while not select.select([0], [], [], 0.25)[0] and _session(owner) != -1:
        pass
    sweep(prefix, owner)
    for name in os.listdir(temp):
        if name.startswith(scratch_name(prefix)):
            remove(os.path.join(temp, name))


if __name__ == "__main__":
    _watch(sys.argv[1], int(sys.argv[2]), sys.argv[3])
