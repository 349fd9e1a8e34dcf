"""What one worker's simulator sees as the problem's folder."""

import os
import shutil
from itertools import islice
from pathlib import Path

from sba_ray.adapters import process_cleanup
from sba_ray.adapters.processes import Job
from sba_ray.adapters.snapshot.files import Files, copy, is_apart, stamp
from sba_ray.model.errors import ProblemError

_SHARED_BYTES = 256 * 2**20
"""A file of this size is linked rather than copied for each worker."""
_ANCESTORS, _MOST_NEIGHBOURS = 2, 1000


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
        for ours, theirs in islice(
            zip(self.folder.parents, real.parents, strict=False), _ANCESTORS
        ):
            if ours.is_relative_to(scratch.folder):
                _link_the_rest(theirs, ours, _MOST_NEIGHBOURS)
        for parent, folders, names in os.walk(self._files.store):
            within = Path(parent).relative_to(self._files.store)
            for name in folders:
                (self.folder / within / name).mkdir()
            for name in names:
                self._fetch(within / name)
            _link_the_rest(real / within, self.folder / within, None)
            self._entries[str(self.folder / within)] = _listing(self.folder / within)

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


def _link_the_rest(real: Path, view: Path, most: int | None) -> None:
    """With `most`, `real` is above the problem's folder, and only its files are ever copied."""
    try:
        paths = list(islice(real.iterdir(), most))
    except OSError:  # this node may not have it
        return
    for path in paths:
        if path.name != "__pycache__" and not os.path.lexists(view / path.name):
            _link(path, view / path.name, folders=most is None)


def _link(real: Path, ours: Path, *, folders: bool = True) -> None:
    """Or copy, where links are refused, as on Windows. A file that cannot be read is left out."""
    try:
        ours.symlink_to(real)
    except OSError:
        try:
            if real.is_file():
                copy(real, ours)
            elif folders and real.is_dir() and not is_apart(real):
                shutil.copytree(real, ours, ignore_dangling_symlinks=True)
        except OSError as error:
            if os.access(real, os.R_OK):
                raise ProblemError(
                    f"{real} can be neither linked nor copied for the program: {error}. "
                    "TMPDIR chooses another place"
                ) from None


def _listing(folder: str | Path) -> dict[str, tuple[int, ...] | None]:
    """A copy has its original's time, so any write shows. A folder has None."""
    with os.scandir(folder) as entries:
        return {
            entry.name: None if entry.is_dir(follow_symlinks=False) else _status(entry)
            for entry in entries
        }


def _status(entry: os.DirEntry[str]) -> tuple[int, ...]:
    status = entry.stat(follow_symlinks=False)
    return status.st_size, status.st_mtime_ns, status.st_mode
