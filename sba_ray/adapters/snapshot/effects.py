"""What a problem's file did to its process as it loaded, which another process must have too."""

import ast
import decimal
import logging
import os
import re
import sys
from collections.abc import Collection, Iterator
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from sba_ray.adapters.snapshot.syntax import names_in

_SECRET_NAME = re.compile(
    r"(?i)PASSW|PASSPHRASE|SECRET|TOKEN|APIKEY|CREDENTIAL|(^|_)(PASS|PWD|KEY|AUTH|PRIVATE|DSN)($|_)"
)
_SECRET_VALUE = re.compile(r"://[^/]*:[^/]*@|(?i:password|pwd)=|^(?=.*\d)(?=.*[a-z])[\w+=-]{20,}$")


class Effects(NamedTuple):
    floats: dict[str, Any]
    decimals: decimal.Context
    recursion: int
    loggers: dict[str, int]
    logs: bool
    environment: dict[str, str | None]
    """None for a variable that was removed."""
    modules: list[str]

    @classmethod
    def now(cls, environment: dict[str, str | None], modules: list[str]) -> "Effects":
        loggers = {"": logging.root, **logging.root.manager.loggerDict}
        levels = {name: getattr(logger, "level", 0) for name, logger in loggers.items()}
        levels = {name: n for name, n in levels.items() if n and name.partition(".")[0] != "ray"}
        settings = dict(np.geterr()), decimal.getcontext(), sys.getrecursionlimit()
        return cls(*settings, levels, bool(logging.root.handlers), environment, modules)

    def adopt(self) -> None:
        for name, value in self.environment.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})
        for name in self.modules:
            with suppress(Exception, SystemExit):  # it may read what only the driver's node has
                import_module(name)
        np.seterr(**self.floats)
        decimal.setcontext(self.decimals)
        sys.setrecursionlimit(max(self.recursion, sys.getrecursionlimit()))
        if self.logs:
            logging.basicConfig()
        for name, level in self.loggers.items():
            logging.getLogger(name).setLevel(level)


def variables_set(loaded: Collection[str], tree: ast.Module) -> dict[str, str | None]:
    """Those that changed as a file was `loaded`, and those that its `tree` names and that differ
    from when this process began. The second covers a script, which sba-ray did not load."""
    import psutil  # which the build, where the method is compiled, does not have

    began = psutil.Process().environ()
    texts = {it.value for it in ast.walk(tree) if isinstance(it, ast.Constant)}
    texts |= {it.arg for it in ast.walk(tree) if isinstance(it, ast.keyword)}
    changed = {name for name, _ in began.items() ^ os.environ.items() if name in texts}
    return {name: os.environ.get(name) for name in sorted({*loaded, *changed})}


def is_secret(name: str, value: str | None) -> bool:
    """Going by its looks."""
    return value is not None and bool(_SECRET_NAME.search(name) or _SECRET_VALUE.search(value))


def imported_for_effect(tree: ast.Module) -> list[str]:
    """The modules that a file has imported at its top level, and of which it uses nothing."""
    used = names_in(tree) | {
        ast.unparse(it) for it in ast.walk(tree) if isinstance(it, ast.Attribute)
    }
    found = (module for module, name in _imports(tree) if name not in used)
    return [name for name in dict.fromkeys(found) if name in sys.modules]


def _imports(node: ast.AST) -> Iterator[tuple[str, str]]:
    """Each module, with the name that its import gives."""
    match node:
        case ast.Import(names=names):
            yield from ((it.name, it.asname or it.name) for it in names)
        case ast.ImportFrom(module=str(module), names=names, level=0):
            for it in names:
                inner = f"{module}.{it.name}"
                yield inner if inner in sys.modules else module, it.asname or it.name
        case ast.Expr(value=ast.Call(func=function, args=[ast.Constant(value=str(module))])):
            if ast.unparse(function).endswith(("import_module", "__import__")):
                yield module, ""
        case ast.Module() | ast.If() | ast.Try() | ast.With() | ast.ExceptHandler():
            for child in ast.iter_child_nodes(node):
                yield from _imports(child)
