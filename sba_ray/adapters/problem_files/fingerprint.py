"""Tells whether a problem is still the one that a journal was written for."""

import hashlib
from pathlib import Path
from typing import Any

from sba_ray.adapters.command import Command
from sba_ray.adapters.problem_files.bundle import simulator_files
from sba_ray.adapters.problem_files.digests import arguments_as_written, digest
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem, label, plain

_FIELDS = "goal initial_observations initial_replications vectorized call_size simulation_cost"


def fingerprint(problem: Problem) -> dict[str, dict[str, Any]]:
    """The `structure`, which gives stored results their meaning, and digests of the `code`."""
    structure = {name: plain(getattr(problem, name)) for name in _FIELDS.split()}
    structure |= {"designs": list(problem.labels), "inputs": list(problem.inputs)}
    amounts: dict[str, Any] = {"simulation_budget": problem.simulation_budget}
    amounts |= {f"budgets[{name!r}]": budget for name, budget in problem.budgets.items()}
    code: dict[str, Any] = {"simulate": problem.simulate, "setup": problem.setup}
    for name, input in problem.inputs.items():
        where = f"inputs[{name!r}]"
        structure |= {f"{where}.family": label(repr(input.family)), f"{where}.budget": input.budget}
        amounts |= {f"{where}.cost": input.cost, f"{where}.batch": input.batch}
        code[f"{where}.source"] = input.source
    structure |= {k: "a function" if callable(v) else plain(v) for k, v in amounts.items()}
    code |= {name: amount for name, amount in amounts.items() if callable(amount)}
    digests = {name: digest(value) for name, value in code.items()}
    if not isinstance(problem.simulate, Command):  # whose time-out may change
        # The text shows what a factory, a partial or an object was given.
        digests["simulate"] = digest(
            problem.simulate, arguments_as_written(problem.file, "simulate")
        )
    digests["indifference"] = digest(float(problem.indifference))
    for name, path in simulator_files(problem).items():
        with open(path, "rb") as file:
            digests[f"the file {name}"] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return {"structure": structure, "code": digests}


def require_same(stored: dict[str, Any], now: dict[str, Any], folder: Path, accept: bool) -> None:
    """Refuse a problem that has changed, unless only its code has and that is `accept`ed."""
    for part in ("structure", "code"):
        then, new = stored[part], now[part]
        changed = [name for name in then | new if then.get(name) != new.get(name)]
        if changed and part == "structure":
            name = changed[0]
            raise ProblemError(
                f"the problem has changed since {folder} was begun: {name} was "
                f"{then.get(name)!r:.80} and is now {new.get(name)!r:.80}. "
                "Undo that, or start afresh in another folder"
            )
        if changed and not accept:
            raise ProblemError(
                f"the problem has changed since {folder} was begun: {', '.join(changed[:5])}. "
                "If the results so far are still valid, go on with --accept-changes "
                "(accept_changes=True)"
            )
