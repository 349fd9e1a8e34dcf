"""Executes problem files."""

import itertools
import os
import sys
import traceback
from collections import defaultdict
from collections.abc import Mapping
from multiprocessing.reduction import ForkingPickler
from operator import attrgetter
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from sba_ray.adapters.problem_files.imports import (
    WORKLOADS,
    Imports,
    is_own_file,
    pinned_source,
    python_files,
)
from sba_ray.model import checks
from sba_ray.model.designs import text
from sba_ray.model.errors import ProblemError
from sba_ray.model.home import Home, loading
from sba_ray.model.problem import Problem

FILE_MODULE = "_sba_file_"
"""How the name of a problem file's module begins."""
_numbers = itertools.count()
_variables: dict[Path, set[str]] = defaultdict(set)
"""Those that each file has changed. When it is loaded again, it finds them as it wants them."""


def bundled() -> list[str]:
    return sorted(path.stem for path in WORKLOADS.glob("[!_]*.py"))


def locate(name: str | Path) -> Path:
    """The file at a path, or that of a bundled workload."""
    path = Path(name).expanduser()
    if path.is_file():
        return path.resolve()
    if str(name) in bundled():
        return WORKLOADS / f"{name}.py"
    if path.is_dir():
        raise ProblemError(f"{name} is a folder; name the Python file that defines the problem")
    if path.suffix or len(path.parts) > 1:
        raise ProblemError(f"there is no file {name}")
    raise ProblemError(
        f"{str(name)!r} is neither a file nor a bundled workload; "
        + checks.suggestion(name, bundled())
    )


def load_problem(problem: Problem | str | Path) -> Problem:
    """The `problem` that a Python file, or the bundled workload of this name, defines.

    Examples:
        >>> len(sba.load_problem("quadratic").designs)
        21
    """
    if isinstance(problem, Problem):
        return problem
    if not isinstance(problem, str | Path):
        raise ProblemError(f"problem must be a Problem or a file's path, not {problem!r:.60}")
    path = locate(problem)
    found = getattr(module := execute(path), "problem", None)
    if not isinstance(found, Problem):
        instead = "" if found is None else f", not {found!r:.60}"
        instead += ". It defines scenarios, for sba-ray scenarios" * hasattr(module, "scenarios")
        raise ProblemError(f"{path.name} must define problem = sba.Problem(...){instead}")
    return found


def load_cases(cases: Any) -> dict[str, Problem]:
    """The problems of a dict, or of the `scenarios` that a file defines."""
    wanted = "must be a dict of names and problems"
    if isinstance(cases, str | Path):
        path = locate(cases)
        cases = getattr(execute(path), "scenarios", None)
        wanted = f"in {path.name} must be defined as scenarios = {{name: problem, ...}}"
    if not (isinstance(cases, Mapping) and cases and all(isinstance(it, str) for it in cases)):
        raise ProblemError(f"the cases {wanted}, not {cases!r:.60}")
    return {text(name): load_problem(problem) for name, problem in cases.items()}


def execute(path: Path, name: str = "", source: bytes | None = None) -> ModuleType:
    """Run a file as a module of its own, which can import the files beside it."""
    folder, source = path.parent, source or path.read_bytes()
    if b"\0" in source:
        raise ProblemError(f"{path.name} is not a Python file in UTF-8: perhaps it is in UTF-16")
    imports = Imports([str(folder)], {str(path): source})
    imports.pin(python_files(folder))
    module = ModuleType(name or f"{FILE_MODULE}{next(_numbers)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    cloudpickle.register_pickle_by_value(module)  # no other process has it under this name
    with imports:
        paths, variables, token = set(sys.path), dict(os.environ), loading.set(Home(path, imports))
        try:
            exec(compile(source, path, "exec", dont_inherit=True), module.__dict__)
        except (Exception, SystemExit) as error:
            raise ProblemError(_explain(error, path)) from error
        finally:
            loading.reset(token)
            added = [entry for entry in sys.path if entry not in paths and type(entry) is str]
            imports.adopt([entry for entry in added if is_own_file(os.path.abspath(entry))])
    imports.environment = _variables[path]
    imports.environment.update(name for name, _ in os.environ.items() ^ variables.items())
    imports.exclusive = len(imports.sources) > 1 or len(imports.paths) > 1 or _has_folders(folder)
    return module


def _for_a_new_process(_: Any, code: Any) -> Any:
    """A pool's process that was not forked runs a problem's file again, as it would a script."""
    name = code.__module__ if isinstance(code, FunctionType | type) else None
    file = getattr(sys.modules.get(name or ""), "__file__", None)
    if not (file and str(name).startswith(FILE_MODULE)) or "<" in code.__qualname__:
        return NotImplemented
    return _defined_in, (Path(file), name, pinned_source(file), code.__qualname__)


def _defined_in(path: Path, name: str, source: bytes | None, qualified: str) -> Any:
    return attrgetter(qualified)(sys.modules.get(name) or execute(path, name, source))


ForkingPickler.reducer_override = _for_a_new_process  # type: ignore[method-assign]


def _has_folders(folder: Path) -> bool:
    """Whether there may be modules in a folder that is not marked as a package."""
    return next(folder.glob("*/*.py"), None) is not None


def _explain(error: BaseException, path: Path) -> str:
    if isinstance(error, SyntaxError):
        line = f", line {error.lineno}" if error.lineno else ""
        return f"{Path(error.filename or path).name}{line}: SyntaxError: {error.msg}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if Path(frame.filename).parent == path.parent]
    place = f"{Path(own[-1].filename).name}, line {own[-1].lineno}" if own else path.name
    kind = "" if isinstance(error, ProblemError) else f"{type(error).__name__}: "
    return f"{place}: {kind}{error}"
