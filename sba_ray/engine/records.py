"""A run's plans and results as journal records, and back again."""

import time
from collections.abc import Callable, Iterator
from itertools import compress
from operator import ne
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.adapters import journal
from sba_ray.adapters.journal import Record
from sba_ray.method.selection import Selection
from sba_ray.method.stage import Allocation
from sba_ray.model import bounds, checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.designs import plain
from sba_ray.model.errors import ProblemError
from sba_ray.model.jobs import Observations, Outputs, Plan
from sba_ray.model.observations import tidy
from sba_ray.model.problem import Problem
from sba_ray.model.question import UNNAMED
from sba_ray.model.returned import in_order

_FEW_FILES = 8


def of_plan(stage: int, allocation: Allocation) -> Record:
    decided = {name: value for name, value in allocation._asdict().items() if value is not None}
    decided |= {"designs": plain(allocation.designs)} if allocation.designs else {}
    return {"type": "plan", "stage": stage, **decided, "time": time.time()}


def of_observations(batch: Observations, before: Any = None) -> Record:
    """Of a cursor that lists many files, only what differs from the one `before` is kept."""
    record = {"type": "observations", **batch._asdict(), "time": time.time()}
    if bounds.is_censored(batch.values):
        record |= {
            "values": batch.values["value"].tolist(),
            "bounds": batch.values["bound"].tolist(),
        }
    then, now = _files(before), _files(batch.cursor)
    if len(then) > _FEW_FILES and then.keys() <= now.keys():
        moved = dict(compress(now.items(), map(ne, now.values(), map(then.get, now))))
        record["cursor_changes"] = record.pop("cursor") | {"files": moved}
    return record


def _files(cursor: Any) -> dict[str, Any]:
    files = cursor.get("files") if isinstance(cursor, dict) else None
    return files if isinstance(files, dict) else {}


def _observations(record: Record, selection: Selection) -> Observations:
    if changes := record.get("cursor_changes"):
        before = selection.position(record["input"])[1]
        record = record | {"cursor": changes | {"files": _files(before) | changes["files"]}}
    if "bounds" in record:
        record = record | {"values": values_of(record)}
    return Observations(*(record[name] for name in Observations._fields))


def values_of(record: Record) -> Array:
    """Those of a record of observations."""
    values = tidy(record["values"])
    return bounds.records(values, np.array(record["bounds"])) if "bounds" in record else values


def of_outputs(outputs: list[Outputs]) -> list[Record]:
    """For those that one worker has just made in turn."""
    ended, records = time.time() - sum(each.seconds for each in outputs), []
    for each in outputs:
        ended += each.seconds
        if each.failure:
            place = {"stage": each.stage, "row": each.row, "size": len(each.values)}
            said = dict(zip(("replication", "cause"), each.failure, strict=True))
            records.append(
                {"type": "failure", **place, **said, "seconds": each.seconds, "time": ended}
            )
            continue
        assert each.parts
        probe, designs, streams, sizes, _ = each.parts
        record: Record = {"type": "outputs", "design": designs[0], "stream": streams[0]}
        if len(designs) > 1:
            record |= {"design": designs, "stream": streams, "size": sizes}
        record |= {"probe": probe, **each._asdict(), "time": ended}
        empty = [name for name in ("scores", "draws") if not record[name].size]
        empty += [name for name in ("doubts", "names") if not record[name]]
        for name in ["printed", "parts", "failure", *empty]:
            del record[name]
        records.append(record)
    return records


def replay(
    folder: Path,
    selection: Selection,
    problem: Problem,
    shown: Callable[[Record], None] | None = None,
) -> Iterator[Plan]:
    """Take a new selection through all that the journal holds, and yield each plan on the way.

    Recorded allocations are imposed, so a later release need not decide exactly as this one did.
    `problem` has all the designs that the run has been extended with.
    """
    for number, record in enumerate(journal.records(folder), 2):
        try:
            if record["type"] == "outputs":
                record = _as_asked(record, problem.required)
            if shown:
                shown(record)
            if record["type"] == "plan":
                if record["stage"] != selection.planned + 1:
                    raise ProblemError(f"the plan of stage {selection.planned + 1} was expected")
                yield selection.ask(_allocation(record, selection))
            elif record["type"] == "start":
                selection.last = record.get("stages", selection.last)
                if "extended" in record:
                    selection.extend(problem.first(len(record["designs"])), record["extended"])
            elif record["type"] == "failure":
                selection.tell(_failure(record))
            elif record["type"] == "outputs":
                selection.tell(_outputs(record, len(problem.required)))
            elif record["type"] == "observations":
                selection.tell(_observations(record, selection))
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            cause = error if isinstance(error, ProblemError) else repr(error)
            raise ProblemError(
                f"{folder / journal.JOURNAL}, record {number}, cannot be replayed: {cause}"
            ) from error


def _allocation(record: Record, selection: Selection) -> Allocation:
    probes, points, worlds = record.get("probes"), record.get("points"), record.get("worlds")
    problem, replications = selection.problem, record["replications"]
    designs, new, finalists = (
        len(problem.designs) + selection.waiting,
        None,
        record.get("finalists"),
    )
    if (search := selection.search) and record["stage"] >= 0:
        new = [search.space.member(design, "a design") for design in record["designs"]]
        designs = len(search.planned) + len(new)
    # Compiled code trusts these lengths.
    sizes = {len(replications), len(probes or replications), designs}
    inputs = {len(problem.inputs), len(record["observations"]), *map(len, worlds or ())}
    if len(sizes) > 1 or len(inputs) > 1 or worlds == []:
        raise ProblemError("it does not have one number for each design and each input")
    planned = np.abs(replications).sum() + np.abs(probes or 0).sum()
    checks.within("its number of replications", planned, 2 * limits.REPLICATIONS)
    return Allocation(
        np.array(record["observations"], np.int64),
        np.array(replications, np.int64),
        None if probes is None else np.array(probes, np.int64),
        None if points is None else np.array(points, float),
        record.get("stride"),
        None if worlds is None else np.array(worlds, bool),
        new,
        finalists and [checks.whole("a finalist", it, most=designs - 1) for it in finalists],
        record.get("unpaired"),
    )


def _failure(record: Record) -> Outputs:
    size, row = checks.whole("its size", record["size"], 1, limits.REPLICATIONS), record["row"]
    failed = checks.whole("its replication", record["replication"], row, row + size - 1)
    void, said = np.zeros((size, 0)), (failed, str(record["cause"]))
    return Outputs(record["stage"], row, void, void, void, (), record["seconds"], failure=said)


def _as_asked(record: Record, required: tuple[str, ...]) -> Record:
    """With its outputs as the simulator gives them now, if the question has changed since."""
    stored = tuple(record.get("names", ()))
    names = in_order(stored or (UNNAMED,), required) if required else ()
    if names == stored:
        return record
    values = np.array(record["values"], float).reshape(len(record["values"]), -1)
    if not names:
        return record | {"names": (), "values": values[:, stored.index(UNNAMED)]}
    order = [(stored or (UNNAMED,)).index(name) for name in names]
    return record | {"names": names, "values": values[:, order]}


def _outputs(record: Record, needed: int) -> Outputs:
    """The first so many outputs are `needed`, and the others may be null."""
    values = np.array(record["values"], float)
    scores, draws = (
        np.array(record[name], float) if name in record else np.empty((len(values), 0))
        for name in ("scores", "draws")
    )
    names = tuple(record.get("names", ()))
    shaped = values.shape[1:] == (len(names),) * bool(names)
    if not (shaped and np.isfinite(values[:, :needed] if names else values).all()):
        raise ProblemError("its outputs are not a list of numbers")
    seen = tuple(record["read"]), record["seconds"], record.get("random", True)
    doubts = tuple((kind, at) for kind, at in record.get("doubts", ()))
    return Outputs(record["stage"], record["row"], values, scores, draws, *seen, doubts, "", names)
