"""A run's plans and results as journal records, and back again."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from sba_ray.adapters import journal
from sba_ray.adapters.journal import Record
from sba_ray.method.selection import Selection
from sba_ray.method.stage import Allocation
from sba_ray.model.errors import ProblemError
from sba_ray.model.jobs import Observations, Outputs, Plan, Task


def of_plan(stage: int, allocation: Allocation) -> Record:
    decided = {name: value for name, value in allocation._asdict().items() if value is not None}
    return {"type": "plan", "stage": stage, **decided, "time": time.time()}


def of_observations(batch: Observations) -> Record:
    return {"type": "observations", **batch._asdict(), "time": time.time()}


def of_outputs(tasks: list[Task], outputs: list[Outputs]) -> list[Record]:
    """For tasks that one worker has just run in turn."""
    ended, records = time.time() - sum(each.seconds for each in outputs), []
    for task, each in zip(tasks, outputs, strict=False):
        ended += each.seconds
        identity = {"design": task.design, "stream": task.start, "probe": task.setting.probe}
        record = {"type": "outputs", **identity, **each._asdict(), "time": ended}
        del record["printed"]
        if not each.doubts:
            del record["doubts"]
        records.append(record)
    return records


def replay(
    folder: Path, selection: Selection, shown: Callable[[Record], None] | None = None
) -> Iterator[Plan]:
    """Take a new selection through all that the journal holds, and yield each plan on the way.

    Recorded allocations are imposed, so a later release need not decide exactly as this one did.
    """
    for number, record in enumerate(journal.records(folder), 2):
        try:
            if shown:
                shown(record)
            if record["type"] == "plan":
                if record["stage"] != selection.planned + 1:
                    raise ProblemError(f"the plan of stage {selection.planned + 1} was expected")
                yield selection.ask(_allocation(record))
            elif record["type"] == "outputs":
                selection.tell(_outputs(record))
            elif record["type"] == "observations":
                selection.tell(Observations(*(record[name] for name in Observations._fields)))
        except (KeyError, TypeError, ValueError) as error:
            cause = error if isinstance(error, ProblemError) else repr(error)
            raise ProblemError(
                f"{folder / journal.JOURNAL}, record {number}, cannot be replayed: {cause}"
            ) from error


def _allocation(record: Record) -> Allocation:
    probes, points = record.get("probes"), record.get("points")
    return Allocation(
        np.array(record["observations"], np.int64),
        np.array(record["replications"], np.int64),
        None if probes is None else np.array(probes, np.int64),
        None if points is None else np.array(points, float),
        record.get("stride"),
    )


def _outputs(record: Record) -> Outputs:
    values, scores, draws = (np.array(record[k], float) for k in ("values", "scores", "draws"))
    seen = tuple(record["read"]), record["seconds"], record.get("random", True)
    doubts = tuple((kind, at) for kind, at in record.get("doubts", ()))
    return Outputs(record["stage"], record["row"], values, scores, draws, *seen, doubts)
