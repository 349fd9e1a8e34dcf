"""Reads what a run left in its folder. Only `problem_of` and `procedure_of` run the user's code."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from sba_ray.adapters.problem_files.imports import WORKLOADS
from sba_ray.adapters.problem_files.loader import load_cases, load_problem
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.snapshot.fingerprint import fingerprint
from sba_ray.front.arguments import ProcedureLike, procedure_from, procedure_source
from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.allocate.procedures import BUILT_IN
from sba_ray.method.allocate.procedures import describe as describe_procedure
from sba_ray.method.selection import Selection
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem
from sba_ray.model.result.result import Result
from sba_ray.store import journal, summaries
from sba_ray.store.records import Data, Header, History, Outputs, Plan, Start
from sba_ray.store.standing import has_results

if TYPE_CHECKING:
    from pandas import DataFrame

_NUMBERED = ("stage", "replication", "design", "stream", "probe")
_OF_A_TASK = dict.fromkeys(_NUMBERED, int) | {"seconds": float}


def load(out: str | Path) -> Result:
    """The result of the run in a folder, or its latest state if it has not ended.

    Of a backtest it is a `BacktestResult`, and of scenarios a `ScenariosResult`.

    Examples:
        >>> _ = sba.run("inventory-2", stages=2, seed=1, engine="serial", out="kept")
        >>> sba.load("kept").status
        'finished'
    """
    kind = journal.header(folder := Path(out)).kind
    if kind == "backtest":
        from sba_ray.front.backtest.result import BacktestResult  # late, since it needs pandas

        return cast(Result, BacktestResult(folder))
    if kind == "scenarios":
        from sba_ray.front.scenarios.result import ScenariosResult

        return cast(Result, ScenariosResult(folder))
    return _of_a_run(folder)


def _of_a_run(folder: Path) -> Result:
    journal.header(folder, "run")
    if not (summary := summaries.read(folder)):
        raise ProblemError(
            f"{folder} has no summary.json yet. A run writes it after its initial replications"
        )
    try:
        return Result(summary)
    except journal.DAMAGE:
        raise summaries.damaged(folder) from None


def result_of(run: Result | str | Path) -> Result:
    if not isinstance(run, Result | str | Path):
        raise ProblemError(f"this needs a Result or a run's folder, not {type(run).__name__}")
    return run if isinstance(run, Result) else _of_a_run(Path(run))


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

    designs = journal.header(folder := Path(out), "run").designs
    tasks, values, named = list[tuple[Any, ...]](), list[Any](), tuple[str, ...]()
    with journal.intact(folder):
        for record in journal.records(folder, Start, Plan, Outputs):
            if isinstance(record, Outputs):
                named, names = named or record.names or (), record.names or ()
                # Another question puts them in another order.
                values.append(record.table[:, list(map(names.index, named)) if names else [0]])
                tasks += _tasks(record)
            elif isinstance(record, Plan):
                designs += record.designs or []
            elif isinstance(record, Start) and record.extended is not None:
                designs = record.designs or designs
        table = pd.DataFrame(tasks, columns=["size", *_OF_A_TASK]).astype(_OF_A_TASK)
        table = table.loc[table.index.repeat(table.pop("size").astype(int))]
        table[["replication", "stream"]] += table.groupby(level=0).cumcount().to_numpy()[:, None]
        table["design"] = pd.Series(designs).to_numpy()[table["design"]]
        if named:
            table = table.iloc[np.arange(len(table)).repeat(len(named))]
            table.insert(3, "name", np.resize(np.array(named, object), len(table)))
        table.insert(3 + bool(named), "output", np.concatenate([[], *values], axis=None))
    return table.sort_values(["stage", "replication"], kind="stable", ignore_index=True)


def _tasks(record: Outputs) -> Iterator[tuple[Any, ...]]:
    """The size of each task whose outputs the record holds, and what its first row has."""
    row, seconds = record.row, record.seconds / len(record.values)
    parts: Any = record.size, record.design, record.stream
    if not record.size:
        parts = [len(record.values)], [record.design], [record.stream]
    for size, design, stream in zip(*parts, strict=True):
        yield size, record.stage, row, design, stream, record.probe, seconds
        row += size


def load_observations(out: str | Path) -> "DataFrame":
    """Every observation in a run's journal. Stage −1 has the history and the initial ones.

    Rows that were added to a history later have the stage after which they were taken in. If any
    are censored, `bound` is 1 where the truth is above the value and −1 where it is below. If any
    are dated, `time` is what the site's clock showed.
    """
    import pandas as pd

    journal.header(folder := Path(out), "run")
    batches = journal.records(folder, Data)
    with journal.intact(folder):
        ordered = sorted(batches, key=lambda it: (it.stage, isinstance(it, History), it.input))
        rows = [(batch.stage, batch.input, *row) for batch in ordered for row in batch.rows]
    table = pd.DataFrame(rows, columns=["stage", "input", "value", "bound", "time"])
    table["time"] = np.array([row[-1] for row in rows], "M8[s]")
    given = {"bound": table["bound"].any(), "time": table["time"].notna().any()}
    return table.drop(columns=[name for name, has in given.items() if not has])


def describe(snapshot: Snapshot) -> dict[str, Any]:
    """What a journal says of its problem."""
    file, designs = snapshot.problem.file, snapshot.problem.designs.recorded()
    name = file and (file.stem if file.parent == WORKLOADS else str(file))
    return {"problem": name, "designs": designs, "fingerprint": fingerprint(snapshot)}


def header_of(selection: Selection, procedure: ProcedureLike, **fields: Any) -> Header:
    """With the selection's settings. `procedure` is as the user gave it."""
    return Header(
        seed=selection.seed,
        stages=selection.horizon,
        lookahead=selection.lookahead,
        procedure=selection.name,
        procedure_file=procedure_source(procedure),
        **fields,
    )


def require_unused(folder: Path) -> None:
    if has_results(folder):
        raise ProblemError(
            f"{folder} already holds a {journal.header(folder).kind}, which is never overwritten: "
            "resume it, or choose another folder"
        )


def problem_of(
    recorded: str | None, given: Problem | str | Path | None, case: str | None = None
) -> Problem:
    def loaded(source: Problem | str | Path) -> Problem:
        if case is None or isinstance(source, Problem):
            return load_problem(source)
        if case not in (cases := load_cases(source)):
            raise ProblemError(f"{source} has no case {case!r}")
        return cases[case]

    if given is not None:
        return loaded(given)
    advice = "name it with --problem FILE, or pass it as problem="
    if recorded is None:
        raise ProblemError(f"the run's problem was not defined in a file: {advice}")
    try:
        return loaded(recorded)
    except ProblemError as error:
        raise ProblemError(f"the run's problem cannot be loaded ({error}): {advice}") from error


def procedure_of(header: Header, given: ProcedureLike | None) -> Procedure:
    name, file = str(header.procedure), header.procedure_file
    if given is None and not (file or name.partition(":")[0] in BUILT_IN):
        raise ProblemError(f"the run used {name}, a procedure of your own: pass it as procedure=")
    procedure = procedure_from(given or file or name)
    if describe_procedure(procedure) != name:
        raise ProblemError(f"the run used {name}, not {describe_procedure(procedure)}")
    return procedure
