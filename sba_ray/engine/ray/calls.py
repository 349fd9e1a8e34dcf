"""Waits for calls to actors, and hands each outcome to whoever expects it."""

from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import RayActorError, RayError, RayTaskError

_BRIEF = 0.01
_RETRY_AFTER = 50


def is_death(error: RayError) -> bool:
    """Whether a call was lost with its actor, rather than failed by a fault in our own code."""
    return isinstance(error, RayActorError) or not isinstance(error, RayTaskError)


class PendingCalls:
    def __init__(self) -> None:
        self._calls: dict[Any, tuple[Callable[[Any], None], Callable[[], None]]] = {}
        self._one_by_one = 0

    def expect(self, call: Any, replied: Callable[[Any], None], died: Callable[[], None]) -> None:
        """Have `wait` run `replied` on the call's value, or `died` if its actor is lost first."""
        self._calls[call] = replied, died

    def wait(self, seconds: float, *, together: bool = False) -> None:
        """Handle the calls that have ended, waiting this long for a first one.

        Say `together` if there is little to do until all have ended. Quick calls then cost one
        wake-up between them.
        """
        calls = list(self._calls)
        self._one_by_one -= 1
        if together and self._one_by_one < 0 and self._all_at_once(calls):
            return
        ended, rest = ray.wait(calls, timeout=seconds)
        if ended and len(rest) > 2:
            ended += ray.wait(rest, num_returns=len(rest), timeout=0)[0]
        for call in ended:
            replied, died = self._calls.pop(call)
            try:
                value = ray.get(call)
            except RayError as error:
                if not is_death(error):
                    raise
                died()
            else:
                replied(value)

    def _all_at_once(self, calls: list[Any]) -> bool:
        try:
            values = ray.get(calls, timeout=_BRIEF)
        except RayError:  # a time-out is one too
            self._one_by_one = _RETRY_AFTER
            return False
        for call, value in zip(calls, values, strict=True):
            self._calls.pop(call)[0](value)
        return True
