"""A part of a snapshot on its way to another process, which may be on another node."""

import os
import secrets
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from filelock import lock_descriptor

from sba_ray.adapters.problem_files.imports import Imports, is_own_file
from sba_ray.adapters.processes import Job
from sba_ray.adapters.snapshot import pickling
from sba_ray.adapters.snapshot.files import Files
from sba_ray.model.arrays import Array


@dataclass(frozen=True)
class Shipment:
    """A pickled value, and what a process needs in order to run it as the driver would."""

    contents: tuple[bytes, ...]
    """Tried in turn, since a module may fail to import where its data is missing."""
    sources: dict[str, bytes]
    files: Files
    first: tuple[str, ...]
    """Where the problem's own modules are looked for."""
    paths: tuple[str, ...]
    cwd: str
    travels: bool = False
    carried: dict[str, tuple[Array, int]] = field(default_factory=dict)
    """Each named file's bytes and mode. As arrays, they are not copied out of Ray's store."""
    name: str = field(default_factory=lambda: secrets.token_hex(8))

    def open(self, register: Path | None = None) -> tuple[Any, Files]:
        """The value, and the problem's files on this node. It takes over the whole process.

        The `register` is a file in which a node's processes say where they have put the files.
        """
        root = None if self._at_home() else self._unpack(register or Path(os.devnull))
        move, files = partial(_found, root), self.files
        sources = self.sources
        if root:
            sources = {_under(root, path): source for path, source in sources.items()}
            folder = Path(_under(root, str(files.folder)))
            # A shared file system shows the folder, with what was not shipped, but not the store.
            shared = all(map(os.path.isfile, self.sources)) and not files.edited()
            home = files.folder if shared and files.folder.is_dir() else folder
            stamps = files.stamps if home == files.folder else {}
            files = Files(home, folder, stamps, files.private)
        inside = [path for path in self.paths if Path(path).is_relative_to(self.files.folder)]
        first = [*self.first, *(path for path in inside if root and is_own_file(path))]
        Imports([_under(root, path) for path in first], sources).__enter__()
        later = [*self.paths, *(_under(root, path) for path in self.paths if is_own_file(path))]
        sys.path.extend(path for path in dict.fromkeys(later) if path not in sys.path)
        at_home = files.folder == self.files.folder and os.path.isdir(self.cwd)
        os.chdir(self.cwd if at_home else files.folder)
        failures = []
        for content in self.contents:
            try:
                return pickling.loads(content, move), files
            except Exception as error:
                failures.append(error)
        raise failures[0]

    def _at_home(self) -> bool:
        """Whether this node has the driver's folder, and its copy of the files if there is one."""
        if not self.travels:
            return True
        return self.files.store.is_dir() and all(map(os.path.isfile, self.sources))

    def _unpack(self, register: Path) -> Path:
        """A node's first process writes the files. The others link to them, which keeps them for
        as long as any of those lives."""
        scratch = Job()
        scratch.open()
        Path(_under(scratch.folder, str(self.files.folder))).mkdir(parents=True, exist_ok=True)
        contents: dict[str, Any] = {path: (source, 0) for path, source in self.sources.items()}
        contents |= {str(self.files.folder / name): each for name, each in self.carried.items()}
        with open(register, "a+b") as file:
            with suppress(OSError):  # without a lock, each process has a copy of its own
                lock_descriptor(file.fileno())
            file.seek(0)
            earlier = (Path(os.fsdecode(line)) for line in file.read().splitlines())
            other = next(filter(Path.is_dir, earlier), None)
            for name, (content, mode) in contents.items():
                (path := Path(_under(scratch.folder, name))).parent.mkdir(
                    parents=True, exist_ok=True
                )
                with suppress(OSError):
                    if other:
                        os.link(_under(other, name), path)
                        continue
                path.write_bytes(content)
                path.chmod(0o600 | mode & 0o100)
            file.write(os.fsencode(scratch.folder) + b"\n")
        return scratch.folder


def _under(root: Path | None, path: str) -> str:
    return str(root.joinpath(*Path(path).parts[1:])) if root else path


def _found(root: Path | None, path: str) -> str:
    """One of the driver's paths, or its copy if only that is on this node."""
    moved = _under(root, path)
    return moved if not os.path.exists(path) and os.path.exists(moved) else path
