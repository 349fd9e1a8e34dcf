"""Digests values by what they hold, never by how they print or where they lie in memory.

sba-ray's own objects are known only by what the user gave them. So a new field with a default, a
private attribute or a moved module is no change to a problem.
"""

import datetime
import hashlib
import inspect
import os
import re
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, fields, is_dataclass
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cache, cached_property, partial
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

from sba_ray.adapters.command import Command
from sba_ray.adapters.problem_files.imports import is_own
from sba_ray.model.candidates import Candidates
from sba_ray.model.designs import is_flat, same
from sba_ray.model.source import Source

Implied: TypeAlias = Mapping[str, dict[str, Any]]
"""For classes of ours, by name, the defaults that are to count as if the user had given them."""

_NUMBERS = (type(None), bool, int, float, complex)
_PRINTED = (*_NUMBERS, bytes, range, slice, Decimal, Fraction, np.generic, np.dtype)
_TIMES = (datetime.date, datetime.time, datetime.timedelta)
CONSTANT = (*_PRINTED, *_TIMES, str, PurePath, Enum)
CODE = (FunctionType, ModuleType, type)
_MACHINERY = re.compile(
    r"logging|threading|multiprocessing|subprocess|concurrent|ray\.|pandas|_io|tempfile"
)
"""Modules whose objects hold nothing of a model."""
_LIBRARY_DEPTH = 2
_DEEPEST = 100
_MANY_ROWS = 10_000


def hashed(words: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(words).encode(errors="replace")).hexdigest()[:16]


def is_own_type(kind: type) -> bool:
    return is_own(sys.modules.get(kind.__module__))


def attributes(value: Any) -> dict[str, Any]:
    """An object's own state, in its dict or its slots."""
    state = dict(getattr(value, "__dict__", None) or {})
    for kind in type(value).__mro__:
        for name, member in vars(kind).items():
            if type(member).__name__ == "member_descriptor" and "__slots__" in vars(kind):
                with suppress(AttributeError):
                    state[name] = member.__get__(value)
    return state


class Contents:
    """Code stands by its name. It is also handed to `met`, as is each `Command`."""

    def __init__(self, folder: str, met: Callable[[Any], None], implied: Implied) -> None:
        self._folder, self._met, self._implied = folder, met, implied
        self._open: set[int] = set()
        self._done: dict[tuple[int, int], tuple[Any, str]] = {}

    def __call__(self, value: Any, within: int = 0) -> str:
        """`within` counts the objects of libraries that lie around this one."""
        if isinstance(value, CONSTANT) and not isinstance(value, Enum):
            return self._constant(value, within)
        if id(value) in self._open or len(self._open) > _DEEPEST:
            return "..."
        if (id(value), within) not in self._done:
            self._open.add(id(value))
            try:
                digest = hashed(self._words(value, within))
            except Exception:  # an object that resists is known by its kind alone
                digest = type(value).__name__
            self._open.remove(id(value))
            self._done[id(value), within] = value, digest  # kept, so that its id is not reused
        return self._done[id(value), within][1]

    def _constant(self, value: Any, within: int) -> str:
        if isinstance(value, str | PurePath):
            # The folder may move, and a library's texts are mostly names that it makes up.
            text = str.__str__(value) if isinstance(value, str) else str(value)
            text = text.replace(self._folder + os.sep, "").replace(self._folder, ".")
            return "" if within else repr(text)
        return repr(value.item() if isinstance(value, np.number | np.bool_) else value)

    def _words(self, value: Any, within: int) -> Iterator[str]:
        if isinstance(value, (*CODE, Command)):
            self._met(value)
            yield repr(value) if isinstance(value, Command) else _name(value)
            if isinstance(value, FunctionType):  # a library's decorator may hide the user's
                yield self(getattr(value, "__wrapped__", None))
        elif isinstance(value, Source):
            yield value.identity()
        elif isinstance(value, Candidates):
            yield from self._words(value.contents, within)
        elif isinstance(value, Enum):
            yield from (self(type(value)), str(value.name), self(value.value))
        elif isinstance(value, MethodType):
            yield self((value.__func__, value.__self__), within)
        elif isinstance(value, partial):
            yield self((value.func, value.args, value.keywords), within)
        elif isinstance(value, property | staticmethod | classmethod | cached_property):
            parts = ("fget", "fset", "__func__", "func")
            yield self([getattr(value, part, None) for part in parts])
        else:
            yield self(type(value))
            yield from self._held(value, within)
            yield from self._state(value, within)

    def _held(self, value: Any, within: int) -> Iterator[str]:
        if isinstance(value, np.ndarray):
            yield from (str(value.shape), str(value.dtype))
            if value.dtype.hasobject:
                yield self(value.tolist(), within)
            else:
                flat = np.ascontiguousarray(value).reshape(-1).view("u1")
                yield hashlib.sha256(flat.data).hexdigest()
        elif type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
            parts = [each for _, each in value.items()] if value.ndim == 2 else [value]
            yield self([np.asarray(each) for each in [*parts, *getattr(value, "axes", ())]], within)
        elif isinstance(value, list | tuple) and _is_table(value):
            for start in range(0, len(value), _MANY_ROWS):
                yield hashed([self._constant(repr(value[start : start + _MANY_ROWS]), 0)])
        elif isinstance(value, list | tuple | deque):
            numbers = set(map(type, value)) <= set(_NUMBERS)
            yield from map(repr, value) if numbers else (self(each, within) for each in value)
        elif isinstance(value, set | frozenset):
            yield from sorted(self(each, within) for each in value)
        elif isinstance(value, Mapping) and value is not os.environ:
            yield from sorted(self(key, within) + self(it, within) for key, it in value.items())

    def _state(self, value: Any, within: int) -> Iterator[str]:
        state = attributes(value)
        own = is_own_type(type(value))
        if (kind := _our_class(value)) and (own or type(value) is kind):
            theirs = {it: state[it] for it in state.keys() - _kept(value, kind)} if own else {}
            state = self._implied.get(kind.__name__, {}) | _arguments(value, kind) | theirs
        elif not (own or isinstance(value, SimpleNamespace)):
            # What a library keeps to itself may be a cache, a handle or a counter.
            shown = [name for name in state if name[0] != "_" or name == "__wrapped__"]
            opaque = within == _LIBRARY_DEPTH or _MACHINERY.match(type(value).__module__)
            state = {} if opaque else {name: state[name] for name in shown}
            within += 1
        for name in sorted(state):
            yield name + self(state[name], within)


def _is_table(rows: Sequence[Any]) -> bool:
    """Whether they are too many to take apart, and so plain that they print what they hold."""
    return len(rows) > _MANY_ROWS and isinstance(rows[0], dict | tuple) and is_flat(rows)


def _name(code: Any) -> str:
    return getattr(code, "__qualname__", None) or code.__name__


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("sba_ray.")


def _our_class(value: Any) -> type | None:
    """Its class, or the one of ours from which the user's derives."""
    return next(filter(is_ours, type(value).__mro__), None)


@cache
def _defaults(kind: type) -> dict[str, Any]:
    """The constructor's parameters, without the fields that we fill in and hide."""
    found = {name: it.default for name, it in inspect.signature(kind).parameters.items()}
    for each in fields(kind) if is_dataclass(kind) else ():
        if not each.repr:
            found.pop(each.name, None)
        elif each.default_factory is not MISSING:
            found[each.name] = each.default_factory()
    return found


def _arguments(value: Any, kind: type) -> dict[str, Any]:
    """Those that it was not left at the default of."""
    given = ((name, getattr(value, name, it), it) for name, it in _defaults(kind).items())
    return {name: it for name, it, default in given if not same(default, it)}


def _kept(value: Any, base: type) -> set[str]:
    """The attributes that our `base` keeps in an object of the user's subclass."""
    names = {name for name, it in inspect.getmembers(base) if isinstance(it, cached_property)}
    with suppress(TypeError, ValueError):  # it is abstract
        names |= vars(base(**_arguments(value, base))).keys()
    return names


def written(value: Any) -> str:
    """Its `repr`, in which our dataclasses show only what the user gave them."""
    if type(value) is dict:
        return "{" + ", ".join(f"{key!r}: {written(it)}" for key, it in value.items()) + "}"
    if type(value) is tuple:
        return "(" + ", ".join(map(written, value)) + "," * (len(value) == 1) + ")"
    printer = next(kind for kind in type(value).__mro__ if "__repr__" in vars(kind))
    if not (is_ours(printer) and (kind := _our_class(value)) and is_dataclass(kind)):
        return repr(value)
    given = (f"{name}={written(it)}" for name, it in _arguments(value, kind).items())
    return f"{type(value).__qualname__}({', '.join(given)})"
