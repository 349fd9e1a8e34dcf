"""Gives each problem its own modules, made from their source as it was when first read."""

import os
import sys
import sysconfig
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from itertools import islice
from pathlib import Path
from types import CodeType, FrameType, ModuleType
from typing import Any

_PACKAGE = Path(__file__).resolve().parents[2]
WORKLOADS = next(
    (path for path in (_PACKAGE / "workloads", _PACKAGE.parent / "workloads") if path.is_dir()),
    _PACKAGE / "workloads",
)
"""Inside the package once it is installed, and beside it in a checkout."""

_entered: ContextVar[tuple[tuple["Imports", int, bool], ...]] = ContextVar("entered", default=())
"""The open blocks, each with how many modules there were and whether it holds the lock."""
_lock = threading.RLock()
_installed: list["Imports"] = []
"""The one whose modules are in `sys.modules`, if any. They stay there between its blocks."""
_latest: list["Imports"] = []


class Imports:
    """Within a block of this, `import` gives the problem's modules, and never an edited one.

    `sys.modules` belongs to the whole process, so problems that have siblings take turns.
    """

    def __init__(self, paths: Sequence[str] = (), sources: dict[str, bytes] | None = None) -> None:
        self.paths, self.sources = list(paths), sources or {}
        self.exclusive = bool(paths)
        self.environment: set[str] = set()
        """The variables that the problem's file has set or removed."""
        self._modules: dict[str, ModuleType] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return nullcontext, ()

    def pin(self, files: Iterable[Path]) -> None:
        for file in map(str, files):
            if file not in self.sources:
                with suppress(OSError):
                    self.sources[file] = Path(file).read_bytes()

    def __enter__(self) -> None:
        if _Finder not in sys.meta_path:
            sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder)
        if self.exclusive:
            _lock.acquire()
            if _installed != [self]:
                self._install()
        _latest[:] = [self]
        _entered.set((*_entered.get(), (self, len(sys.modules), self.exclusive)))

    def __exit__(self, *error: object) -> None:
        *outer, (_, count, locked) = _entered.get()
        _entered.set(tuple(outer))
        if not locked:
            return
        if len(sys.modules) > count:
            for name, module in islice(sys.modules.copy().items(), count, None):
                if self._holds(module):
                    self._modules[name] = module
                    if name in sys.stdlib_module_names:  # a library may yet want the real one
                        del sys.modules[name]
        if outer and outer[-1][0] is not self and outer[-1][2]:
            # One problem's file has loaded another, and may go on to use its modules.
            outer[-1][0]._modules |= self._modules
            outer[-1][0].paths += self.paths
            outer[-1][0]._install()
        _lock.release()

    def _holds(self, module: ModuleType) -> bool:
        places = getattr(module, "__dict__", {})
        place = places.get("__file__") or next(iter(places.get("__path__") or ()), None)
        within = tuple(os.path.join(path, "") for path in self.paths)
        return isinstance(place, str) and place.startswith(within) and is_own_file(place)

    def _install(self) -> None:
        for other in _installed:
            for name, module in other._modules.items():
                if sys.modules.get(name) is module:
                    del sys.modules[name]
            sys.path[:] = [path for path in sys.path if type(path) is not _Lent]
        _installed[:] = [self]
        # Last, so that a file named queue.py hides nothing from a library.
        sys.path.extend(map(_Lent, self.paths))
        stdlib = sys.stdlib_module_names
        sys.modules.update({name: it for name, it in self._modules.items() if name not in stdlib})

    def adopt(self, paths: Sequence[str]) -> None:
        """Take over entries that the problem's file added to `sys.path`."""
        self.paths += [os.path.abspath(path) for path in paths]
        sys.path[:] = [_Lent(os.path.abspath(path)) if path in paths else path for path in sys.path]


class _Lent(str):
    """An entry of `sys.path` that leaves with its problem."""

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not (entered := _entered.get()):
            return None
        imports, spec = entered[-1][0], None
        if (
            path is None
            and imports.paths
            and (name not in sys.stdlib_module_names or _own_import())
        ):
            spec = PathFinder.find_spec(name, imports.paths)
        if spec is None or spec.origin is None:  # a bare folder gives way to a real package
            spec = PathFinder.find_spec(name, path)
            if spec is None or spec.origin not in imports.sources:
                return None
        if spec.origin in imports.sources:
            spec.loader = _Pinned(name, spec.origin, imports.sources[spec.origin])
        return spec


class _Pinned(SourceFileLoader):
    def __init__(self, name: str, path: str, source: bytes) -> None:
        super().__init__(name, path)
        self._source: bytes | None = source

    def get_code(self, fullname: str) -> CodeType | None:
        source, self._source = self._source, None  # a reload is meant to see edits
        return (
            super().get_code(fullname) if source is None else self.source_to_code(source, self.path)
        )


def pinned_source(file: str) -> bytes | None:
    """As the problem whose code ran last has it. Any thread may ask."""
    return _latest[0].sources.get(file) if _latest else None


def _own_import() -> bool:
    frame: FrameType | None = sys._getframe(2)
    while frame and "importlib" in frame.f_code.co_filename:
        frame = frame.f_back
    return frame is not None and is_own_file(frame.f_code.co_filename)


@cache
def is_own_file(file: str) -> bool:
    """Whether code is the user's, rather than Python's, an installed library's or sba-ray's."""
    path = Path(file)
    if path.is_relative_to(WORKLOADS):
        return True
    installed = {"site-packages", "dist-packages"} & set(path.parts) or file.startswith("<frozen")
    stdlib = Path(sysconfig.get_path("stdlib"))
    return not (installed or path.is_relative_to(stdlib) or path.is_relative_to(_PACKAGE))


def is_own(module: ModuleType | None) -> bool:
    """None stands for a sibling that another problem's namesake has replaced."""
    if module is None or module.__name__ == "__main__":
        return True
    places = vars(module)
    if places.get("__spec__") is None and not places.get("__file__"):
        return False  # made up by an extension
    place = places.get("__file__") or next(iter(places.get("__path__") or ()), None)
    return isinstance(place, str) and is_own_file(place)


def python_files(folder: Path) -> Iterator[Path]:
    """The modules and packages that can be imported from a folder."""
    with suppress(OSError):
        yield from folder.glob("*.py")
        for marker in folder.glob("*/__init__.py"):
            if is_own_file(str(marker)):
                yield from marker.parent.rglob("*.py")


def _renew_lock() -> None:
    global _lock
    if not any(locked for *_, locked in _entered.get()):  # another thread may be holding it
        _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
