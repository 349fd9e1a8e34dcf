"""What the three kinds of actor have in common."""

import os
import re
from contextlib import ExitStack
from importlib import invalidate_caches
from pathlib import Path
from typing import Any

import ray

from sba_ray.adapters.processes import contained
from sba_ray.adapters.snapshot import Shipment
from sba_ray.adapters.snapshot.files import Files
from sba_ray.engine.user_code import explain
from sba_ray.model.errors import RunError

# Task events queue Ray's dashboard, at a cost to every call. Ray's type hints omit the option.
UNTRACED: dict[str, Any] = {"enable_task_events": False}
_DEVICES = re.compile("_VISIBLE_|_DEVICE_SELECTOR$")


class Host:
    """Serves one run, and is then killed. The processes that it has started end with it."""

    def __init__(self) -> None:
        self._for_life = ExitStack()
        self._for_life.enter_context(contained())

    def ping(self) -> None:
        """Returns once the actor is running."""

    def warm(self) -> None:
        """Do now what every run would wait for."""

    def _load(self, shipment: Shipment, register: Path | None = None) -> tuple[Any, Files]:
        invalidate_caches()  # a spare may be older than a library
        try:
            return shipment.open(register, _devices())
        except Exception as error:
            cause = explain(error)
            raise RunError(f"the problem could not be loaded on a node: {cause}") from error


def _devices() -> dict[str, str]:
    """The variables by which Ray has told this actor which accelerators it holds, if any."""
    held = any(ray.get_runtime_context().get_accelerator_ids().values())
    return {name: it for name, it in os.environ.items() if held and _DEVICES.search(name)}
