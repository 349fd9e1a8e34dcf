"""The actors that run the user's code.

Messages are plain pickles, which cost a fraction of Ray's own serialisation and leave arrays
writable. The user's faults come back as values, so an exception from Ray means a death.
"""

import copyreg
import io
import pickle
from contextlib import ExitStack
from typing import Any

import numpy as np
import ray

from sba_ray.adapters.processes import contained
from sba_ray.engine.parcels import Parcel
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.family import Array
from sba_ray.model.jobs import Observations

# Task events feed Ray's dashboard, at a cost to every call. Ray's type hints omit the option.
_UNTRACED: dict[str, Any] = {"enable_task_events": False}


def packed(message: Any) -> bytes:
    buffer = io.BytesIO()
    pickler = pickle.Pickler(buffer, pickle.HIGHEST_PROTOCOL)
    pickler.dispatch_table = copyreg.dispatch_table | {np.ndarray: _reduce}
    pickler.dump(message)
    return buffer.getvalue()


def _reduce(array: Array) -> Any:
    """For small arrays of floats, a third of the cost of NumPy's own way."""
    if array.dtype.char != "d" or not array.size:
        return array.__reduce__()
    return np.ndarray, (array.shape, "d", bytearray(array.tobytes()))


class _Host:
    def __init__(self, parcel: Parcel) -> None:
        self._parcel = parcel
        self._lifetime = ExitStack()
        self._lifetime.enter_context(contained())

    def ping(self) -> None:
        """Returns once the actor is running."""


@ray.remote(**_UNTRACED)
class Worker(_Host):
    """Its parcel holds a function of the problem's folder, which returns what serves messages."""

    def prepare(self) -> Exception | None:
        try:
            make, folder = self._parcel.open()
            self._serve = make(folder)
        except (ProblemError, RunError) as error:
            return error
        return None

    def serve(self, message: bytes) -> bytes:
        return packed(self._serve(pickle.loads(message)))


@ray.remote(num_cpus=0, max_restarts=-1, **_UNTRACED)
class DataSource(_Host):
    """Its parcel holds one input's collector.

    It belongs to the driver and remembers its last delivery, so data that was paid for while the
    coordinator was dead is handed to the next one.
    """

    _collector: Any = None
    _last: Observations | None = None

    def collect(self, message: bytes) -> bytes:
        request = pickle.loads(message)
        try:
            self._collector = self._collector or self._parcel.open()[0]()
            if self._last is None or self._last.stage != request.stage:
                self._last = self._collector.run(request)
        except (ProblemError, RunError) as error:
            return packed(error)
        return packed(self._last)
