"""How many workers a pool should have, on a cluster that may grow and that others may share."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import ray

from sba_ray.engine.ray.neighbours import Neighbours, Notice
from sba_ray.model.errors import ProblemError, RunError

_FIRST_WAVE = 64
_GROW_AFTER = 2.0
"""Seconds for which work must keep waiting before more is asked for than the cluster has."""
_FORGET_AFTER = 10.0
"""Seconds without waiting work, after which requests for workers are withdrawn."""
_SHORTEST_IDLE, _SHORTEST_TURN = 3.0, 10.0


@dataclass(frozen=True)
class Staffing:
    """The most workers to have (None for no limit), and what each holds."""

    workers: int | None
    resources: Mapping[str, float]
    start_timeout: float
    """How long work may wait with no worker placed on any node."""
    private: bool = False
    """Whether the Ray is the run's own, which nobody shares and which never grows."""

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

    def alone(self) -> "Staffing":
        """On a private Ray."""
        if not (capacity := self.capacity()):
            raise ProblemError(
                f"resources: each worker needs {self.needs}, which this machine does not offer. "
                "Give the address of a cluster that does, or start Ray with them yourself"
            )
        return replace(self, workers=self.workers or capacity, private=True)

    def first_wave(self) -> int:
        return self.workers or min(max(self.capacity(), 1), _FIRST_WAVE)


class Target(NamedTuple):
    workers: int
    """Those that are placed and those that are only asked for."""
    idle_seconds: float
    """A worker that has had nothing to do for so long is let go."""


class Headcount:
    """Grows while work waits, shrinks when it does not, and gives way to runs that have less."""

    def __init__(self, staffing: Staffing) -> None:
        self._staffing = staffing
        self._neighbours = None if staffing.private else Neighbours()
        self._waited = self._served = time.monotonic()
        """When work last waited, and when it had last gone a while without waiting."""
        self._staffed = self._unstaffed = self._waited
        """When there was last no cause to time out, and when there was last no worker."""

    def target(self, hired: int, placed: int, wanted: int, start_seconds: float) -> Target:
        """`wanted` more workers would have had work, and one takes so long to start."""
        staffing, now = self._staffing, time.monotonic()
        if wanted:
            self._waited = now
        if now > self._waited + _GROW_AFTER / 2:
            self._served = now
        if placed or not wanted:
            self._staffed = now
        if not placed:
            self._unstaffed = now
        most = staffing.workers or math.inf
        if self._neighbours is None:
            self._check_timeout()
            return Target(int(most), math.inf)

        count = hired if now < self._waited + _FORGET_AFTER else placed
        capacity, pressing = staffing.capacity(), now > self._served + _GROW_AFTER
        if wanted:  # an autoscaler adds nodes only for requests that do not fit
            reach = max(capacity, 2 * placed * pressing, 1)
            count = max(count, int(min(placed + wanted, reach, most)))
        hungry = pressing and placed < min(count, capacity)
        rivals = self._neighbours.exchange(Notice(staffing.needs, placed, hungry))
        if any(rival.workers for rival in rivals):
            self._staffed = now  # they will give way
        self._check_timeout()
        turn_is_over = now > self._unstaffed + max(_SHORTEST_TURN, 10 * start_seconds)
        for rival in (each for each in rivals if each.hungry):
            count = int(min(count, self._share(rival, placed, turn_is_over)))
        return Target(count, max(_SHORTEST_IDLE, 3 * start_seconds))

    def _share(self, rival: Notice, placed: int, turn_is_over: bool) -> float:
        """The most to have, beside a run that waits for what this one holds."""
        needs, free = self._staffing.needs, ray.available_resources()
        scarce = [name for name in needs if free.get(name, 0) < rival.needs.get(name, 0)]
        if not scarce:  # it may be about to take what was just given up
            return placed if placed > rival.workers else math.inf
        theirs = max(rival.workers * rival.needs[name] / needs[name] for name in scarce)
        share = math.ceil((placed + theirs) / 2)
        if placed <= theirs:
            return max(share, placed + 1)
        return share - (turn_is_over and not theirs and share == placed)

    def _check_timeout(self) -> None:
        staffing = self._staffing
        if time.monotonic() > self._staffed + staffing.start_timeout:
            raise RunError(
                f"no worker could be started in {staffing.start_timeout:g} s. Each needs "
                f"{staffing.needs}, and the cluster has {ray.available_resources()} free. "
                "To wait longer, raise --start-timeout"
            )

    def close(self) -> None:
        if self._neighbours:
            self._neighbours.leave()
