"""Worker actors that come and go with the cluster's nodes."""

import math
import pickle
import secrets
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from sba_ray.adapters.snapshot import Shipment
from sba_ray.engine.death import Death
from sba_ray.engine.ray.calls import PendingCalls
from sba_ray.engine.ray.messages import Sender
from sba_ray.engine.ray.worker import CRASH, Worker, inquest
from sba_ray.model.errors import ProblemError, RunError

_TEND_SECONDS = 1.0
_FAILED_STARTS = 3


@dataclass(frozen=True)
class Staffing:
    """How many workers to have (None for all that fit), and what each holds."""

    workers: int | None
    resources: Mapping[str, float]
    start_timeout: float
    """How long to go with no worker placed on any node."""

    @property
    def needs(self) -> dict[str, float]:
        return {name: amount for name, amount in {"CPU": 1, **self.resources}.items() if amount}

    @property
    def cpus(self) -> float:
        """The least that a private Ray must offer."""
        return (self.workers or 1) * self.needs.get("CPU", 0)

    def capacity(self) -> int:
        """How many workers the live nodes could hold."""
        needs = self.needs or {"CPU": 1}
        offers = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        return sum(min(int(o.get(k, 0) / n + 1e-9) for k, n in needs.items()) for o in offers)

    def require_room(self) -> None:
        if not self.capacity():
            raise ProblemError(
                f"resources: each worker needs {self.needs}, which this machine does not offer. "
                "Give the address of a cluster that does, or start Ray with them yourself"
            )


class Pool:
    """Keeps the workers that `staffing` asks for, and replaces those that die or hang."""

    def __init__(self, shipment: Shipment, staffing: Staffing, calls: PendingCalls) -> None:
        self._shipment, self._staffing, self._calls = ray.put(shipment), staffing, calls
        self._members: dict[Any, Sender] = {}
        self._placed: dict[Any, tuple[str, str]] = {}
        """Each worker's node, and the name of what it leaves there."""
        self._overdue: dict[Any, float] = {}
        self._hung: set[Any] = set()
        self._idle: deque[Any] = deque()
        self._failed_starts = 0
        self._tended, self._staffed = -math.inf, time.monotonic()

    @property
    def idle(self) -> int:
        return len(self._idle)

    @property
    def size(self) -> int:
        return len(self._placed)

    def send(
        self,
        message: Any,
        replied: Callable[[Any], None],
        lost: Callable[[Death], None],
        longest_wait: float = math.inf,
    ) -> None:
        """Give an idle worker a message. Later `replied` is called, or `lost` with the cause."""
        worker = self._idle.popleft()
        self._overdue[worker] = time.monotonic() + longest_wait

        def done(reply: bytes) -> None:
            self._overdue.pop(worker, None)
            self._idle.append(worker)
            replied(pickle.loads(reply))

        def died() -> None:
            cause = "timed out, and its worker was killed" if worker in self._hung else CRASH
            node, name = self._placed[worker]
            self._drop(worker)
            # Idle workers may have gone with it, and the retry must not be blamed for them.
            while self._idle:
                self._await(self._idle.pop())
            if cause != CRASH:
                lost(Death(cause))
                return
            there = NodeAffinitySchedulingStrategy(node, soft=False)
            call = inquest.options(scheduling_strategy=there).remote(name, time.time())
            self._calls.expect(call, lost, lambda: lost(Death(CRASH)))

        call = worker.serve.remote(self._members[worker].packed(message))
        self._calls.expect(call, done, died)

    def tend(self) -> None:
        """Call this often. It kills hung workers, and hires for new nodes and lost workers."""
        now, staffing = time.monotonic(), self._staffing
        if now < self._tended + _TEND_SECONDS:
            return
        self._tended = now
        for worker, overdue in self._overdue.items():
            if now > overdue:
                self._hung.add(worker)
                ray.kill(worker)
        for _ in range((staffing.workers or max(staffing.capacity(), 1)) - len(self._members)):
            self._hire()
        if self._placed:
            self._staffed = now
        elif now > self._staffed + staffing.start_timeout:
            raise RunError(
                f"no worker could be started in {staffing.start_timeout:g} s. Each needs "
                f"{staffing.needs}, and the cluster has {ray.available_resources()} free. "
                "To wait longer, raise --start-timeout"
            )

    def close(self) -> None:
        for worker in list(self._members):
            self._drop(worker)

    def _hire(self) -> None:
        needs = self._staffing.needs
        options = {
            "num_cpus": needs.pop("CPU", 0),
            "num_gpus": needs.pop("GPU", 0),
            "memory": needs.pop("memory", None),
        }
        worker = Worker.options(**options, resources=needs).remote(self._shipment)  # type: ignore[attr-defined]
        self._members[worker] = Sender()

        def placed(node: str) -> None:
            self._placed[worker] = node, (name := secrets.token_hex(8))
            self._calls.expect(worker.prepare.remote(name), prepared, died)

        def prepared(error: Exception | None) -> None:
            if error:
                raise error
            self._failed_starts = 0
            self._idle.append(worker)

        def died() -> None:
            if worker in self._members:
                self._failed_starts += 1
                self._drop(worker)
            if self._failed_starts > _FAILED_STARTS * (len(self._members) + 2):
                raise RunError(
                    "workers keep dying as they start. Check that setup does not crash, and that "
                    "every node has the same Python, Ray and sba-ray"
                )

        self._calls.expect(worker.place.remote(), placed, died)

    def _await(self, worker: Any) -> None:
        call = worker.ping.remote()
        self._calls.expect(call, lambda _: self._idle.append(worker), lambda: self._drop(worker))

    def _drop(self, worker: Any) -> None:
        ray.kill(worker)
        self._members.pop(worker, None)
        self._placed.pop(worker, None)
        self._hung.discard(worker)
        self._overdue.pop(worker, None)
        self._tended = -math.inf
