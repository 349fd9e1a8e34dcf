"""Carries scenarios out. Each case is a run of its own, and all take each stage together."""

import shutil
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from msgspec import structs

from sba_ray.adapters.problem_files.loader import load_cases
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.snapshot.fingerprint import Fingerprint
from sba_ray.engine import simulator
from sba_ray.engine.session import Order
from sba_ray.front import arguments, stored
from sba_ray.front.arguments import START_TIMEOUT, Deadline, ProcedureLike, Where
from sba_ray.front.changes import Leave, require_same
from sba_ray.front.crew import advised, crew, how_to_go_on
from sba_ray.front.progress import Bar
from sba_ray.front.scenarios.result import CASES, ScenariosResult, folder_of
from sba_ray.front.scenarios.rounds import Case, Rounds
from sba_ray.method.judgement import checked_loss
from sba_ray.method.selection import Selection
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError, RunError, SbaWarning
from sba_ray.model.problem import Problem
from sba_ray.store import journal, locks
from sba_ray.store.records import Header, Start
from sba_ray.store.standing import has_results

Cases: TypeAlias = Mapping[str, Problem] | str | Path


def scenarios(
    cases: Cases,
    *,
    stages: int | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    confidence: float | None = None,
    loss: float | None = None,
    deadline: Deadline | None = None,
    procedure: ProcedureLike = "sba-paired",
    workers: int | None = None,
    engine: str = "ray",
    address: str | None = None,
    start_timeout: float = START_TIMEOUT,
    progress: bool | None = None,
) -> ScenariosResult:
    """Choose in several cases at once. Simulation goes to those that are least settled.

    Args:
        cases: Problems by their names, or a file that defines `scenarios` as such a dict.
        stages: By default, the most that any case has.
        confidence: Each case stops once it has reached this, and any `loss`.

    The other arguments are as for `run`. If a case fails, the others go on.

    Examples:
        >>> sales = [5, 4, 6, 5, 5, 6, 4, 7, 5, 3, 5, 6]
        >>> today = sba.Problem(
        ...     designs=[5, 10, 20],
        ...     simulate=lambda stock, rep: abs(stock - rep.draw("demand")),
        ...     goal="min",
        ...     inputs={"demand": sba.Input(sba.Empirical(), history=sales)},
        ...     simulation_budget=30,
        ... )
        >>> cases = {"today": today, "busier": today.scaled(demand=2)}
        >>> sba.scenarios(cases, stages=2, seed=1, engine="serial").choices["best"].tolist()
        [5, 10]
    """
    where, problems = Where(engine, workers, address, start_timeout).checked(), load_cases(cases)
    chosen, seed = arguments.procedure_from(procedure), arguments.seed_from(seed)
    stages = max(it.stages for it in problems.values()) if stages is None else stages
    for name, problem in problems.items():
        try:
            selection = Selection(problem, procedure=chosen, seed=seed, stages=stages)
            checked_loss(loss, problem)
        except ProblemError as error:
            raise ProblemError(f"case {name!r}: {error}") from None
    file = Path(cases).expanduser().resolve() if isinstance(cases, str | Path) else problem.file
    header = stored.header_of(
        selection,
        procedure,
        kind="scenarios",
        problem=str(file) if file else None,
        designs=list(problems),
        fingerprint=Fingerprint({}, {}),
    )
    targets = {"confidence": arguments.confidence_from(confidence), "loss": loss}
    asked = Start(stages=header.stages, engine=engine, problem=header.problem, **targets)  # type: ignore[arg-type]
    ends = arguments.deadline_from(deadline)
    folder = Path(tempfile.mkdtemp(prefix="sba-scenarios-") if out is None else out).absolute()
    order = Order(folder, chosen, asked, ends)
    stored.require_unused(folder)
    return _carry_out(problems, header, order, where, Leave(False), progress, out is not None)


def resume(
    folder: Path, cases: Any, procedure: Any, engine: str | None, **options: Any
) -> ScenariosResult:
    """Takes the options of `sba.resume`."""
    header = journal.header(folder)
    *_, last = Start(stages=header.stages, problem=header.problem), *journal.records(folder, Start)
    engine = engine or ("ray" if options["address"] else last.engine or "ray")
    where = Where(
        engine, options["workers"], options["address"], options["start_timeout"]
    ).checked()
    if (given := last.problem if cases is None else cases) is None:
        raise ProblemError("the cases were not defined in a file: pass their dict as problem=")
    if list(problems := load_cases(given)) != header.designs:
        raise ProblemError(f"{folder} holds the cases {header.designs}, and not {list(problems)}")
    stages, more = options["stages"], options["more"]
    targets = {name: options[name] for name in ("confidence", "loss")}
    if stages is None and more is None and not any(targets.values()):
        targets = {"confidence": last.confidence, "loss": last.loss}
    done = max([0, *ScenariosResult(folder).choices["stages"].dropna()])
    if more is not None:
        stages = int(done) + checks.whole("more", more)
    for problem in problems.values():
        checked_loss(targets["loss"], problem)
    asked = Start(
        stages=checks.whole("stages", last.stages if stages is None else stages, int(done)),
        confidence=arguments.confidence_from(targets["confidence"]),
        loss=targets["loss"],
        engine=engine,
        accepted=options["accept_changes"] or None,
        problem=str(Path(given).resolve()) if isinstance(given, str | Path) else last.problem,
    )
    ends = arguments.deadline_from(options["deadline"])
    order = Order(folder, stored.procedure_of(header, procedure), asked, ends)
    leave = Leave(options["accept_changes"])
    return _carry_out(problems, header, order, where, leave, options["progress"], True)


def _carry_out(
    problems: Mapping[str, Problem],
    header: Header,
    order: Order,
    where: Where,
    leave: Leave,
    progress: bool | None,
    kept: bool,
) -> ScenariosResult:
    folder, (first, *others) = order.folder, problems.values()
    with ExitStack() as stack:
        stack.enter_context(advised(folder, kept, CASES))
        stack.enter_context(locks.claimed(folder))
        cases = [_case(name, it, first, header, folder, leave) for name, it in problems.items()]
        snapshot = stack.enter_context(Snapshot.taken(first, others))
        if not has_results(folder):
            journal.create(folder, header)
        log = stack.enter_context(closing(journal.Writer(folder, durable=kept)))
        log.append([order.asked])
        server = partial(simulator.serving_cases, [it.simulation for it in problems.values()])
        work = stack.enter_context(crew(snapshot, server, where, folder))
        with Bar("stage", order.asked.stages, progress) as bar, ExitStack() as sessions:
            failed = Rounds(cases, order, log, sessions).carry_out(work, bar)
        if len(failed) == len(cases):
            raise RunError("every case failed. In {!r}, {}".format(*next(iter(failed.items()))))
    result = ScenariosResult(folder, problems)
    if not (kept or failed):
        shutil.rmtree(folder, ignore_errors=True)
    for note in result.warnings:
        warnings.warn(note, SbaWarning, stacklevel=3)
    if failed:
        warnings.warn(how_to_go_on(folder), SbaWarning, stacklevel=3)
    return result


def _case(
    name: str, problem: Problem, first: Problem, header: Header, folder: Path, leave: Leave
) -> Case:
    """Nothing is written until every case is known to be the one that was begun."""
    own = folder_of(folder, header.designs, name)
    with Snapshot.taken(problem) as snapshot:
        needs_folder = (
            problem.files or snapshot.reach.commands or snapshot.late_modules(snapshot.reach)
        )
        if problem.folder != first.folder and needs_folder:
            raise ProblemError(
                f"case {name!r} needs files in {problem.folder}, and the first case is defined in "
                f"{first.folder}. Workers hold one folder, so define the cases in one"
            )
        described = stored.describe(snapshot)
        if has_results(own):
            before = journal.header(own).fingerprint
            require_same(before, described["fingerprint"], snapshot, own, leave)
        described |= {"kind": "run", "problem": header.problem, "case": name}
        return Case(name, problem, own, structs.replace(header, **described), snapshot.seems_random)
