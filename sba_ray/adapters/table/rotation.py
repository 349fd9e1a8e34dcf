"""Finds where the rows that were read have gone, when a log's files are renamed or copied."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from sba_ray.adapters.table.cells import UnreadableError
from sba_ray.adapters.table.file_reader import FileReader, Position

_TELLING = 5
"""So many distinct observations, in the same order, are no coincidence."""
_LEAST_BYTES, _MOST_BYTES = 256, 4096


def successors(
    displaced: Mapping[str, Position],
    gone: set[str],
    candidates: Iterable[str],
    opened: Callable[[str], FileReader],
) -> tuple[dict[str, str], bool]:
    """For files that no longer begin with what was taken, the candidate that now does.

    A file that is `gone` may simply have been deleted, so a short likeness is not enough for it.
    The second result says whether there was such a one.
    """
    waiting: dict[int, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name in sorted(displaced, key=gone.__contains__):
        waiting[displaced[name].taken][displaced[name].check].append(name)
    found, doubt = {}, False
    for candidate in candidates:
        matches, distinct = [], set[str]()
        with suppress(UnreadableError):
            file = opened(candidate)
            for taken in sorted(waiting):
                for values in file.passed(taken - file.position.taken):
                    distinct.update(map(repr, values[:1000] if len(distinct) < _TELLING else ()))
                if file.position.taken < taken:
                    break
                for name in waiting[taken].get(file.position.check, ()):
                    telling = name not in gone or file.options.stamped or len(distinct) >= _TELLING
                    matches += [name] * (telling and name not in found)
                    doubt |= not telling
        if matches:
            found[max(matches, key=lambda name: displaced[name].taken)] = candidate
    return found, doubt


def is_copy(path: Path, others: Iterable[Path]) -> bool:
    """Whether a file begins as one of the others does, for longer than a header."""
    head = _head(path)
    return (
        head.count(b"\n") > _TELLING
        and len(head) >= _LEAST_BYTES
        and any(_head(other).startswith(head) for other in others)
    )


def _head(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        return file.read(_MOST_BYTES)
    return b""
