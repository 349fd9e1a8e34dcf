"""Knows sba-ray's own objects only by what the user gave them.

So a new field with a default, a private attribute or a moved module is no change to a problem.
"""

import inspect
from contextlib import suppress
from dataclasses import MISSING, fields, is_dataclass
from functools import cache, cached_property
from typing import Any

from sba_ray.model.designs import same


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("sba_ray.")


def our_class(value: Any) -> type | None:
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


def arguments(value: Any, kind: type) -> dict[str, Any]:
    """Those that it was not left at the default of."""
    given = ((name, getattr(value, name, it), it) for name, it in _defaults(kind).items())
    return {name: it for name, it, default in given if not same(default, it)}


def kept(value: Any, base: type) -> set[str]:
    """The attributes that our `base` keeps in an object of the user's subclass."""
    names = {name for name, it in inspect.getmembers(base) if isinstance(it, cached_property)}
    with suppress(TypeError, ValueError):  # it is abstract
        names |= vars(base(**arguments(value, base))).keys()
    return names


def written(value: Any) -> str:
    """Its `repr`, in which our dataclasses show only their `arguments`."""
    if type(value) is dict:
        return "{" + ", ".join(f"{key!r}: {written(it)}" for key, it in value.items()) + "}"
    if type(value) is tuple:
        return "(" + ", ".join(map(written, value)) + "," * (len(value) == 1) + ")"
    printer = next(kind for kind in type(value).__mro__ if "__repr__" in vars(kind))
    if not (is_ours(printer) and (kind := our_class(value)) and is_dataclass(kind)):
        return repr(value)
    given = (f"{name}={written(it)}" for name, it in arguments(value, kind).items())
    return f"{type(value).__qualname__}({', '.join(given)})"
