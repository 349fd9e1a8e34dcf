"""Lists the files at a path, and keeps track of those that may have something new."""

import fnmatch
import os
import re
import stat
import time
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from sba_ray.adapters.table.formats import choice
from sba_ray.adapters.table.formats.text_file import PACKED
from sba_ray.adapters.table.frames import Frame
from sba_ray.adapters.table.options import Options
from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError

_SHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_TABLES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson", *_SHEETS, *choice.PARQUET, *choice.FEATHER)
_IF_ALONE = (".json", ".zip")
"""Beside other tables, these are more likely their description or their backup."""
_WATCHED = 32
"""Of a large folder, a read looks again at so many of the last files, and as many in turn."""


class Stamp(NamedTuple):
    """What changes when a file does."""

    size: int
    modified: int
    changed: int
    inode: int


def stamp(path: Path | Frame) -> Stamp | None:
    if isinstance(path, Frame):
        return Stamp(0, 0, 0, 0)
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)


class Listing:
    """The tables at a path by name, in reading order. A single file or a frame is named ""."""

    def __init__(self, origin: Path | Frame, follow: bool) -> None:
        self._origin, self._follow = origin, follow
        self._path = path = origin if isinstance(origin, Path) else Path()
        self._folder, self._pattern = (path.parent, path.name) if "*" in path.name else (path, "")
        self.names: list[str] = []
        self.passed_over: list[str] = []
        self._files: dict[str, str] = {}
        self._due: deque[str] = deque()
        """The files that may have more, in order."""
        self._listed: dict[Path, int] = {}
        """When each folder had last changed, if that was well before it was listed."""
        self._turn = 0

    def path(self, name: str) -> Path | Frame:
        return self._folder / self._files[name] if name else self._origin

    def restart(self) -> None:
        """Take every file as unread."""
        self._refresh()
        self._due = deque(self.names)

    def due(self) -> Iterator[str]:
        """The files to read from. The last one that is taken stays due.

        A large folder is listed again only when those known have run out, and its older files are
        looked at in turn, so that a read costs the same however many there are.
        """
        if small := len(self.names) <= 2 * _WATCHED:
            self.restart()
        yield from self._drain()
        if not small:
            self.update()
            self._turn = self._turn + _WATCHED if self._turn + _WATCHED < len(self.names) else 0
            self._add(self.names[self._turn : self._turn + _WATCHED] + self.names[-_WATCHED:])
            yield from self._drain()

    def update(self) -> None:
        """Make the files that have just appeared due."""
        self._add(self._refresh())

    def check_size(self, begun: Collection[str], options: Options) -> None:
        """Refuse files that are too large to read whole, without parsing them."""
        self.update()
        unread = (
            self.path(name) for name in self._due if name in self._files and name not in begun
        )
        sizes = {path: it.size for path in unread if isinstance(path, Path) and (it := stamp(path))}
        stored = sum(sizes.values())
        most, size, rows = limits.VALUES // len(options.columns), 0, 0
        advice = "read it in batches, or keep a part of it"
        parts = (part for path in sizes for part in choice.extent(path, options))
        for more_bytes, more_rows in [(stored, 0)] if stored > limits.WHOLE_BYTES else parts:
            size, rows = size + more_bytes, rows + more_rows
            if size > limits.WHOLE_BYTES:
                raise ProblemError(
                    f"{self._path} has or unpacks to more than {limits.WHOLE_BYTES >> 20:,} MB, "
                    f"the limit for reading a table whole; {advice}"
                )
            if rows > most and not options.where:
                raise ProblemError(
                    f"{self._path} has about {rows:,} rows or more, and the limit for reading it "
                    f"whole is {most:,}; {advice}"
                )

    def _add(self, names: Collection[str]) -> None:
        if names:
            self._due = deque(sorted({*self._due, *names}, key=_natural))

    def _drain(self) -> Iterator[str]:
        while due := self._due:  # which a restart may replace meanwhile
            if due[0] in self._files:
                yield due[0]
            due.popleft()

    def _refresh(self) -> set[str]:
        """List the files again if they may have changed. Returns the new names."""
        if self._listed and all(_modified(it) == then for it, then in self._listed.items()):
            return set()
        self._listed, before = {}, self._files
        self._files = {"": ""} if stamp(self._origin) else self._list()
        if self._files.keys() != before.keys():
            self.names = sorted(self._files, key=_natural)
        return self._files.keys() - before.keys()

    def _list(self) -> dict[str, str]:
        path = self._path
        if not self._folder.is_dir():
            if path.exists():
                raise ProblemError(f"{path} is neither a regular file nor a folder")
            if self._follow:
                return {}
            beside = os.listdir(path.parent) if path.parent.is_dir() else []
            tables = sorted(_tables(beside))[:20]
            hint = f": {checks.suggestion(path.name, tables)}" if tables else ""
            raise ProblemError(f"{path} does not exist{hint}")
        listed: dict[Path, int] = {}
        names = self._walk(self._folder, listed)
        checks.within(f"the number of files in {path}", len(names), limits.FILES)
        if not (names or self._follow):
            raise ProblemError(
                f"{path} has no tables, such as CSV, xlsx or Parquet files. Subfolders are read "
                "only if they are partitions, named like team=sales"
            )
        self._listed = listed if all(map(_settled, listed.values())) else {}
        # A log that is compressed when it is rotated stays the same table.
        files = {_unpacked_name(name): name for name in names if name.endswith(PACKED)}
        return files | {name: name for name in names if not name.endswith(PACKED)}

    def _walk(self, folder: Path, listed: dict[Path, int]) -> list[str]:
        listed[folder] = _modified(folder)
        # Hidden files and Excel's ~$ locks are not data, and no more is x.csv.part.
        names = [name for name in os.listdir(folder) if not name.startswith((".", "~"))]
        if self._pattern:
            return fnmatch.filter(names, self._pattern)
        if "_delta_log" in names:
            raise ProblemError(f"{folder} is a Delta table, whose files include deleted rows")
        others = [name for name in names if _unpacked_name(name).lower().endswith(_IF_ALONE)]
        if tables := _tables(names):
            self.passed_over = others
            return tables
        parts = [name for name in names if "=" in name and (folder / name).is_dir()]
        inside = [f"{part}/{name}" for part in parts for name in self._walk(folder / part, listed)]
        return inside or others


def _tables(names: Iterable[str]) -> list[str]:
    return [name for name in names if _unpacked_name(name).lower().endswith(_TABLES)]


def _unpacked_name(name: str) -> str:
    return name.rpartition(".")[0] if name.endswith(PACKED) else name


def _modified(folder: Path) -> int:
    try:
        return folder.stat().st_mtime_ns
    except OSError:
        return -1


def _settled(modified: int) -> bool:
    """Whether a further change would show in the time, which some file systems round to 2 s."""
    return time.time_ns() - modified > (5e7 if modified % 10**7 else 3e9)


@lru_cache(maxsize=limits.FILES)
def _natural(name: str) -> tuple[list[str | int], str]:
    """Puts day2 before day10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name
