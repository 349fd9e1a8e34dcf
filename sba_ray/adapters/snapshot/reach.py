"""Follows the user's code to everything of the user's that it can use."""

import dis
import sys
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from sba_ray.adapters.command import Command
from sba_ray.adapters.problem_files.imports import is_own, is_own_file
from sba_ray.adapters.snapshot.contents import Contents, Implied, is_own_type
from sba_ray.adapters.snapshot.syntax import nested

_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_HOUSEKEEPING = ("__dict__", "__weakref__", "__doc__", "__module__", "_abc_impl", "__slotnames__")
_ANNOTATIONS = ("__annotate__", "__annotate_func__")
"""From Python 3.14, code that holds its whole class, with the number of its first line."""


class Binding(NamedTuple):
    """A name in a module, a class or a function's closure."""

    owner: Any
    """For a module, its dict."""
    name: str
    value: Any
    digest: str

    @property
    def is_machinery(self) -> bool:
        """Python's own bookkeeping in a class, or a special method."""
        return isinstance(self.owner, type) and self.name[:1] == self.name[-1:] == "_"


class Reach:
    """An attribute of a module counts as reached if any reached code mentions its name."""

    def __init__(self, root: Any, folder: Path, implied: Implied | None = None) -> None:
        self.functions: list[FunctionType] = []
        self.bindings: list[Binding] = []
        self.namespaces: dict[int, dict[str, Any]] = {}
        self.commands: list[Command] = []
        self.subclasses: list[type] = []
        """Those that the code may find by `__subclasses__`, in the order in which it would."""
        self.words: set[str] = set()
        """The names and texts in the code."""
        self.rebound: set[str] = set()
        """Names to which the code assigns, which are counters or caches and not settings."""
        self.imported: set[tuple[str, str, int]] = set()
        """For each import inside a function: its file, the module's name, and its level."""
        self._waiting: deque[Any] = deque()
        self._met: dict[int, Any] = {}
        self._bound: set[tuple[int, str]] = set()
        self._modules: list[ModuleType] = []
        self.contents = Contents(str(folder), self._waiting.append, implied or {})
        self.digest = self.contents(root)
        while self._waiting:
            while self._waiting:
                self._follow(self._waiting.popleft())
            for module in self._modules:
                for name in sorted(self.words & vars(module).keys()):
                    self._bind(vars(module), name, vars(module)[name])
            for kind in self._met.values() if "__subclasses__" in self.words else ():
                if isinstance(kind, type) and is_own_type(kind):
                    found: list[type] = type.__subclasses__(kind)
                    new = [it for it in found if it not in self.subclasses]
                    self.subclasses += new
                    self._waiting.extend(new)

    def _bind(self, owner: Any, name: str, value: Any) -> None:
        special = isinstance(owner, dict) and name.startswith("__")
        if not special and (id(owner), name) not in self._bound:
            self._bound.add((id(owner), name))
            self.bindings.append(Binding(owner, name, value, self.contents(value)))
            self._waiting.extend(it for it in handlers(value).values() if type(it) is FunctionType)

    def _follow(self, code: Any) -> None:
        if id(code) in self._met:
            return
        self._met[id(code)] = code
        if isinstance(code, Command):
            self.commands.append(code)
        elif isinstance(code, ModuleType):
            if is_own(code):
                self._modules.append(code)
                self.namespaces[id(vars(code))] = vars(code)
        elif isinstance(code, type):
            if is_own_type(code):
                self._waiting.extend(code.__bases__)
                for name, member in list(vars(code).items()):
                    if name not in _HOUSEKEEPING + _ANNOTATIONS:
                        self._bind(code, name, member)
        elif is_own_file(code.__code__.co_filename) and is_own(sys.modules.get(code.__module__)):
            self._follow_function(code)

    def _follow_function(self, function: FunctionType) -> None:
        self.functions.append(function)
        namespace = self.namespaces[id(function.__globals__)] = function.__globals__
        for code in nested(function.__code__):
            self.words.update(code.co_names)
            for constant in code.co_consts:  # the names of keywords come in a tuple
                texts = constant if isinstance(constant, tuple) else [constant]
                self.words.update(text for text in texts if isinstance(text, str))
            steps = list(dis.get_instructions(code))
            for at, step in enumerate(steps):
                if step.opname in _STORES and not _sets_up(step, code, function):
                    self.rebound.add(step.argval)
                elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in namespace:
                    self._bind(namespace, step.argval, namespace[step.argval])
                elif step.opname == "IMPORT_NAME":
                    level, members = (each.argval for each in _arguments(steps[:at]))
                    self._import(function, step.argval, members or [""], level)
            if "import_module" in code.co_names or "__import__" in code.co_names:
                for text in code.co_consts:
                    if isinstance(text, str) and text.replace(".", "").isidentifier():
                        self._import(function, text, [""], 0)
            if {"globals", "eval"} & set(code.co_names):
                for name in sorted(self.words & namespace.keys()):
                    self._bind(namespace, name, namespace[name])
        for name in ("__defaults__", "__kwdefaults__", "__dict__"):
            if getattr(function, name):
                self._bind(function, name, getattr(function, name))
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        for name, cell in cells:
            with suppress(ValueError):  # not yet assigned
                self._bind(function, name, cell.cell_contents)

    def _import(self, function: FunctionType, module: str, members: Any, level: int) -> None:
        package = (function.__globals__.get("__package__") or "").rsplit(".", max(level - 1, 0))[0]
        for member in members:
            name = ".".join(filter(None, [module, member]))
            self.imported.add((function.__code__.co_filename, name, level))
            parts = [*package.split(".") * bool(level), *name.split(".")]
            for end in range(1, len(parts) + 1):
                if loaded := sys.modules.get(".".join(parts[:end])):
                    self._waiting.append(loaded)


def handlers(value: Any) -> Mapping[type, Any]:
    """What has been registered with it, if it is a function of `functools.singledispatch`."""
    dispatches = isinstance(value, FunctionType) and hasattr(value, "dispatch")
    return getattr(value, "registry", {}) if dispatches else {}


def _arguments(before: list[dis.Instruction]) -> list[dis.Instruction]:
    return [step for step in before[-6:] if step.opname != "EXTENDED_ARG"][-2:]


def _sets_up(step: dis.Instruction, code: Any, function: FunctionType) -> bool:
    """Whether a store only gives a new object its attributes, or a local its value."""
    if step.opname == "STORE_DEREF":
        return step.argval not in function.__code__.co_freevars
    return step.opname == "STORE_ATTR" and code.co_name in ("__init__", "__post_init__")
