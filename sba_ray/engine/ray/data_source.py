"""The actor that streams one input's data, and the coordinator's queue of requests for it."""

import math
import pickle
import time
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ray

from sba_ray.engine.collector import longest_wait
from sba_ray.engine.ray.calls import PendingCalls
from sba_ray.engine.ray.host import UNTRACED, Host
from sba_ray.engine.ray.messages import packed
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.input import Input
from sba_ray.model.jobs import Observations, Request

if TYPE_CHECKING:  # the source's own process has no use for the method
    from sba_ray.engine.session import Session

_GRACE = 10.0


@ray.remote(max_restarts=-1, **UNTRACED)
class DataSource(Host):
    """Its shipment holds one input's collector.

    It belongs to the driver and remembers its last delivery, so data that was paid for while the
    coordinator was dead is handed to the next one.
    """

    _collector: Any = None
    _last: Observations | None = None

    def collect(self, message: bytes) -> bytes:
        request, shipment = pickle.loads(message)
        try:
            if self._collector is None:
                self._collector = self._load(pickle.loads(Path(shipment).read_bytes()))[0]()
            if self._last is None or self._last.stage != request.stage:
                self._last = self._collector.run(request)
        except (ProblemError, RunError) as error:
            return packed(error)
        return packed(self._last)


class SourceQueue:
    """Sends one request at a time, since each starts where the last one ended."""

    def __init__(
        self, actor: Any, shipment: str, input: Input, session: "Session", calls: PendingCalls
    ) -> None:
        self._shipment = shipment
        self._actor, self._input, self._session, self._calls = actor, input, session, calls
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
            message = pickle.dumps((self._session.positioned(self.requests[0]), self._shipment))
            self._calls.expect(self._actor.collect.remote(message), self._delivered, self._died)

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
        self._calls.expect(call, lambda _: setattr(self, "_alive", True), self._died)
