"""What every side does in its own process: tune, score and time its selections."""

import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cases import KNOWN, SCORED, TIMED, Case
from records import Record

Select = Callable[[int], tuple[int, int]]
"""Runs one macro-replication. Returns the index of its choice and the replications spent."""

_HEATS, _FINAL = range(10**6, 10**6 + 80), range(2 * 10**6, 2 * 10**6 + 200)
"""The macro-replications for tuning, which no reported figure uses."""
_FINALISTS = 3
_SAVE_EVERY = 100
_REPEATS = 3


@dataclass(frozen=True)
class Side:
    packages: Sequence[str]
    prepare: Callable[..., Select]
    """Takes a case and the settings. What it does itself is not timed."""
    grid: Sequence[dict[str, Any]] = ({},)
    """The settings to tune among. The first serves where there has been no tuning."""

    def main(self) -> None:
        """Do the phase that the command line names: PHASE RECORD [REPS CASE]."""
        phase, record = sys.argv[1], Record(Path(sys.argv[2]))
        record["versions"] = {package: version(package) for package in self.packages}
        if phase == "pcs":
            for case in SCORED:
                if str(case).startswith(sys.argv[4]):
                    self._score(case, record, int(sys.argv[3]))
        elif phase == "once":
            self._prepared(TIMED[0], record)(0)
        else:
            self._prepared(TIMED[0], record)(0)  # pays for late imports and for new workers
            for case in TIMED:
                select = self._prepared(case, record)
                times = [_seconds(select, macro) for macro in range(_REPEATS)]
                record["seconds"][str(case)] = statistics.median(times)
            record.save()

    def _prepared(self, case: Case, record: Record) -> Select:
        return self.prepare(case, **record["tuned"].get(case.name, self.grid[0]))

    def _score(self, case: Case, record: Record, reps: int) -> None:
        results = record["results"].setdefault(str(case), [])
        if len(results) >= reps:
            return
        print(f"{self.packages[0]}: {case}", file=sys.stderr)
        if len(self.grid) > 1 and case.name not in record["tuned"]:
            record["tuned"][case.name] = self._tune(Case(case.name, KNOWN))
        select = self._prepared(case, record)
        for macro in range(len(results), reps):
            choice, spent = select(macro)
            results.append([choice == case.best, spent])
            if len(results) % _SAVE_EVERY == 0 or len(results) == reps:
                record.save()

    def _tune(self, case: Case) -> dict[str, Any]:
        """The grid's best few meet in a final, with its best without common random numbers."""

        def right(settings: dict[str, Any], macros: range) -> int:
            select = self.prepare(case, **settings)
            return sum(select(macro)[0] == case.best for macro in macros)

        ranked = sorted(self.grid, key=lambda settings: -right(settings, _HEATS))
        finalists = ranked[:_FINALISTS] + [ranked[0] | {"common": False}] * ("common" in ranked[0])
        return max(finalists, key=lambda settings: right(settings, _FINAL))


def _seconds(select: Select, macro: int) -> float:
    began = time.perf_counter()
    select(macro)
    return time.perf_counter() - began
