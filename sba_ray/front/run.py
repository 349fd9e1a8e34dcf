"""`run` and `resume`."""

import shlex
import shutil
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from sba_ray.adapters import journal
from sba_ray.adapters.journal import Record
from sba_ray.adapters.problem_files.loader import load_problem
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.table import shared_rows
from sba_ray.engine import call_status, serial
from sba_ray.engine.failure import SimulationError
from sba_ray.engine.session import Header, Order
from sba_ray.front import arguments, stored
from sba_ray.front.arguments import START_TIMEOUT, Deadline, ProcedureLike, Where
from sba_ray.front.changes import (
    asks_anew,
    require_same,
    require_same_history,
    require_stored_outputs,
)
from sba_ray.front.progress import RunDisplay
from sba_ray.method.allocate.procedures import require_extensible, suited
from sba_ray.method.judge.diagnostics.monitor import ALIGNED
from sba_ray.method.judgement import checked_level, checked_loss
from sba_ray.method.selection import Selection
from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.problem import Problem
from sba_ray.model.result.designs import column
from sba_ray.model.result.result import Result
from sba_ray.model.result.summary import Summary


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
    lookahead: int = 0,
    start_timeout: float = START_TIMEOUT,
    progress: bool | None = None,
) -> Result:
    """Choose the best design, simulating and collecting data at the same time.

    Args:
        problem: A problem, the file that defines one, or the name of a bundled workload.
        stages: How many to run after the initial samples; by default the problem's own number.
        seed: Fixes the whole run, on any engine. By default it is random, and reported.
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
        lookahead: How many stages may be planned while an earlier one is unfinished.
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
    stops = (
        arguments.confidence_from(confidence, guarantee, loss),
        arguments.deadline_from(deadline),
    )
    chosen, problem = arguments.procedure_from(procedure), load_problem(problem)
    seed, loss = arguments.seed_from(seed), checked_loss(loss, problem)
    settings: Record = {"stages": stages, "lookahead": lookahead, "guarantee": guarantee}
    selection = Selection(problem, procedure=chosen, seed=seed, **settings)
    header: Record = {
        "seed": seed,
        "stages": selection.horizon,
        "lookahead": selection.lookahead,
        "procedure": selection.name,
        "procedure_file": arguments.procedure_source(procedure),
    }
    guarantee = selection.guarantee
    del selection  # which may be large
    with Snapshot.taken(problem) as snapshot:
        described = stored.describe(snapshot)
        folder = Path(tempfile.mkdtemp(prefix="sba-run-") if out is None else out).absolute()
        fixed = Header.of(header | described, folder)
        order = Order(folder, fixed, chosen, fixed.stages, *stops)
        order = replace(order, kept=out is not None, guarantee=guarantee, loss=loss)
        with journal.claimed(folder):
            if stored.has_results(folder):
                raise ProblemError(
                    f"{out} already holds a {journal.header(folder)['sba-ray']}, which is never "
                    "overwritten: resume it, or choose another folder"
                )
            journal.create(folder, "run", header | described)
            del described
            result = _carry_out(snapshot, {}, order, where, progress)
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
    accept_changes: bool = False,
    extend: bool = False,
    start_timeout: float = START_TIMEOUT,
    progress: bool | None = None,
) -> Result:
    """Go on with the run in the folder `out`, to the result that it would have had undisturbed.

    Args:
        problem: Needed if it has moved, or was not defined at the top level of a file.
        stages: The new total. By default, the total, confidence and loss last asked for stand.
            A guarantee stands until it is met.
        more: Or how many stages to add to those that are done.
        procedure: Needed if it was an object of your own.
        engine: By default, the one last used.
        accept_changes: Go on although the code of the simulator or of a source has changed.
        extend: Take the problem's new question and budgets, and any designs that it has added at
            the end. Those get their initial replications in the next stage, which is run even if
            none was left. With `more=0`, another question is answered from the stored outputs.

    The other arguments are as for `run`.

    Examples:
        >>> _ = sba.run("inventory-2", stages=2, seed=1, engine="serial", out="stock")
        >>> sba.resume("stock", more=3).stages
        5
    """
    folder = Path(out).absolute()
    header = journal.header(folder, "run")
    fixed, chosen = Header.of(header, folder), stored.procedure_of(header, procedure)
    with journal.claimed(folder):
        last = stored.standing(folder, header)
        del header  # which may be large
        engine = engine or ("ray" if address else last.engine)
        where = Where(engine, workers, address, start_timeout).checked()
        loaded = stored.problem_of(last.problem, problem)
        total, targets = _total(last, stages, more), (confidence, guarantee, loss)
        unchanged = stages is None and more is None
        as_it_was = last.status == "finished" and unchanged and targets == (None,) * 3
        gave_up = last.finished * (last.status == "unreachable")
        with Snapshot.taken(loaded) as snapshot:
            described = stored.describe(snapshot)
            budgets = require_same(
                last.fingerprint,
                described["fingerprint"],
                snapshot,
                Path(out),
                accept=accept_changes,
                reload=loaded is not problem,
                extend=bool(extend),
            )
            if anew := extend and asks_anew(last.fingerprint, described["fingerprint"]):
                require_stored_outputs(loaded, folder)
                suited(chosen, loaded)
            elif targets == (None,) * 3:  # those of another question lapse
                confidence, loss = (last.confidence, last.loss) if unchanged else (None, None)
                guarantee = last.guarantee if unchanged or last.status != "guaranteed" else None
            stops = (
                arguments.confidence_from(confidence, guarantee, loss),
                arguments.deadline_from(deadline),
            )
            guarantee, loss = checked_level(guarantee, loaded), checked_loss(loss, loaded)
            added = len(loaded.designs) > len(last.fingerprint["structure"]["designs"])
            if added or budgets:
                require_extensible(suited(chosen, loaded))
                described["extended"] = budgets
            order = Order(folder, fixed, chosen, max(total, last.planned + added), *stops)
            asked_anew = last.planned if anew else last.asked_anew
            order = replace(
                order, guarantee=guarantee, gave_up=gave_up, loss=loss, asked_anew=asked_anew
            )
            require_same_history(loaded, Path(out), accept=accept_changes or last.accepted)
            if (
                as_it_was
                and not anew
                and "extended" not in described
                and (kept := stored.earlier_result(folder))
            ):
                return _result(kept.summary, loaded)
            if described["fingerprint"] == last.fingerprint and "extended" not in described:
                described = {"problem": described["problem"]}
            described |= {"accepted": True} if accept_changes else {}
            if 0 <= last.finished == order.stages:  # there is nothing for a cluster to do
                described, where = (
                    described | {"engine": where.engine},
                    where._replace(engine="serial"),
                )
            del last
            return _carry_out(snapshot, described, order, where, progress)


def _total(last: stored.Standing, stages: int | None, more: int | None) -> int:
    if stages is not None and more is not None:
        raise ProblemError("give either stages, the new total, or more, but not both")
    if more is not None:
        total = max(max(last.finished, 0) + checks.whole("more", more), last.planned)
        return min(total, limits.COUNT)
    if stages is not None and checks.whole("stages", stages) < last.planned:
        raise ProblemError(f"stages is the new total, and the run has reached {last.planned}")
    return last.stages if stages is None else int(stages)


def _carry_out(
    snapshot: Snapshot, described: Record, order: Order, where: Where, progress: bool | None
) -> Result:
    start = {"stages": order.stages, "confidence": order.confidence, "engine": where.engine}
    start |= {"loss": order.loss, "asked_anew": order.asked_anew}
    start |= {"guarantee": order.guarantee, "time": time.time(), **described}
    problem = snapshot.problem
    call_status.post("advice", _how_to_go_on(order))
    try:
        order = replace(
            order, rows=shared_rows(problem.inputs, ALIGNED), seems_random=snapshot.seems_random
        )
        with closing(journal.Journal(order.folder, durable=False)) as log:
            log.append([{"type": "start", **start}])
        with RunDisplay(order.stages, progress) as watch:
            if where.engine == "serial":
                summary = serial.run(snapshot, order, watch)
            else:
                from sba_ray.engine.ray import run_driver

                staffing = where.staffing(problem.resources)
                summary = run_driver.run(snapshot, order, watch, where.address, staffing)
            watch.finish(summary)
            if edited := snapshot.files.edited():
                watch.warn(
                    [f"{edited[0]} has changed; the run kept the version that it began with"]
                )
    except BaseException as error:
        _advise(error, order)
        raise
    return _result(summary, problem)


def _result(summary: Summary, problem: Problem) -> Result:
    if space := problem.space:
        return Result(summary, list(map(space.restored, column(summary["designs"], "design"))))
    return Result(summary, problem.designs)


def _advise(error: BaseException, order: Order) -> None:
    """Say how to go on. Even a run with no folder of its own keeps what it paid for."""
    if not stored.has_results(order.folder):
        if not order.kept:
            shutil.rmtree(order.folder, ignore_errors=True)
        return
    folder, lines = shlex.quote(str(order.folder)), []
    if isinstance(error, SimulationError):
        place = f"--stage {error.task.stage} --replication {error.task.row}"
        lines.append(f"To debug it in one process: sba-ray replay {folder} {place}")
    lines.append(_how_to_go_on(order))
    if isinstance(error, ProblemError | RunError):
        error.args = ("\n".join([str(error), *lines]),)
    else:
        error.add_note(lines[-1])


def _how_to_go_on(order: Order) -> str:
    return f"The results so far are kept. To go on: sba-ray resume {shlex.quote(str(order.folder))}"
