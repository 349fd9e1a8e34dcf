"""Waits for calls to actors, at a cost that does not grow with how many are in flight."""

from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import Any

from ray.exceptions import RayActorError, RayError, RayTaskError


class Inbox:
    def __init__(self) -> None:
        self._done: SimpleQueue[tuple[Future[Any], Callable[[Any], None], Callable[[], None]]]
        self._done = SimpleQueue()

    def expect(self, call: Any, replied: Callable[[Any], None], died: Callable[[], None]) -> None:
        """Have `wait` run `replied` on the call's value, or `died` if its actor is lost first."""
        call.future().add_done_callback(lambda done: self._done.put((done, replied, died)))

    def wait(self, seconds: float) -> None:
        """Handle the next call to end, if one does so in time."""
        try:
            done, replied, died = self._done.get(timeout=seconds)
        except Empty:
            return
        error = done.exception()
        if isinstance(error, RayActorError) or (
            isinstance(error, RayError) and not isinstance(error, RayTaskError)
        ):
            died()
        else:
            replied(done.result())
