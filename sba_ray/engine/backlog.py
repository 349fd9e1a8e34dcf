"""Tasks that wait for a worker, cut into messages by their measured run time."""

import math
from collections import Counter, deque
from collections.abc import Sequence

import numpy as np

from sba_ray.adapters.transcript import quotation
from sba_ray.engine.failure import Death, failure, written_off
from sba_ray.model.arrays import widened
from sba_ray.model.jobs import Outputs, Task
from sba_ray.model.simulation import Simulation

_LONGEST = 0.25
"""Seconds of work in one message. A crash loses no more, and messages cost under 1% of it."""
_MESSAGES_A_SECOND, _LONGEST_IN_A_CROWD = 12, 10.0
"""Many workers get longer messages, up to so many seconds, to spare the coordinator."""
_FLOWING = 0.5
"""The share of that which a message may hold although little work waits."""
_SHORT = 0.01
"""A worker's share that is too little to be worth a second message."""
_SHORTEST = 0.002
"""Work that is too little to be worth a second worker."""
_RECOUNTS = 20
"""Summing the waiting work reads every design, so it is done once in designs / this many tasks."""
_ROUNDING = 1 + 1e-9
"""So that a message that is just full takes no more."""
_PIECES = 8
_GRACE = 20
"""A message may take this many times as long as was meant, before its time-outs count."""


class Backlog:
    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._tasks: deque[Task] = deque()
        self._queued = np.zeros(len(simulation.designs))
        self._seconds = np.zeros(len(simulation.designs))
        """Of one replication of each design; 0 until it has been measured."""
        self._slowest = self._work = 0.0
        self._until_recount = self._waiting = 0
        self._measured = 0
        self._surprise = 1.0
        """About the largest share by which a recent time differed from what was expected."""
        self._suspects: deque[list[Task]] = deque()
        self._strikes: Counter[tuple[int, int]] = Counter()

    def __bool__(self) -> bool:
        return bool(self._tasks or self._suspects)

    def add(self, tasks: Sequence[Task]) -> None:
        if (size := max((task.design + 1 for task in tasks), default=0)) > len(self._queued):
            self._queued, self._seconds = widened(self._queued, size), widened(self._seconds, size)
        if self._slowest > _SHORT:  # slow designs first, so that they do not hold up the end
            tasks = sorted(tasks, key=lambda task: -self._seconds.item(task.design))
        for task in tasks:
            self._tasks.append(task)
            self._queued[task.design] += task.size
            self._waiting += task.size
        self._until_recount = 0

    def appetite(self) -> int:
        """How many workers the waiting tasks could keep busy for a message each."""
        if not self._tasks:
            return len(self._suspects)
        calls = len(self._tasks) if self._simulation.vectorized else self._waiting
        return len(self._suspects) + min(calls, max(math.ceil(self._counted() / _SHORT), 1))

    def _counted(self) -> float:
        """The seconds of work that wait."""
        if self._until_recount <= 0:
            self._work = np.where(self._seconds > 0, self._seconds, self._unknown) @ self._queued
            self._until_recount = len(self._queued) // _RECOUNTS + 1
        return self._work

    @property
    def _unknown(self) -> float:
        """A design that has not been timed is taken to be slow, and less so as others are."""
        return max(self._slowest, _LONGEST / (1 + self._measured))

    def take(self, idle: int, workers: int, flowing: bool = False) -> list[Task]:
        """The next message, for one of the `idle` among so many workers.

        Cheap work is shared out at once. Otherwise messages shrink as the backlog does, so that
        the workers finish together. The less regular the times, the more is held back. That is
        less needed if work is `flowing`: if more will be planned as soon as workers lack it.
        """
        if self._suspects:
            return self._suspects.popleft()
        work, unknown = self._counted(), self._unknown
        if work < workers * _SHORT or workers == 1:
            room = max(work / idle, _SHORTEST)
        else:
            room = max(work / (workers * min(1 + 2 * self._surprise, 2)), _SHORT)
        longest = _longest(min(workers, self._measured))
        room = min(room, max(work / (3 * workers), _LONGEST), longest)
        room = allowed = max(room, min(work / idle, _FLOWING * longest) * flowing)
        message = []
        while self._tasks and room > 0:
            task = self._tasks.popleft()
            each = self._seconds.item(task.design) or unknown
            fits = math.ceil(room / each / _ROUNDING)
            if fits < task.size and not self._simulation.vectorized:
                self._tasks.appendleft(task.part(fits, task.size - fits))
                task = task.part(0, fits)
            message.append(task)
            self._queued[task.design] -= task.size
            self._waiting -= task.size
            room -= each * task.size * _ROUNDING
        self._work -= allowed - room
        self._until_recount -= len(message)
        return message

    def timed(self, outputs: list[Outputs]) -> None:
        for parts in filter(None, (each.parts for each in outputs)):
            for design, size, seconds in zip(
                parts.designs, parts.sizes, parts.seconds, strict=True
            ):
                each, before = seconds / size + 1e-9, self._seconds.item(design)
                surprise = abs(each / before - 1) if before else 1.0
                self._surprise = max(0.9 * self._surprise, min(surprise, 1.0))
                self._seconds[design] = each = 0.7 * before + 0.3 * each if before else each
                self._slowest = max(0.99 * self._slowest, each)
                self._measured += size

    def longest_wait(self, workers: int) -> float:
        """How long to wait for a message, in case a worker is too frozen to end itself."""
        timeout, tries = self._simulation.timeout, self._simulation.retries + 1
        return math.inf if timeout is None else tries * timeout + _GRACE * _longest(workers)

    def lost(self, message: list[Task], death: Death) -> list[Outputs]:
        """Try a dead worker's tasks again, in smaller messages, until one alone is to blame.

        That ends the run, unless the problem is tolerant. It then returns what stands for it.
        """
        found: list[Outputs] = []
        if death.blameless:
            self._suspects.appendleft(message)
            return found
        if not self._simulation.vectorized:
            step = math.ceil(sum(task.size for task in message) / _PIECES)
            starts = [(task, at) for task in message for at in range(0, task.size, step)]
            message = [task.part(at, min(step, task.size - at)) for task, at in starts]
        blamed = message[0] if len(message) == 1 else None
        if death.overdue:
            stage, row = death.overdue
            for task in message:
                if task.stage == stage and _holds(task, row):
                    blamed = task if self._simulation.vectorized else task.part(row - task.row, 1)
        if blamed:
            self._strikes[blamed.stage, blamed.row] += 1
            if self._strikes[blamed.stage, blamed.row] > death.strikes_allowed(
                self._simulation.retries
            ):
                cause = death.cause.rpartition("): ")[2] + quotation(death.said)
                error = failure(self._simulation, blamed, cause)
                if not self._simulation.tolerant:
                    raise error
                task = next(
                    it for it in message if it.stage == blamed.stage and _holds(it, blamed.row)
                )
                found.append(written_off(error, task, self._simulation.timeout or 0.0))
                message = [it for it in message if it is not task]
            message.sort(
                key=lambda task: not (task.stage == blamed.stage and _holds(task, blamed.row))
            )
        step = math.ceil(len(message) / _PIECES) or 1
        pieces = [message[at : at + step] for at in range(0, len(message), step)]
        self._suspects.extendleft(reversed(pieces))  # first, so that a hopeless run ends soon
        return found


def _longest(workers: int) -> float:
    return min(max(workers / _MESSAGES_A_SECOND, _LONGEST), _LONGEST_IN_A_CROWD)


def _holds(task: Task, row: int) -> bool:
    return 0 <= row - task.row < task.size
