"""What the three kinds of actor have in common."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from sba_ray.adapters.processes import contained
from sba_ray.adapters.snapshot import Shipment
from sba_ray.adapters.snapshot.files import Files
from sba_ray.engine.ray import messages
from sba_ray.engine.ray.shipping import opened
from sba_ray.engine.slate import Slate

# Task events queue Ray's dashboard, at a cost to every call. Ray's type hints omit the option.
UNTRACED: dict[str, Any] = {"enable_task_events": False}


class Host:
    """Serves one run at a time. Processes that it starts for a run end with that run."""

    def __init__(self) -> None:
        self._slate: Slate | None = None
        self._run: ExitStack | None = None

    def ping(self) -> None:
        """Returns once the actor is running."""

    def _begin(self) -> ExitStack:
        """Call this before any of the user's code is loaded. `release` closes what it returns."""
        if self._run is None:
            self._slate, self._run = self._slate or Slate(), ExitStack()
            self._run.enter_context(contained())
        return self._run

    def _load(self, shipment: Shipment, register: Path | None = None) -> tuple[Any, Files]:
        self._begin()
        assert self._slate
        with self._slate.loading():
            return opened(shipment, register)

    def release(self) -> bool:
        """Forget the run. True if nothing is left of it, so that this process may serve another."""
        if self._run is None or self._slate is None:
            return True
        self._run.close()
        messages.forget()
        slate = self._slate
        vars(self).clear()
        self._slate, self._run = slate, None
        return slate.wipe()
