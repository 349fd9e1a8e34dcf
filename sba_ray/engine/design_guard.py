"""Undoes what a simulator does to its design, which is handed over as the user's own object."""

import copy
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from sba_ray.adapters.snapshot.contents import CODE, CONSTANT, attributes, is_own_type
from sba_ray.model.designs import ATOMS

_REMEMBERED = 4096
_MOST_PARTS, _MOST_ELEMENTS = 10_000, 1_000_000
"""Beyond these, a design is taken to be data that the simulator only reads."""


class DesignGuard:
    """Remembers how the latest designs stood when it first saw them."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, list[Callable[[], None]]]] = {}

    def restorers(self, design: Any) -> list[Callable[[], None]]:
        """Each puts one mutable part of the design back."""
        if id(design) not in self._known:
            if len(self._known) == _REMEMBERED:
                self._known.clear()
            # Holding the design keeps its id from being given to another.
            self._known[id(design)] = design, _of_design(design)
        return self._known[id(design)][1]


def _of_design(design: Any) -> list[Callable[[], None]]:
    if type(design) is dict and ATOMS.issuperset(map(type, design.values())):  # as of a grid
        return [partial(_refill, design, design.update, design.copy())]
    found: list[Callable[[], None]] = []
    parts, seen = [design], set[int]()
    for part in parts:
        if id(part) not in seen and not isinstance(part, (*CONSTANT, *CODE)):
            if len(seen) == _MOST_PARTS:
                return []
            seen.add(id(part))
            found += _restorers(part)
            parts += _within(part)
    return found


def _is_open(part: Any) -> bool:
    return isinstance(part, SimpleNamespace) or is_own_type(type(part))


def _within(part: Any) -> Iterator[Any]:
    if isinstance(part, dict):
        yield from part.values()
    elif isinstance(part, list | tuple | deque):
        yield from part
    if _is_open(part):
        yield from attributes(part).values()


def _restorers(part: Any) -> Iterator[Callable[[], None]]:
    if isinstance(part, dict | set):
        yield partial(_refill, part, part.update, copy.copy(part))
    elif isinstance(part, list | deque | bytearray):
        yield partial(_refill, part, part.extend, list(part))
    elif isinstance(part, np.ndarray):
        if part.flags.writeable and part.size <= _MOST_ELEMENTS:
            yield partial(np.copyto, part, part.copy())
    elif isinstance(part, np.random.Generator):
        yield partial(setattr, part.bit_generator, "state", part.bit_generator.state)
    elif type(part).__module__.startswith("pandas") and hasattr(part, "iloc"):
        yield partial(_put_back, part, part.copy())
    if _is_open(part):
        own = getattr(part, "__dict__", {})
        yield partial(_refill, own, own.update, dict(own))
        for name in attributes(part).keys() - own.keys():
            yield partial(object.__setattr__, part, name, getattr(part, name))


def _refill(container: Any, fill: Callable[[Any], None], contents: Any) -> None:
    container.clear()
    fill(contents)


def _put_back(table: Any, before: Any) -> None:
    if not table.equals(before):
        table.__init__(before.copy())
