"""Worker actors that come and go with the work and with the cluster's nodes."""

import math
import pickle
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from sba_ray.adapters.snapshot import Shipment
from sba_ray.engine.failure import NODE_LOST, Death
from sba_ray.engine.ray import hiring
from sba_ray.engine.ray.calls import PendingCalls
from sba_ray.engine.ray.messages import Sender
from sba_ray.engine.ray.staffing import Headcount, Staffing
from sba_ray.engine.ray.worker import cause_of_death
from sba_ray.model.errors import RunError

_TEND_SECONDS = 0.5
_FAILED_STARTS = 3
_HUNG = Death("timed out, and its worker was killed")


@dataclass(eq=False)
class _Member:
    hire: hiring.Hire
    sender: Sender = field(default_factory=Sender)
    name: str = field(default_factory=lambda: secrets.token_hex(8))
    """Of what it leaves on its node."""
    node: str | None = None
    """Once it is placed."""
    overdue: float = math.inf
    hung: bool = False


class Pool:
    """Keeps as many workers as its `Headcount` says, and replaces those that die or hang."""

    def __init__(
        self, shipment: Shipment, staffing: Staffing, calls: PendingCalls, hires: list[hiring.Hire]
    ) -> None:
        self._shipment, self._needs, self._calls = ray.put(shipment), staffing.needs, calls
        self._headcount = Headcount(staffing)
        self._members: set[_Member] = set()
        self._idle: dict[_Member, float] = {}
        """Since when. The last to come is the first to be used, so that any surplus shows."""
        self.size = self.busy = 0
        """How many are placed, and how many of those have work."""
        self._failed_starts = self._wanted = 0
        self._start_seconds, self._tended = 0.0, time.monotonic()
        self._target = staffing.first_wave()
        for hire in hires:
            self._welcome(hire)
        self._fill()

    @property
    def idle(self) -> int:
        return len(self._idle)

    def send(
        self,
        message: Any,
        replied: Callable[[Any], None],
        lost: Callable[[Death], None],
        longest_wait: float = math.inf,
    ) -> None:
        """Give an idle worker a message. Later `replied` is called, or `lost` with the cause."""
        member, _ = self._idle.popitem()
        member.overdue, self.busy = time.monotonic() + longest_wait, self.busy + 1

        def done(reply: bytes) -> None:
            member.overdue, self.busy = math.inf, self.busy - 1
            self._free(member)
            replied(pickle.loads(reply))

        def died() -> None:
            self.busy -= 1
            self._drop(member)
            # Idle workers may have gone with it, and the retry must not be blamed for them.
            while self._idle:
                self._await(self._idle.popitem()[0])
            # If the cause cannot be asked for, the node itself is gone or is being taken away.
            there = NodeAffinitySchedulingStrategy(str(member.node), soft=False)
            call = cause_of_death.options(scheduling_strategy=there).remote(
                member.name, time.time()
            )
            self._calls.expect(call, found, lambda: lost(NODE_LOST))

        def found(death: Death) -> None:
            lost(NODE_LOST if _is_leaving(member.node) else _HUNG if member.hung else death)

        call = member.hire.actor.serve.remote(member.sender.packed(message))
        self._calls.expect(call, done, died)

    def tend(self, wanted: int) -> None:
        """Call this often, with how many more workers there is work for."""
        starting = self.size > self.busy + self.idle
        now, self._wanted = time.monotonic(), max(self._wanted, 0 if starting else wanted)
        if now < self._tended + _TEND_SECONDS:
            return
        self._tended, wanted, self._wanted = now, self._wanted, 0
        for member in self._members:
            if now > member.overdue:
                member.hung = True
                ray.kill(member.hire.actor)
        self._target, patience = self._headcount.target(
            len(self._members), self.size, wanted, self._start_seconds
        )
        stale = [member for member, since in self._idle.items() if now > since + patience]
        self._target = min(self._target, self.size - len(stale)) if stale else self._target
        unplaced = [member for member in self._members if member.node is None]
        for member in [*unplaced, *self._idle][: max(len(self._members) - self._target, 0)]:
            self._drop(member)
        self._fill()

    def close(self) -> None:
        # Those that wait go first, or they would be started on what the others give up.
        for member in sorted(self._members, key=lambda member: member.node is not None):
            self._drop(member)
        self._headcount.close()

    def _fill(self) -> None:
        for _ in range(self._target - len(self._members)):
            self._welcome(hiring.hired(self._needs))

    def _welcome(self, hire: hiring.Hire) -> None:
        self._members.add(member := _Member(hire))

        def placed(node: str) -> None:
            if member in self._members:
                member.node, self.size, began = node, self.size + 1, time.monotonic()
                call = hire.actor.prepare.remote(self._shipment, member.name)
                self._calls.expect(call, lambda error: prepared(error, began), died)

        def prepared(error: Exception | None, began: float) -> None:
            if error:
                raise error
            self._failed_starts, self._start_seconds = 0, time.monotonic() - began
            if member in self._members:
                self._idle[member] = time.monotonic()

        def died() -> None:
            if member in self._members:
                self._failed_starts += not _is_leaving(member.node)
                self._drop(member)
            if self._failed_starts > _FAILED_STARTS * (len(self._members) + 2):
                raise RunError(
                    "workers keep dying as they start. Check that setup does not crash, and that "
                    "every node has the same Python, Ray and sba-ray"
                )

        self._calls.expect(hire.actor.place.remote(), placed, died)

    def _free(self, member: _Member) -> None:
        if member in self._members:
            self._idle[member] = time.monotonic()
            if self.size > self._target:
                self._drop(member)

    def _await(self, member: _Member) -> None:
        call = member.hire.actor.ping.remote()
        self._calls.expect(call, lambda _: self._free(member), lambda: self._drop(member))

    def _drop(self, member: _Member) -> None:
        if member in self._members:
            self._members.remove(member)
            self.size -= member.node is not None
            self._idle.pop(member, None)
            member.hire.dismiss()


def _is_leaving(node: str | None) -> bool:
    """Whether a node is dead, or has been told that it will be taken away."""
    dead = {each["NodeID"] for each in ray.nodes() if not each["Alive"]}
    return node in dead or node in ray._private.state.state.get_draining_nodes()
