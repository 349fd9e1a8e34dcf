"""Reads what a run left in its folder. Only `problem_of` and `procedure_of` run the user's code."""

import operator
from contextlib import suppress
from itertools import accumulate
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
from sba_ray.model.designs import plain_designs
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem
from sba_ray.model.result.result import Result
from sba_ray.model.result.summary import restored

if TYPE_CHECKING:
    from pandas import DataFrame

_PER_PART = "stage", "row", "design", "stream", "probe", "size", "seconds"


def load(out: str | Path) -> Result:
    """The result of the run in a folder, or its latest state if it has not ended.

    Examples:
        >>> _ = sba.run("inventory-2", stages=2, seed=1, engine="serial", out="kept")
        >>> sba.load("kept").status
        'finished'
    """
    folder = Path(out)
    journal.header(folder, "run")
    try:
        summary = orjson.loads((folder / SUMMARY).read_bytes())
        if summary["status"] == "running" and not journal.in_use(folder):
            summary["status"] = "stopped"
        return Result(restored(summary))
    except FileNotFoundError:
        raise ProblemError(
            f"{folder} has no {SUMMARY} yet. A run writes it after its initial replications"
        ) from None
    except (ValueError, KeyError, TypeError):
        raise ProblemError(f"{folder / SUMMARY} is damaged; resuming writes it again") from None


def earlier_result(folder: Path) -> Result | None:
    """What an earlier release concluded. Today's estimates might differ, with no new evidence."""
    with suppress(ProblemError):
        result = load(folder)
        if result.summary["version"] < journal.VERSION and result.status == "finished":
            return result
    return None


def result_of(run: Result | str | Path) -> Result:
    if not isinstance(run, Result | str | Path):
        raise ProblemError(f"this needs a Result or a run's folder, not {type(run).__name__}")
    return run if isinstance(run, Result) else load(run)


def load_outputs(out: str | Path) -> "DataFrame":
    """Every output in a run's journal, in the order of `stage` and `replication`.

    Rows of a stage with the same `stream` shared their random numbers. `probe` is 0, or ±1 for
    the two sides of a pair of perturbed inputs. Named outputs have a row each, and `name`.

    Examples:
        >>> _ = sba.run("inventory-2", stages=2, seed=1, engine="serial", out="outputs")
        >>> sba.load_outputs("outputs").groupby("stage").size().tolist()
        [100, 30, 30]
    """
    import pandas as pd

    folder = Path(out)
    with journal.intact(folder):
        designs = journal.header(folder, "run")["designs"]
        parts: dict[str, list[Any]] = {name: [] for name in _PER_PART}
        values, named = list[Any](), list[str]()
        for record in journal.records(folder):
            if "extended" in record:
                designs = record["designs"] or designs
            elif record["type"] == "plan":  # a search's new ones
                designs += record.get("designs", [])
            elif record["type"] == "outputs":
                names = record.get("names", [])
                named = named if values else names
                table = np.array(record["values"], float).reshape(len(record["values"]), -1)
                # Another question puts them in another order.
                values.append(table[:, list(map(names.index, named))] if names and named else table)
                for name, each in _parts(record).items():
                    parts[name] += each
        sizes = np.array(parts.pop("size"), int)
        rows = {name: np.repeat(np.array(each), sizes) for name, each in parts.items()}
        within = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
        table = pd.DataFrame(
            {
                "stage": rows["stage"].astype(int),
                "replication": rows["row"].astype(int) + within,
                "design": pd.Series(designs).to_numpy()[rows["design"].astype(int)],
                "output": np.nan,
                "stream": rows["stream"].astype(int) + within,
                "probe": rows["probe"].astype(int),
                "seconds": rows["seconds"],
            }
        )
        if named:
            table = table.loc[table.index.repeat(len(named))]
            table.insert(3, "name", named * int(sizes.sum()))
        table["output"] = np.concatenate([[], *values], axis=None)
    return table.sort_values(["stage", "replication"], kind="stable", ignore_index=True)


def _parts(record: Record) -> Record:
    """A list for each field, with an entry for each task whose outputs the record holds."""
    count = len(record["values"])
    sizes = record.get("size", [count])
    parts = {name: [record[name]] * len(sizes) for name in ("stage", "design", "stream", "probe")}
    if "size" in record:
        parts |= {"design": record["design"], "stream": record["stream"]}
    rows = list(accumulate(sizes[:-1], initial=record["row"]))
    return parts | {"size": sizes, "row": rows, "seconds": [record["seconds"] / count] * len(sizes)}


def load_observations(out: str | Path) -> "DataFrame":
    """Every observation in a run's journal. Stage −1 has the history and the initial ones.

    If any are censored, `bound` is 1 where the truth is above the value and −1 where it is below.
    """
    import pandas as pd

    folder = Path(out)
    journal.header(folder, "run")
    with journal.intact(folder):
        batches = [record for record in journal.records(folder) if record["type"] == "observations"]
        batches.sort(key=lambda batch: (batch["stage"], batch["input"]))
        rows = [(b["stage"], b["input"], value) for b in batches for value in b["values"]]
        sides = [side for b in batches for side in b.get("bounds", [0] * len(b["values"]))]
    table = pd.DataFrame(rows, columns=["stage", "input", "value"])
    return table.assign(bound=sides) if any(sides) else table


def describe(snapshot: Snapshot) -> Record:
    """What a journal says of its problem."""
    problem = snapshot.problem
    file = problem.file
    name = file and (file.stem if file.parent == WORKLOADS else str(file))
    designs = [] if problem.space else plain_designs(problem.designs)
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
    guarantee: float | None
    status: str | None
    """How it last ended, unless it has gone on since."""
    loss: float | None
    asked_anew: int | None
    """The last stage that was planned for another question."""


def standing(folder: Path, header: Record) -> Standing:
    last: Record = dict.fromkeys(["confidence", "guarantee", "status", "loss", "asked_anew"])
    last |= {"engine": "ray", "accepted": False} | header
    planned = finished = -1
    with journal.intact(folder):
        for record in journal.records(folder):
            if record["type"] == "start":
                last |= record
            elif record["type"] == "plan":
                planned, last["status"] = record["stage"], None
                finished = max(finished, planned - 1 - last["lookahead"])
            elif record["type"] == "end":
                finished, last["status"] = record["stage"], record["status"]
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
