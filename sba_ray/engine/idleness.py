"""Notices workers that sit idle, and says which setting would give them work."""

import time

_PATIENCE = 20.0
"""Seconds to watch before judging."""
_WASTE = 0.5
_ADVICE = {
    "data": "waiting for data. With --lookahead they simulate while it comes, and with "
    'batch="all" a stage takes only what has arrived',
    "stage": "waiting for each stage's last replications. Raise simulation_budget or --lookahead "
    "to give them more, or lower --workers",
    "planning": "since a stage is simulated as quickly as it is planned. Raise simulation_budget, "
    "or use --engine serial",
}


class Idleness:
    def __init__(self) -> None:
        self.notes: list[str] = []
        self._idle, self._busy = dict.fromkeys(_ADVICE, 0.0), 0.0
        """Workers' seconds."""
        self._since = self._last = time.monotonic()

    def add(self, idle: int, busy: int, cause: str) -> None:
        """So many workers have been busy since the last call, and so many idle for this cause."""
        now = time.monotonic()
        self._idle[cause] += idle * (now - self._last)
        self._busy += busy * (now - self._last)
        self._since += (now - self._last) * (not idle + busy)  # workers are yet to start
        self._last = now
        if now > self._since + _PATIENCE and not self.notes:
            wasted, worst = sum(self._idle.values()), max(_ADVICE, key=self._idle.__getitem__)
            if wasted > _WASTE * (wasted + self._busy):
                share = wasted / (wasted + self._busy)
                self.notes.append(f"workers sit idle {share:.0%} of the time, {_ADVICE[worst]}")
            self._idle, self._busy, self._since = dict.fromkeys(_ADVICE, 0.0), 0.0, now
