"""Reads what a run left in its folder. Only `problem_of` and `procedure_of` run the user's code."""

import operator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import orjson

from sba_ray.adapters import journal
from sba_ray.adapters.journal import Record
from sba_ray.adapters.problem_files.imports import WORKLOADS
from sba_ray.adapters.problem_files.loader import load_problem
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.snapshot.fingerprint import fingerprint
from sba_ray.engine.session import SUMMARY
from sba_ray.front.arguments import ProcedureLike, procedure_from
from sba_ray.method.allocate.procedures import BUILT_IN
from sba_ray.method.allocate.procedures import describe as describe_procedure
from sba_ray.method.procedure import Procedure
from sba_ray.model import checks
from sba_ray.model.designs import plain
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem
from sba_ray.model.result.result import Result

if TYPE_CHECKING:
    from pandas import DataFrame


def load(out: str | Path) -> Result:
    """The result of the run in a folder, or its latest state if it has not ended."""
    folder = Path(out)
    journal.header(folder, "run")
    try:
        summary = orjson.loads((folder / SUMMARY).read_bytes())
        if summary["status"] == "running" and not journal.in_use(folder):
            summary["status"] = "stopped"
        return Result(summary)
    except FileNotFoundError:
        raise ProblemError(
            f"{folder} has no {SUMMARY} yet. A run writes it after its initial replications"
        ) from None
    except (ValueError, KeyError, TypeError):
        raise ProblemError(f"{folder / SUMMARY} is damaged; resuming writes it again") from None


def result_of(run: Result | str | Path) -> Result:
    if not isinstance(run, Result | str | Path):
        raise ProblemError(f"this needs a Result or a run's folder, not {type(run).__name__}")
    return run if isinstance(run, Result) else load(run)


def load_outputs(out: str | Path) -> "DataFrame":
    """Every output in a run's journal, in the order of `stage` and `replication`.

    Rows of a stage with the same `stream` shared their random numbers. `probe` is 0, or ±1 for
    the two sides of a perturbation of the parameters. Named outputs have a row each, and `name`.
    """
    import pandas as pd

    folder = Path(out)
    with journal.intact(folder):
        designs = journal.header(folder, "run")["designs"]
        names = ["stage", "row", "design", "stream", "probe", "seconds"]
        heads, values, named = [], [], []
        for record in journal.records(folder):
            if "extended" in record:
                designs = record["designs"]
            elif record["type"] == "outputs":
                named = record.get("names", [])
                heads.append([record[name] for name in names])
                values.append(np.array(record["values"], float))
        sizes = np.array([len(each) for each in values], int)
        stage, row, design, stream, probe, seconds = np.repeat(
            np.reshape(heads, (-1, len(names))), sizes, axis=0
        ).T
        within = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
        table = pd.DataFrame(
            {
                "stage": stage.astype(int),
                "replication": row.astype(int) + within,
                "design": pd.Series(designs).to_numpy()[design.astype(int)],
                "output": np.nan,
                "stream": stream.astype(int) + within,
                "probe": probe.astype(int),
                "seconds": seconds / np.repeat(sizes, sizes),
            }
        )
        if named:
            table = table.loc[table.index.repeat(len(named))]
            table.insert(3, "name", named * int(sizes.sum()))
        table["output"] = np.concatenate([[], *values], axis=None)
    return table.sort_values(["stage", "replication"], kind="stable", ignore_index=True)


def load_observations(out: str | Path) -> "DataFrame":
    """Every observation in a run's journal. Stage −1 has the history and the initial ones."""
    import pandas as pd

    folder = Path(out)
    journal.header(folder, "run")
    with journal.intact(folder):
        batches = [record for record in journal.records(folder) if record["type"] == "observations"]
        batches.sort(key=lambda batch: (batch["stage"], batch["input"]))
        rows = [(b["stage"], b["input"], value) for b in batches for value in b["values"]]
    return pd.DataFrame(rows, columns=["stage", "input", "value"])


def describe(snapshot: Snapshot) -> Record:
    """What a journal says of its problem."""
    problem = snapshot.problem
    file = problem.file
    name = file and (file.stem if file.parent == WORKLOADS else str(file))
    designs = [plain(design) for design in problem.designs]
    return {"problem": name, "designs": designs, "fingerprint": fingerprint(snapshot)}


def has_results(folder: Path) -> bool:
    """False if there is no journal, or one of a run that failed before it had anything to lose."""
    if not (folder / journal.JOURNAL).exists():
        return False
    if journal.header(folder)["sba-ray"] != "run":
        return True
    return any(record["type"] in ("observations", "outputs") for record in journal.records(folder))


class Standing(NamedTuple):
    """How far a run has come, and what was last asked of it."""

    planned: int
    finished: int
    stages: int
    confidence: float | None
    engine: str
    problem: str | None
    fingerprint: dict[str, Any]
    accepted: bool
    """Whether changes have ever been accepted."""


def standing(folder: Path) -> Standing:
    last: Record = {"confidence": None, "engine": "ray", "accepted": False} | journal.header(
        folder, "run"
    )
    planned = finished = -1
    with journal.intact(folder):
        for record in journal.records(folder):
            if record["type"] == "start":
                last |= record
            elif record["type"] == "plan":
                planned = record["stage"]
                finished = max(finished, planned - 1 - last["lookahead"])
            elif record["type"] == "end":
                finished = record["stage"]
        for name in ("seed", "stages", "lookahead"):
            checks.whole(f"the journal's {name}", last[name])
        rest = (last[name] for name in Standing._fields[2:])
        return Standing(operator.index(planned), operator.index(finished), *rest)


def problem_of(recorded: str | None, given: Problem | str | Path | None) -> Problem:
    if given is not None:
        return load_problem(given)
    advice = "name it with --problem FILE, or pass it as problem="
    if recorded is None:
        raise ProblemError(f"the run's problem was not defined in a file: {advice}")
    try:
        return load_problem(recorded)
    except ProblemError as error:
        raise ProblemError(f"the run's problem cannot be loaded ({error}): {advice}") from error


def procedure_of(header: Record, given: ProcedureLike | None) -> Procedure:
    name, file = str(header.get("procedure")), header.get("procedure_file")
    if given is None and not (file or name.partition(":")[0] in BUILT_IN):
        raise ProblemError(f"the run used {name}, a procedure of your own: pass it as procedure=")
    procedure = procedure_from(given or file or name)
    if describe_procedure(procedure) != name:
        raise ProblemError(f"the run used {name}, not {describe_procedure(procedure)}")
    return procedure
