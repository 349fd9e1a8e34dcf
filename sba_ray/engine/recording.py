"""A run's plans and results as records of its journal, and back again."""

import time
from collections.abc import Iterator
from itertools import compress
from operator import ne
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from sba_ray.method.plan import Allocation
from sba_ray.method.selection import Selection
from sba_ray.model import bounds, checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.designs import plain
from sba_ray.model.errors import ProblemError
from sba_ray.model.jobs import INITIAL_DATA, Observations, Outputs, Plan
from sba_ray.model.problem import Problem
from sba_ray.model.question import UNNAMED
from sba_ray.model.returned import in_order
from sba_ray.store import journal, records

_FEW_FILES = 8


def of_plan(stage: int, allocation: Allocation) -> records.Plan:
    """If it runs few of the designs, only those are listed."""
    decided = allocation._asdict() | {"designs": plain(allocation.designs)}
    counts = {name: decided[name] for name in ("replications", "probes")}
    counts = {name: each for name, each in counts.items() if each is not None}
    running, among = np.flatnonzero(sum(counts.values())), len(allocation.replications)
    if 2 * len(running) < among:
        decided |= {name: each[running] for name, each in counts.items()}
        decided |= {"running": running, "among": among}
    return records.Plan(stage=stage, **decided)


def of_values(values: Array) -> dict[str, Any]:
    if not bounds.is_censored(values):
        return {"values": values}
    return {"values": values["value"].tolist(), "bounds": values["bound"].tolist()}


def of_observations(batch: Observations, before: Any) -> records.Observations:
    """Of a cursor that lists many files, only what differs from the one `before` is kept."""
    fields, then, now = batch._asdict(), _files(before), _files(batch.cursor)
    if len(then) > _FEW_FILES and then.keys() <= now.keys():
        moved = dict(compress(now.items(), map(ne, now.values(), map(then.get, now))))
        fields["cursor_changes"] = fields.pop("cursor") | {"files": moved}
    return records.Observations(**fields | of_values(batch.values))


def _files(cursor: Any) -> dict[str, Any]:
    files = cursor.get("files") if isinstance(cursor, dict) else None
    return files if isinstance(files, dict) else {}


def of_outputs(outputs: list[Outputs]) -> Iterator[records.Record]:
    """For those that one worker has just made in turn."""
    ended = time.time() - sum(each.seconds for each in outputs)
    for each in outputs:
        ended += each.seconds
        if each.failure:
            rows = each.stage, each.row, len(each.values)
            yield records.Failure(*rows, *each.failure, each.seconds, ended)
            continue
        assert each.parts
        several = len(each.parts.designs) > 1
        yield records.Outputs(
            stage=each.stage,
            row=each.row,
            design=each.parts.designs if several else each.parts.designs[0],
            stream=each.parts.streams if several else each.parts.streams[0],
            size=each.parts.sizes if several else None,
            probe=each.parts.probe,
            values=each.values,
            scores=each.scores if each.scores.size else None,
            draws=each.draws if each.draws.size else None,
            names=each.names or None,
            read=each.read,
            random=each.random,
            doubts=each.doubts or None,
            seconds=each.seconds,
            time=ended,
        )


def replay(
    folder: Path, selection: Selection, problem: Problem, designs: int
) -> Iterator[Plan | records.Start | records.Outputs]:
    """Take a new selection through all that the journal holds, and yield what a rerun needs.

    Recorded allocations are imposed, so a later release need not decide exactly as this one did.
    The header lists so many `designs`, and `problem` has any that the run was extended with.
    """
    for number, record in enumerate(journal.records(folder, records.Record), 2):
        try:
            match record:
                case records.Start():
                    if record.extended is not None:
                        listed = len(record.designs or ())
                        selection.extend(problem.first(listed), record.extended)
                        designs = max(designs, listed)
                    yield record
                case records.Plan():
                    if record.stage != selection.planned + 1:
                        raise ProblemError(f"stage {selection.planned + 1} has no plan")
                    designs += len(record.designs or ())
                    yield selection.ask(_allocation(record, problem, designs))
                case records.Outputs():
                    yield (record := _as_asked(record, problem.required))
                    selection.tell(_outputs(record, len(problem.required)))
                case records.Failure():
                    selection.tell(_failure(record))
                case records.Observations():
                    selection.tell(_observations(record, selection.position(record.input)[1]))
                case records.History():
                    selection.observe(record.input, record.array)
        except journal.DAMAGE as error:
            cause = error if isinstance(error, ProblemError) else repr(error)
            raise ProblemError(
                f"{folder / journal.JOURNAL}, record {number}, cannot be replayed: {cause}"
            ) from error


def _allocation(record: records.Plan, problem: Problem, designs: int) -> Allocation:
    def each_design(counts: list[int]) -> Array:
        if record.running is None:
            return np.array(counts, np.int64)
        return np.bincount(record.running, counts, record.among or 0).astype(np.int64)

    replications = each_design(record.replications)
    probes = None if record.probes is None else each_design(record.probes)
    # Compiled code trusts these lengths.
    sizes = {len(it) for it in (replications, probes) if it is not None}
    inputs = {len(record.observations), *map(len, record.worlds or ())}
    if (record.stage > INITIAL_DATA and sizes != {designs}) or inputs != {len(problem.inputs)}:
        raise ProblemError("it does not have one number for each design and each input")
    planned = sum(record.replications) + sum(record.probes or ())
    checks.within("its number of replications", planned, 2 * limits.REPLICATIONS)
    checks.within("a finalist's number", max(record.finalists or [-1]), designs - 1)
    return Allocation(
        np.array(record.observations, np.int64),
        replications,
        probes,
        points=record.points,
        stride=record.stride,
        worlds=None if record.worlds is None else np.array(record.worlds),
        designs=record.designs
        and [problem.designs.member(it, "a design") for it in record.designs],
        finalists=record.finalists,
        unpaired=record.unpaired,
        memo=record.memo,
    )


def _observations(record: records.Observations, before: Any) -> Observations:
    batch = Observations._make(getattr(record, name) for name in Observations._fields)
    if changes := record.cursor_changes:
        batch = batch._replace(cursor=changes | {"files": _files(before) | changes["files"]})
    return batch if record.bounds is None else batch._replace(values=record.array)


def _failure(record: records.Failure) -> Outputs:
    checks.whole("its replication", record.replication, record.row, record.row + record.size - 1)
    void, said = np.zeros((record.size, 0)), (record.replication, record.cause)
    return Outputs(record.stage, record.row, void, void, void, (), record.seconds, failure=said)


def _as_asked(record: records.Outputs, required: tuple[str, ...]) -> records.Outputs:
    """With its outputs as the simulator gives them now, if the question has changed since."""
    stored = record.names or (UNNAMED,)
    names = in_order(stored, required) if required else None
    if names == record.names:
        return record
    order = list(map(stored.index, names)) if names else stored.index(UNNAMED)
    return replace(record, names=names, values=record.table[:, order])


def _outputs(record: records.Outputs, needed: int) -> Outputs:
    """The first so many outputs are `needed`, and the others may be null."""
    values, names = record.values, record.names or ()
    shaped = values.shape[1:] == (len(names),) * bool(names)
    if not (shaped and np.isfinite(values[:, :needed] if names else values).all()):
        raise ProblemError("its outputs are not a list of numbers")
    none = np.empty((len(values), 0))
    scores, draws = (none if it is None else it for it in (record.scores, record.draws))
    seen = record.read, record.seconds, record.random, record.doubts or ()
    return Outputs(record.stage, record.row, values, scores, draws, *seen, names=names)
