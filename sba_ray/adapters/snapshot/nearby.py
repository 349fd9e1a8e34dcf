"""The files in a program's folder that the problem does not name, and that it may yet read."""

import hashlib
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from sba_ray.adapters.snapshot.files import Files, nearby, stamp

_LONGEST_TEXT = 2**20


def digests(files: Files, skipped: Iterable[Path]) -> dict[str, str]:
    """Of each one's content or, if it was too large to be copied, of its size and time."""
    found, others = {}, tuple(skipped)
    for path in nearby(files.folder, any_size=True) if files.private else ():
        name = path.relative_to(files.folder).as_posix()
        if name in files.stamps or any(_is_among(path, it) for it in others):
            continue
        kept = files.store / name
        content = kept.read_bytes() if kept.is_file() else repr(stamp(path)).encode()
        found[name] = hashlib.sha256(content).hexdigest()[:16]
    return found


def _is_among(path: Path, given: Path) -> bool:
    """That is a file, a folder or a pattern."""
    return path.is_relative_to(given) or path.match(str(given))


def mentioned(folder: Path, named: Iterable[str], others: Iterable[str]) -> dict[str, str]:
    """The text of the `named` files, and of the `others` that those speak of, however indirectly.

    Code speaks of a file of its own kind by the name without the ending, as an import does.
    """
    found, waiting, left = {}, list(named), set(others)
    for name in waiting:
        found[name] = ""
        with suppress(OSError), open(folder / name, "rb") as file:
            found[name] = file.read(_LONGEST_TEXT).decode(errors="replace")
        words = set(re.findall(r"\w+", found[name]))
        for other in sorted(left):
            path = Path(other)
            if path.name in found[name] or (
                path.suffix == Path(name).suffix and path.stem in words
            ):
                waiting.append(other)
                left.remove(other)
    return found
