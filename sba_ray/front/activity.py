"""When a run was simulating and when it was collecting, in the same memory however long it ran."""

from collections import defaultdict

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.store.records import Observations, Outputs, Plan, Record, Start

_BINS = 256
_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1), ("milliseconds", 1e-3))


class Activity:
    """Seconds of work in each interval of running time, which leaves out the run's pauses.

    A lane is an input's name, or None for simulation.
    """

    def __init__(self) -> None:
        self.elapsed = 0.0
        self.resumptions: list[float] = []
        self._width = 2.0**-16
        self._origin: float | None = None
        self._busy: dict[str | None, list[float]] = defaultdict(lambda: [0.0] * _BINS)

    def add(self, record: Record) -> None:
        if isinstance(record, Start):
            self._origin = None  # not its own time, which may be from another machine's clock
        elif isinstance(record, Plan | Observations | Outputs):
            seconds = 0.0 if isinstance(record, Plan) else record.seconds
            if self._origin is None:
                self._origin = record.time - seconds - self.elapsed
                self.resumptions += [self.elapsed] if self.elapsed else []
            if seconds:
                start = max(record.time - self._origin - seconds, 0.0)
                lane = record.input if isinstance(record, Observations) else None
                self._book(lane, start, start + seconds)

    def _book(self, lane: str | None, start: float, end: float) -> None:
        self.elapsed = max(self.elapsed, end)
        while end >= self._width * _BINS:
            self._width *= 2
            for bins in self._busy.values():
                bins[:] = [*np.add(bins[::2], bins[1::2]).tolist(), *[0.0] * (_BINS // 2)]
        bins, width = self._busy[lane], self._width
        for at in range(int(start / width), int(end / width) + 1):
            bins[at] += min(end, (at + 1) * width) - max(start, at * width)

    @property
    def edges(self) -> Array:
        return self._width * np.arange(int(self.elapsed / self._width) + 2)

    @property
    def lanes(self) -> dict[str | None, Array]:
        """The seconds of work between each two `edges`, summed over workers."""
        return {lane: np.array(bins[: len(self.edges) - 1]) for lane, bins in self._busy.items()}


def unit_for(seconds: float) -> tuple[str, float]:
    """The unit in which so long a time reads best, and its length in seconds."""
    return next((unit for unit in _UNITS if seconds >= 2 * unit[1]), _UNITS[-1])


def duration(seconds: float) -> str:
    name, length = unit_for(seconds)
    return f"{seconds / length:,.{1 if seconds < 10 * length else 0}f} {name}"
