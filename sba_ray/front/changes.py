"""Refuses to go on with a run or a study whose problem has changed."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.adapters import journal
from sba_ray.adapters.problem_files.loader import load_problem
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.snapshot.fingerprint import (
    QUESTION,
    Fingerprint,
    changes,
    differences,
    edited_nearby,
    fingerprint,
    refusal,
    require_same_structure,
)
from sba_ray.adapters.table import Table
from sba_ray.engine.session import SUMMARY
from sba_ray.front.stored import load
from sba_ray.model.bounds import recorded
from sba_ray.model.errors import ProblemError, SbaWarning
from sba_ray.model.jobs import INITIAL_DATA
from sba_ray.model.measures import require_sources
from sba_ray.model.problem import Problem
from sba_ray.model.question import UNNAMED
from sba_ray.model.result.summary import outputs
from sba_ray.model.result.wording import listed
from sba_ray.model.returned import in_order
from sba_ray.model.source import Source

_BY_EXTENDING = ". To add designs at the end or change budgets, use --extend (extend=True)"
_ANOTHER_QUESTION = ". To ask another question of its outputs, use --extend (extend=True)"
_AT_THE_END = (
    ". The earlier designs must come first, in their order, as in "
    "designs=old + [d for d in new if d not in old]"
)


def require_same(
    stored: Fingerprint,
    now: Fingerprint,
    snapshot: Snapshot,
    folder: Path,
    *,
    accept: bool,
    reload: bool = False,
    extend: bool | None = None,
) -> list[str]:
    """Changes to the code may be accepted. With `reload`, the problem's file may be run again.

    With `extend`, designs may have been added, and budgets and the question changed. It returns
    those budgets. None says that this cannot be asked for.
    """
    problem, designs = snapshot.problem, None
    budgets = [name for name in problem.amounts if not name.endswith(".cost")]
    advice = dict.fromkeys(["designs", *budgets], _BY_EXTENDING) if extend is False else {}
    advice |= dict.fromkeys(QUESTION, _ANOTHER_QUESTION) if extend is False else {}
    with journal.intact(folder):
        extended = []
        if problem.space:
            _require_same_search(stored, now, folder)
        if extend:
            designs, advice = len(stored["structure"]["designs"]), {"designs": _AT_THE_END}
            now = fingerprint(snapshot, designs)
            stored = _asking(stored, now)
            differing = [*differences(stored, now), *changes(stored, now, snapshot)]
            extended = [name for name in budgets if any(_is_of(name, it) for it in differing)]
            stored = stored | {
                "structure": stored["structure"]
                | {name: now["structure"][name] for name in extended if name in stored["structure"]}
            }
        require_same_structure(stored, now, folder, advice)
        changed = [] if accept else changes(stored, now, snapshot)
    changed = [part for part in changed if not any(_is_of(name, part) for name in extended)]
    if changed and reload and problem.file and "contents" in stored:
        # What differs even between two loadings is nobody's edit, and is left to the rerun.
        with Snapshot.taken(load_problem(problem.file)) as again:
            unsteady = changes(now, fingerprint(again, designs), again)
        changed = [name for name in changed if name not in unsteady]
    if changed:
        raise refusal(changed, folder)
    if not accept and (edited := edited_nearby(stored, now)):
        warnings.warn(
            f"beside the program, {listed(edited)} changed since {folder} was begun. If it reads "
            "that, the results now mix two models. Name what it reads in Problem(files=...)",
            SbaWarning,
            stacklevel=3,
        )
    return extended


def _require_same_search(stored: Fingerprint, now: Fingerprint, folder: Path) -> None:
    """A search has gone where its space and its question led it, so those cannot be extended."""
    for name, how in differences(stored, now).items():
        if name in ("designs", "start", "goal", "constraints", "measures"):
            raise ProblemError(
                f"the problem has changed since {folder} was begun: {how}. A search keeps its "
                "space and its question. Begin another, with start=[the choice so far]"
            )


def _asking(stored: Fingerprint, now: Fingerprint) -> Fingerprint:
    """The stored fingerprint with today's question."""
    parts = {
        part: {name: it for name, it in stored[part].items() if name not in QUESTION}
        | {name: it for name, it in now.get(part, {}).items() if name in QUESTION}
        for part in ("structure", "contents", "code")
        if part in stored
    }
    return stored | parts


def asks_anew(stored: Fingerprint, now: Fingerprint) -> bool:
    asked = _asking(stored, now)
    return any(asked.get(part) != stored.get(part) for part in ("structure", "contents"))


def require_stored_outputs(problem: Problem, folder: Path) -> None:
    """Refuse a question that the run's outputs cannot answer, before anything is recorded."""
    for record in journal.records(folder):
        if record["type"] == "outputs":
            names = record.get("names") or [UNNAMED]
            require_sources(problem.question.measures, names)
            if names != [UNNAMED] and not problem.required:
                raise ProblemError(
                    f"goal must name one of the outputs of {folder}: {listed(names)}"
                )
            in_order(names, problem.required)
            break
    rows = outputs(load(folder).summary) if (folder / SUMMARY).exists() else []
    for name in (row["output"] for row in rows if "missing" in row):
        if name in problem.required:
            raise ProblemError(
                f"the question needs the output {name!r}, which is undefined in some of the stored "
                "replications. Ask about a Ratio of totals instead"
            )


def _is_of(field: str, part: str) -> bool:
    """Whether a part of a fingerprint is this field, or something that its code reaches."""
    return part == field or part.startswith(f"{field} (")


def require_same_history(problem: Problem, folder: Path, *, accept: bool) -> None:
    """A run keeps the history that it began with, so a corrected file would go unheard."""
    tables = {name: it for name, it in problem.inputs.items() if isinstance(it.history, Source)}
    earlier = journal.header(folder)["version"] < 4
    for record in journal.records(folder) if tables else ():
        if record.get("stage", INITIAL_DATA) > INITIAL_DATA:
            return
        if record["type"] == "observations" and (input := tables.get(name := record["input"])):
            then = record["values"][: record["history"]]
            try:
                now = input.history.read(None, np.random.default_rng(0), None, input.family).values
            except ProblemError:  # it is not needed, and may have been cleared away
                continue
            same = len(now) >= len(then) and all(map(_alike, then, recorded(now)))
            # Earlier releases cut a log into other gaps and periods.
            recut = earlier and isinstance(input.history, Table) and input.history.options.stamped
            said = f"the history of {name!r} has changed since {folder} was begun"
            if not (same or accept or recut):
                raise ProblemError(
                    f"{said}, and the run would keep the old one. Start afresh in another folder, "
                    "or go on with the old one by --accept-changes (accept_changes=True)"
                )
            if not same or len(now) > len(then):
                warnings.warn(f"{said}; the run keeps the old one", SbaWarning, stacklevel=3)


def _alike(stored: Any, read: Any) -> bool:
    """To some 7 digits, since a spreadsheet drops the last ones when it saves."""
    if isinstance(stored, list):
        values = list(read) if np.ndim(read) else [read]
        return len(stored) == len(values) and all(map(_alike, stored, values))
    if isinstance(stored, float) and isinstance(read, float):
        return abs(stored - read) <= 1e-7 * abs(stored)
    return bool(stored == read)
