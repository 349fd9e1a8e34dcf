"""Keeps a copy of the files that a simulator needs, as they were when the run began."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePath
from typing import NamedTuple

from sba_ray.model.errors import ProblemError

_NEARBY_FILES, _NEARBY_BYTES, _LARGEST_NEARBY = 1000, 64 * 2**20, 16 * 2**20
"""Limits on the files that a program's folder holds but nothing names."""
_NOT_THE_MODEL = ("pyvenv.cfg", "conda-meta", "journal.jsonl")
_LITTER = re.compile(
    r"(?i)\.DS_Store|\._.*|__MACOSX|(eh)?thumbs\.db|desktop\.ini|\.directory|\.nfs[\da-f]+|"
    r"~\$.*|\.~lock\..*#|\..*\.sw[op]|.*~|\.ipynb_checkpoints|__pycache__"
)


def stamp(path: str | Path) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


class Files(NamedTuple):
    folder: Path
    """The problem's."""
    store: Path
    """Holds the copies, by their paths within the folder."""
    stamps: dict[str, tuple[int, int] | None]
    """Of the originals that the problem names."""
    private: bool
    """Whether each replication needs the files to itself."""

    @classmethod
    def as_they_are(cls, folder: Path) -> "Files":
        return cls(folder, folder, {}, False)

    @classmethod
    def copied(cls, folder: Path, named: dict[str, Path], store: Path, private: bool) -> "Files":
        stamps = {name: stamp(path) for name, path in named.items()}
        try:
            for name, path in named.items():
                copy(path, store / name)
        except OSError as error:
            raise ProblemError(
                f"files: {name} cannot be copied to {store.parent}: {error.strerror}. "
                "TMPDIR chooses another place"
            ) from None
        for path in nearby(folder) if private else ():
            if (name := path.relative_to(folder).as_posix()) not in named:
                with suppress(OSError):
                    copy(path, store / name)
        return cls(folder, store, stamps, private)

    def digests(self) -> dict[str, str]:
        digests = {}
        for name in self.stamps:
            with open(self.store / name, "rb") as file:
                digests[f"the file {name}"] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
        return digests

    def edited(self) -> list[str]:
        folder = str(self.folder)
        return [name for name, then in self.stamps.items() if stamp(f"{folder}/{name}") != then]


def copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy2(source, target)


def named_files(folder: Path, names: Iterable[str | Path]) -> dict[str, Path]:
    """Every file that these name or hold, by its path within the folder."""
    found = {}
    for name in names:
        path = folder / name
        if ".." in path.parts or not path.is_relative_to(folder):
            raise ProblemError(f"files: {name} must be inside the problem's folder")
        if not path.exists():
            raise ProblemError(f"files: there is no {name} in {folder}")
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            within = file.relative_to(folder)
            above = (folder / each for each in within.parents[:-1])
            unasked = is_litter(file.relative_to(path)) or any(map(is_apart, above))
            if file.is_file() and not unasked:
                found[within.as_posix()] = file
    return found


def is_litter(path: PurePath) -> bool:
    """What a file manager, an editor or Python leaves in a folder is no part of a model."""
    return any(map(_LITTER.fullmatch, path.parts))


def is_apart(folder: Path) -> bool:
    """An environment works only where it was made, and a run's folder is no part of a model."""
    return any((folder / marker).exists() for marker in _NOT_THE_MODEL)


def nearby(folder: Path, *, any_size: bool = False) -> Iterator[Path]:
    """The small files in the folder, those nearest its top first."""
    folders, count, size = [folder], 0, 0
    for current in folders:
        with suppress(OSError):
            for entry in sorted(os.scandir(current), key=lambda entry: entry.name):
                name = entry.name
                if name.startswith((".", "sba-ray-", "sba-run-")) or is_litter(PurePath(name)):
                    continue
                if (count := count + 1) > _NEARBY_FILES:
                    return
                if entry.is_dir(follow_symlinks=False) and not is_apart(Path(entry.path)):
                    folders.append(Path(entry.path))
                elif entry.is_file(follow_symlinks=False):
                    length = 0 if any_size else entry.stat().st_size
                    if length <= _LARGEST_NEARBY and (size := size + length) <= _NEARBY_BYTES:
                        yield Path(entry.path)
