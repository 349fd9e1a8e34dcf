"""The part of a problem that a worker needs. Sources, and their credentials, are no part of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sba_ray.model.designs import label
from sba_ray.model.families.family import Family
from sba_ray.model.jobs import Task
from sba_ray.model.measures import Measure
from sba_ray.model.space import Known


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation:
    """`Problem` documents these fields."""

    designs: Sequence[Any]
    labels: Sequence[str]
    simulate: Callable[[Any, Any], Any]
    setup: Callable[[], Any] | None
    families: Mapping[str, Family]
    required: tuple[str, ...]
    measures: Mapping[str, Measure] = field(default_factory=dict)
    grouped: frozenset[str] = frozenset()
    """The inputs whose sources give groups of rows, even if those are all of one length."""
    vectorized: bool
    call_size: int
    timed: bool
    timeout: float | None
    retries: int
    folder: Path
    tolerant: bool = False

    def design(self, task: Task) -> Any:
        if task.setting.designs and isinstance(self.designs, Known):
            return self.designs.space.restored(task.setting.designs[task.design])
        return self.designs[task.design]

    def label(self, task: Task) -> str:
        return label(self.design(task)) if task.setting.designs else self.labels[task.design]
