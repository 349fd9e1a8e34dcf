"""Carries a backtest out. Each origin is a run of its own, and they share their workers."""

import shutil
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from sba_ray.adapters.problem_files.loader import load_problem
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.table import dates_of
from sba_ray.engine import feeding
from sba_ray.engine.session import Order
from sba_ray.front import arguments, stored
from sba_ray.front.arguments import START_TIMEOUT, ProcedureLike, Where
from sba_ray.front.backtest.dated import Past
from sba_ray.front.backtest.observed import matched
from sba_ray.front.backtest.origins import asked
from sba_ray.front.backtest.result import BacktestResult, plan_of
from sba_ray.front.backtest.trials import Trials, planned
from sba_ray.front.changes import Leave, require_same
from sba_ray.front.crew import advised, crew
from sba_ray.front.progress import Bar
from sba_ray.method.selection import Selection
from sba_ray.model.errors import ProblemError, SbaWarning
from sba_ray.model.problem import Problem
from sba_ray.store import files, journal, locks
from sba_ray.store.records import Header, Origins, Start
from sba_ray.store.standing import has_results


def backtest(
    problem: Problem | str | Path,
    *,
    origins: int | Sequence[Any] = 8,
    stages: int = 5,
    seed: int = 1,
    observed: Any = None,
    out: str | Path | None = None,
    procedure: ProcedureLike = "sba-paired",
    workers: int | None = None,
    engine: str = "ray",
    address: str | None = None,
    accept_changes: bool = False,
    start_timeout: float = START_TIMEOUT,
    progress: bool | None = None,
) -> BacktestResult:
    """Decide at earlier dates from the data before each, and try the choice on what really came.

    Args:
        origins: The dates, or how many of the latest to take.
        stages: Of the run at each.
        observed: A dated table of what the real system recorded under the baseline, with columns
            named as the outputs. It has a row for each origin, or for each day or other step.
        out: A folder to keep it in. What that already holds of this backtest is not run again.

    The other arguments are as for `run` and `resume`.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> days = pd.date_range("2026-01-01", periods=100)
        >>> sales = pd.Series(np.random.default_rng(0).poisson(5, 100), days)
        >>> problem = sba.Problem(
        ...     designs=[1, 5, 20],
        ...     baseline=1,
        ...     simulate=lambda stock, rep: abs(stock - rep.draw("demand", 4)).sum(),
        ...     goal="min",
        ...     inputs={"demand": sba.Input(sba.Poisson(), history=sales)},
        ...     simulation_budget=10,
        ... )
        >>> tested = sba.backtest(problem, origins=2, stages=1, engine="serial")
        >>> tested.table[["best", "real", "baseline_real"]].to_numpy().tolist()
        [[5.0, 10.0, 16.0], [5.0, 2.0, 18.0]]
    """
    where = Where(engine, workers, address, start_timeout).checked()
    chosen, loaded = arguments.procedure_from(procedure), load_problem(problem)
    seed, wanted = arguments.seed_from(seed), asked(origins)
    selection = Selection(loaded, procedure=chosen, seed=seed, stages=stages)
    if loaded.scales:
        raise ProblemError("a backtest feeds the simulator what really came, which was not scaled")
    if observed is not None and loaded.baseline is None:
        raise ProblemError("observed is what the baseline did, so the problem needs baseline=")
    with ExitStack() as stack:
        snapshot = stack.enter_context(Snapshot.taken(loaded))
        header = stored.header_of(
            selection, procedure, kind="backtest", **stored.describe(snapshot)
        )
        with snapshot.imports:
            past = Past(loaded)
        folder = Path(tempfile.mkdtemp(prefix="sba-backtest-") if out is None else out).absolute()
        stack.enter_context(advised(folder, out is not None, "origins"))
        stack.enter_context(locks.claimed(folder))
        server = partial(feeding.serving, loaded.simulation)
        work = cache(lambda: stack.enter_context(crew(snapshot, server, where, folder)))
        if plan := plan_of(folder) if has_results(folder) else None:
            leave = Leave(accept_changes, loaded is not problem)
            _require_same(folder, _with_data(header, past, plan), plan, wanted, snapshot, leave)
        elif any(map(has_results, folder.glob("origins/*"))):
            raise ProblemError(f"{folder} holds the origins of another backtest: choose another")
        begun, plan = bool(plan), plan or planned(past, wanted, chosen, header, work())
        if observed is not None:
            periods: Any = np.array([plan.dates, plan.ends], "M8[s]").T
            plan = structs.replace(plan, observed=matched(observed, plan.outputs, periods))
        if not begun:
            journal.create(folder, _with_data(header, past, plan))
        start = Start(stages=header.stages, engine=engine, accepted=accept_changes or None)
        log = stack.enter_context(closing(journal.Writer(folder, durable=out is not None)))
        log.append([plan, structs.replace(start, problem=header.problem)])
        bar = stack.enter_context(Bar("stage", len(plan.dates) * (header.stages + 1), progress))
        dates = dates_of({name: it for name, it in loaded.inputs.items() if name not in past.dated})
        order = Order(folder, chosen, start, dates=dates, seems_random=snapshot.seems_random)
        if errands := Trials(past, plan, header, order, log, bar).errands(stack):
            work()(errands)
        result = BacktestResult(folder, loaded)
    if out is None:
        shutil.rmtree(folder, ignore_errors=True)
    for note in result.warnings:
        warnings.warn(note, SbaWarning, stacklevel=2)
    return result


def resume(folder: Path, problem: Any, procedure: Any, engine: str | None, **options: Any) -> Any:
    """`backtest` again, as it was last asked for."""
    header, plan = journal.header(folder), plan_of(folder)
    if plan is None:
        raise ProblemError(f"the backtest in {folder} had not begun: ask for it again")
    *_, last = Start(problem=header.problem), *journal.records(folder, Start)
    return backtest(
        stored.problem_of(last.problem, problem),
        origins=plan.asked,
        stages=header.stages,
        seed=header.seed,
        out=folder,
        procedure=stored.procedure_of(header, procedure),
        engine=engine or ("ray" if options["address"] else last.engine or "ray"),
        **options,
    )


def _with_data(header: Header, past: Past, plan: Origins) -> Header:
    """Dated data counts as unchanged if it has only grown since the backtest was begun."""
    own = tuple(f"inputs[{name!r}].{it}" for name in past.dated for it in ("history", "source"))
    contents = {k: it for k, it in header.fingerprint.contents.items() if not k.startswith(own)}
    for name, input in past.dated.items():
        known = input.dates < np.datetime64(plan.until.get(name, "NaT"))
        rows = files.json_line([input.dates[known].astype(np.int64), input.values[known].tolist()])
        contents[f"the data of {name!r}"] = [sha256(rows).hexdigest()]
    return structs.replace(header, fingerprint=replace(header.fingerprint, contents=contents))


def _require_same(
    folder: Path, header: Header, plan: Origins, wanted: Any, snapshot: Snapshot, leave: Leave
) -> None:
    before = journal.header(folder)
    pairs = {
        it: (getattr(before, it), getattr(header, it)) for it in ("seed", "stages", "procedure")
    }
    for name, (then, now) in (pairs | {"origins": (plan.asked, wanted)}).items():
        if then != now:
            raise ProblemError(
                f"{folder} holds a backtest with {name} {then}: choose another folder"
            )
    require_same(before.fingerprint, header.fingerprint, snapshot, folder, leave)
