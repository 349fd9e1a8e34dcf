"""Rebuilds the user's code in another process, in the state that it has in this one.

A problem's file is never run again, since it may read data or secrets that only this node has: its
functions travel by value, into a module of the same name. Other modules are imported from their
pinned source, and then given this process's values for all that the code reaches.
"""

import ast
import decimal
import io
import logging
import marshal
import os
import pickle
import re
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import cache, lru_cache, reduce
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, TypeAlias

import cloudpickle
import numpy as np

from sba_ray.adapters.problem_files.imports import is_own
from sba_ray.adapters.problem_files.loader import FILE_MODULE
from sba_ray.adapters.snapshot.contents import CODE
from sba_ray.adapters.snapshot.reach import Binding, Reach, handlers
from sba_ray.adapters.snapshot.syntax import names_in, settings

Change: TypeAlias = tuple[Any, Any, Any, Any]
"""A function that sets something, and its owner, name and value."""
_SHARED = ("numpy.random.mtrand:_rand", "random:_inst", "os:environ")
"""One to a process. A copy of the first two would not hear of `seed()`."""
_CACHED = type(cache(abs))
_LOCKS = {type(threading.Lock()): "threading:Lock", type(threading.RLock()): "threading:RLock"}
_kept: list[Any] = []
"""Modules that were displaced, and subclasses, which their bases hold only weakly."""
_moves: list[Callable[[str], str]] = [str]
"""The last says where one of the driver's paths is on this node."""
_SECRET_NAME = re.compile(
    r"(?i)PASSW|PASSPHRASE|SECRET|TOKEN|APIKEY|CREDENTIAL|(^|_)(PASS|PWD|KEY|AUTH|PRIVATE|DSN)($|_)"
)
_SECRET_VALUE = re.compile(r"://[^/]*:[^/]*@|(?i:password|pwd)=|^(?=.*\d)(?=.*[a-z])[\w+=-]{20,}$")


def dumps(
    value: Any,
    folder: Path,
    tree: Callable[[str], ast.Module],
    effects: Callable[[Reach], "Effects"],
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
        for change in [*_state(reach, whole), *_library_settings(reach, tree)]:
            with suppress(Exception):  # then its module's import has to make it again
                pickled(change)
                changes.append(change)
        needed = effects(reach)
        if whole:
            libraries = [name for name in needed.modules if not is_own(sys.modules[name])]
            needed = needed._replace(modules=libraries)
        return pickled(needed) + pickled((reach.subclasses, value, changes))


def loads(content: bytes, move: Callable[[str], str], fixed: Mapping[str, str]) -> Any:
    """This takes over the process. `move` finds the driver's paths on this node."""
    _moves.append(move)
    file = io.BytesIO(content)
    effects = pickle.load(file)
    effects._replace(environment=effects.environment | fixed).adopt()
    subclasses, value, changes = pickle.load(file)
    os.environ.update(fixed)  # which a module may have set as it was imported
    _kept.extend(subclasses)
    for setter, owner, name, item in changes:
        with suppress(AttributeError, TypeError):  # it cannot have been changed there either
            setter(owner, name, move(item) if type(item) is str and os.path.isabs(item) else item)
    return value


def _is_shell(name: str, whole: bool) -> bool:
    """Whether a module is made empty and filled, rather than imported."""
    return whole or name == "__main__" or name.startswith(FILE_MODULE) or name not in sys.modules


def _state(reach: Reach, whole: bool) -> Iterator[Change]:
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
            elif not (binding.is_machinery or _comes_with_import(binding)):
                yield setattr, owner, name, value


def _register(function: Any, kind: type, handler: Any) -> None:
    function.register(kind, handler)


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


def _library_settings(reach: Reach, tree: Callable[[str], ast.Module]) -> Iterator[Change]:
    """Assignments such as `mpmath.mp.dps = 50`, in files that are not run again."""
    for namespace in reach.namespaces.values():
        for first, *path in settings(tree(namespace.get("__file__") or "")):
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
    return lru_cache(**parameters)(function)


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
        if kind is CodeType:  # cloudpickle would drop its file's name
            return marshal.loads, (marshal.dumps(obj),)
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


class Effects(NamedTuple):
    """What a problem's file did to its process as it loaded, which another must have too."""

    floats: dict[str, Any]
    decimals: decimal.Context
    recursion: int
    loggers: dict[str, int]
    logs: bool
    environment: dict[str, str | None]
    """None for a variable that was removed."""
    modules: list[str]

    @classmethod
    def now(cls, environment: dict[str, str | None], tree: ast.Module) -> "Effects":
        modules = _imported_for_effect(tree)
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


def _imported_for_effect(tree: ast.Module) -> list[str]:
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
