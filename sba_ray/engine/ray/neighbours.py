"""Lets the runs on one cluster see each other, through Ray's own key-value store."""

import secrets
import time
from itertools import count
from typing import NamedTuple

import orjson
from ray.experimental import internal_kv as store

_SPACE = b"sba-ray"
_SILENCE = 15.0
"""Seconds after which a run whose notice has not changed is taken to be dead."""


class Notice(NamedTuple):
    needs: dict[str, float]
    """Of each worker."""
    workers: int
    hungry: bool
    """Whether its work waits for workers that the cluster has room for, but for others."""


class Neighbours:
    def __init__(self) -> None:
        self._key, self._beats = secrets.token_hex(8).encode(), count()
        self._heard: dict[bytes, tuple[bytes, float]] = {}
        """Each one's last notice and when it came, by this clock, since others may differ."""

    def exchange(self, own: Notice) -> list[Notice]:
        """Post this run's notice. Returns those of the runs that need some of the same."""
        store._internal_kv_put(self._key, orjson.dumps([*own, next(self._beats)]), namespace=_SPACE)
        now, heard = time.monotonic(), {}
        for key in set(store._internal_kv_list(b"", namespace=_SPACE)) - {self._key}:
            if posted := store._internal_kv_get(key, namespace=_SPACE):
                before, since = self._heard.get(key, (b"", now))
                if posted == before and now > since + _SILENCE:
                    store._internal_kv_del(key, namespace=_SPACE)
                else:
                    heard[key] = posted, since if posted == before else now
        self._heard = heard
        notices = (Notice(*orjson.loads(posted)[:3]) for posted, _ in heard.values())
        return [notice for notice in notices if notice.needs.keys() & own.needs.keys()]

    def leave(self) -> None:
        store._internal_kv_del(self._key, namespace=_SPACE)
