"""Limits how long users' code may run, and says where it failed."""

import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sba_ray.model.errors import RunError

_PACKAGE = str(Path(__file__).parents[1])


class TimedOut(BaseException):
    """Not an Exception, so that a simulator's own `except Exception` cannot swallow it."""


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Interrupt the block with TimedOut. That fails in native code, and off the main thread."""
    main = threading.current_thread() is threading.main_thread()
    if seconds is None or not main or not hasattr(signal, "setitimer"):
        yield
        return

    def interrupt(*_: Any) -> None:
        raise TimedOut(f"timed out after {seconds:g} s")

    previous = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def explain(error: BaseException) -> str:
    """An exception in a line, with the last place in the user's code that it came through."""
    if isinstance(error, RunError | TimedOut):
        return str(error)
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(_PACKAGE) or "workloads" in frame.filename
    ]
    own = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    own = [frame for frame in own if frame.filename.endswith(".py")] or own
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"
