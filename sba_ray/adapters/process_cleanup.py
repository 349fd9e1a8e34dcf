"""Finds the processes that bear a mark, and kills them.

A mark is a number that a process inherits twice: as an environment variable, and on Linux as its
soft limit on file locks. The kernel has ignored that limit since 2.4.25, and unlike the
environment it shows in a fork that never calls exec, and survives `env -i` and `setproctitle`.

Run as a script, this file waits for a process to die and clears up after it.
"""

import glob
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

_PATIENCE = 5.0
"""Seconds to wait for the killed to go: one that is stuck on a dead disk may never."""


def sweep(prefix: str, owner: int, spared_session: int | None = None) -> None:
    """Kill every process but `owner` whose mark starts with `prefix`, and their descendants."""
    import psutil

    deadline = time.monotonic() + _PATIENCE
    immune = {owner}
    # Until none is left, since one may have forked after the list was made.
    while (doomed := _find(prefix, immune, spared_session)) and time.monotonic() < deadline:
        for process in doomed:
            try:
                process.kill()
            except psutil.Error:  # it is gone already, or is another user's
                immune.add(process.pid)
        time.sleep(0.001)


def _find(prefix: str, immune: set[int], spared_session: int | None) -> list[Any]:
    """Parents come first, so that none lives to react to the death of its child."""
    import psutil

    marked, parents, living = set(), {}, {}
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            spared = process.pid in immune
            spared |= spared_session is not None and os.getsid(process.pid) == spared_session
            if not spared and _bears(process, prefix):
                marked.add(process.pid)
    for pid in set(psutil.pids()) - immune if marked else ():  # as a rule there is none
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            # One whose first thread has ended shows as a zombie, and lives.
            if process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1:
                living[pid], parents[pid], _ = process, process.ppid(), process.create_time()
    marked &= parents.keys()
    found = [pid for pid in marked if parents[pid] not in marked]
    for parent in found:
        # On Windows an orphan keeps its parent's number, which another may have since.
        children = (pid for pid in parents.keys() - {*found} if parents[pid] == parent)
        found += [it for it in children if living[it].create_time() >= living[parent].create_time()]
    return [living[pid] for pid in found]


def _bears(process: Any, prefix: str) -> bool:
    limit = str(process.rlimit(LIMIT)[0]) if sys.platform == "linux" else ""
    if len(limit) == DIGITS and limit.startswith(prefix):
        return True
    return bool(process.environ().get(VARIABLE, "").startswith(prefix))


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
        elif sys.platform == "win32" and not os.path.islink(path):
            with suppress(OSError):
                os.chmod(path, 0o600)
    shutil.rmtree(folder, ignore_errors=True)


def clear(prefix: str, owner: int, temp: str) -> None:
    """Both the processes and the scratch folders."""
    sweep(prefix, owner)
    for pause in (0, 0.1, 0.5, 2):  # on Windows a process holds its folder for a while after death
        if names := glob.glob(f"{scratch_name(prefix)}*", root_dir=temp):
            time.sleep(pause)
        for name in names:
            remove(os.path.join(temp, name))


def _watch(prefix: str, owner: int, temp: str) -> None:
    # Standard input closes when the owner dies, unless a fork of the owner still holds it.
    with suppress(OSError):
        if sys.platform == "win32":
            os.read(0, 1)
        else:
            while not select.select([0], [], [], 0.25)[0]:
                os.getsid(owner)
    clear(prefix, owner, temp)


if __name__ == "__main__":
    _watch(sys.argv[1], int(sys.argv[2]), sys.argv[3])
