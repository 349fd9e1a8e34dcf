"""Designs as they are given, as text, as plain data, and compared with each other."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError

ATOMS = frozenset([int, float, str, bool, type(None)])
_MOST_NAMESAKES = 100
PASSING = re.compile(r" at 0x[0-9a-f]+|\b(_sba_file_\d+|__main__)\.")
"""What an object prints that depends on the process: its address, and the name of its file."""
_SET = re.compile(r"\{([^{}:()\[\]]*)\}")
"""A set of texts or numbers, whose printed order differs between processes."""


class Named(dict[str, Any]):
    """A design whose values would not tell it from others in print, with how it is `written`."""

    written: dict[str, Any]

    def __repr__(self) -> str:
        return repr(self.written)


def listed(what: str, given: Any) -> tuple[Any, ...]:
    """Designs, or the levels of a factor, from whatever holds them in an order."""
    if isinstance(given, str | set | frozenset) or not np.iterable(given):
        raise ProblemError(f"{what} must be a list or a range, not {given!r:.60}")
    if hasattr(given, "__len__"):
        checks.within(f"the number of {what}", size_of(given), limits.DESIGNS)
    elif len(given := list(islice(given, limits.UNCOUNTED_DESIGNS + 1))) > limits.UNCOUNTED_DESIGNS:
        raise ProblemError(
            f"{what} goes on past {limits.UNCOUNTED_DESIGNS:,}, the limit for a generator. "
            f"A list or a range may have {limits.DESIGNS:,}"
        )
    if hasattr(given, "columns"):  # a DataFrame, which would list its columns
        given = given.to_dict("records") if hasattr(given, "iloc") else given.to_dicts()
    if not (found := tuple(given)):
        raise ProblemError(f"the list of {what} is empty")
    return found


def _atoms(designs: Sequence[Any]) -> Iterable[Any]:
    kinds = set(map(type, designs))
    if kinds == {dict}:
        return chain.from_iterable(map(dict.values, designs))
    return chain.from_iterable(designs) if kinds == {tuple} else designs


def is_flat(designs: Sequence[Any]) -> bool:
    """Whether all are numbers and texts, or dicts or tuples of those, which need no closer look."""
    return ATOMS.issuperset(map(type, _atoms(designs)))


def size_of(values: Any) -> int:
    """`len`, which fails for a vast range."""
    if isinstance(values, range):
        return max(0, -((values.start - values.stop) // values.step))
    return len(values)


def label(design: Any) -> str:
    """A design as text that is the same in every process."""
    if isinstance(design, str):
        return text(design)
    if isinstance(design, set | frozenset):
        return "{" + ", ".join(sorted(map(repr, design))) + "}"
    name = getattr(design, "__name__", None)
    shown = name if isinstance(name, str) else PASSING.sub("", str(design))
    return text(_SET.sub(lambda match: "{" + ", ".join(sorted(match[1].split(", "))) + "}", shown))


def text(name: str) -> str:
    """As a plain `str`, not NumPy's or an enum's, with any bytes that are not UTF-8 spelt out."""
    name = name if type(name) is str else "".join(name)
    return name if name.isascii() else name.encode(errors="backslashreplace").decode()


def plain(value: Any) -> Any:
    """A design or a parameter as JSON can hold it; its label where JSON cannot."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        items = (value.written if isinstance(value, Named) else value).items()
        return {label(key): plain(item) for key, item in items}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if is_dataclass(value) and not isinstance(value, type):
        return {each.name: plain(getattr(value, each.name)) for each in fields(value)}
    if type(value) in (int, float):
        return value if abs(value) < (2**63 if type(value) is int else math.inf) else label(value)
    return value if value is None or type(value) is bool else label(value)


def plain_designs(designs: Sequence[Any]) -> Sequence[Any]:
    """`plain` of each. Where that would change nothing, they are not copied."""
    if type(designs[0]) is not tuple and is_flat(designs):
        keys = set(chain.from_iterable(designs)) if type(designs[0]) is dict else ()
        named = all(type(key) is str for key in keys)
        if named and all(plain(atom) is atom for atom in {*keys, *_atoms(designs)}):
            return tuple(designs)  # since orjson refuses a subclass
    return [plain(design) for design in designs]


def same(first: Any, second: Any) -> bool:
    """Equality that also works for designs that are or hold arrays."""
    try:
        return first is second or bool(first == second)
    except (ValueError, TypeError):
        return plain(first) == plain(second)


def find(value: Any, among: Sequence[Any]) -> int | None:
    """The place of the first that equals the value, or else of the only one that rounds to it."""
    if (at := next((at for at, it in enumerate(among) if same(value, it)), None)) is not None:
        return at
    near = [at for at, it in enumerate(among) if _nearly(value, it)]
    return near[0] if near and all(same(among[at], among[near[0]]) for at in near) else None


def _nearly(first: Any, second: Any) -> bool:
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_nearly(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_nearly, first, second))
    for typed, made in (first, second), (second, first):
        made = float(made) if isinstance(made, np.floating) else made
        # Only arithmetic, or single precision, leaves so many digits.
        if isinstance(made, float) and isinstance(typed, int | float) and len(str(made)) > 15:
            close = abs(made - typed) < 1e-12 * (abs(typed) or 1)
            return bool(close or (abs(typed) < 1e7 and made == float(np.float32(typed))))
    return same(first, second)


def labels(designs: Sequence[Any]) -> tuple[str, ...]:
    """Texts that differ: designs that print alike get their place in the list, from 1."""
    texts = list(map(label, designs))
    if len(set(texts)) == len(texts):
        return tuple(texts)
    counts = Counter(texts)
    return tuple(f"{each} #{at}" if counts[each] > 1 else each for at, each in enumerate(texts, 1))


def twins(designs: Sequence[Any]) -> list[list[int]]:
    """The places of each design that is listed more than once."""
    alike: dict[Any, list[list[int]]] = defaultdict(list)
    keys = np.fromiter(map(_key, designs), np.int64, len(designs))
    _, kinds, counts = np.unique(keys, return_inverse=True, return_counts=True)
    for at in np.flatnonzero(counts[kinds] > 1).tolist():
        groups = alike[keys[at]]
        if group := next((each for each in groups if same(designs[each[0]], designs[at])), None):
            group.append(at)
        elif len(groups) < _MOST_NAMESAKES:
            groups.append([at])
    return [group for groups in alike.values() for group in groups if len(group) > 1]


def _key(design: Any) -> int:
    """The same for equal designs."""
    try:
        return hash(frozenset(design.items()) if isinstance(design, dict) else design)
    except TypeError:
        if isinstance(design, dict):
            return hash(frozenset(zip(design, map(_key, design.values()), strict=True)))
        return hash(label(design))
