"""`study`: procedures compared over many independent macro-replications."""

import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path
from typing import Any

from sba_ray.adapters import transcript
from sba_ray.adapters.problem_files.loader import load_problem
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.engine.experiment import Assignment, Experiment, Reply
from sba_ray.engine.study_data import self_contained
from sba_ray.engine.user_code import in_process
from sba_ray.front import arguments, stored
from sba_ray.front.arguments import START_TIMEOUT, ProcedureLike, Where
from sba_ray.front.changes import Leave, require_same
from sba_ray.front.progress import Bar
from sba_ray.front.spreadsheets import write_csv
from sba_ray.front.study_tables import StudyTables
from sba_ray.method.judge.scoring import SpaceTruth, Truth
from sba_ray.method.selection import Selection
from sba_ray.model import checks, limits
from sba_ray.model.arrays import ignoring_float_errors
from sba_ray.model.errors import ProblemError, RunError, SbaWarning
from sba_ray.model.problem import Problem
from sba_ray.store import journal, locks
from sba_ray.store.files import make_folder
from sba_ray.store.records import Header, Macro, Start

_TABLES = ("pcs", "differences", "eoc", "allocations", "choices")


class StudyResult(StudyTables):
    """The tables of the study in `folder`, which it can save together with their plots."""

    @ignoring_float_errors
    def save(self, folder: str | Path) -> None:
        """Write each table as a CSV file, and the plots."""
        from sba_ray.front import plots  # late, since matplotlib is slow to import

        folder = Path(folder)
        make_folder(folder)
        for name in _TABLES:
            if len(table := getattr(self, name)):
                write_csv(table, folder / f"{name}.csv")
        plots.save_study(self, folder)


def study(
    problem: Problem | str | Path,
    *,
    procedures: Sequence[ProcedureLike] | str,
    reps: int | Iterable[int],
    stages: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    engine: str = "ray",
    address: str | None = None,
    out: str | Path | None = None,
    lookahead: int = 0,
    accept_changes: bool = False,
    start_timeout: float = START_TIMEOUT,
    progress: bool | None = None,
) -> StudyResult:
    """Run each procedure in each macro-replication, on the same data, and score its choices.

    Args:
        problem: It must give `best` or `true_means`.
        reps: How many macro-replications, or which ones: `[17]` reruns that one alone.
        out: A folder for the journal, the CSV files and the plots. What it already holds of this
            study is not run again, so a study can be resumed, or given more reps or procedures.

    The other arguments are as for `run` and `resume`.

    Examples:
        >>> both = sba.study("quadratic", procedures="sba,equal", reps=2, stages=3, engine="serial")
        >>> sorted(both.final["procedure"])
        ['equal', 'sba']
    """
    where = Where(engine, workers, address, start_timeout).checked()
    given = procedures.split(",") if isinstance(procedures, str) else procedures
    chosen, problem = [arguments.procedure_from(each) for each in given], load_problem(problem)
    macros, truth = _macros(reps), SpaceTruth(problem) if problem.space else Truth(problem)
    stages = problem.stages if stages is None else stages
    settings: Any = {
        "stages": checks.whole("stages, in a study,", stages, most=limits.STUDY_STAGES),
        "lookahead": checks.whole("lookahead", lookahead),
        "seed": arguments.seed_from(seed),
    }
    names = [Selection(problem, procedure=each, **settings).name for each in chosen]
    if not names or len(set(names)) < len(names):
        raise ProblemError(f"procedures must list one or more, each once, not {names}")
    with ExitStack() as stack:
        snapshot = stack.enter_context(Snapshot.taken(problem))
        header = Header(kind="study", **settings, **stored.describe(snapshot), **truth.recorded())
        problem, notes = self_contained(problem)
        for note in notes:
            warnings.warn(note, SbaWarning, stacklevel=2)
        folder = Path(out or stack.enter_context(tempfile.TemporaryDirectory(prefix="sba-study-")))
        stack.enter_context(locks.claimed(folder))
        had = _begin(folder, header, snapshot, accept_changes)
        lacks = ((m, [i for i, it in enumerate(names) if (m, it) not in had]) for m in macros)
        missing = [(macro, indices) for macro, indices in lacks if indices]
        with (
            closing(journal.Writer(folder, durable=out is not None)) as log,
            Bar("macro-replication", len(macros), progress) as bar,
        ):
            log.append([Start(stages=header.stages, procedures=names, reps=len(macros))])
            finished = len(macros) - len(missing)

            def done(reply: Reply) -> None:
                nonlocal finished
                if isinstance(reply, Exception):
                    raise reply
                records, printed = reply
                log.append(records)
                if printed:
                    transcript.log(folder, printed)
                bar.update(finished := finished + 1)

            experiment = Experiment(problem, truth, chosen, settings)
            _carry_out(snapshot, experiment, missing, done, where, folder)
        result = StudyResult(folder, names, macros)
        if out is not None:
            result.save(folder)
    for note in result.warnings:
        warnings.warn(note, SbaWarning, stacklevel=2)
    return result


def _macros(reps: int | Iterable[int]) -> Sequence[int]:
    if isinstance(reps, str) or not isinstance(reps, Iterable):
        return range(checks.whole("reps", reps, 1, limits.MACRO_REPLICATIONS))
    listed = list(islice(reps, limits.MACRO_REPLICATIONS + 1))
    checks.within("the length of reps, or more,", len(listed), limits.MACRO_REPLICATIONS)
    if macros := sorted({checks.whole("each of reps", macro) for macro in listed}):
        return macros
    raise ProblemError("reps is empty")


def _begin(folder: Path, header: Header, snapshot: Snapshot, accept: bool) -> set[tuple[int, str]]:
    """Make sure that the folder's journal is this study's. Returns what it has finished."""
    finished = set()
    if (folder / journal.JOURNAL).exists():
        before = journal.header(folder, "study")
        finished = {(record.macro, record.procedure) for record in journal.records(folder, Macro)}
    if not finished:
        journal.create(folder, header)
        return finished
    require_same(before.fingerprint, header.fingerprint, snapshot, folder, Leave(accept))
    for name in ("seed", "stages", "lookahead", "correct", "losses", "truth"):
        if (then := getattr(before, name)) != getattr(header, name):
            what = f"{name} {then}" if isinstance(then, int) else "another truth"
            raise ProblemError(f"{folder} holds a study with {what}: choose another folder")
    return finished


def _carry_out(
    snapshot: Snapshot,
    experiment: Experiment,
    missing: list[Assignment],
    done: Callable[[Any], None],
    where: Where,
    folder: Path,
) -> None:
    if not missing:
        return
    try:
        if where.engine == "serial":
            with in_process(folder) as printed, snapshot.imports:
                serve = experiment.serving(snapshot.files, printed)
                for assignment in missing:
                    done(serve(assignment))
        else:
            from sba_ray.engine.ray import driver

            staffing = where.staffing(experiment.problem.resources)
            named = ((f"macro-replication {each[0]}", each) for each in missing)
            driver.answer(snapshot, experiment.serving, named, done, staffing)
    except RunError as error:
        if macro := re.match(r"macro-replication (\d+)", str(error)):
            error.args = (f"{error}\nTo rerun it alone, add: --only {macro[1]} --engine serial",)
        raise
