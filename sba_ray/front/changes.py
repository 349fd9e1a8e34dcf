"""Compares a problem with the one that a run or a study was stored for."""

import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

from sba_ray.adapters.problem_files.loader import load_problem
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.snapshot.fingerprint import (
    QUESTION,
    Fingerprint,
    changes,
    differences,
    edited_nearby,
    fingerprint,
)
from sba_ray.front import histories
from sba_ray.model.errors import ProblemError, SbaWarning
from sba_ray.model.measures import require_sources
from sba_ray.model.problem import Problem
from sba_ray.model.question import UNNAMED
from sba_ray.model.result.wording import listed
from sba_ray.model.returned import in_order
from sba_ray.store import journal, migrations, records, summaries
from sba_ray.store.standing import Standing

_AFRESH = "Undo that, or start afresh in another folder"
_BY_EXTENDING = (
    f"{_AFRESH}. To add designs at the end or change budgets, use --extend (extend=True)"
)
_ASKING_ANEW = f"{_AFRESH}. To ask another question of its outputs, use --extend (extend=True)"
_AT_THE_END = (
    f"{_AFRESH}. The earlier designs must come first, in their order, as in "
    "designs=old + [d for d in new if d not in old]"
)


class Leave(NamedTuple):
    """What the user allows."""

    accept: bool
    """Changes to code, values and files."""
    reload: bool = False
    """Running the problem's file again."""
    extend: bool = False
    rows: bool = False
    """Taking in the rows that were added to a history."""


class Extension(NamedTuple):
    """What is new in the problem of a run that goes on."""

    designs: bool
    budgets: list[str]
    question: bool
    rows: list[records.History]
    notes: list[str]
    """Of histories that differ from what the run has."""


def extension(
    last: Standing, now: Fingerprint, snapshot: Snapshot, folder: Path, leave: Leave
) -> Extension:
    """Any change that is not allowed is refused, before anything is recorded."""
    problem, known = snapshot.problem, len(last.fingerprint.labels)
    budgets = [name for name in problem.amounts if not name.endswith(".cost")]
    advice = dict.fromkeys(["designs", *budgets], _BY_EXTENDING)
    advice |= dict.fromkeys(QUESTION, _ASKING_ANEW)
    by_rows = histories.comparable(problem, last)
    free, added = list(by_rows.values()), len(now.labels) > known
    if leave.extend:
        free += [name for name in (*budgets, *QUESTION) if name not in problem.designs.final]
        now, advice = fingerprint(snapshot, known) if added else now, {"designs": _AT_THE_END}
    advice |= problem.designs.final
    changed = require_same(last.fingerprint, now, snapshot, folder, leave, free, advice)
    if question := any(name in QUESTION for name in changed):
        _require_stored_outputs(problem, folder)
    # A history that was once accepted stays different from the journal's.
    accept = leave.accept or (last.accepted and not {*changed} & {*by_rows.values()})
    news = histories.news(
        problem, last, folder, take=leave.rows, extend=leave.extend, accept=accept
    )
    return Extension(added, [name for name in budgets if name in changed], question, *news)


def require_same(
    stored: Fingerprint,
    now: Fingerprint,
    snapshot: Snapshot,
    folder: Path,
    leave: Leave,
    free: Collection[str] = (),
    advice: Mapping[str, str] | None = None,
) -> list[str]:
    """Those of the `free` fields that have changed. `advice` has what to do about others."""
    problem, said = snapshot.problem, f"the problem has changed since {folder} was begun"
    with journal.intact(folder):
        stored = migrations.fingerprint(stored, now, snapshot)
        differing, changed = differences(stored, now), changes(stored, now, snapshot)
    for name, how in differing.items():
        if name not in free:
            raise ProblemError(f"{said}: {how}. {(advice or {}).get(name, _AFRESH)}")
    used = [name for name in free if any(_is_of(name, it) for it in [*differing, *changed])]
    if leave.accept:
        return used
    changed = [it for it in changed if not any(_is_of(name, it) for name in used)]
    if changed and leave.reload and problem.file:
        # What differs even between two loadings is nobody's edit, and is left to the rerun.
        with Snapshot.taken(load_problem(problem.file)) as again:
            unsteady = changes(now, fingerprint(again, len(now.labels)), again)
        changed = [name for name in changed if name not in unsteady]
    if changed:
        raise ProblemError(
            f"{said}: {', '.join(changed[:5])}. If the results so far are still valid, go on "
            "with --accept-changes (accept_changes=True)"
        )
    if edited := edited_nearby(stored, now):
        warnings.warn(
            f"beside the program, {listed(edited)} changed since {folder} was begun. If it reads "
            "that, the results now mix two models. Name what it reads in Problem(files=...)",
            SbaWarning,
            stacklevel=3,
        )
    return used


def _is_of(field: str, part: str) -> bool:
    """Whether a part of a fingerprint is this field, or something that its code reaches."""
    return part == field or part.startswith(f"{field} (")


def _require_stored_outputs(problem: Problem, folder: Path) -> None:
    if first := next(journal.records(folder, records.Outputs), None):
        names = first.names or (UNNAMED,)
        require_sources(problem.question.measures, names)
        if names != (UNNAMED,) and not problem.required:
            raise ProblemError(f"goal must name one of the outputs of {folder}: {listed(names)}")
        in_order(names, problem.required)
    for row in summary["outputs"] if (summary := summaries.read(folder)) else ():
        if "missing" in row and row["output"] in problem.required:
            raise ProblemError(
                f"the question needs the output {row['output']!r}, which is undefined in some of "
                "the stored replications. Ask about a Ratio of totals instead"
            )
