"""A run's latest result, in summary.json."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import orjson

from sba_ray.model.errors import ProblemError
from sba_ray.model.result.designs import Columns
from sba_ray.model.result.summary import FIGURES, Summary
from sba_ray.store import files, journal, locks, migrations

SUMMARY = "summary.json"


def write(folder: Path, summary: Summary) -> None:
    rows = summary["designs"]
    stored = {**summary, "designs": rows.columns if isinstance(rows, Columns) else rows}
    files.replace(folder / SUMMARY, _in_pieces(stored))


def _in_pieces(fields: Mapping[str, Any]) -> Iterator[bytes]:
    """As JSON, with no more than one field in memory at a time."""
    for at, (name, value) in enumerate(fields.items()):
        yield b"," if at else b"{"
        if isinstance(value, dict) and value:
            yield orjson.dumps(name) + b":"
            yield from _in_pieces(value)
        else:
            yield files.json_line({name: value})[1:-2]
    yield b"}"


def read(folder: Path) -> Summary | None:
    """In today's format. None until the initial replications are done."""
    try:
        stored = orjson.loads((folder / SUMMARY).read_bytes())
        if stored["status"] == "running" and not locks.in_use(folder):
            stored["status"] = "stopped"
        if isinstance(stored["designs"], dict):
            stored["designs"] = Columns(stored["designs"])
        summary = migrations.summary(stored, lambda: journal.header(folder).lookahead)
        for row in summary["outputs"]:  # JSON has null for NaN
            for name in (name for name in FIGURES if None in row[name]):
                row[name] = [math.nan if it is None else it for it in row[name]]
        designs = summary["designs"] if isinstance(summary["designs"], list) else []
        for row in [*summary.get("baseline", {}).get("gains", ()), *designs]:
            row |= {name: math.nan for name, it in row.items() if it is None and name != "design"}
        return summary
    except FileNotFoundError:
        return None
    except journal.DAMAGE:
        raise damaged(folder) from None


def damaged(folder: Path) -> ProblemError:
    return ProblemError(f"{folder / SUMMARY} is damaged; resuming writes it again")
