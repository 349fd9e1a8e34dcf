"""`check`: finds what would go wrong before a run spends anything on it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.adapters.problem_files.loader import load_problem
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.snapshot.fingerprint import fingerprint
from sba_ray.adapters.table import Table, dates_of, resampled_apart
from sba_ray.engine.audit import agree, compared
from sba_ray.engine.collector import collectors
from sba_ray.engine.failure import SimulationError
from sba_ray.engine.simulator import Reply, Simulator, serving
from sba_ray.engine.user_code import in_process
from sba_ray.front.arguments import START_TIMEOUT, Where
from sba_ray.method.budgets import EVERYTHING
from sba_ray.method.judge import assumptions
from sba_ray.method.plan import Allocation
from sba_ray.method.selection import Selection
from sba_ray.model import checks, limits
from sba_ray.model.errors import RunError
from sba_ray.model.jobs import Outputs, Task
from sba_ray.model.problem import Problem
from sba_ray.model.result.summary import cautions
from sba_ray.model.source import Source

_ROWS = 100_000
_DESIGNS = 5
_PATIENCE = 20.0
"""Seconds after which no further design is tried."""


@dataclass(frozen=True)
class Checkup:
    """What a check saw. A fault that would stop a run is raised instead."""

    inputs: list[dict[str, Any]]
    """input, family, observations, params, findings, how it is `drawn` if not as given, and any
    `forecast`, which `plots.fan` draws."""
    designs: list[dict[str, Any]]
    """label, outputs (a list, or one for each name), seconds (of one replication)."""
    warnings: list[str]
    tables: list[dict[str, Any]] = field(default_factory=list)
    """input, table, used, skipped (rows for each reason), whole (False if only its start)."""
    same_on_worker: bool | None = None
    """Whether a worker gave the same outputs, if one was tried."""


def check(
    problem: Problem | str | Path,
    *,
    observations: int | None = None,
    worker: bool = False,
    address: str | None = None,
) -> Checkup:
    """Validate a problem, test its data against its families, and try a few replications.

    Args:
        observations: How many to take from each source. By default that is up to 100,000 rows of
            a Table, and only the initial number from a function, whose data may cost money.
        worker: Also run a replication on a Ray worker, and warn if it gives other outputs.
        address: The cluster for that, as for `run`. It implies `worker`.
    """
    where = Where("ray", 1, address, START_TIMEOUT).checked() if worker or address else None
    problem = load_problem(problem)
    problem.check_budgets(1)
    size = (
        None
        if observations is None
        else checks.whole("observations", observations, 2, limits.OBSERVATIONS)
    )
    background = assumptions.Background(dates_of(problem.inputs))
    selection = Selection(replace(problem, initial_replications=2), background=background)
    notes = resampled_apart(problem.inputs)
    with Snapshot.taken(problem) as snapshot:
        fingerprint(snapshot)  # before the simulator can fill its caches
        with in_process(None), snapshot.imports:
            _read(problem, selection, size)
        tasks = selection.ask().tasks
        if problem.tolerant:
            tasks = _from_the_first_that_runs(snapshot, tasks, notes)
        # The very first call is kept apart, since nothing can have been left over for it.
        first = _first_call(problem, tasks[0])
        there = where and _on_a_worker(snapshot, first, where)
        with _simulator(snapshot) as simulator:
            here = simulator.run(first)
            results = _try(simulator, tasks, _PATIENCE - here.seconds, notes)
            doubts = compared(first, here, simulator.run(first))
        notes += [assumptions.explained(doubt, list(problem.inputs)) for doubt in doubts]
        if snapshot.seems_random and not (problem.deterministic or doubts or _varies(results)):
            notes.append(assumptions.FIXED)
    notes += _uses(problem, [here, *results.values()])
    if isinstance(there, Exception):
        raise RunError(f"a replication runs here, but not on a worker: {there}") from there
    same = agree(here.values, there.values) if there else None
    if there and not same:
        notes.append(_difference(problem.simulation.label(first), here, there))
    inputs = selection.inputs()
    tables = [
        {"input": name, "table": table.name, **table.account(input.family, _ROWS)}
        for name, input in problem.inputs.items()
        for table in (input.history, input.source)
        if isinstance(table, Table)
    ]
    tried = [
        {
            "label": problem.simulation.label(task),
            "outputs": dict(zip(outputs.names, outputs.values.T.tolist(), strict=False))
            or outputs.values.tolist(),
            "seconds": outputs.seconds / task.size,
        }
        for task, outputs in results.items()
    ]
    return Checkup(inputs, tried, selection.warnings + cautions(inputs) + notes, tables, same)


@contextmanager
def _simulator(snapshot: Snapshot) -> Iterator[Simulator]:
    with in_process(None) as transcript, snapshot.imports:
        simulator = Simulator(snapshot.problem.simulation, snapshot.files, transcript)
        with simulator.recording():
            yield simulator


def _from_the_first_that_runs(
    snapshot: Snapshot, tasks: tuple[Task, ...], notes: list[str]
) -> tuple[Task, ...]:
    """If none of the first few does, all stay, so that the failure is raised."""
    with _simulator(snapshot) as simulator:
        for at, task in enumerate(tasks[:_DESIGNS]):
            if _outputs(simulator, _first_call(snapshot.problem, task), notes):
                return tasks[at:]
    return tasks


def _first_call(problem: Problem, task: Task) -> Task:
    return task if problem.vectorized else task.part(0, 1)


def _outputs(simulator: Simulator, task: Task, notes: list[str]) -> Outputs | None:
    """None if it fails, and the problem is tolerant of that."""
    try:
        return simulator.run(task)
    except SimulationError as error:
        if not simulator.simulation.tolerant:
            raise
        notes.append(f"a run would take this design as infeasible: {error}")
        return None


def _on_a_worker(snapshot: Snapshot, task: Task, where: Where) -> Outputs | Exception:
    from sba_ray.engine.ray import driver

    server, replies = partial(serving, snapshot.problem.simulation), list[Reply]()
    staffing = where.staffing(snapshot.problem.resources)
    try:
        driver.answer(snapshot, server, [("the replication", [task])], replies.append, staffing)
    except RunError as error:
        return error
    outputs, failure = replies[0]
    return failure or outputs[0]


def _difference(label: str, here: Outputs, there: Outputs) -> str:
    ours, theirs = (
        dict(zip(it.names, it.values[0].tolist(), strict=True)) if it.names else it.values.item(0)
        for it in (here, there)
    )
    return (
        f"the same replication of design {label} gave {ours} here and {theirs} on a worker. The "
        "worker may lack a variable, a file or the effect of an import, or have other libraries"
    )


def _read(problem: Problem, selection: Selection, size: int | None) -> None:
    sources, count = collectors(problem.inputs), len(problem.inputs)
    everything = Allocation(np.full(count, EVERYTHING), np.zeros(len(problem.designs), np.int64))
    for request in selection.ask(everything).requests:
        source = problem.inputs[request.input].source
        wanted = size or (_ROWS if isinstance(source, Source) else problem.initial_observations)
        pooled = isinstance(source, Source) and source.random  # the pool is what has a shape
        batch = sources[request.input].run(request._replace(size=None if pooled else wanted))
        if pooled:  # and a run meets it in no order
            rng = np.random.default_rng(list(sources).index(request.input))
            order = rng.permutation(len(batch.values))
            batch = batch._replace(values=batch.values[order], history=len(order))
            batch = batch._replace(blanks=(), times=None)
        selection.tell(batch)


def _try(
    simulator: Simulator, tasks: tuple[Task, ...], seconds: float, notes: list[str]
) -> dict[Task, Outputs]:
    """A few of the tasks, evenly spread, as far as they can be begun within so many seconds."""
    results, end = dict[Task, Outputs](), time.monotonic() + seconds
    for at in np.unique(np.linspace(0, len(tasks) - 1, _DESIGNS).round().astype(int)):
        if results and time.monotonic() > end:
            break
        if found := _outputs(simulator, tasks[at], notes):
            results[tasks[at]] = found
    return results


def _varies(results: dict[Task, Outputs]) -> bool:
    return any(
        it.random or it.draws.any() or np.ptp(it.values, axis=0).any() for it in results.values()
    )


def _uses(problem: Problem, results: list[Outputs]) -> Iterator[str]:
    """Notes on the inputs that the simulator does not simply draw."""
    for s, name in enumerate(problem.inputs):
        if any(s in outputs.read for outputs in results):
            yield (
                f"input {name!r} is used through rep.params, so its effect will be measured by "
                "perturbing it, out of the simulation budget"
            )
        elif not any(outputs.draws[:, s].any() for outputs in results):
            yield f"input {name!r} was neither drawn nor read in the replications tried"
