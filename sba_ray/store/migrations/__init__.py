"""Upgrades what earlier releases stored, so that no other code knows of their formats.

Each file is one migration, named for the last format that needs it; one of a line or two is here.
There are two doors. Records and summaries are upgraded on reading. What only the problem can
interpret is upgraded on resuming: digests, and the cursors of sources.
"""

from collections.abc import Callable
from typing import Any

from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.snapshot.fingerprint import Fingerprint
from sba_ray.adapters.table import Table
from sba_ray.store.migrations import v1_digests, v3_cursors, v4_formats, v5_worlds

# On reading


def record(raw: dict[str, Any], version: int, header: dict[str, Any]) -> dict[str, Any]:
    """A line that was written at this `version`, or the `header` itself."""
    raw = raw if version > 4 else v4_formats.record(raw, header)
    raw = raw if version > 5 else v5_worlds.record(raw, header)
    if version <= 7 and raw.get("type") == "plan":
        raw["lookahead"] = header["lookahead"]
    if version <= 8 and raw.get("type") == "plan":
        raw["unbalanced"] = True
    return raw


def summary(raw: dict[str, Any], lookahead: Callable[[], Any]) -> Any:
    """`lookahead` gives the header's."""
    raw = raw if raw["version"] > 7 else raw | {"lookahead": lookahead()}
    raw = raw if raw["version"] > 4 else v4_formats.summary(raw)
    unknown = dict.fromkeys(("outcome_low", "outcome_high"), [None] * len(raw["designs"]))
    return raw | {"outputs": [unknown | row for row in raw["outputs"]]}


# On resuming


def fingerprint(stored: Fingerprint, now: Fingerprint, snapshot: Snapshot) -> Fingerprint:
    """`stored`, with the parts of `now` wherever the user has changed nothing."""
    if stored.version > 4:
        return stored
    upgraded = v1_digests.upgraded if stored.version == 1 else v4_formats.digests
    return upgraded(stored, now, snapshot)


def cursor(source: Any, stored: Any) -> Any:
    """Today's cursor for the same place in a source."""
    ours = isinstance(source, Table) and isinstance(stored, dict)
    return v3_cursors.upgraded(source, stored) if ours else stored


def recut(history: Any, version: int) -> bool:
    """Whether a run of this `version` cut the same log into other gaps and periods."""
    return version < 4 and isinstance(history, Table) and history.options.stamped
