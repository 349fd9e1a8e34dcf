"""Keeps account of the workers' time, and says when their idleness calls for a remedy."""

import time
from collections.abc import Callable
from typing import NamedTuple

from sba_ray.store.records import Workers

_PATIENCE = 20.0
"""Seconds to watch before warning. A run that paces itself gets some times that to get going."""
_WASTE = 0.5
_ADVICE = {
    "data": 'waiting for data. With batch="all" a stage takes only what has arrived',
    "stragglers": "waiting for each stage's last replications. Give `run` or `resume` "
    '--lookahead auto (lookahead="auto"), or lower --workers',
    "planning": "since a stage is simulated as quickly as it is planned. Raise simulation_budget, "
    "or use --engine serial",
}
_TOO_EARLY = "since too little is known yet to plan further ahead. Fewer --workers would do"
_QUICK = 0.25
"""Seconds. A stage that takes less is always waited for."""
_ANY_LAG, _STALENESS = 0.2, 0.1
"""What planning ahead costs, in stages' work. The first is for doing it at all, since what is under
way at a stop is spent. The second is for each such stage, times the share of all that it lacks."""


class _Mark(NamedTuple):
    time: float
    busy: float
    wasted: float


class Idleness:
    """Amounts are in workers' seconds."""

    def __init__(self, pacing: bool, clock: Callable[[], float] = time.monotonic) -> None:
        """`pacing` says that the run sets its own look-ahead."""
        self.notes: list[str] = []
        self.simulating = 0.0
        """The part of being busy that workers have reported. The rest is lost on messages."""
        self._pacing, self._clock = pacing, clock
        self._seconds = dict.fromkeys(["busy", *_ADVICE], 0.0)
        self._judged, self._recorded = dict(self._seconds), dict(self._seconds)
        self._since = self._last = clock()
        self._wasted = 0.0
        """On stragglers. One idle worker is left out, since few stages share out evenly."""
        self._marks: dict[int, _Mark] = {}

    def add(self, idle: int, busy: int, cause: str) -> None:
        """So many workers have been busy since the last call, and so many idle for this cause."""
        now = self._clock()
        elapsed, self._last = now - self._last, now
        self._seconds[cause] += idle * elapsed
        self._wasted += max(idle - 1, 0) * elapsed * (cause == "stragglers")
        self._seconds["busy"] += busy * elapsed
        self._since += elapsed * (not idle + busy)  # workers are yet to start
        if now > self._since + _PATIENCE * (1 + 5 * self._pacing) and not self.notes:
            lately = {name: self._seconds[name] - then for name, then in self._judged.items()}
            share = 1 - lately["busy"] / sum(lately.values())
            if share > _WASTE:
                worst = max(_ADVICE, key=lately.__getitem__)
                advice = _TOO_EARLY if self._pacing and worst == "stragglers" else _ADVICE[worst]
                self.notes.append(f"workers sit idle {share:.0%} of the time, {advice}")
            self._judged, self._since = dict(self._seconds), now

    def planned(self, stage: int) -> None:
        now = _Mark(self._clock(), self._seconds["busy"], self._wasted)
        self._marks.setdefault(stage, now)

    def outweighs_staleness(self, finished: int, planned: int) -> bool:
        """Whether waiting for the first unfinished stage has cost more than to plan without it."""
        while self._marks and (first := next(iter(self._marks))) <= finished:
            del self._marks[first]
        if not (then := self._marks.get(finished + 1)) or self._clock() < then.time + _QUICK:
            return False
        lag = planned - finished
        work = (self._seconds["busy"] - then.busy) / lag
        cost = work * (_ANY_LAG + _STALENESS * lag * lag / max(planned + 1, lag))
        return self._wasted - then.wasted > cost

    def record(self, workers: int) -> Workers:
        """Of the time since the last one."""
        since = {name: self._seconds[name] - then for name, then in self._recorded.items()}
        simulating, self.simulating, self._recorded = self.simulating, 0.0, dict(self._seconds)
        since["planning"] += since.pop("busy") - simulating
        return Workers(count=workers, seconds={"simulating": simulating, **since})
