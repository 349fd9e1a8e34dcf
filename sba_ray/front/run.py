"""`run`, `resume`, and `replay` of one of a run's replications."""

import shutil
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from msgspec import structs

from sba_ray.adapters.problem_files.loader import load_problem
from sba_ray.adapters.processes import contained
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.snapshot.fingerprint import fingerprint
from sba_ray.adapters.table import dates_of, resampled_apart
from sba_ray.engine import recording, serial
from sba_ray.engine.session import Order
from sba_ray.engine.simulator import Simulator
from sba_ray.front import arguments, stored
from sba_ray.front.arguments import START_TIMEOUT, Deadline, ProcedureLike, Where
from sba_ray.front.changes import Leave, extension, require_same
from sba_ray.front.crew import advised
from sba_ray.front.progress import RunDisplay
from sba_ray.method.allocate.procedures import require_extensible, suited
from sba_ray.method.judgement import checked_level, checked_loss
from sba_ray.method.lookahead import AUTO, Lookahead, checked
from sba_ray.method.selection import Selection
from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError
from sba_ray.model.jobs import Plan
from sba_ray.model.problem import Problem
from sba_ray.model.result.designs import column
from sba_ray.model.result.result import Result
from sba_ray.model.result.summary import Summary
from sba_ray.store import journal, locks, summaries
from sba_ray.store.records import VERSION, Start
from sba_ray.store.standing import Standing, standing


def run(
    problem: Problem | str | Path,
    *,
    stages: int | None = None,
    seed: int | None = None,
    procedure: ProcedureLike = "sba-paired",
    workers: int | None = None,
    engine: str = "ray",
    address: str | None = None,
    out: str | Path | None = None,
    confidence: float | None = None,
    guarantee: float | None = None,
    loss: float | None = None,
    deadline: Deadline | None = None,
    lookahead: Lookahead | None = None,
    start_timeout: float = START_TIMEOUT,
    progress: bool | None = None,
) -> Result:
    """Choose the best design, simulating and collecting data at the same time.

    Args:
        problem: A problem, the file that defines one, or the name of a bundled workload.
        stages: How many to run after the initial samples; by default the problem's own number.
        seed: Fixes the whole run, on any engine, unless `lookahead` is "auto". By default it is
            random, and reported.
        procedure: A name such as "sba", "file.py:Class", or a `Procedure`.
        workers: The most to have. By default, as many as there is work and room for.
        engine: "ray", or "serial" to stay in this process.
        address: Of a Ray cluster. By default, the caller's Ray, RAY_ADDRESS or a private one.
        out: A folder for the journal, from which the run can be resumed and reported.
        confidence: Stop early once the choice is estimated to be this sure.
        guarantee: Or stop once the choice is within the problem's `indifference` of the best with
            this probability, whatever the true means are.
        loss: Or stop once the expected loss is this low, in the goal's units. With `confidence`,
            both must be reached.
        deadline: Stop by then: seconds from now, text such as "12h", or a datetime.
        lookahead: How many stages may be planned while an earlier one is unfinished. With "auto",
            as many as keep the workers busy. That is the default if no `seed` is given, and else 0.
            A result's own `lookahead` and `seed` repeat its run.
        start_timeout: Seconds to wait for the cluster to have room for a worker.
        progress: Whether to show progress on standard error; by default, if that is a terminal.

    Examples:
        >>> problem = sba.Problem(
        ...     designs=[1, 5, 20],
        ...     simulate=lambda stock, rep: abs(stock - rep.draw("demand")),
        ...     goal="min",
        ...     inputs={"demand": sba.Input(sba.Empirical(), history=range(11))},
        ...     simulation_budget=30,
        ... )
        >>> sba.run(problem, stages=5, seed=1, engine="serial").best
        5
    """
    where = Where(engine, workers, address, start_timeout).checked()
    confidence = arguments.confidence_from(confidence, guarantee, loss)
    ends = arguments.deadline_from(deadline)
    chosen, problem = arguments.procedure_from(procedure), load_problem(problem)
    if lookahead is None:
        lookahead = AUTO if seed is None else 0
    seed, loss = arguments.seed_from(seed), checked_loss(loss, problem)
    selection = Selection(
        problem,
        procedure=chosen,
        seed=seed,
        stages=stages,
        lookahead=lookahead,
        guarantee=guarantee,
    )
    with Snapshot.taken(problem) as snapshot:
        header = stored.header_of(selection, procedure, kind="run", **stored.describe(snapshot))
        folder = Path(tempfile.mkdtemp(prefix="sba-run-") if out is None else out).absolute()
        aims: Any = {"confidence": confidence, "guarantee": selection.guarantee, "loss": loss}
        asked = Start(stages=header.stages, engine=engine, **aims)
        order = Order(folder, chosen, asked, ends, kept=out is not None)
        with locks.claimed(folder):
            stored.require_unused(folder)
            journal.create(folder, header)
            del selection, header  # which may be large
            journal.append(folder, [asked])
            result = _carry_out(snapshot, order, where, progress)
    if out is None:
        shutil.rmtree(folder, ignore_errors=True)
    return result


def resume(
    out: str | Path,
    problem: Problem | str | Path | None = None,
    *,
    stages: int | None = None,
    more: int | None = None,
    procedure: ProcedureLike | None = None,
    workers: int | None = None,
    engine: str | None = None,
    address: str | None = None,
    confidence: float | None = None,
    guarantee: float | None = None,
    loss: float | None = None,
    deadline: Deadline | None = None,
    lookahead: Lookahead | None = None,
    accept_changes: bool = False,
    extend: bool = False,
    start_timeout: float = START_TIMEOUT,
    progress: bool | None = None,
) -> Result:
    """Go on with the run in the folder `out`, to the result that it would have had undisturbed.

    It also goes on with a backtest or with scenarios, and then returns their kind of result.

    Args:
        problem: Needed if it has moved, or was not defined at the top level of a file.
        stages: The new total. By default, the total, confidence and loss last asked for stand.
            A guarantee stands until it is met.
        more: Or how many stages to add to those that are done. With 0, nothing is simulated or
            bought: the answer comes from what is stored.
        procedure: Needed if it was an object of your own.
        engine: By default, the one last used.
        lookahead: For the stages to come. By default, as last asked for.
        accept_changes: Go on although the code of the simulator or of a source has changed.
        extend: Take the problem's new question and budgets, and the designs that it has added at
            the end.

    Rows that were added to a `history` are taken in, unless the run was interrupted and none of
    `stages`, `more`, `accept_changes` and `extend` is given. New designs and rows get a stage even
    if none was left, unless `more` is 0. A new `begins`, or new rows of a forecast, by default get
    as many stages as the run was begun with.

    The other arguments are as for `run`.

    Examples:
        >>> _ = sba.run("inventory-2", stages=2, seed=1, engine="serial", out="longer")
        >>> sba.resume("longer", more=3).stages
        5
    """
    folder = Path(out).absolute()
    options: dict[str, Any] = {"workers": workers, "address": address, "progress": progress}
    options |= {"accept_changes": accept_changes, "start_timeout": start_timeout}
    kind = journal.header(folder).kind
    if kind == "backtest":
        if extend or [stages, more, confidence, guarantee, loss, deadline, lookahead] != [None] * 7:
            raise ProblemError(f"{out} holds a backtest, which goes on only as it was asked for")
        from sba_ray.front.backtest import running  # late, since pandas is slow to import

        return running.resume(folder, problem, procedure, engine, **options)
    if stages is not None and more is not None:
        raise ProblemError("give either stages, the new total, or more, but not both")
    if kind == "scenarios":
        if extend or [guarantee, lookahead] != [None] * 2:
            raise ProblemError(
                f"{out} holds scenarios, which take no extend, guarantee or lookahead"
            )
        from sba_ray.front.scenarios import running as cases

        options |= {"stages": stages, "more": more, "deadline": deadline}
        options |= {"confidence": confidence, "loss": loss}
        return cast(Result, cases.resume(folder, problem, procedure, engine, **options))
    header = journal.header(folder, "run")
    if header.case:
        raise ProblemError(f"{out} is one of several scenarios: resume {folder.parents[1]}")
    chosen = stored.procedure_of(header, procedure)
    with locks.claimed(folder):
        last = standing(folder, header)
        first = header.stages
        del header  # which may be large
        engine = engine or ("ray" if address else last.asked.engine or "ray")
        where = Where(engine, workers, address, start_timeout).checked()
        loaded, total = stored.problem_of(last.problem, problem), _total(last, stages, more)
        unchanged, targets = stages is None and more is None, (confidence, guarantee, loss)
        with Snapshot.taken(loaded) as snapshot:
            described = stored.describe(snapshot)
            # Only a requeue promises the undisturbed result, and so leaves added rows out.
            requeued = last.interrupted and unchanged and not (extend or accept_changes)
            leave = Leave(accept_changes, loaded is not problem, extend, rows=not requeued)
            new = extension(last, described["fingerprint"], snapshot, Path(out), leave)
            if new.question:
                suited(chosen, loaded)
            elif targets == (None,) * 3:  # those of another question lapse
                asked = last.asked
                confidence, loss = (asked.confidence, asked.loss) if unchanged else (None, None)
                guarantee = asked.guarantee if unchanged or last.status != "guaranteed" else None
            if new.budgets or new.designs:
                require_extensible(suited(chosen, loaded))
                described["extended"] = new.budgets
            elif described["fingerprint"] == last.fingerprint:
                described = {"problem": described["problem"]}
            owed = new.designs or new.rows or new.period or last.owes_stage
            least = last.planned + 1 if owed else 0
            if new.period and unchanged:
                total = max(total, min(last.planned + first, limits.COUNT))
            total = total if more == 0 else max(total, least, last.planned)
            if lookahead is not None:
                lookahead = checked(lookahead, loaded, chosen.search_tuning, total)
            asked = Start(
                stages=total,
                lookahead=lookahead,
                confidence=arguments.confidence_from(confidence, guarantee, loss),
                guarantee=checked_level(guarantee, loaded),
                loss=checked_loss(loss, loaded),
                asked_anew=last.planned if new.question else last.asked.asked_anew,
                engine=engine,
                accepted=accept_changes or None,
            )
            order = Order(
                folder,
                chosen,
                asked,
                arguments.deadline_from(deadline),
                gave_up=last.finished * (last.status == "unreachable"),
                earliest=least,
                notes=tuple(new.notes),
            )
            as_it_was = unchanged and targets == (None,) * 3 and not any(new)
            if as_it_was and last.status == "finished" and (kept := _earlier_summary(folder)):
                return _result(kept, loaded)
            journal.append(folder, [structs.replace(asked, **described), *new.rows])
            if last.finished == asked.stages:  # there is nothing for a cluster to do
                where = where._replace(engine="serial")
            del last, described
            return _carry_out(snapshot, order, where, progress)


def _total(last: Standing, stages: int | None, more: int | None) -> int:
    if more is not None:
        if checks.whole("more", more) == 0 and last.finished < 0:
            raise ProblemError("more is 0, and the initial replications are not yet done")
        return min(max(last.finished, 0) + int(more), limits.COUNT)
    if stages is not None and checks.whole("stages", stages) < last.planned:
        raise ProblemError(f"stages is the new total, and the run has reached {last.planned}")
    return last.asked.stages if stages is None else int(stages)


def _earlier_summary(folder: Path) -> Summary | None:
    """What an earlier release concluded. Today's estimates might differ, with no new evidence."""
    with suppress(ProblemError):
        summary = summaries.read(folder)
        if summary and summary["version"] < VERSION and summary["status"] == "finished":
            return summary
    return None


def _carry_out(snapshot: Snapshot, order: Order, where: Where, progress: bool | None) -> Result:
    problem = snapshot.problem
    with advised(order.folder, order.kept):
        dates, notes = dates_of(problem.inputs), (*order.notes, *resampled_apart(problem.inputs))
        order = replace(order, dates=dates, notes=notes, seems_random=snapshot.seems_random)
        with RunDisplay(order.asked.stages, progress) as watch:
            watch.warn(list(order.notes))
            if where.engine == "serial":
                summary = serial.run(snapshot, order, watch)
            else:
                from sba_ray.engine.ray import driver

                staffing = where.staffing(problem.resources)
                summary = driver.run(snapshot, order, watch, staffing)
            watch.finish(summary)
            if edited := snapshot.files.edited():
                said = f"{edited[0]} has changed; the run kept the version that it began with"
                watch.warn([said])
    return _result(summary, problem)


def _result(summary: Summary, problem: Problem) -> Result:
    return Result(summary, problem.designs.restored(column(summary["designs"], "design")))


def replay(
    out: str | Path,
    problem: Problem | str | Path | None = None,
    *,
    stage: int,
    replication: int,
    procedure: ProcedureLike | None = None,
) -> Any:
    """Call the simulator just as the run in `out` did, and return what it returns.

    Its exceptions are not caught, and its code may have changed. The journal is only read.

    Examples:
        >>> _ = sba.run("inventory-2", stages=2, seed=1, engine="serial", out="stock")
        >>> again = sba.replay("stock", stage=1, replication=0)
        >>> kept = sba.load_outputs("stock").query("stage == 1")["output"]
        >>> bool(again == kept.iloc[0])
        True
    """
    folder = Path(out)
    header = journal.header(folder, "run")
    last = standing(folder, header)
    chosen = stored.procedure_of(header, procedure)
    problem = stored.problem_of(last.problem, problem, header.case)
    with Snapshot.taken(problem) as snapshot:
        require_same(last.fingerprint, fingerprint(snapshot), snapshot, folder, Leave(accept=True))
        _, steps = recording.replay(folder, problem, chosen)
        tasks = next((it.tasks for it in steps if isinstance(it, Plan) and it.stage == stage), ())
        for task in tasks:
            if 0 <= (offset := replication - task.row) < task.size:
                with contained(), snapshot.imports:
                    simulator = Simulator(problem.simulation, snapshot.files)
                    if problem.vectorized:
                        return _one_of(simulator.replay(task), offset)
                    return simulator.replay(task.part(offset, 1))
    raise ProblemError(f"the run in {folder} has no replication {replication} in stage {stage}")


def _one_of(returned: Any, offset: int) -> Any:
    if hasattr(returned, "items") and not hasattr(returned, "dtype"):
        return {name: _one_of(values, offset) for name, values in returned.items()}
    return np.asarray(returned)[offset] if np.ndim(returned) else returned
