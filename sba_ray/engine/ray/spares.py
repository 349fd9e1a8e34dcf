"""Keeps actors from one run for the next, since a new process takes about a second to start.

A spare holds no resources. It is used only if its `release` found it as good as new.
"""

import threading
from collections import defaultdict
from contextlib import suppress
from typing import Any

import ray
from ray.exceptions import RayError

_KEPT_SECONDS = 600.0
_RELEASE_SECONDS = 5.0
_lock = threading.Lock()
_kept: dict[tuple[str, ...], list[tuple[Any, Any]]] = defaultdict(list)
"""For each connection and kind of actor: the spares, with the calls that released them."""
_expiry: list[threading.Timer] = []


def dismiss(kind: str, actor: Any, *, sound: bool) -> None:
    """Keep the actor if its work ended well, and else kill it."""
    if not sound:
        ray.kill(actor)
        return
    with _lock:
        _kept[_key(kind)].append((actor, actor.release.remote()))
        while _expiry:
            _expiry.pop().cancel()
        _expiry.append(threading.Timer(_KEPT_SECONDS, _kept.clear))
        _expiry[0].daemon = True
        _expiry[0].start()


def take(kind: str) -> Any:
    """A spare of this kind, or None."""
    with _lock:
        kept = _kept[_key(kind)]
        while kept:
            actor, released = kept.pop(0)
            with suppress(RayError):
                if ray.get(released, timeout=_RELEASE_SECONDS):
                    ray.get(actor.ping.remote(), timeout=_RELEASE_SECONDS)
                    return actor
            ray.kill(actor)
    return None


def _key(kind: str) -> tuple[str, ...]:
    context = ray.get_runtime_context()
    return kind, context.get_job_id(), context.get_node_id()
