"""Runs a program to its end, keeping only the end of what it prints."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from sba_ray.adapters import transcript
from sba_ray.adapters.processes import SHUTDOWN_SECONDS, Job
from sba_ray.adapters.text import decoder, western

_KEPT_BYTES = 2**20
_PATIENCE = 5.0
"""Seconds to wait for the outputs to close: a process that could not be killed may hold them."""


class Failure(Exception):
    """Completes a sentence that begins "the program"."""


class Undefined(Failure):
    """The program has run, and has no number at some place."""


class Tail:
    """The end of an output of any length."""

    def __init__(self) -> None:
        self._kept = bytearray()
        self.cut = False

    @classmethod
    def of(cls, path: Path) -> "Tail":
        tail = cls()
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - _KEPT_BYTES - 1, 0))
            tail.add(file.read())
        return tail

    def add(self, data: bytes) -> None:
        self._kept += data
        self.cut |= len(self._kept) > _KEPT_BYTES
        del self._kept[:-_KEPT_BYTES]

    def text(self) -> str:
        """Whole lines only: the end of a number is another number."""
        return re.sub(r"\A.*", "", self._decoded()) if self.cut else self._decoded()

    def quote(self, name: str) -> str:
        return transcript.quotation(self._decoded(), name)

    def _decoded(self) -> str:
        return western(decoder(self._kept).decode(self._kept, final=True)).removeprefix("\ufeff")


class Program:
    """One run of a program, in a job that is open."""

    def __init__(self, job: Job, arguments: Sequence[str], env: Mapping[str, str]) -> None:
        self._job, self._arguments, self._env = job, arguments, env
        self.stdout, self.stderr = Tail(), Tail()

    def run(self, stdin: str, timeout: float | None) -> None:
        """Returns when the program has exited with status 0, and all that it started is dead."""
        process = self._start(stdin)
        readers = [
            threading.Thread(target=_drain, args=pair, daemon=True)
            for pair in ((process.stdout, self.stdout), (process.stderr, self.stderr))
        ]
        for reader in readers:
            reader.start()
        try:
            status = _wait(process, timeout)
        finally:
            self._job.kill()
            deadline = time.monotonic() + _PATIENCE
            for reader in readers:
                reader.join(deadline - time.monotonic())
        if status in (-signal.SIGTERM, 128 + signal.SIGTERM):  # the second from a shell
            time.sleep(SHUTDOWN_SECONDS)
        if status < 0:
            name = next((each.name for each in signal.Signals if each == -status), -status)
            raise Failure(f"was killed by signal {name}")
        if status:
            raise Failure(f"exited with status {status}")

    def aside(self, whole: bool) -> str:
        """What it printed, unless that was a lone result."""
        printed = self.stdout.text().strip()
        return "\n".join(filter(None, [printed * (whole or "\n" in printed), self.stderr.text()]))

    def last_words(self) -> str:
        return self.stderr.quote("standard error") or self.stdout.quote("standard output")

    def _start(self, stdin: str) -> subprocess.Popen[bytes]:
        # A file, where a pipe would block if the program never read it.
        with tempfile.TemporaryFile(dir=self._job.folder) as file:
            file.write(stdin.encode())
            file.seek(0)
            streams = {"stdin": file, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            try:
                return self._job.start(self._arguments, self._env, **streams)
            except (OSError, ValueError) as error:
                raise Failure(f"could not be started: {_why(error, self._arguments[0])}") from None


def _wait(process: subprocess.Popen[bytes], timeout: float | None) -> int:
    """With a timer, since `process.wait(timeout)` polls, and can double a short program's time."""
    if timeout is None:
        return _ended(process)
    deadline = time.monotonic() + timeout
    timer = threading.Timer(timeout, process.kill)
    try:
        timer.start()
        status = _ended(process)
    finally:
        timer.cancel()
    if status and time.monotonic() >= deadline:
        raise Failure(f"timed out after {timeout:g} s")
    return status


def _ended(process: subprocess.Popen[bytes]) -> int:
    while sys.platform == "win32" and process.poll() is None:  # where a wait lets no signal in
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.1)
    return process.wait()


def _drain(pipe: IO[bytes], tail: Tail) -> None:
    with pipe:
        while data := os.read(pipe.fileno(), 2**16):
            tail.add(data)


def _why(error: Exception, program: str) -> str:
    if getattr(error, "filename", None) != program:
        return str(error)
    if not os.path.isabs(program) or not os.path.exists(program):
        if isinstance(error, FileNotFoundError):
            return f"{program!r} was not found, in the problem's folder or on this node's PATH"
    elif isinstance(error, PermissionError):
        return f"{program!r} is not executable; use chmod +x, or name its interpreter first"
    elif isinstance(error, OSError):
        return f"{program!r} needs a #! line that names an interpreter on this node ({error})"
    return str(error)
