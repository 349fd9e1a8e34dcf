"""Compares each input's `history` with the rows that a run has taken from it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.engine.collector import read_history
from sba_ray.engine.recording import of_values
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem
from sba_ray.model.published import Published
from sba_ray.model.source import as_observations, together
from sba_ray.store import migrations
from sba_ray.store.records import History
from sba_ray.store.standing import Standing


def comparable(problem: Problem, last: Standing) -> dict[str, str]:
    """The inputs whose rows can be compared, each with the digest that is then not needed."""
    return {
        name: f"inputs[{name!r}].history"
        for name, input in problem.inputs.items()
        if name in last.initial and not isinstance(input.history, Published | Iterator | None)
    }


def news(
    problem: Problem, last: Standing, folder: Path, *, take: bool, extend: bool, accept: bool
) -> tuple[list[History], list[str]]:
    """The added rows that the run is to take in, and a warning for each history that it is not."""
    added, notes = [], []
    for name in comparable(problem, last):
        input, initial = problem.inputs[name], last.initial[name]
        said, kept = f"the history of {name!r}", last.histories[name]
        try:
            now = read_history(input, name, np.random.default_rng(0)).values
        except ProblemError as error:  # it may have been cleared away
            fault, fatal = f"{said} cannot be read ({error})", extend
        else:
            rows = History(stage=last.planned, input=name, **of_values(now)).rows
            if len(now) >= len(kept) and all(map(_alike, kept, rows)):
                new, fitted = now[len(kept) :], len(last.initial) == len(problem.inputs)
                if len(new) and take and fitted:
                    first = as_observations(initial.array[:1], input.family, name)
                    together([first, new], input.family, name)  # or it could never be replayed
                    added.append(History(stage=last.planned, input=name, **of_values(new)))
                elif len(new):
                    notes.append(
                        f"{said} has {len(new):,} more observations than the run has used. "
                        "To take them in, resume with --extend (extend=True)"
                    )
                continue
            fault = f"{said} has changed since {folder} was begun"
            fatal = not migrations.recut(input.history, last.version)
        if fatal and not accept:
            raise ProblemError(
                f"{fault}, and the run would keep the old one. Start afresh in another folder, "
                "or go on with the old one by --accept-changes (accept_changes=True)"
            )
        notes.append(f"{fault}; the run keeps the old one")
    return added, notes


def _alike(stored: Any, read: Any) -> bool:
    """To some 7 digits, since a spreadsheet drops the last ones when it saves."""
    if isinstance(stored, list | tuple):
        values = list(read) if isinstance(read, tuple) or np.ndim(read) else [read]
        return len(stored) == len(values) and all(map(_alike, stored, values))
    if isinstance(stored, float) and isinstance(read, float):
        return abs(stored - read) <= 1e-7 * abs(stored)
    return bool(stored == read)
