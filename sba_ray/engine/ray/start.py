"""Starts or joins Ray. A Ray started here stays on loopback and contacts nothing else."""

import logging
import math
import os
import secrets
import shutil
import signal
import socket
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import ray
from ray._private import node, ray_constants, utils, worker
from ray.util.client import ray as client

from sba_ray.adapters.processes import contained
from sba_ray.model.errors import ProblemError, RunError, SbaWarning

_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}  # on Linux too
_OBJECT_STORE_BYTES = 200 * 2**20
_LONGEST_TEMP = 24
"""A socket's path has 107 bytes, and Ray needs the rest."""


class connected:
    """Ray for the length of the block: the caller's, the cluster at `address` or else at
    RAY_ADDRESS, or a new one.

    Blocks that overlap in threads share one connection. The caller's own Ray is left running.
    """

    _lock = threading.RLock()
    _users = 0
    _undo = ExitStack()
    _private = _joined = False

    def __init__(self, address: str | None, cpus: float = 0) -> None:
        if (through := client.is_connected()) or "://" in (address or ""):
            what = "this process is connected through" if through else f"address {address!r} is for"
            raise ProblemError(
                f"{what} Ray Client, which would put the data and the journal on another machine. "
                "Run on a node of the cluster, and give host:port or auto"
            )
        self._asked, self._cpus = address, cpus

    def __enter__(self) -> bool:
        """Whether this Ray is a private one, which will never have another node."""
        with connected._lock:
            if ray.is_initialized() and not _is_connected_to(self._asked):
                raise ProblemError(
                    f"address {self._asked!r} cannot be used, since this process is connected to "
                    f"the Ray at {ray.get_runtime_context().gcs_address}. Leave address out to use "
                    "that one, or call ray.shutdown() first"
                )
            if not connected._users:
                address = None if ray.is_initialized() else self._asked or _address_by_default()
                connected._private, connected._joined = address == "local", bool(address)
                if connected._private:
                    connected._undo.enter_context(_lean())
                    connected._undo.enter_context(_private_ray(max(self._cpus, usable_cpus())))
                elif address:
                    connected._undo.enter_context(_driver(address=address))
            connected._users += 1
            return connected._private

    def __exit__(self, *error: object) -> None:
        with connected._lock:
            connected._users -= 1
            if not connected._users:
                connected._undo.close()

    @classmethod
    def stays(cls) -> bool:
        """Whether Ray will still be there when the innermost block has ended."""
        return cls._users > 1 or not cls._joined


def _is_connected_to(address: str | None) -> bool:
    if address in (None, "auto"):
        return True
    if address == "local":
        return len({each["NodeManagerAddress"] for each in ray.nodes() if each["Alive"]}) == 1
    (host, _, port), (head, _, its_port) = (
        str(each).rpartition(":") for each in (address, ray.get_runtime_context().gcs_address)
    )
    with suppress(OSError):
        return port == its_port and (
            host == head or socket.gethostbyname(host) in (socket.gethostbyname(head), "127.0.0.1")
        )
    return False


def _address_by_default() -> str:
    address = os.environ.get("RAY_ADDRESS") or "local"
    if "://" not in address:
        return address
    warnings.warn(
        f"RAY_ADDRESS is {address!r}, which is for Ray Client or for submitting jobs, so this "
        "machine is used instead. To use that cluster, run on one of its nodes with --address auto",
        SbaWarning,
        stacklevel=2,
    )
    return "local"


def usable_cpus() -> int:
    """The cores that this process may use, by its container, its affinity and its Slurm job."""
    limits = [int(utils.get_num_cpus(override_docker_cpu_warning=True))]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if (slurm := os.environ.get(name, "")).isdigit():
            limits.append(int(slurm))
    return max(min(limits), 1)


def amd_cards() -> dict[str, str]:
    """Ray refuses the variable by which Slurm hands those out. Its own counts within that one."""
    cards = os.environ.get("ROCR_VISIBLE_DEVICES")
    if cards is None or "HIP_VISIBLE_DEVICES" in os.environ:
        return {}
    return {"HIP_VISIBLE_DEVICES": ",".join(map(str, range(len(cards.split(",")) * bool(cards))))}


@contextmanager
def _lean() -> Iterator[None]:
    """Saves over a second: no autoscaler, no forwarding of logs, and no waiting at the end."""
    kill_all = node.Node.kill_all_processes

    def at_once(self: Any, **options: Any) -> None:
        kill_all(self, **options | {"allow_graceful": False})

    with (
        _replaced(node.Node, "start_monitor", _nothing),
        _replaced(node.Node, "start_log_monitor", _nothing),
        _replaced(node.Node, "kill_all_processes", at_once),
    ):
        yield


def _nothing(*_: Any, **__: Any) -> None:
    """Stands for the start of one of Ray's processes."""


@contextmanager
def _private_ray(cpus: float) -> Iterator[None]:
    parent = tempfile.gettempdir()
    short = len(os.fsencode(parent)) <= _LONGEST_TEMP or sys.platform == "win32"
    temp = tempfile.mkdtemp(prefix="ray", dir=parent if short else "/tmp")
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, temp, ignore_errors=True)
        stack.enter_context(contained())
        # Replacing fails if Ray no longer has these names, so a new Ray cannot slip the guard.
        # The API server asks cloud metadata services where it runs, and has no switch for that.
        stack.enter_context(_replaced(node.Node, "start_api_server", _nothing))
        stack.enter_context(_replaced(ray_constants, "ENABLE_RAY_CLUSTER", False))
        # A token of its own keeps other users out, and Ray from announcing one in the home folder.
        token = {"RAY_AUTH_TOKEN": secrets.token_hex(32), "RAY_AUTH_MODE": "token"}
        stack.callback(_reread_token)
        stack.enter_context(_environment(_LOOPBACK | token | amd_cards()))
        _reread_token()
        stack.enter_context(
            _driver(
                address="local",
                num_cpus=math.ceil(cpus),
                resources={"TPU": 0},  # detecting them also asks a metadata service
                include_dashboard=False,
                object_store_memory=_OBJECT_STORE_BYTES,
                _temp_dir=temp,
            )
        )
        yield


def _reread_token() -> None:
    """Ray reads its token and whether to use one only once, which may have been at its import."""
    if tokens := getattr(ray._raylet, "AuthenticationTokenLoader", None):  # from Ray 2.52
        tokens.instance().reset_cache()
        ray._raylet.Config.initialize("")  # type: ignore[attr-defined]


@contextmanager
def _driver(**options: Any) -> Iterator[None]:
    with (
        _environment(_QUIET),
        _replaced(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
        _replaced(worker, "_worker_logs_enabled", False),  # deaths are handled, not news
    ):
        try:
            _init(options)
            yield
        finally:
            ray.shutdown()


def _init(options: dict[str, Any]) -> None:
    handler = signal.getsignal(signal.SIGTERM)
    try:
        with warnings.catch_warnings(action="ignore"):
            ray.init(**options, log_to_driver=False, logging_level=logging.CRITICAL)
    except Exception as error:
        where = options["address"]
        what = "start" if where == "local" else f"be reached at {where}"
        if where != "local" and where == os.environ.get("RAY_ADDRESS"):
            what += " (from RAY_ADDRESS; --address local uses this machine instead)"
        raise RunError(f"Ray could not {what}: {error}") from error
    finally:
        if callable(handler) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # Ray puts its own in the caller's place


@contextmanager
def _replaced(owner: object, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)
