"""The actor that simulates."""

import pickle

import ray

from sba_ray.engine.ray.host import UNTRACED, Host
from sba_ray.engine.ray.messages import packed
from sba_ray.model.errors import ProblemError, RunError


@ray.remote(**UNTRACED)
class Worker(Host):
    """Its shipment holds a function of the problem's folder, which returns what serves messages."""

    def prepare(self) -> Exception | None:
        try:
            make, folder = self._shipment.open()
            self._serve = make(folder)
        except (ProblemError, RunError) as error:
            return error
        return None

    def serve(self, message: bytes) -> bytes:
        return packed(self._serve(pickle.loads(message)))
