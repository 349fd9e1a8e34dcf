"""Keeps the processes that a simulator starts from outliving it.

Descendants inherit a mark, by which `process_cleanup` finds them even after `setsid` or a double
fork. The first digits of a mark name a `contained` block, and the rest one `Job` within it.
"""

import os
import secrets
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from sba_ray.adapters import process_cleanup

SHUTDOWN_SECONDS = 1.0
"""A node that shuts down ends its processes one by one, so the blame for a death waits."""
_POSIX = sys.platform != "win32"
_BLOCK_DIGITS = 11
_UNLIMITED = -1
_DETACH = """
import subprocess as s, sys
apart = s.CREATE_NEW_PROCESS_GROUP | s.CREATE_NO_WINDOW
try:
    s.Popen(sys.argv[1:], stdin=0, creationflags=apart | s.CREATE_BREAKAWAY_FROM_JOB)
except OSError:
    s.Popen(sys.argv[1:], stdin=0, creationflags=apart)
"""
"""On Windows, where Ray's processes are in a job that ends with the driver."""
_lock = threading.RLock()
"""Guards the mark, which belongs to the whole process."""


class contained:
    """Kills the processes started inside the block when it ends, or when this process dies.

    Blocks that overlap, by nesting or in threads, act as one, which ends with the last of them.
    """

    _open = 0
    _undo = ExitStack()

    def __enter__(self) -> None:
        with _lock:
            if not contained._open:
                contained._undo.enter_context(_block())
            contained._open += 1

    def __exit__(self, *error: object) -> None:
        with _lock:
            contained._open -= 1
            if not contained._open:
                contained._undo.close()


def block_prefix() -> str:
    """What the marks of the open block begin with; empty outside one."""
    return os.environ.get(process_cleanup.VARIABLE, "")[:_BLOCK_DIGITS] if contained._open else ""


@contextmanager
def _block() -> Iterator[None]:
    mark, owner = _new_mark(), os.getpid()
    prefix, temp = mark[:_BLOCK_DIGITS], tempfile.gettempdir()
    lifeline = _start_cleanup(prefix, temp)
    before = os.environ.get(process_cleanup.VARIABLE)
    try:
        os.environ[process_cleanup.VARIABLE] = mark
        with _in_limit(int(mark)):
            yield
    finally:
        os.environ.pop(process_cleanup.VARIABLE, None)
        if before is not None:
            os.environ[process_cleanup.VARIABLE] = before
        try:
            if os.getpid() == owner:  # a fork that unwinds its stack passes here too
                process_cleanup.clear(prefix, owner, temp)
        finally:
            os.close(lifeline)


def _start_cleanup(prefix: str, temp: str) -> int:
    """Returns the end of a pipe whose closing sets the clean-up to work."""
    watched, lifeline = os.pipe()
    script = [sys.executable, "-P", process_cleanup.__file__, prefix, str(os.getpid()), temp]
    if sys.platform == "win32":
        shell = [sys.executable, "-Sc", _DETACH]
    else:
        shell = ["/bin/sh", "-c", 'exec 3<&0; "$@" <&3 &', "clean-up"]
    try:
        # The shell exits at once. That leaves the clean-up outside this process's family and
        # group, which Ray kills along with a worker. Nor does it bear any mark, lest it be swept
        # away with this process by a block further up.
        with _in_limit(_UNLIMITED):
            subprocess.run(
                [*shell, *script],
                stdin=watched,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd="/",
                env={**os.environ, process_cleanup.VARIABLE: ""},
                start_new_session=True,
            )
    finally:
        os.close(watched)
    return lifeline


class Job:
    """A scratch folder and a program run in it. After `close`, nothing is left of either."""

    def __init__(self) -> None:
        self._mark = _new_mark(block_prefix())
        self._process: subprocess.Popen[bytes] | None = None
        self._live = False
        self.folder = Path(tempfile.gettempdir(), process_cleanup.scratch_name(self._mark))

    def open(self) -> None:
        self.folder.mkdir(0o700)

    def start(
        self, arguments: Sequence[str], env: Mapping[str, str], **streams: Any
    ) -> subprocess.Popen[bytes]:
        env = {**os.environ, **env, "PWD": str(self.folder), process_cleanup.VARIABLE: self._mark}
        self._live = True
        with _lock, _in_limit(int(self._mark)):
            self._process = subprocess.Popen(
                arguments, cwd=self.folder, env=env, start_new_session=True, **streams
            )
        return self._process

    def kill(self) -> None:
        """Kill the program and all that descends from it."""
        if not self._live:
            return
        # What another thread started while the limit was set has the mark, but no new session.
        process_cleanup.sweep(self._mark, os.getpid(), os.getsid(0) if _POSIX else None)
        if self._process:
            self._process.kill()  # in case it has shed its mark
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(1)
        self._live = False

    def close(self) -> None:
        self.kill()
        process_cleanup.remove(str(self.folder))


def _new_mark(prefix: str = "") -> str:
    smallest = 10 ** (process_cleanup.DIGITS - 1)
    return prefix + str(smallest + secrets.randbelow(9 * smallest))[len(prefix) :]


@contextmanager
def _in_limit(mark: int) -> Iterator[None]:
    """Where the limit cannot be set, the environment alone carries the mark."""
    if sys.platform != "linux":
        yield
        return
    import resource  # which Windows lacks

    def set_limit(soft: int) -> None:
        with suppress(ValueError, PermissionError):
            resource.setrlimit(process_cleanup.LIMIT, (soft, hard))

    before, hard = resource.getrlimit(process_cleanup.LIMIT)
    try:
        set_limit(mark)
        yield
    finally:
        set_limit(before)


def _renew_lock() -> None:
    """A fork inherits the lock, but not the thread that may be holding it."""
    global _lock
    _lock = threading.RLock()


if _POSIX:
    os.register_at_fork(after_in_child=_renew_lock)
