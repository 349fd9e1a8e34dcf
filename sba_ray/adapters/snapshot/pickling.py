"""Rebuilds the user's code in another process, in the state that it has in this one.

A problem's file is never run again, since it may read data or secrets that only this node has: its
functions travel by value, into a module of the same name. Other modules are imported from their
pinned source, and then given this process's values for all that the code reaches.
"""

import functools
import io
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import reduce
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from sba_ray.adapters.problem_files.imports import Imports, is_own
from sba_ray.adapters.problem_files.loader import FILE_MODULE
from sba_ray.adapters.snapshot.contents import CODE
from sba_ray.adapters.snapshot.effects import Effects
from sba_ray.adapters.snapshot.reach import Binding, Reach, handlers
from sba_ray.adapters.snapshot.syntax import Syntax

_SHARED = ("numpy.random.mtrand:_rand", "random:_inst", "os:environ")
"""One to a process. A copy of the first two would not hear of `seed()`."""
_CACHED = type(functools.cache(abs))
_LOCKS = {type(threading.Lock()): "threading:Lock", type(threading.RLock()): "threading:RLock"}
_kept: list[Any] = []
"""Modules that were displaced, and subclasses, which their bases hold only weakly."""
_moves: list[Callable[[str], str]] = [str]
"""The last says where one of the driver's paths is on this node."""


def dumps(
    value: Any,
    folder: Path,
    imports: Imports,
    effects: Callable[[Reach], Effects],
    *,
    whole: bool = False,
) -> bytes:
    """With `whole`, no module of the user's is imported: all travel as a problem's file does."""
    scout = _Pickler(io.BytesIO(), {}, whole=False)
    scout.dump(value)
    reach = Reach(scout.code, folder)
    with ExitStack() as stack:
        modules = [sys.modules.get(each.get("__name__", "")) for each in reach.namespaces.values()]
        registered = cloudpickle.list_registry_pickle_by_value()
        for module in filter(None, modules if whole else []):
            if module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)

        def pickled(*parts: Any) -> bytes:
            pickler = _Pickler(file := io.BytesIO(), reach.namespaces, whole=whole)
            for part in parts:
                pickler.dump(part)
            return file.getvalue()

        changes = []
        for change in [*_state(reach, whole), *_library_settings(reach, Syntax(imports.sources))]:
            with suppress(Exception):  # then its module's import has to make it again
                pickled(change)
                changes.append(change)
        needed = effects(reach)
        if whole:
            libraries = [name for name in needed.modules if not is_own(sys.modules[name])]
            needed = needed._replace(modules=libraries)
        return pickled(needed) + pickled((reach.subclasses, value, changes))


def loads(content: bytes, move: Callable[[str], str]) -> Any:
    """This takes over the process. `move` finds the driver's paths on this node."""
    _moves.append(move)
    file = io.BytesIO(content)
    pickle.load(file).adopt()
    subclasses, value, changes = pickle.load(file)
    _kept.extend(subclasses)
    for setter, owner, name, item in changes:
        with suppress(AttributeError, TypeError):  # it cannot have been changed there either
            setter(owner, name, move(item) if type(item) is str and os.path.isabs(item) else item)
    return value


def _is_shell(name: str, whole: bool) -> bool:
    """Whether a module is made empty and filled, rather than imported."""
    return whole or name == "__main__" or name.startswith(FILE_MODULE) or name not in sys.modules


def _state(reach: Reach, whole: bool) -> Iterator[tuple[Any, Any, Any, Any]]:
    for function in reach.functions:  # its file may have been edited since it was imported
        if not whole and _is_importable(function):
            yield setattr, function, "__code__", function.__code__
    for binding in reach.bindings:
        owner, name, value, _ = binding
        for kind, handler in handlers(value).items():
            yield _register, value, kind, handler
        if isinstance(owner, dict):
            if _is_shell(owner.get("__name__", ""), whole) or not _comes_with_import(binding):
                yield dict.__setitem__, _Namespace.of(owner), name, value
        elif not whole and _is_importable(owner):
            if isinstance(owner, FunctionType):
                yield (setattr if name.startswith("__") else _set_cell), owner, name, value
            elif not (_is_machinery(name) or _comes_with_import(binding)):
                yield setattr, owner, name, value


def _register(function: Any, kind: type, handler: Any) -> None:
    function.register(kind, handler)


def _is_machinery(name: str) -> bool:
    return name.startswith("_") and name.endswith("_")


def _is_importable(code: Any) -> bool:
    try:
        found = reduce(getattr, code.__qualname__.split("."), sys.modules[code.__module__])
    except (AttributeError, KeyError):
        return False
    return found is code and not _is_shell(code.__module__, False)


def _comes_with_import(binding: Binding) -> bool:
    """Code that is defined under this name, and objects of which a library has its own."""
    owner, name, value, _ = binding
    module = owner.get("__name__") if isinstance(owner, dict) else owner.__module__
    code = getattr(value, "__func__", value)
    if (getattr(code, "__module__", None), getattr(code, "__name__", None)) == (module, name):
        return True
    if not isinstance(owner, dict) and hasattr(value, "__get__"):
        return not isinstance(value, FunctionType)
    parts = type(value).__module__.split(".")
    homes = (sys.modules.get(".".join(parts[:end])) for end in range(1, len(parts) + 1))
    libraries = [home for home in homes if not is_own(home) and parts != ["builtins"]]
    return any(value is each for home in libraries for each in list(vars(home).values()))


def _library_settings(reach: Reach, syntax: Syntax) -> Iterator[tuple[Any, Any, str, Any]]:
    """Assignments such as `mpmath.mp.dps = 50`, in files that are not run again."""
    for namespace in reach.namespaces.values():
        for first, *path in syntax.settings(namespace.get("__file__") or ""):
            owner = namespace.get(first)
            if isinstance(owner, ModuleType | type) and getattr(owner, "__name__", "") != "sys":
                with suppress(AttributeError):
                    yield _set_path, owner, ".".join(path), reduce(getattr, path, owner)


def _set_path(owner: Any, path: str, value: Any) -> None:
    *steps, last = path.split(".")
    setattr(reduce(getattr, steps, owner), last, value)


def _set_cell(function: Any, name: str, value: Any) -> None:
    function.__closure__[function.__code__.co_freevars.index(name)].cell_contents = value


class _Namespace(NamedTuple):
    """Stands for a module's dict, so that all its functions go on sharing one."""

    name: str
    file: str | None
    package: str | None

    @classmethod
    def of(cls, namespace: dict[str, Any]) -> "_Namespace":
        return cls(namespace.get("__name__", ""), *map(namespace.get, ("__file__", "__package__")))


def _module(name: str, file: str | None, package: str | None, shell: bool) -> ModuleType:
    if not shell:
        return import_module(name)
    if not getattr(sys.modules.get(name), "__shell__", False):
        _kept.append(sys.modules.get(name))
        module = sys.modules[name] = ModuleType(name)  # where multiprocessing will look
        vars(module).update(__shell__=True, __package__=package)
        vars(module).update({"__file__": _moves[-1](file)} if file else {})
    return sys.modules[name]


def _dict_of(*module: Any) -> dict[str, Any]:
    return vars(_module(*module))


def _moved(path: str) -> Path:
    return Path(_moves[-1](path))


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _made(factory: str) -> Any:
    return resolve_name(factory)()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: Any, namespaces: dict[int, dict[str, Any]], *, whole: bool) -> None:
        super().__init__(file)
        self.code: list[Any] = []
        """The functions, classes and modules that it has come across."""
        self._whole, self._shared = whole, {id(resolve_name(name)): name for name in _SHARED}
        for key, namespace in namespaces.items():
            module = sys.modules.get(namespace.get("__name__", ""))
            if module is not None and vars(module) is namespace:
                self.globals_ref[key] = _Namespace.of(namespace)

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if isinstance(obj, CODE) or kind is _CACHED:
            self.code.append(obj)
        if kind is _Namespace:
            return _dict_of, (*obj, _is_shell(obj.name, self._whole))
        if isinstance(obj, ModuleType) and is_own(obj) and _is_shell(obj.__name__, self._whole):
            return _module, (*_Namespace.of(vars(obj)), True)
        if id(obj) in self._shared:
            return resolve_name, (self._shared[id(obj)],)
        own_cache = kind is _CACHED and is_own(sys.modules.get(obj.__module__))
        if own_cache and (self._whole or not _is_importable(obj)):
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        if kind in _LOCKS:
            return _made, (_LOCKS[kind],)
        if isinstance(obj, Path) and obj.is_absolute():
            return _moved, (str(obj),)
        return super().reducer_override(obj)
