"""Tells whether a problem is still the one that a journal was written for."""

import ast
import functools
import hashlib
import inspect
import sys
import textwrap
from collections.abc import Iterator
from enum import Enum
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from sba_ray.adapters.bundle import simulator_files
from sba_ray.adapters.command import Command
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem, label, plain
from sba_ray.model.source import Source

_CONSTANT = (type(None), bool, int, float, complex, str, bytes, range, Enum, np.generic)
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
    digests = {name: _digest(_words(value, set())) for name, value in code.items()}
    digests["indifference"] = _digest(iter([repr(float(problem.indifference))]))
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


def _digest(words: Iterator[str]) -> str:
    return hashlib.sha256("\0".join(words).encode(errors="replace")).hexdigest()[:16]


def _words(value: Any, seen: set[int]) -> Iterator[str]:
    """What decides how `value` behaves, as far as the user's own code and constants show it.

    Comments and layout do not count. Nor do the contents of lists, dicts and objects that code
    refers to, which may be caches: the statements that define them count instead.
    """
    if isinstance(value, _CONSTANT):
        yield repr(value)
    elif isinstance(value, PurePath):
        yield value.name  # the folder may move
    elif id(value) in seen:
        return
    elif isinstance(value, tuple):
        for item in value:
            yield from _words(item, seen)
    elif isinstance(value, Source):
        yield value.identity()
    elif isinstance(value, Command):
        yield repr(value)
    else:
        seen.add(id(value))
        yield from _code_words(value, seen)


def _code_words(value: Any, seen: set[int]) -> Iterator[str]:
    if isinstance(value, functools.partial):
        yield from _words((value.func, value.args, tuple(sorted(value.keywords.items()))), seen)
    elif isinstance(value, MethodType):
        yield from _words((value.__func__, value.__self__), seen)
    elif isinstance(value, ModuleType):
        if _is_own(value):
            yield _source(value)
            yield from _words(tuple(v for v in vars(value).values() if _is_code(v)), seen)
    elif isinstance(value, type):
        if _is_own(sys.modules.get(value.__module__)):
            members = [v for k, v in vars(value).items() if not k.startswith("_") or _is_code(v)]
            yield from _words((value.__bases__, *members), seen)
    elif isinstance(value, FunctionType):
        if _is_own(sys.modules.get(value.__module__)):
            yield from _function_words(value, seen)
    elif wrapped := getattr(value, "__dict__", {}).get("__wrapped__"):
        yield from _words(wrapped, seen)
    elif _is_own(sys.modules.get(type(value).__module__)):
        yield from _words(type(value), seen)
        # A frozen dataclass is a set of constants. Other objects may be keeping count.
        if getattr(getattr(value, "__dataclass_params__", None), "frozen", False):
            yield from _words(tuple(getattr(value, f) for f in value.__dataclass_fields__), seen)


def _function_words(function: FunctionType, seen: set[int]) -> Iterator[str]:
    codes = list(_nested(function.__code__))
    constants = [c for code in codes for c in code.co_consts if isinstance(c, _CONSTANT)]
    # Bytecode is a last resort, since it changes with Python's version.
    yield _source(function) or repr([constants, *((c.co_code, c.co_names) for c in codes)])
    yield from _words(
        (function.__defaults__, tuple((function.__kwdefaults__ or {}).values())), seen
    )
    for cell in function.__closure__ or ():
        try:
            yield from _words(cell.cell_contents, seen)
        except ValueError:  # not yet assigned
            continue
    assignments = _assignments(function.__code__.co_filename)
    for name in sorted({name for code in codes for name in code.co_names}):
        if name in function.__globals__ and not name.startswith("__"):
            yield from assignments.get(name, ())
            if name not in assignments.get("global", ()):
                yield from _words(function.__globals__[name], seen)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _assignments(filename: str) -> dict[str, list[str]]:
    """Each name's top-level assignments; under "global", the names that functions rebind."""
    try:
        tree = ast.parse(Path(filename).read_bytes())
    except (OSError, SyntaxError, ValueError):
        return {}
    found = {"global": [n for g in ast.walk(tree) if isinstance(g, ast.Global) for n in g.names]}
    for statement in tree.body:
        if isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign):
            for target in getattr(statement, "targets", None) or [statement.target]:  # type: ignore[union-attr]
                for node in ast.walk(target):
                    if isinstance(node, ast.Name):
                        found.setdefault(node.id, []).append(ast.unparse(statement))
    return found


def _source(thing: Any) -> str:
    """Its code without comments or layout, or nothing if that cannot be had."""
    try:
        if getattr(thing, "__name__", "") != "<lambda>":
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(thing))))
        tree = ast.parse("".join(inspect.findsource(thing)[0]))
    except (OSError, SyntaxError, TypeError):
        return ""
    lambdas = [node for node in ast.walk(tree) if isinstance(node, ast.Lambda)]
    return " ".join(ast.unparse(n) for n in lambdas if n.lineno == thing.__code__.co_firstlineno)


def _is_code(value: Any) -> bool:
    return isinstance(value, FunctionType | ModuleType | type)


def _is_own(module: ModuleType | None) -> bool:
    """Whether a module is the user's rather than a library's."""
    if module is None:  # a sibling that another problem's namesake has replaced
        return True
    top = module.__name__.partition(".")[0]
    file = getattr(module, "__file__", None) or ""
    installed = "-packages" in file and "workloads" not in file
    return not (installed or top == "sba_ray" or top in sys.stdlib_module_names - {"__main__"})
