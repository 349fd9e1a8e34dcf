"""Returns a process to the state that it had before a run, or finds that it cannot."""

import builtins
import decimal
import gc
import importlib.util
import linecache
import logging
import os
import random
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np

from sba_ray.adapters.problem_files.imports import forget_problems, is_own, is_own_file
from sba_ray.adapters.snapshot import pickling

_MACHINERY = frozenset(["ray", "numba", "llvmlite", "sys", "linecache", "copyreg"])
"""They change by themselves, or are put back."""
_HOLDERS = (list, dict, set)


class Slate:
    """Remembers the process as it is now."""

    def __init__(self) -> None:
        tempfile.gettempdir()  # which remembers its answer
        self._modules, self._spoilt = dict(sys.modules), False
        self._remember({})
        gc.freeze()  # what stays for good need not be searched for garbage again and again
        self._places = os.getcwd(), list(sys.path), dict(os.environ)
        self._settings = np.geterr(), decimal.getcontext().copy(), sys.getrecursionlimit()
        self._handlers, self._filters = list(logging.root.handlers), list(warnings.filters)
        self._levels = {name: logger.level for name, logger in _loggers().items()}

    def _remember(self, unchanged: dict[str, dict[str, Any]]) -> None:
        self._modules = {k: v for k, v in sys.modules.items() if not _is_users(v)} | self._modules
        self._names = {k: unchanged.get(k) or _names(v) for k, v in self._modules.items()}
        self._rest = _rest()

    def _unchanged(self) -> bool:
        """Of a library that was imported unseen, there is no earlier state to compare with."""
        known = self._modules.keys() | sys.stdlib_module_names
        unknown = (
            it for name, it in sys.modules.copy().items() if name.partition(".")[0] not in known
        )
        alike = (_names(it) == self._names[name] for name, it in self._modules.items())
        return all(map(_is_users, unknown)) and all(alike) and _rest() == self._rest

    @contextmanager
    def loading(self) -> Iterator[None]:
        """A library that is imported in this block is remembered as its import leaves it."""
        real, environment, within = builtins.__import__, dict(os.environ), False

        def watched(
            name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
        ) -> Any:
            nonlocal within
            if within or level or self._spoilt or not _loads_a_library(name, fromlist):
                return real(name, globals, locals, fromlist, level)
            builtins.__import__, within = real, True
            filters = list(warnings.filters)
            try:
                self._spoilt = environment != os.environ or not self._unchanged()
                return real(name, globals, locals, fromlist, level)
            finally:
                self._filters[:0] = [each for each in warnings.filters if each not in filters]
                self._remember({})
                builtins.__import__, within = watched, False

        builtins.__import__ = watched
        try:
            yield
        finally:
            builtins.__import__, within = real, True

    def wipe(self) -> bool:
        """Forget the user's modules and settings. False if anything else may have changed."""
        forget_problems()
        pickling.forget()
        for name in sys.modules.keys() - self._modules.keys():
            if _is_users(sys.modules[name]):
                del sys.modules[name]
        sys.modules.update(self._modules)
        self._put_back()
        if self._spoilt or not self._unchanged():
            return False
        self._remember(self._names)
        gc.freeze()
        return True

    def _put_back(self) -> None:
        cwd, sys.path[:], environment = self._places
        os.chdir(cwd)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
        floats, decimals, recursion = self._settings
        np.seterr(**floats)
        decimal.setcontext(decimals.copy())
        sys.setrecursionlimit(recursion)
        logging.root.handlers[:] = self._handlers
        warnings.resetwarnings()
        warnings.filters[:] = self._filters  # type: ignore[index]
        for name, logger in _loggers().items():
            if logger.level != (level := self._levels.get(name, logging.NOTSET)):
                logger.setLevel(level)
        random.seed()
        np.random.seed()
        linecache.clearcache()
        importlib.invalidate_caches()
        gc.collect()


def _loads_a_library(name: str, members: Any) -> bool:
    """Whether an import statement would run some of an installed library's code."""
    package = name.partition(".")[0]
    if module := sys.modules.get(package):
        held = getattr(sys.modules.get(name), "__dict__", None)
        return not _is_users(module) and (held is None or not held.keys() >= set(members or ()))
    if package in sys.stdlib_module_names or not package:
        return False
    spec = importlib.util.find_spec(package)
    return bool(spec and spec.has_location and not is_own_file(spec.origin))


def _is_users(module: Any) -> bool:
    return isinstance(module, ModuleType) and ("__shell__" in vars(module) or is_own(module))


def _loggers() -> dict[str, logging.Logger]:
    found = {"": logging.root, **logging.root.manager.loggerDict}
    return {name: logger for name, logger in found.items() if isinstance(logger, logging.Logger)}


def _names(module: Any) -> dict[str, Any]:
    """What a module's names stand for. It has a cache or two under private ones."""
    if not isinstance(module, ModuleType):
        return {}
    names = object.__getattribute__(module, "__dict__")
    package = str(names.get("__name__")).partition(".")[0]
    if package in _MACHINERY or package.startswith(("_cython", "cython")):
        return {}
    lazy = names["__all__"] if names.get("__name__") == "sba_ray" else ()
    return {
        name: (id(value), type(value) in _HOLDERS and len(value))
        if name[:1] != "_" or module is builtins
        else None
        for name, value in list(names.items())
        if not (isinstance(value, ModuleType) or name.startswith("__") or name in lazy)
    }


def _rest() -> Any:
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    threads = sum(
        type(each).__name__ not in ("_DummyThread", "Timer") for each in threading.enumerate()
    )
    return handlers, threads, set(vars(sys)), gc.isenabled(), np.get_printoptions()
