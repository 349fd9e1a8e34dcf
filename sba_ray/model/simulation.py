"""The part of a problem that a worker needs. Sources, and their credentials, are no part of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sba_ray.model.candidates import Candidates
from sba_ray.model.families.family import Family
from sba_ray.model.jobs import Task
from sba_ray.model.measures import Measure


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation:
    """`Problem` documents these fields."""

    designs: Candidates
    labels: Sequence[str]
    simulate: Callable[[Any, Any], Any]
    setup: Callable[[], Any] | None
    families: Mapping[str, Family]
    required: tuple[str, ...]
    measures: Mapping[str, Measure]
    grouped: frozenset[str]
    """The inputs whose sources give groups of rows, even if those are all of one length."""
    vectorized: bool
    call_size: int
    timed: bool
    timeout: float | None
    retries: int
    folder: Path
    tolerant: bool

    def label(self, task: Task) -> str:
        return self.designs.label(task, self.labels)
