"""Stops the command at a signal or a time-out, even inside native code."""

import os
import signal
import sys
import threading
import time
from typing import Any

from sba_ray.adapters import transcript
from sba_ray.engine import call_status
from sba_ray.model.text import printable

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_ECHO = 0.5
"""Seconds within which a second signal is the first one again, as the supervisor passed it on."""
_PARENT_DEATH_SIGNAL = 1
received: list[int] = []
_catching: list[bool] = []
"""Not empty if this process is the command, rather than a program that calls its functions."""
_raised_at = [-_ECHO]


def tell(kind: str, message: object) -> None:
    print(f"{kind}:", "\n".join(map(printable, str(message).split("\n"))), file=sys.stderr)


class Signalled(BaseException):
    """Not KeyboardInterrupt, which typer would turn into an exit with nothing said."""


def catch_signals() -> None:
    owner = os.getpid()
    _catching.append(True)

    def on_signal(number: int, _: object) -> None:
        if os.getpid() != owner:  # a process that the simulator has forked, and may mean to end
            signal.signal(number, signal.SIG_DFL)
            os.kill(os.getpid(), number)
        elif time.monotonic() > _raised_at[0] + _ECHO:
            _raised_at[0] = time.monotonic()
            received.append(number)
            for each in call_status.watched:
                each.hear()
            sys.unraisablehook = _while_stopping
            raise Signalled(number)

    for number in _SIGNALS:
        signal.signal(number, on_signal)


def _while_stopping(ignored: Any) -> None:
    """Silences the destructors of half-built objects, and repeats a signal that one swallowed."""
    if isinstance(ignored.exc_value, Signalled):
        _raised_at[0] = -_ECHO
        again = threading.Timer(0.05, os.kill, (os.getpid(), ignored.exc_value.args[0]))
        again.daemon = True
        again.start()


def supervise() -> None:
    """Go on in a fork, which this process ends if the user's code will not let Python do so."""
    if sys.platform != "linux" or threading.active_count() > 1 or not _catching:
        return
    import ctypes

    shared, awaited = call_status.CallStatus(), {*_SIGNALS, signal.SIGCHLD}
    sys.stdout.flush()
    signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    if child := os.fork():
        os._exit(_watch(child, shared, awaited))
    ctypes.CDLL(None).prctl(_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, awaited)
    call_status.watched.append(shared)


def _watch(child: int, shared: call_status.CallStatus, awaited: set[signal.Signals]) -> int:
    """The status to exit with."""
    signalled, since = 0, 0.0
    while not (ended := os.waitpid(child, os.WNOHANG))[0]:
        if (sign := signal.sigtimedwait(awaited, 0.2)) and sign.si_signo in _SIGNALS:
            signalled, since = sign.si_signo, since or time.monotonic()
            os.kill(child, signalled)
        if shared.overdue(call_status.GRACE):
            return _end(child, shared, "error", shared["failure"], 1)
        if signalled and not shared.call.heard and time.monotonic() > since + call_status.GRACE:
            return _end(child, shared, "stopped", "interrupted", 128 + signalled)
    status = os.waitstatus_to_exitcode(ended[1])
    if said := transcript.left_in(shared["transcript"]):  # native code has ended the process
        print(said, file=sys.stderr, flush=True)
    if status < 0:
        tell(
            "error", f"the process was killed by {signal.Signals(-status).name}. {shared['advice']}"
        )
    return status if status >= 0 else 128 - status


def _end(child: int, shared: call_status.CallStatus, kind: str, message: str, status: int) -> int:
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    said = transcript.quotation(transcript.left_in(shared["transcript"]))
    tell(kind, f"{message}{said}\n{shared['advice']}".strip())
    return status
