"""Returns a process to the state that it had before a run, or finds that it cannot."""

import builtins
import decimal
import gc
import importlib
import linecache
import logging
import os
import random
import signal
import sys
import tempfile
import threading
import warnings
from types import ModuleType
from typing import Any

import numpy as np

from sba_ray.adapters.problem_files.imports import forget_problems, is_own
from sba_ray.adapters.snapshot import pickling

_MACHINERY = frozenset(["ray", "numba", "llvmlite", "sys", "linecache", "copyreg"])
"""They change by themselves, or are put back."""
_HOLDERS = (list, dict, set)


class Slate:
    """Remembers the process as it is now."""

    def __init__(self) -> None:
        tempfile.gettempdir()  # which remembers its answer
        self._modules = dict(sys.modules)
        self._names = {name: _names(module) for name, module in self._modules.items()}
        self._places = os.getcwd(), list(sys.path), dict(os.environ)
        self._settings = np.geterr(), decimal.getcontext().copy(), sys.getrecursionlimit()
        self._handlers, self._filters = list(logging.root.handlers), list(warnings.filters)
        self._levels = {name: logger.level for name, logger in _loggers().items()}
        self._rest = _rest()

    def wipe(self) -> bool:
        """Forget the user's modules and settings. False if anything else may have changed."""
        forget_problems()
        pickling.forget()
        added = {name: sys.modules[name] for name in sys.modules.keys() - self._modules.keys()}
        own = {name for name, module in added.items() if _is_users(module)}
        for name in own:
            del sys.modules[name]
        sys.modules.update(self._modules)
        self._put_back()
        # Of a library that was imported since, there is no earlier state to compare with.
        known = self._modules.keys() | sys.stdlib_module_names
        if any(name.partition(".")[0] not in known for name in added.keys() - own):
            return False
        alike = (_names(it) == self._names[name] for name, it in self._modules.items())
        if not (all(alike) and _rest() == self._rest):
            return False
        self._modules = dict(sys.modules)
        self._names |= {name: _names(added[name]) for name in added.keys() - own}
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
