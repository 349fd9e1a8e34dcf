"""A run's plans and results as records of its journal, and back again."""

import dataclasses
import time
from collections.abc import Iterable, Iterator
from itertools import compress
from operator import ne
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from msgspec.structs import replace

from sba_ray.engine.audit import agree
from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.plan import Allocation
from sba_ray.method.selection import Selection
from sba_ray.model import bounds, checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.designs import plain
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family
from sba_ray.model.forms import LONGEST_CYCLE
from sba_ray.model.jobs import INITIAL_DATA, Observations, Outputs, Plan, Task
from sba_ray.model.problem import Problem
from sba_ray.model.question import UNNAMED
from sba_ray.model.returned import in_order
from sba_ray.model.source import as_observations
from sba_ray.store import journal, records

_FEW_FILES = 8
Step: TypeAlias = Plan | records.Start | records.Outputs
"""What a rerun needs of a replay."""


def of_plan(selection: Selection) -> records.Plan:
    """Its last. If that runs few of the designs, only those are listed."""
    allocation, lag = selection.allocation, sum(selection.lags[-1:])
    decided = allocation._asdict() | {"designs": plain(allocation.designs)}
    counts = {name: decided[name] for name in ("replications", "probes")}
    counts = {name: each for name, each in counts.items() if each is not None}
    running, among = np.flatnonzero(sum(counts.values())), len(allocation.replications)
    if 2 * len(running) < among:
        decided |= {name: each[running] for name, each in counts.items()}
        decided |= {"running": running, "among": among}
    return records.Plan(stage=selection.planned, lookahead=lag or None, **decided)


def of_values(values: Array, times: Array | None) -> dict[str, Any]:
    fields: dict[str, Any] = {"values": values, "times": None}
    if times is not None:
        fields["times"] = np.where(np.isnat(times), np.array(None), times.astype(np.int64)).tolist()
    if bounds.is_censored(values):
        fields |= {"values": values["value"].tolist(), "bounds": values["bound"].tolist()}
    return fields


def of_observations(batch: Observations, before: Any) -> records.Observations:
    """Of a cursor that lists many files, only what differs from the one `before` is kept."""
    fields, then, now = batch._asdict(), _files(before), _files(batch.cursor)
    fields["blanks"] = batch.blanks or None
    if len(then) > _FEW_FILES and then.keys() <= now.keys():
        moved = dict(compress(now.items(), map(ne, now.values(), map(then.get, now))))
        fields["cursor_changes"] = fields.pop("cursor") | {"files": moved}
    return records.Observations(**fields | of_values(batch.values, batch.times))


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
    folder: Path, problem: Problem, procedure: Procedure, **aims: Any
) -> tuple[Selection, Iterator[Step]]:
    """A new selection, and the steps that take it through all that the journal holds.

    Recorded allocations are imposed, so a later release need not decide exactly as this one did.
    """
    header = journal.header(folder)
    designs = len(header.designs)  # `problem` also has any that the run was extended with
    # As a list it is taken at its word, whether or not that is safe.
    lookahead = [header.lookahead] if isinstance(header.lookahead, int) else header.lookahead
    aims |= {"seed": header.seed, "stages": header.stages, "lookahead": lookahead}
    selection = Selection(problem.first(designs), procedure=procedure, **aims)
    return selection, _steps(folder, selection, problem, designs)


def _steps(folder: Path, selection: Selection, problem: Problem, designs: int) -> Iterator[Step]:
    for number, record in enumerate(journal.records(folder, records.Record), 2):
        try:
            match record:
                case records.Start():
                    if record.lookahead is not None:
                        selection.look_ahead(record.lookahead)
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
                    selection.observe(record.input, record.array, record.blanks or (), record.dates)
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
    inputs = set(
        map(len, [record.observations, *(record.worlds or ()), *filter(None, [record.forms])])
    )
    if (record.stage > INITIAL_DATA and sizes != {designs}) or inputs != {len(problem.inputs)}:
        raise ProblemError("it does not have one number for each design and each input")
    planned = sum(record.replications) + sum(record.probes or ())
    checks.within("its number of replications", planned, 2 * limits.REPLICATIONS)
    for form in record.forms or ():
        checks.whole("a form's cycle", form.cycle, most=LONGEST_CYCLE)
        checks.whole("a form's carrier", form.carrier or 0, most=len(problem.inputs) - 1)
    checks.within("a finalist's number", max(record.finalists or [-1]), designs - 1)
    return Allocation._make(getattr(record, name) for name in Allocation._fields)._replace(
        observations=np.array(record.observations, np.int64),
        replications=replications,
        probes=probes,
        worlds=None if record.worlds is None else np.array(record.worlds),
        designs=record.designs
        and [problem.designs.member(it, "a design") for it in record.designs],
    )


def _observations(record: records.Observations, before: Any) -> Observations:
    batch = Observations._make(getattr(record, name) for name in Observations._fields)
    batch = batch._replace(blanks=record.blanks or (), times=record.dates)
    if changes := record.cursor_changes:
        batch = batch._replace(cursor=changes | {"files": _files(before) | changes["files"]})
    return batch if record.bounds is None else batch._replace(values=record.array)


def as_batch(record: records.Observations, name: str, family: Family) -> Observations:
    """Of a record whose cursor is whole."""
    batch = _observations(record, None)
    return batch._replace(input=name, values=as_observations(batch.values, family, name))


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


class Rerun:
    """Picks the last replication of a `replay`, and then judges the reply to its `task`.

    That shows changes which no reading of the user's code can: in a library, in the environment, or
    in a file that the problem does not name.
    """

    def __init__(self, replayed: Iterable[Step], vectorized: bool, selection: Selection) -> None:
        self.task: Task | None = None
        """The replication to run again, until the matter is settled."""
        self._before: Array = np.empty(0)
        self._differed: Array | None = None
        plans, last, repeatable = dict[int, Plan](), None, True
        for each in replayed:
            if isinstance(each, Plan):
                plans[each.stage] = each
                while (first := next(iter(plans))) < min(selection.stage + 1, each.stage):
                    del plans[first]
            elif isinstance(each, records.Start):
                last = None if each.accepted else last
            elif not each.outdated and each.stage in plans:
                last, repeatable = (each, plans[each.stage]), repeatable and not each.doubts
        if last and repeatable:
            record, plan = last
            for task in plan.tasks:
                if 0 <= (offset := record.row - task.row) < task.size:
                    task = task._replace(setting=dataclasses.replace(task.setting))  # to run alone
                    self.task = task if vectorized else task.part(offset, 1)
                    self._before = record.values[: self.task.size]

    def is_reply(self, outputs: Outputs) -> bool:
        task = self.task
        return task is not None and (outputs.stage, outputs.row) == (task.stage, task.row)

    def judge(self, outputs: Outputs) -> None:
        """A first difference asks for the task once more, lest the simulator just never repeats."""
        assert self.task
        task, values = self.task, outputs.values
        if self._differed is None and not agree(self._before, values):
            self._differed = values
            return
        self.task = None
        if self._differed is not None and agree(self._differed, values):
            if values.shape != self._before.shape:
                raise ProblemError("the simulator returns other outputs than when the run began")
            at = np.unravel_index(abs(values - self._before).argmax(), values.shape)
            raise ProblemError(
                f"the simulator has changed since the run was begun: replication "
                f"{task.row + at[0]} of stage {task.stage} gave {self._before[at]:.9g}, and now "
                f"gives {values[at]:.9g}. The cause may be a library, a file, the environment or "
                "another kind of machine. If the results so far are still valid, go on with "
                "--accept-changes (accept_changes=True)"
            )
