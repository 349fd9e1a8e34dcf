"""Progress and warnings, on standard error."""

import os
import sys
import time
import warnings
from contextlib import suppress
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Self

from sba_ray.model.errors import InputWarning, SbaWarning
from sba_ray.model.result.summary import Summary, cautions
from sba_ray.model.result.wording import SUREST, is_negligible, percent, roughly
from sba_ray.model.text import printable

if TYPE_CHECKING:
    from sba_ray.engine.session import Progress

_LINE_SECONDS = 2.0


class Bar:
    """A bar with the time left in a terminal, and ever less frequent lines in a log."""

    def __init__(self, unit: str, total: int, show: bool | None) -> None:
        self._unit, self._total = unit, total
        self._show = sys.stderr.isatty() if show is None else show
        self._bar: Any = None
        self._own: Any = None
        self._first: tuple[float, int] | None = None
        self._due, self._printed = 0.0, -1

    def __enter__(self) -> Self:
        if self._show:
            from rich import progress
            from rich.console import Console
            from rich.table import Column

            console = Console(stderr=True)
            if console.is_terminal and not console.is_jupyter:
                # A stream of its own, since the usual one is taken over while the simulator runs.
                with suppress(OSError, ValueError):
                    console.file = self._own = os.fdopen(os.dup(sys.stderr.fileno()), "w")
            if console.is_terminal or console.is_jupyter:
                words = Column(no_wrap=True, overflow="ellipsis", ratio=1)
                self._bar = progress.Progress(
                    progress.BarColumn(20),
                    progress.TextColumn("{task.description}", markup=False, table_column=words),
                    console=console,
                    transient=True,
                    expand=True,
                    redirect_stdout=False,
                )
                self._task = self._bar.add_task("starting", total=self._total)
                self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar:
            self._bar.stop()
        if self._own:
            self._own.close()

    def update(self, done: int, note: str = "") -> None:
        if not self._show:
            return
        now = time.monotonic()
        if self._first is None or self._first[1] < 1:  # the first step also pays for starting up
            self._first = now, done
        began, before = self._first
        parts = [f"{self._unit} {done:,}/{self._total:,}"]
        if before < done < self._total:
            left = (now - began) / (done - before) * (self._total - done)
            parts.append(f"{timedelta(seconds=round(left))} left")
        line = printable(", ".join(filter(None, [*parts, note])))
        if self._bar:
            self._bar.update(self._task, completed=done, description=line)
        elif done != self._printed and (now >= self._due or done == self._total):
            print(line, file=sys.stderr, flush=True)
            self._due, self._printed = now + max(_LINE_SECONDS, min((now - began) / 10, 600)), done


class RunDisplay(Bar):
    """Shows a run's leader, and passes on each of its warnings once."""

    def __init__(self, stages: int, show: bool | None) -> None:
        super().__init__("stage", stages, show)
        self._warned: set[str] = set()
        self._latest: Progress | None = None

    def __call__(self, progress: "Progress") -> None:
        self.warn(progress.warnings)
        if progress.leader is not None:
            self._latest = progress
            if progress.stage != self._total:  # the last line waits for the verdict's figures
                self._tell(progress, progress.sureness)
        elif self._bar:
            what = "observations" if progress.stage < -1 else "replications"
            self._bar.update(self._task, description=f"initial {what}")

    def _tell(self, progress: "Progress", sureness: tuple[int, float, float | None] | None) -> None:
        said = (
            f"about {roughly(progress.needed)} more for the guarantee, " if progress.needed else ""
        )
        said += f"{progress.workers} workers, " if progress.workers > 1 else ""
        if sureness:
            _, confidence, loss = sureness
            said += f"confidence {percent(confidence)}, "
            said += "" if loss is None or confidence > SUREST else f"loss {roughly(loss)}, "
        self.update(progress.stage, f"{said}leader {progress.leader:.60}")

    def finish(self, summary: Summary) -> None:
        if last := self._latest:
            loss = None if is_negligible(summary) else summary["expected_loss"]
            self._tell(last, (last.stage, summary["confidence"], loss))
        self.warn(cautions(summary["inputs"]), InputWarning)
        self.warn(summary["warnings"])

    def warn(self, messages: list[str], category: type[Warning] = SbaWarning) -> None:
        for message in messages:
            if message not in self._warned:
                self._warned.add(message)
                warnings.warn(message, category, stacklevel=2)
