"""The actor that simulates, and what can be learned of one that has died."""

import pickle
import time
from importlib import import_module
from pathlib import Path
from typing import Any

import ray

from sba_ray.adapters.processes import SHUTDOWN_SECONDS
from sba_ray.adapters.snapshot import Shipment
from sba_ray.adapters.transcript import Transcript, left_in
from sba_ray.engine import call_status
from sba_ray.engine.failure import Death
from sba_ray.engine.ray.host import UNTRACED, Host
from sba_ray.engine.ray.messages import packed
from sba_ray.engine.user_code import noticing_interrupts
from sba_ray.model.errors import ProblemError, RunError

CRASH = "its worker process died, from a crash or for want of memory"


@ray.remote(**UNTRACED)
class Worker(Host):
    """Its shipment holds a function of the files and a transcript, which returns what serves."""

    def warm(self) -> None:
        import_module("sba_ray.engine.simulator")

    def place(self) -> str:
        return ray.get_runtime_context().get_node_id()

    def prepare(self, shipment: Shipment, name: str) -> Exception | None:
        try:
            make, files = self._load(shipment, _file(shipment.name, "unpacked"))
            self._for_life.enter_context(noticing_interrupts())  # Ray ends a worker by an exception
            call_status.watched.append(call_status.CallStatus(_file(name, "status"), fatal=True))
            self._serve = make(files, Transcript(echo=False, path=_file(name, "printed")))
        except (ProblemError, RunError) as error:
            return error
        return None

    def serve(self, message: bytes) -> bytes:
        return packed(self._serve(pickle.loads(message)))


@ray.remote(num_cpus=0, max_retries=0, **UNTRACED)
def cause_of_death(name: str, noticed: float) -> Death:
    """To be run on the node of the worker that had this name, and died by the time `noticed`."""
    last, said = call_status.CallStatus(_file(name, "status")), left_in(_file(name, "printed"))
    if 0 < last.call.deadline < noticed:
        return Death(last["failure"], said, (last.call.stage, last.call.row))
    time.sleep(SHUTDOWN_SECONDS)
    return Death(CRASH, said)


def _file(name: str, kind: str) -> Path:
    """Among Ray's own logs, which outlive a worker and go with the cluster."""
    node: Any = ray._private.worker.global_worker.node
    return Path(node.get_logs_dir_path(), f"sba-{name}.{kind}")
