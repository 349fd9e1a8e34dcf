"""Waits for calls to actors, and hands each outcome to whoever expects it."""

from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any

from ray.exceptions import RayActorError, RayError, RayTaskError


def is_death(error: RayError) -> bool:
    """Whether a call was lost with its actor, rather than failed by a fault in our own code."""
    return isinstance(error, RayActorError) or not isinstance(error, RayTaskError)


class PendingCalls:
    """Ray's own thread queues the calls as they end. `ray.wait` would look at all, every time."""

    def __init__(self) -> None:
        self._ended: SimpleQueue[tuple[Any, ...]] = SimpleQueue()

    def expect(self, call: Any, replied: Callable[[Any], None], died: Callable[[], None]) -> None:
        """Have `wait` run `replied` on the call's value, or `died` if its actor is lost first."""
        call.future().add_done_callback(lambda it: self._ended.put((it, replied, died, call)))

    def wait(self, seconds: float) -> None:
        """Handle the calls that have ended, waiting this long for a first one."""
        while True:
            try:
                outcome, replied, died, _ = self._ended.get(timeout=seconds)
            except Empty:
                return
            if (error := outcome.exception()) is None:
                replied(outcome.result())
            elif isinstance(error, RayError) and is_death(error):
                died()
            else:
                raise error
            seconds = 0
