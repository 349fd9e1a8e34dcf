"""Compares a problem with the one that a run or a study was stored for."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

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
from sba_ray.adapters.table import Table
from sba_ray.engine.collector import read_history
from sba_ray.engine.recording import of_values
from sba_ray.model import calendar
from sba_ray.model.errors import ProblemError, SbaWarning
from sba_ray.model.measures import require_sources
from sba_ray.model.problem import Problem
from sba_ray.model.published import Published
from sba_ray.model.question import UNNAMED
from sba_ray.model.result.wording import listed
from sba_ray.model.returned import in_order
from sba_ray.model.source import Delivery, as_observations, together
from sba_ray.store import journal, migrations, records, summaries
from sba_ray.store.records import History, Row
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
    rows: list[History]
    notes: list[str]
    """Of histories that differ from what the run has."""
    period: bool
    """Whether it decides for another period, or with a newer forecast."""


def extension(
    last: Standing, now: Fingerprint, snapshot: Snapshot, folder: Path, leave: Leave
) -> Extension:
    """Any change that is not allowed is refused, before anything is recorded."""
    problem, known = snapshot.problem, len(last.fingerprint.labels)
    budgets = [name for name in problem.amounts if not name.endswith(".cost")]
    budgets += ["worth"] * ("worth" not in budgets)  # which may have been taken away
    advice = dict.fromkeys(["designs", *budgets], _BY_EXTENDING)
    advice |= dict.fromkeys(QUESTION, _ASKING_ANEW)
    by_rows = {  # these histories are compared row by row, and not by their digests
        name: f"inputs[{name!r}].history"
        for name, input in problem.inputs.items()
        if name in last.initial and not isinstance(input.history, Published | Iterator | None)
    }
    free, added = [*by_rows.values(), "begins"], len(now.labels) > known
    if leave.extend:
        free += [name for name in (*budgets, *QUESTION) if name not in problem.designs.final]
        now, advice = fingerprint(snapshot, known) if added else now, {"designs": _AT_THE_END}
    advice |= problem.designs.final
    changed = require_same(last.fingerprint, now, snapshot, folder, leave, free, advice)
    if question := any(name in QUESTION for name in changed):
        _require_stored_outputs(problem, folder)
    # A history that was once accepted stays different from the journal's.
    accept = leave.accept or (last.accepted and not {*changed} & {*by_rows.values()})
    leave = leave._replace(accept=accept, rows=leave.rows or "begins" in changed)
    rows, notes = _new_rows(by_rows, problem, last, folder, leave)
    period = "begins" in changed or any(problem.forecasts(it.input) for it in rows)
    budgets = [name for name in budgets if name in changed]
    return Extension(added, budgets, question, rows, notes, period)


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


def _new_rows(
    names: Iterable[str], problem: Problem, last: Standing, folder: Path, leave: Leave
) -> tuple[list[History], list[str]]:
    """The added rows that the run is to take in, and a warning for each history that it is not."""
    added, notes = [], []
    for name in names:
        input, initial = problem.inputs[name], last.initial[name]
        said, kept = f"the history of {name!r}", last.histories[name]
        try:
            read = read_history(input, name, np.random.default_rng(0))
        except ProblemError as error:  # it may have been cleared away
            fault, fatal = f"{said} cannot be read ({error})", leave.extend
        else:
            rows = History(stage=0, input=name, **of_values(read.values, read.times)).rows
            periods = isinstance(input.history, Table) and bool(input.history.options.period)
            new, late, changed = _compared(kept, rows, periods)
            if late:
                notes.append(
                    f"{said} has {late:,} new rows from before the last date that the run had "
                    "read, and they are left out. A new run would read them"
                )
            if changed is None or leave.accept:
                if new and leave.rows and len(last.initial) == len(problem.inputs):
                    first = as_observations(initial.array[:1], input.family, name)
                    together([first, read.values[new]], input.family, name)  # or no replay could
                    added.append(_history(read, new, initial, last.planned))
                elif new:
                    notes.append(
                        f"{said} has {len(new):,} more observations than the run has used. "
                        "To take them in, resume with --extend (extend=True)"
                    )
            if changed is None:
                continue
            fault = f"{said} has changed{changed} since {folder} was begun"
            fatal = not migrations.recut(input.history, last.version)
        if fatal and not leave.accept:
            raise ProblemError(
                f"{fault}, and the run would keep the old one. Start afresh in another folder, "
                "or go on with the old one by --accept-changes (accept_changes=True)"
            )
        notes.append(f"{fault}; the run keeps the old one")
    return added, notes


def _compared(kept: list[Row], rows: list[Row], periods: bool) -> tuple[list[int], int, str | None]:
    """Which of a history's `rows` are new, and how many more came too late. And None if those
    that were `kept` stand, or else words for where they differ.

    Dated rows are compared by date, so their order may change, and the oldest may be dropped. What
    is judged to be one of its `periods` may change with later rows.
    """
    same = (_alike(a[:2], b[:2]) and a[2] in (None, b[2]) for a, b in zip(kept, rows, strict=False))
    if len(rows) >= len(kept) and all(same):
        return list(range(len(kept), len(rows))), 0, None
    if not (kept and rows) or any(row[2] is None for row in (*kept, *rows)):
        return [], 0, ""
    waiting: dict[Any, list[Row]] = defaultdict(list)
    for row in kept:
        waiting[row[2]].append(row)
    times, latest, new = [row[2] or 0 for row in rows], max(waiting), []
    for i in np.argsort(times, kind="stable").tolist():
        peers = waiting.get(times[i], [])
        if (at := next((k for k, it in enumerate(peers) if _alike(it, rows[i])), None)) is None:
            new.append(i)
        else:
            del peers[at]
    cut = min(times) if min(times) > min(waiting) else None  # perhaps in the middle of that date
    unmatched = {times[i] for i in new} if periods else waiting.keys()
    differing = [it for it in unmatched if waiting.get(it) and (cut is None or it > cut)]
    new = [i for i in new if not waiting.get(times[i])]
    timely = [i for i in new if times[i] >= latest]
    where = f" at {calendar.shown(np.datetime64(min(differing), 's'))}" if differing else None
    return timely, len(new) - len(timely), where


def _history(read: Delivery, new: list[int], initial: records.Observations, stage: int) -> History:
    """The record of the rows that are `new`."""
    fields = of_values(read.values[new], None if read.times is None else read.times[new])
    if new == list(range(start := new[0], len(read.values))):
        blanks = [it - start for it in read.blanks if it >= start]
        fields["blanks"] = tuple(blanks[(initial.blanks or ()).count(start) :]) or None
    return History(stage=stage, input=initial.input, **fields)


def _alike(stored: Any, read: Any) -> bool:
    """To some 7 digits, since a spreadsheet drops the last ones when it saves."""
    if isinstance(stored, list | tuple):
        values = list(read) if isinstance(read, tuple) or np.ndim(read) else [read]
        return len(stored) == len(values) and all(map(_alike, stored, values))
    if isinstance(stored, float) and isinstance(read, float):
        return abs(stored - read) <= 1e-7 * abs(stored)
    return bool(stored == read)
