"""A simulator's files: a copy from when the run began, and each worker's view of that copy."""

import hashlib
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path, PurePath
from stat import S_ISDIR
from typing import NamedTuple

from sba_ray.adapters import process_cleanup
from sba_ray.adapters.processes import Job
from sba_ray.model.errors import ProblemError

_NEARBY_FILES, _NEARBY_BYTES, _LARGEST_NEARBY = 1000, 64 * 2**20, 16 * 2**20
"""Limits on the files that a program's folder holds but nothing names."""
_NOT_THE_MODEL = ("pyvenv.cfg", "conda-meta", "journal.jsonl")
_LITTER = re.compile(
    r"(?i)\.DS_Store|\._.*|__MACOSX|(eh)?thumbs\.db|desktop\.ini|\.directory|\.nfs[\da-f]+|"
    r"~\$.*|\.~lock\..*#|\..*\.sw[op]|.*~|\.ipynb_checkpoints|__pycache__"
)
_LONGEST_TEXT = 2**20
_SHARED_BYTES = 256 * 2**20
"""A file of this size is linked rather than copied for each worker."""
_ANCESTORS, _MOST_NEIGHBOURS = 2, 1000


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
    commands: str = ""
    """The text of the programs' commands."""

    @property
    def private(self) -> bool:
        """Whether each replication needs the files to itself."""
        return bool(self.commands)

    @classmethod
    def as_they_are(cls, folder: Path) -> "Files":
        return cls(folder, folder, {})

    @classmethod
    def copied(cls, folder: Path, named: dict[str, Path], store: Path, commands: str) -> "Files":
        stamps = {name: stamp(path) for name, path in named.items()}
        try:
            for name, path in named.items():
                copy(path, store / name)
        except OSError as error:
            raise ProblemError(
                f"files: {name} cannot be copied to {store.parent}: {error.strerror}. "
                "TMPDIR chooses another place"
            ) from None
        for path in _nearby(folder) if commands else ():
            if (name := path.relative_to(folder).as_posix()) not in named:
                with suppress(OSError):
                    copy(path, store / name)
        return cls(folder, store, stamps, commands)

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
            unasked = is_litter(file.relative_to(path)) or any(map(_is_apart, above))
            if file.is_file() and not unasked:
                found[within.as_posix()] = file
    return found


def is_litter(path: PurePath) -> bool:
    """What a file manager, an editor or Python leaves in a folder is no part of a model."""
    return any(map(_LITTER.fullmatch, path.parts))


def _is_apart(folder: Path) -> bool:
    """An environment works only where it was made, and a run's folder is no part of a model."""
    return any((folder / marker).exists() for marker in _NOT_THE_MODEL)


def _nearby(folder: Path, *, any_size: bool = False) -> Iterator[Path]:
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
                if entry.is_dir(follow_symlinks=False) and not _is_apart(Path(entry.path)):
                    folders.append(Path(entry.path))
                elif entry.is_file(follow_symlinks=False):
                    length = 0 if any_size else entry.stat().st_size
                    if length <= _LARGEST_NEARBY and (size := size + length) <= _NEARBY_BYTES:
                        yield Path(entry.path)


def nearby_digests(files: Files, skipped: list[Path]) -> dict[str, str]:
    """Of each unnamed file's content or, if it was too large to be copied, of its size and time.

    Each of the `skipped` is a file, a folder or a pattern.
    """
    found = {}
    for path in _nearby(files.folder, any_size=True) if files.private else ():
        name = path.relative_to(files.folder).as_posix()
        other = any(path.is_relative_to(it) or path.match(str(it)) for it in skipped)
        if not (other or name in files.stamps):
            kept = files.store / name
            content = kept.read_bytes() if kept.is_file() else repr(stamp(path)).encode()
            found[name] = hashlib.sha256(content).hexdigest()[:16]
    return found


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
            imported = (path := Path(other)).suffix == Path(name).suffix and path.stem in words
            if imported or path.name in found[name]:
                waiting.append(other)
                left.remove(other)
    return found


class Workspace:
    """Python code gets the real folder until a named file is edited, and a view from then on.

    A program always gets a view, which is put back as it was after each replication. A view has
    its own copies of the snapshot's files, and links to all else in and around the folder.
    """

    def __init__(self, files: Files) -> None:
        self._files, self.folder, self.private = files, files.folder, files.private
        self._entries: dict[str, dict[str, tuple[int, ...] | None]] = {}
        """For each folder of the view, what it should hold."""
        if self.private or files.edited():
            self._make_view()

    def moved(self) -> bool:
        """Whether an edit has just made it leave the real folder."""
        if self._entries or not self._files.stamps or not self._files.edited():
            return False
        self._make_view()
        return True

    def _make_view(self) -> None:
        scratch, real = Job(), self._files.folder
        scratch.open()
        self.folder = scratch.folder.joinpath(*real.parts[1:][-_ANCESTORS - 1 :])
        self.folder.mkdir(parents=True, exist_ok=True)
        for ours, theirs in zip(self.folder.parents[:_ANCESTORS], real.parents, strict=False):
            if ours.is_relative_to(scratch.folder):
                _link_the_rest(theirs, ours, self._is_spoken_of)
        for parent, folders, names in os.walk(self._files.store):
            within = Path(parent).relative_to(self._files.store)
            for name in folders:
                (self.folder / within / name).mkdir()
            for name in names:
                self._fetch(within / name)
            _link_the_rest(real / within, self.folder / within)
            self._entries[str(self.folder / within)] = _listing(self.folder / within)

    def _is_spoken_of(self, name: str) -> bool:
        return re.search(rf"(?<![\w.-]){re.escape(name)}(?![\w.-])", self._said) is not None

    @cached_property
    def _said(self) -> str:
        store = self._files.store
        others = (it.relative_to(store).as_posix() for it in store.rglob("*") if it.is_file())
        return " ".join(
            [self._files.commands, *mentioned(store, self._files.stamps, others).values()]
        )

    def _fetch(self, name: Path) -> None:
        kept, ours = self._files.store / name, self.folder / name
        if kept.is_dir():
            ours.mkdir()
        elif not kept.exists():
            _link(self._files.folder / name, ours)
        elif kept.stat().st_size < _SHARED_BYTES:
            copy(kept, ours)
        else:
            kept.chmod(kept.stat().st_mode & 0o555)
            try:
                os.link(kept, ours)
            except OSError:
                copy(kept, ours)

    def restore(self) -> None:
        """Undo what a replication did to the view."""
        for folder, expected in self._entries.items():
            if (found := _listing(folder)) == expected:
                continue
            for name in found.keys() | expected.keys():
                if found.get(name, ()) != expected.get(name, ()):
                    self._put_back(Path(folder, name), expected.get(name, ()))
            self._entries[folder] = _listing(folder)

    def _put_back(self, path: Path, expected: tuple[int, ...] | None) -> None:
        name = path.relative_to(self.folder)
        large = expected and expected[0] >= _SHARED_BYTES
        if expected and large and stamp(self._files.store / name) != expected[:2]:
            raise ProblemError(
                f"the program wrote to {name}. A file of {_SHARED_BYTES >> 20} MB or more is "
                "shared by all replications, so the program must work on a copy of its own"
            )
        if path.is_dir() and not path.is_symlink():
            process_cleanup.remove(str(path))
        else:
            path.unlink(missing_ok=True)
        if expected != ():
            self._fetch(name)


def _link_the_rest(real: Path, view: Path, wanted: Callable[[str], bool] | None = None) -> None:
    """With `wanted`, `real` is above the problem's folder, and only those names are ever copied."""
    try:
        paths = list(islice(real.iterdir(), _MOST_NEIGHBOURS if wanted else None))
    except OSError:  # this node may not have it
        return
    for path in paths:
        if path.name != "__pycache__" and not os.path.lexists(view / path.name):
            _link(path, view / path.name, wanted)


def _link(real: Path, ours: Path, wanted: Callable[[str], bool] | None = None) -> None:
    """Or copy, where links are refused, as on Windows. A file that cannot be read is left out."""
    with suppress(OSError):
        ours.symlink_to(real, real.is_dir())
    if os.path.lexists(ours) or (wanted and not wanted(real.name)):
        return
    try:
        if real.is_file():
            _share(real, ours)
        elif real.is_dir() and not _is_apart(real):
            shutil.copytree(real, ours, copy_function=_share, ignore_dangling_symlinks=True)
    except OSError as error:
        if os.access(real, os.R_OK):
            raise ProblemError(
                f"{real} can be neither linked nor copied for the program: {error}. "
                "TMPDIR chooses another place"
            ) from None


def _share(real: str | Path, ours: str | Path) -> None:
    """A large file gets a second name, unless it is read-only: Windows could not remove that."""
    with suppress(OSError):
        if os.stat(real).st_size > _LARGEST_NEARBY and os.access(real, os.W_OK):
            return os.link(real, ours)
    shutil.copy2(real, ours)


def _listing(folder: str | Path) -> dict[str, tuple[int, ...] | None]:
    """A copy has its original's time, so any write shows. A folder has None."""
    with os.scandir(folder) as entries:
        found = {entry.name: entry.stat(follow_symlinks=False) for entry in entries}
    return {
        name: None if S_ISDIR(it.st_mode) else (it.st_size, it.st_mtime_ns, it.st_mode)
        for name, it in found.items()
    }
