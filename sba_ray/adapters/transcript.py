"""Keeps what a simulator prints, logs or warns, from Python, native code and child processes."""

import ctypes
import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

LOG = "simulator.log"
_KEPT = 8000
"""Characters from the end of what one call printed."""
_LOG_BYTES = 5 * 2**20
_CONTROLS = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_recording: list["Transcript"] = []


class Transcript:
    """With `echo`, all of it is also shown: Python's at once, and the rest after each call.

    A `path` holds the output of the call in progress, and so outlives a crash.
    """

    def __init__(self, *, echo: bool, path: Path | None = None) -> None:
        self._echo, self._text, self._quoted = echo, "", False
        self._file = open(path, "a+b", 0) if path else tempfile.TemporaryFile("a+b", 0)  # noqa: SIM115
        self._fd, self._path = self._file.fileno(), path
        self._real: dict[int, int] = {}
        self._streams = [_Stream(self, 1), _Stream(self, 2)]

    def close(self) -> None:
        self._file.close()
        if self._path:
            self._path.unlink(missing_ok=True)

    def recording(self) -> AbstractContextManager[None]:
        """The streams belong to the whole process, so only its main thread may record."""
        if _recording or threading.current_thread() is not threading.main_thread():
            return nullcontext()
        return self._redirected()

    @contextmanager
    def _redirected(self) -> Iterator[None]:
        before = out, error = sys.stdout, sys.stderr
        self._streams[0].original, self._streams[1].original = before
        self._buffered = [stream for stream in before if _descriptor(stream) in (1, 2)]
        _flush(self._buffered)
        self._real = {fd: os.dup(fd) for fd in (1, 2)}
        try:
            _recording.append(self)
            for fd in self._real:
                os.dup2(self._fd, fd)
            sys.stdout, sys.stderr = self._streams
            yield
        finally:
            _flush(self._buffered)
            self._drain()
            sys.stdout, sys.stderr = out, error
            real, self._real = self._real, {}
            for fd, kept in real.items():
                os.dup2(kept, fd)
                os.close(kept)
            _recording.clear()

    def pending(self) -> bool:
        return bool(self._text or os.lseek(self._fd, 0, os.SEEK_END))

    def flushed(self) -> bool:
        """`pending`, once what waited in buffers has come too."""
        if self._real:
            _flush(self._buffered)
        return self.pending()

    def take(self) -> tuple[str, bool]:
        """The end of what has come since the last time, and whether an error has quoted it."""
        if self.flushed():
            self._drain()
        text, quoted, self._text, self._quoted = self._text, self._quoted, "", False
        return _CONTROLS.sub("", text).rstrip(), quoted

    def _keep(self, text: str) -> None:
        self._text += text
        if len(self._text) > _KEPT:
            self._text = "[...]" + self._text[5 - _KEPT :]

    def _drain(self) -> None:
        if size := os.lseek(self._fd, 0, os.SEEK_END):
            self._file.seek(0 if self._echo else max(size - 2 * _KEPT, 0))
            while chunk := self._file.read(2**16):
                self._keep(chunk.decode(errors="replace"))
                if self._echo:
                    _write(self._real.get(1, 1), chunk)
            self._file.truncate(0)

    def _written(self, stream: "_Stream", text: str) -> None:
        if not self._real:  # a log handler has kept the stream
            stream.original.write(text)
        elif not self._echo:
            _write(self._fd, text.encode(errors="replace"))
        else:
            self._drain()
            self._keep(text)
            if (fd := _descriptor(stream.original)) in self._real:
                _write(self._real[fd], text.encode(errors="replace"))
            else:  # a notebook's
                stream.original.write(text)


class _Stream:
    def __init__(self, transcript: Transcript, fd: int) -> None:
        self._transcript, self.original = transcript, (sys.stdout, sys.stderr)[fd - 1]

    def write(self, text: str) -> int:
        self._transcript._written(self, text)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.original, name)


def _descriptor(stream: Any) -> int:
    try:
        return int(stream.fileno())
    except (AttributeError, OSError, ValueError):
        return -1


def _write(fd: int, data: bytes) -> None:
    with suppress(OSError):  # a full disk or a closed pipe is no fault of the simulator's
        while data:
            data = data[os.write(fd, data) :]


_LIBC = None if sys.platform == "win32" else ctypes.PyDLL(None)


def _flush(streams: Any) -> None:
    for stream in streams:
        try:  # noqa: SIM105, since this is done after every task and `suppress` is slow
            stream.flush()
        except (OSError, ValueError):
            pass
    if _LIBC:
        _LIBC.fflush(None)


def note(text: str, *, quoted: bool = False) -> None:
    """Add to the transcript that is recording, if one is, without showing it."""
    if _recording and text and threading.current_thread() is threading.main_thread():
        _recording[0]._keep(text + "\n")
        _recording[0]._quoted = quoted


def quotation(text: str, what: str = "output") -> str:
    """The last lines, to end an error's message with."""
    lines = _CONTROLS.sub("", text).rstrip()[-2000:].splitlines()[-20:]
    return f"\n  its {what} ended:\n    " + "\n    ".join(lines) if lines else ""


def left_in(path: str | Path) -> str:
    """The end of the output of a call that never returned."""
    try:
        with open(path, "rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _KEPT, 0))
            return file.read().decode(errors="replace")
    except OSError:
        return ""


def log(folder: Path, text: str) -> None:
    """Add to a run's log. It keeps its beginning and its end: a full one is set aside."""
    path, first, previous = (folder / f"{LOG}{ending}" for ending in ("", ".first", ".previous"))
    with suppress(OSError):  # the journal will tell of a full disk
        with path.open("ab") as file:
            file.write(text.encode(errors="replace"))
            full = file.tell() > _LOG_BYTES
        if full:
            path.replace(previous if first.exists() else first)
