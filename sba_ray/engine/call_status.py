"""A few bytes of shared memory that say what the user's code is doing, and by when it must end.

Native code can keep Python from running any handler. Another process can still read this, end the
one that is stuck, and say why. It imports little, since the command line starts with it.
"""

import faulthandler
import mmap
import os
import struct
import time
from pathlib import Path
from typing import NamedTuple

GRACE = 2.0
"""Seconds after a time-out or a signal for which Python is left to deal with it."""
_HEAD = struct.Struct("=dqq?")
_TEXT = 1024
_SLOTS = ("failure", "advice", "transcript")
_SIZE = _HEAD.size + len(_SLOTS) * _TEXT


class Call(NamedTuple):
    deadline: float
    """As `time.time()` gives it; 0 between calls."""
    stage: int
    row: int
    heard: bool
    """Whether a signal's handler has run."""


class CallStatus:
    """In a file, or else shared with forks. If `fatal`, an overdue call ends its own process."""

    def __init__(self, path: Path | None = None, *, fatal: bool = False) -> None:
        if path is None:
            self._memory = mmap.mmap(-1, _SIZE)
        else:
            with open(path, "a+b") as file:
                file.truncate(_SIZE)
                self._memory = mmap.mmap(file.fileno(), _SIZE)
        self._silence = os.open(os.devnull, os.O_WRONLY) if fatal else None

    @property
    def call(self) -> Call:
        return Call(*_HEAD.unpack_from(self._memory))

    def overdue(self, grace: float = 0) -> bool:
        return 0 < self.call.deadline < time.time() - grace

    def begin(self, seconds: float, failure: str, stage: int, row: int) -> None:
        self["failure"] = failure
        _HEAD.pack_into(self._memory, 0, time.time() + seconds, stage, row, self.call.heard)
        if self._silence is not None:  # its thread needs nothing from the interpreter
            faulthandler.dump_traceback_later(seconds + GRACE, exit=True, file=self._silence)

    def end(self) -> None:
        if self._silence is not None:
            faulthandler.cancel_dump_traceback_later()
        _HEAD.pack_into(self._memory, 0, *self.call._replace(deadline=0))

    def hear(self) -> None:
        _HEAD.pack_into(self._memory, 0, *self.call._replace(heard=True))

    def __getitem__(self, slot: str) -> str:
        start = _HEAD.size + _SLOTS.index(slot) * _TEXT
        return self._memory[start : start + _TEXT].partition(b"\0")[0].decode(errors="replace")

    def __setitem__(self, slot: str, text: str) -> None:
        start, data = _HEAD.size + _SLOTS.index(slot) * _TEXT, text.encode(errors="replace")
        data = data[: _TEXT - 1] + b"\0"
        self._memory[start : start + len(data)] = data


watched: list[CallStatus] = []
"""This process's own, if another is watching it."""


def post(slot: str, text: str) -> None:
    for status in watched:
        status[slot] = text
