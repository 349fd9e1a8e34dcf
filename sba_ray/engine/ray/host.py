"""What the actors that run the user's code have in common."""

from contextlib import ExitStack
from typing import Any

from sba_ray.adapters.processes import contained
from sba_ray.adapters.snapshot import Shipment

# Task events queue Ray's dashboard, at a cost to every call. Ray's type hints omit the option.
UNTRACED: dict[str, Any] = {"enable_task_events": False}


class Host:
    """Holds its part of the problem. Processes that it starts end with it."""

    def __init__(self, shipment: Shipment) -> None:
        self._shipment = shipment
        self._lifetime = ExitStack()
        self._lifetime.enter_context(contained())

    def ping(self) -> None:
        """Returns once the actor is running."""
