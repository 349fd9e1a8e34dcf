"""Runs users' code under watch: limits how long it may take, and says where it failed."""

import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from sba_ray.adapters.processes import contained
from sba_ray.adapters.transcript import LOG, Transcript
from sba_ray.engine.call_status import post, watched
from sba_ray.model.errors import RunError

_PACKAGE = str(Path(__file__).parents[1])
_AGAIN = 0.5
"""Seconds between the interruptions of a call that goes on regardless."""
interruptions: list[BaseException] = []


class TimedOut(BaseException):
    """Not an Exception, so that a simulator's own `except Exception` cannot swallow it."""


class CallDescription(NamedTuple):
    """What to say of a call that has to be ended from outside."""

    what: str
    stage: int = -1
    row: int = -1


@contextmanager
def time_limit(seconds: float | None, describe: Callable[[], CallDescription]) -> Iterator[None]:
    """Raise TimedOut in the block, and again after it if the user's code swallowed that.

    That takes the main thread. Native code may not let Python in, and is left to `CallStatus`.
    """
    if seconds is None or not _on_main_thread():
        yield
        return
    late, inside = [], True

    def interrupt(*_: Any) -> None:
        late.append(TimedOut(f"timed out after {seconds:g} s"))
        if inside:
            raise late[-1]

    for status in watched:
        what, stage, row = describe()
        status.begin(seconds, f"{what}: timed out after {seconds:g} s", stage, row)
    silence = (_alarm if hasattr(signal, "setitimer") else _alarm_by_thread)(seconds, interrupt)
    try:
        yield
    except Exception:
        if not late:
            raise
    finally:
        inside = False
        silence()
        for status in watched:
            status.end()
    if late:
        raise late[0]


def _alarm(seconds: float, handler: Callable[..., None]) -> Callable[[], None]:
    """Calls the handler after so long, and then again and again. Returns what ends that."""
    previous = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, seconds, _AGAIN)

    def silence() -> None:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)

    return silence


def _alarm_by_thread(seconds: float, handler: Callable[..., None]) -> Callable[[], None]:
    """The same on Windows, where only Ctrl-C's signal wakes a sleep."""
    over, rung = threading.Event(), list[bool]()

    def ring() -> None:
        wait = seconds
        while not over.wait(wait):
            rung.append(True)
            signal.raise_signal(signal.SIGINT)
            wait = _AGAIN

    def heard(*signalled: Any) -> None:
        if rung:
            rung.clear()
            handler()
        elif callable(previous):
            previous(*signalled)

    def silence() -> None:
        over.set()
        thread.join()
        signal.signal(signal.SIGINT, previous)

    previous, thread = signal.signal(signal.SIGINT, heard), threading.Thread(target=ring)
    thread.start()
    return silence


@contextmanager
def noticing_interrupts() -> Iterator[None]:
    """Keeps what a signal raised in `interruptions`, in case the user's code swallows it."""

    def noticed(handler: Any, *signalled: Any) -> None:
        try:
            handler(*signalled)
        except BaseException as error:
            interruptions.append(error)
            raise

    numbers = (signal.SIGINT, signal.SIGTERM) if _on_main_thread() else ()
    handlers = {n: handler for n in numbers if callable(handler := signal.getsignal(n))}
    for number, handler in handlers.items():
        signal.signal(number, partial(noticed, handler))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
            interruptions.clear()


@contextmanager
def in_process(folder: Path | None) -> Iterator[Transcript]:
    """For running it in the caller's own process. If native code ends that, its last output is
    left in `folder`."""
    path = folder / f"{LOG}.unfinished" if folder else None
    if path:
        path.unlink(missing_ok=True)
        post("transcript", str(path))
    with contained(), noticing_interrupts(), closing(Transcript(echo=True, path=path)) as kept:
        yield kept


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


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
