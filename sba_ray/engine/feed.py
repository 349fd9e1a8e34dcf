"""The coordinator's line to one data-source actor."""

import math
import pickle
import time
from collections import deque
from typing import Any

import ray

from sba_ray.engine.collector import longest_wait
from sba_ray.engine.inbox import Inbox
from sba_ray.engine.session import Session
from sba_ray.model.errors import RunError
from sba_ray.model.jobs import Request
from sba_ray.model.problem import Input

_GRACE = 10.0


class Feed:
    """Sends one request at a time, since each starts where the last one ended."""

    def __init__(self, actor: Any, input: Input, session: Session, inbox: Inbox) -> None:
        self._actor, self._input, self._session, self._inbox = actor, input, session, inbox
        self.requests: deque[Request] = deque()
        self.busy = False
        self._deaths = 0
        self._overdue = math.inf
        self._await_actor()

    def tend(self) -> None:
        """Call this often. It sends the next request, and restarts a source that has hung."""
        if self.busy and time.monotonic() > self._overdue:
            self._overdue = math.inf
            ray.kill(self._actor, no_restart=False)
        elif self.requests and self._alive and not self.busy:
            self.busy, self._overdue = True, time.monotonic() + longest_wait(self._input) + _GRACE
            message = pickle.dumps(self._session.positioned(self.requests[0]))
            self._inbox.expect(self._actor.collect.remote(message), self._delivered, self._died)

    def _delivered(self, reply: bytes) -> None:
        self.busy, self._deaths = False, 0
        self.requests.popleft()
        if isinstance(batch := pickle.loads(reply), Exception):
            raise batch
        self._session.tell_observations(batch)

    def _died(self) -> None:
        self.busy, self._deaths = False, self._deaths + 1
        if self._deaths > max(self._input.retries, 2):
            name = f" of {self.requests[0].input!r}" if self.requests else ""
            raise RunError(f"the source{name} died or hung {self._deaths} times in a row")
        self._await_actor()

    def _await_actor(self) -> None:
        self._alive = False
        call = self._actor.ping.options(max_task_retries=-1).remote()
        self._inbox.expect(call, lambda _: setattr(self, "_alive", True), self._died)
