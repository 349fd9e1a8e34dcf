"""Executes problem files."""

import itertools
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import cloudpickle

from sba_ray.model import checks
from sba_ray.model.errors import ProblemError
from sba_ray.model.home import loading
from sba_ray.model.problem import Problem

_PACKAGE = Path(__file__).resolve().parents[2]
WORKLOADS = next(
    (path for path in (_PACKAGE / "workloads", _PACKAGE.parent / "workloads") if path.is_dir()),
    _PACKAGE / "workloads",
)
"""Inside the package once it is installed, and beside it in a checkout."""

_numbers = itertools.count()
_siblings: dict[str, Path] = {}
"""The modules that earlier files imported from their own folders, and those folders."""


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
    """The `problem` that a Python file, or the bundled workload of this name, defines."""
    if isinstance(problem, Problem):
        return problem
    if not isinstance(problem, str | Path):
        raise ProblemError(f"problem must be a Problem or a file's path, not {problem!r:.60}")
    path = locate(problem)
    found = getattr(execute(path), "problem", None)
    if not isinstance(found, Problem):
        instead = "" if found is None else f", not {found!r:.60}"
        raise ProblemError(f"{path.name} must define problem = sba.Problem(...){instead}")
    return found


def execute(path: Path) -> ModuleType:
    """Run a file as a module of its own, which can import the files beside it."""
    folder, source = path.parent, path.read_bytes()
    if b"\0" in source:
        raise ProblemError(f"{path.name} is not a Python file in UTF-8: perhaps it is in UTF-16")
    for name, home in list(_siblings.items()):  # they may be namesakes, or have been edited
        sys.modules.pop(name, None)
        del _siblings[name]
        if str(home) in sys.path:
            sys.path.remove(str(home))
    sys.path.insert(0, str(folder))
    module = ModuleType(f"_sba_file_{next(_numbers)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    cloudpickle.register_pickle_by_value(module)  # no other process has it under this name
    before, token = set(sys.modules), loading.set(path)
    try:
        exec(compile(source, path, "exec", dont_inherit=True), module.__dict__)
    except (Exception, SystemExit) as error:
        raise ProblemError(_explain(error, path)) from error
    finally:
        loading.reset(token)
        _siblings.update({name: folder for name, _ in modules_in(folder) if name not in before})
    return module


def modules_in(folder: Path) -> Iterator[tuple[str, Path]]:
    """The name and file of each module that has been imported from this folder."""
    for name, module in list(sys.modules.items()):
        top = name.partition(".")[0]
        file = getattr(module, "__dict__", {}).get("__file__")
        if top != "sba_ray" and isinstance(file, str) and file.startswith(str(folder / top)):
            first = Path(file).relative_to(folder).parts[0]
            if first.partition(".")[0] == top:
                yield name, Path(file)


def _explain(error: BaseException, path: Path) -> str:
    if isinstance(error, SyntaxError):
        line = f", line {error.lineno}" if error.lineno else ""
        return f"{Path(error.filename or path).name}{line}: SyntaxError: {error.msg}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if Path(frame.filename).parent == path.parent]
    place = f"{Path(own[-1].filename).name}, line {own[-1].lineno}" if own else path.name
    kind = "" if isinstance(error, ProblemError) else f"{type(error).__name__}: "
    return f"{place}: {kind}{error}"
