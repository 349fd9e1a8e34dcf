"""Finds the processes that bear a mark, and kills them.

A mark is a number that a process inherits twice: as an environment variable, and on Linux as its
soft limit on file locks. The kernel has ignored that limit since 2.4.25, and unlike the
environment it shows in a fork that never calls exec, and survives `env -i` and `setproctitle`.

Run as a script, this file waits for a process to die and clears up after it. It then has no
site-packages, and imports little so as to start quickly.
"""

import os
import select
import sys
import time

VARIABLE = "SBA_RAY_MARK"
LIMIT = 10
"""Linux's RLIMIT_LOCKS, for which Python has no name."""
DIGITS = 18

_SIGKILL = 9
_OUT_OF_REACH = (FileNotFoundError, ProcessLookupError, PermissionError)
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
    parents, marked = _read_proc(prefix) if sys.platform == "linux" else _read_ps(prefix)
    marked = {pid for pid in marked - immune if _session(pid) != spared_session}
    found = [pid for pid in marked if parents[pid] not in marked]
    for parent in found:
        found += [pid for pid in parents.keys() - immune - {*found} if parents[pid] == parent]
    return found


def _session(pid: int) -> int:
    try:
        return os.getsid(pid)
    except _OUT_OF_REACH:
        return -1


def _read_proc(prefix: str) -> tuple[dict[int, int], set[int]]:
    """The parent of each living process, and which of them are marked."""
    parents, marked = {}, set()
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        try:
            fields = _read(pid, "stat").rpartition(b")")[2].split()
            state, parent, threads = fields[0], int(fields[1]), int(fields[17])
            if state in b"ZX" and threads <= 1:
                continue
            parents[pid] = parent
            if _limited(pid, prefix) or f"{VARIABLE}={prefix}".encode() in _read(pid, "environ"):
                marked.add(pid)
        except (IndexError, *_OUT_OF_REACH):
            continue
    return parents, marked


def _read(pid: int, name: str) -> bytes:
    with open(f"/proc/{pid}/{name}", "rb", buffering=0) as file:
        return file.read()


def _limited(pid: int, prefix: str) -> bool:
    import resource  # which Windows lacks

    try:
        limit = str(resource.prlimit(pid, LIMIT)[0])
    except _OUT_OF_REACH:
        return False
    return len(limit) == DIGITS and limit.startswith(prefix)


def _read_ps(prefix: str) -> tuple[dict[int, int], set[int]]:
    """The same on macOS, which has no /proc."""
    import subprocess

    listing = ["/bin/ps", "-AEww", "-o", "pid=,ppid=,stat=,command="]
    lines = subprocess.run(listing, capture_output=True, env={}).stdout.splitlines()
    rows = [line.split(None, 3) for line in lines]
    rows = [row for row in rows if len(row) == 4 and row[0].isdigit() and b"Z" not in row[2]]
    marked = {int(row[0]) for row in rows if f"{VARIABLE}={prefix}".encode() in row[3]}
    return {int(row[0]): int(row[1]) for row in rows}, marked


def scratch_name(prefix: str) -> str:
    """How the names of the scratch folders that belong to a mark begin."""
    return f"sba-ray-{prefix}"


def remove(folder: str) -> None:
    """Remove a scratch folder, even if its program has made parts of it read-only."""
    import shutil
    from contextlib import suppress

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
