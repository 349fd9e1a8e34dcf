"""How many workers a pool should have, on a cluster that may grow and that others may share."""

import math
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import orjson
import ray
from ray.experimental import internal_kv as store

from sba_ray.engine.ray import start
from sba_ray.model.errors import ProblemError, RunError

_FIRST_WAVE = 64
_GROW_AFTER = 2.0
"""Seconds for which work must keep waiting before more is asked for than the cluster has."""
_FORGET_AFTER = 10.0
"""Seconds without waiting work, after which requests for workers are withdrawn."""
_SHORTEST_IDLE, _SHORTEST_TURN = 3.0, 10.0
_SPACE = b"sba-ray"
_SILENCE = 15.0
"""Seconds after which a run whose notice has not changed is taken to be dead."""


@dataclass(frozen=True)
class Staffing:
    """The most workers to have (None for no limit), what each holds, and on which cluster."""

    workers: int | None
    resources: Mapping[str, float]
    start_timeout: float
    """How long work may wait with no worker placed on any node."""
    address: str | None = None
    private: bool = False
    """Whether the Ray is the run's own, which nobody shares and which never grows."""

    @property
    def needs(self) -> dict[str, float]:
        return {name: amount for name, amount in {"CPU": 1, **self.resources}.items() if amount}

    def capacity(self) -> int:
        """How many workers the live nodes could hold."""
        needs = self.needs or {"CPU": 1}
        offers = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        return sum(min(int(o.get(k, 0) / n + 1e-9) for k, n in needs.items()) for o in offers)

    @contextmanager
    def connected(self) -> Iterator["Staffing"]:
        """Ray for the length of the block, and this staffing as it is there."""
        cpus = (self.workers or 1) * self.needs.get("CPU", 0)
        with start.connected(self.address, cpus) as private:
            if private and not self.capacity():
                raise ProblemError(
                    f"resources: each worker needs {self.needs}, which this machine does not "
                    "offer. Give the address of a cluster that does, or start Ray with them "
                    "yourself"
                )
            yield (
                replace(self, workers=self.workers or self.capacity(), private=True)
                if private
                else self
            )

    def first_wave(self) -> int:
        return self.workers or min(max(self.capacity(), 1), _FIRST_WAVE)


class Notice(NamedTuple):
    needs: dict[str, float]
    """Of each worker."""
    workers: int
    hungry: bool
    """Whether its work waits for workers that the cluster has room for, but for others."""


class Neighbours:
    """Lets the runs on one cluster see each other, through Ray's own key-value store."""

    def __init__(self) -> None:
        self._key, self._beats = secrets.token_hex(8).encode(), count()
        self._heard: dict[bytes, tuple[bytes, float]] = {}
        """Each one's last notice and when it came, by this clock, since others may differ."""

    def exchange(self, own: Notice) -> list[Notice]:
        """Post this run's notice. Returns those of the runs that need some of the same."""
        store._internal_kv_put(self._key, orjson.dumps([*own, next(self._beats)]), namespace=_SPACE)
        now, heard = time.monotonic(), {}
        for key in set(store._internal_kv_list(b"", namespace=_SPACE)) - {self._key}:
            if posted := store._internal_kv_get(key, namespace=_SPACE):
                before, since = self._heard.get(key, (b"", now))
                if posted == before and now > since + _SILENCE:
                    store._internal_kv_del(key, namespace=_SPACE)
                else:
                    heard[key] = posted, since if posted == before else now
        self._heard = heard
        notices = (Notice(*orjson.loads(posted)[:3]) for posted, _ in heard.values())
        return [notice for notice in notices if notice.needs.keys() & own.needs.keys()]

    def leave(self) -> None:
        store._internal_kv_del(self._key, namespace=_SPACE)


class Headcount:
    """Grows while work waits, shrinks when it does not, and gives way to runs that have less."""

    def __init__(self, staffing: Staffing) -> None:
        self._staffing = staffing
        self._neighbours = None if staffing.private else Neighbours()
        self._waited = self._served = time.monotonic()
        """When work last waited, and when it had last gone a while without waiting."""
        self._staffed = self._unstaffed = self._waited
        """When there was last no cause to time out, and when there was last no worker."""

    def target(
        self, hired: int, placed: int, wanted: int, start_seconds: float
    ) -> tuple[int, float]:
        """How many to have hired, and for how many seconds one may be idle before it is let go.

        `wanted` more workers would have had work, and one takes so long to start.
        """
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
            return int(most), math.inf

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
        return count, max(_SHORTEST_IDLE, 3 * start_seconds)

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
