"""Starts the actors of a next run ahead of time, since a new process takes a second or more.

A spare has run none of the user's code, holds no resources, and serves one run.
"""

import threading
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

_KEPT_SECONDS = 600.0
_lock = threading.Lock()
_kept: dict[tuple[Any, ...], list[Any]] = defaultdict(list)
"""For each kind of actor and connection. An actor ends when its handle goes."""
_expiry: list[threading.Timer] = []


def stock(wanted: Mapping[Any, int]) -> None:
    """Have so many of each kind of actor, without waiting for them."""
    with _lock:
        for earlier in [key for key in _kept if key != _key(key[0])]:  # of a Ray that has gone
            del _kept[earlier]
        for kind, count in wanted.items():
            kept = _kept[_key(kind)]
            for _ in range(count - len(kept)):
                kept.append(_started(kind))
                kept[-1].warm.remote()
        while _expiry:
            _expiry.pop().cancel()
        _expiry.append(threading.Timer(_KEPT_SECONDS, _kept.clear))
        _expiry[0].daemon = True
        _expiry[0].start()


def count(kind: Any) -> int:
    return len(_kept[_key(kind)])


def here(kind: Any) -> Any:
    """A spare of this kind, or else a new actor on this node. It holds no CPU."""
    with _lock:
        kept = _kept[_key(kind)]
        return kept.pop(0) if kept else _started(kind)


def _started(kind: Any) -> Any:
    node = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    return kind.options(num_cpus=0, scheduling_strategy=node).remote()


def _key(kind: Any) -> tuple[Any, ...]:
    context = ray.get_runtime_context()
    return kind, context.get_job_id(), context.get_node_id()
