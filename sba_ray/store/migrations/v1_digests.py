"""Format 1 had one digest for each piece of code, and none of designs or families.

Nothing here may change: its results are compared with stored ones.
"""

import ast
import dis
import functools
import inspect
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from enum import Enum
from pathlib import Path, PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from sba_ray.adapters.command import Command
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.snapshot.contents import CODE, hashed
from sba_ray.adapters.snapshot.fingerprint import Fingerprint
from sba_ray.adapters.snapshot.syntax import definitions, names_in, nested
from sba_ray.model.designs import PASSING
from sba_ray.model.problem import Problem
from sba_ray.model.source import Source

_CONSTANT = (type(None), bool, int, float, complex, str, bytes, range, Enum, np.generic)


def upgraded(stored: Fingerprint, now: Fingerprint, snapshot: Snapshot) -> Fingerprint:
    with snapshot.imports:
        then = _digests(snapshot.problem) | snapshot.files.digests()
    changed = {name: it for name, it in stored.contents.items() if [then.get(name, *it)] != it}
    # It printed a set in any order, and did not number equal labels.
    alike = len(stored.labels) == len(now.labels) and all(
        _sets_sorted(old) in (_sets_sorted(text), _sets_sorted(text.removesuffix(f" #{at}")))
        for at, (old, text) in enumerate(zip(stored.labels, now.labels, strict=True), 1)
    )
    return replace(stored, contents=now.contents | changed | ({} if alike else {"designs": []}))


def _sets_sorted(text: str) -> str:
    return re.sub(
        r"\{([^{}:]*)\}", lambda match: str(sorted(match[1].split(", "))), PASSING.sub("", text)
    )


def _digests(problem: Problem) -> dict[str, str]:
    code: dict[str, Any] = {"simulate": problem.simulate, "setup": problem.setup}
    code |= {f"inputs[{name!r}].source": input.source for name, input in problem.inputs.items()}
    code |= {name: amount for name, amount in problem.amounts.items() if callable(amount)}
    digests = {name: _digest(value) for name, value in code.items()}
    if not isinstance(problem.simulate, Command):
        written = _arguments_as_written(problem.file, "simulate")
        digests["simulate"] = _digest(problem.simulate, written)
    return digests | {"indifference": _digest(float(problem.question.indifference[0]))}


def _digest(value: Any, written: Iterable[str] = ()) -> str:
    """Changes when the user's code behind `value` does, or the text that it was `written` as."""
    return hashed([*_words(value, set()), *written])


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
            yield from _words(tuple(v for v in vars(value).values() if isinstance(v, CODE)), seen)
    elif isinstance(value, type):
        if _is_own(sys.modules.get(value.__module__)):
            members = [v for k, v in vars(value).items() if k[:1] != "_" or isinstance(v, CODE)]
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
    codes = list(nested(function.__code__))
    constants = [c for code in codes for c in code.co_consts if isinstance(c, _CONSTANT)]
    # Bytecode is a last resort, since it changes with Python's version.
    yield _source(function) or repr([constants, *((c.co_code, c.co_names) for c in codes)])
    keywords = tuple((function.__kwdefaults__ or {}).values())
    yield from _words((function.__defaults__, keywords), seen)
    # A variable that the code itself rebinds is a counter or a cache, not a constant.
    steps = [step for code in codes for step in dis.get_instructions(code)]
    rebound = {step.argval for step in steps if step.opname == "STORE_DEREF"}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            yield from _words(None if name in rebound else cell.cell_contents, seen)
    tree = _parsed(function.__code__.co_filename)
    rebound = {name for n in ast.walk(tree) if isinstance(n, ast.Global) for name in n.names}
    for name in sorted({name for code in codes for name in code.co_names}):
        if name in function.__globals__ and not name.startswith("__"):
            statements = list(definitions(tree, {name}))
            yield from statements
            # The environment holds paths and switches, which differ from one day to the next.
            if name not in rebound and not re.search(r"environ|getenv", " ".join(statements)):
                yield from _words(function.__globals__[name], seen)


def _arguments_as_written(file: Path | None, keyword: str) -> Iterator[str]:
    """The expressions that a file passes as `keyword`, and the statements that they rest on."""
    tree = _parsed(file)
    for node in ast.walk(tree):
        if isinstance(node, ast.keyword) and node.arg == keyword:
            yield ast.unparse(node.value)
            yield from definitions(tree, names_in(node.value))


def _parsed(file: str | Path | None) -> ast.Module:
    try:
        return ast.parse(Path(file).read_bytes() if file else b"")
    except (OSError, SyntaxError, ValueError):
        return ast.parse("")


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


def _is_own(module: ModuleType | None) -> bool:
    """Whether a module is the user's rather than a library's."""
    if module is None:  # a sibling that another problem's namesake has replaced
        return True
    top = module.__name__.partition(".")[0]
    file = getattr(module, "__file__", None) or ""
    installed = "-packages" in file and "workloads" not in file
    return not (installed or top == "sba_ray" or top in sys.stdlib_module_names - {"__main__"})
