"""Reads a table's files in order, from a cursor."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.adapters.table import rotation
from sba_ray.adapters.table.cells import Blocks, Target, UnreadableError
from sba_ray.adapters.table.file_reader import ChangedError, FileReader, Position, changed
from sba_ray.adapters.table.files import Listing, Stamp, check_size, stamp
from sba_ray.adapters.table.formats.choice import opened
from sba_ray.adapters.table.frames import Frame
from sba_ray.adapters.table.observations import FilterTally
from sba_ray.adapters.table.options import Options
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.continuous import MultivariateNormal
from sba_ray.model.families.family import Family
from sba_ray.model.observations import joined
from sba_ray.model.source import Delivery

_VERSION = 1
"""Of the cursor, {"version": 1, "files": {name: Position}}."""
_MOST_OPEN = 16
_SAVING = 10
"""Seconds since its last change for which a followed file may be in the middle of being saved."""


class Reader:
    """What it remembers makes later reads quick. No result depends on that, nor is it pickled."""

    def __init__(self, origin: Path | Frame, options: Options) -> None:
        self.origin, self.options = origin, options
        self._listing = None if isinstance(origin, Frame) else Listing(origin, options.follow)
        self._open: list[FileReader] = []
        self._ends: dict[tuple[str, Target], tuple[Stamp | None, Position, bool]] = {}
        """Where each file was last seen to end."""
        self._left_at: dict[str, list[int]] | None = None
        self._met: set[str] = set()
        """The names that were listed when it last looked for rotated files."""
        self._tally = FilterTally()

    def __reduce__(self) -> tuple[Any, ...]:
        return Reader, (self.origin, self.options)

    def read(self, count: int | None, cursor: Any, family: Family) -> Delivery:
        """Up to `count` observations from `cursor`, or all that there are."""
        options, positions, listing = self.options, self._positions(cursor), self._listing
        if listing and count is None:
            self._check_whole(listing, positions)
        shape = (0, len(options.columns)) if family.vector else (0,)
        parts, notes, left = [np.empty(shape, float if family.numeric else str)], list[str](), count
        target, again, known = Target.of(family), count != 0, bool(positions)
        while again:
            again = False
            for name in listing.due() if listing else [""]:
                if listing and name not in self._met:
                    new, self._met = set(listing.names) - self._met, set(listing.names)
                    if again := known and self._follow_rotation(positions, new, target, notes):
                        break
                before = Position(*positions.get(name, ()))
                final = not (options.follow and listing and name == listing.names[-1])
                if not before.taken and known and self._is_being_copied(name, positions):
                    self._met.discard(name)
                    continue
                try:
                    taken, told, after = self._take(name, before, left, family, final)
                except ChangedError:
                    new = set(listing.names if listing else ())
                    if not (again := self._follow_rotation(positions, new, target, notes)):
                        raise
                    break
                if after != before:
                    positions[name] = list(after)
                parts += taken
                notes += told
                if left is not None and not (left := left - (after.taken - before.taken)):
                    break

        if listing and count != 0:
            notes += self._about_files(listing, positions, first=cursor is None)
        if left != 0 and (options.where or options.censored):
            passed = any(at[0] for at in positions.values())
            if (slip := self._tally.complaint(options, passed)) and not (passed and options.follow):
                notes.append(f"{self.origin}: {slip}")
        self._left_at = positions
        cursor = {"version": _VERSION, "files": positions}
        exhausted = left != 0 and not options.follow
        try:
            return Delivery(joined(parts), cursor, exhausted, tuple(notes))
        except ValueError as error:
            raise ProblemError(f"{self.origin}: its files do not agree: {error}") from None

    def blocks(self, target: Target) -> Iterator[Blocks]:
        """Each file's blocks, from the top."""
        if isinstance(self.origin, Frame):
            yield self.origin.blocks()
            return
        listing = Listing(self.origin, self.options.follow)
        for name in listing.due():
            if stamp(path := listing.path(name)):
                with suppress(UnreadableError):  # a read says so
                    yield opened(path, self.options, target)[0]

    def whole_file(self, name: str) -> Array:
        """The rows of numbers in one of the files that were last listed; none if it is gone."""
        if self._listing and name not in self._listing.names:
            return np.empty(0)
        return joined(self._take(name, Position(), None, MultivariateNormal(), True)[0])

    def _follow_rotation(
        self, positions: dict[str, list[int]], new: set[str], target: Target, notes: list[str]
    ) -> bool:
        """Give each position to the file that now has its rows. False if none has moved."""
        if not (listing := self._listing):
            return False
        listing.updated()
        names, read = set(listing.names), {n: Position(*at) for n, at in positions.items() if at[0]}
        displaced = {
            name: position
            for name, position in read.items()
            if name not in names or not self._stands(name, position, target)
        }
        open_to = [n for n in listing.names if n in displaced or (n in new and n not in read)]

        def opened(name: str) -> FileReader:
            return FileReader(listing.path(name), None, self.options, target, FilterTally())

        gone = displaced.keys() - names - {""}
        moves, doubt = rotation.successors(displaced, gone, open_to if displaced else (), opened)
        if doubt:
            notes.append(
                f"{self.origin}: a new file begins with the same few values as one that is gone. "
                "It is read as new, so if it is that one renamed, they count twice"
            )
        if not (moves := {old: name for old, name in moves.items() if old != name}):
            return False
        positions |= {moves[old]: at for old, at in {n: positions.pop(n) for n in moves}.items()}
        listing.restart()
        return True

    def _stands(self, name: str, position: Position, target: Target) -> bool:
        """Whether a file still begins with what was taken from it."""
        assert self._listing
        now = stamp(path := self._listing.path(name))
        if self._ends.get((name, target), ())[:2] == (now, position):
            return True
        try:
            file = self._file_reader(path, now, position, target)
        except (ChangedError, UnreadableError, FileNotFoundError):
            return False
        self._open = [*self._open[1 - _MOST_OPEN :], file]
        return True

    def _is_being_copied(self, name: str, positions: Mapping[str, list[int]]) -> bool:
        """Rotation may copy a log and only then empty it. In between, its rows are there twice."""
        if not (self.options.follow and (listing := self._listing)):
            return False
        others = (listing.path(it) for it in listing.names[-_MOST_OPEN:] if it in positions)
        path = listing.path(name)
        return self._is_saving(stamp(path)) and rotation.is_copy(path, set(others) - {path})

    def _is_saving(self, now: Stamp | None) -> bool:
        return self.options.follow and bool(now and time.time() - now.modified / 1e9 < _SAVING)

    def _positions(self, cursor: Any) -> dict[str, list[int]]:
        """A copy of the cursor's. Unless they are where the last read ended, all files are due."""
        left_at, self._left_at = self._left_at, None
        try:
            if cursor is not None and cursor["version"] != _VERSION:
                raise ValueError
            files = {} if cursor is None else cursor["files"]
            if files == left_at:
                return dict(files)
            positions = {name: list(Position(*map(int, at))) for name, at in files.items()}
        except (AttributeError, KeyError, TypeError, ValueError):
            raise ProblemError(
                f"{cursor!r:.60} is not a table's cursor, or is from a later release"
            ) from None
        if self._listing:
            self._listing.restart()
        return positions

    def _check_whole(self, listing: Listing, positions: Mapping[str, list[int]]) -> None:
        assert isinstance(self.origin, Path)
        unread = [listing.path(name) for name in listing.updated() if name not in positions]
        check_size(self.origin, unread, self.options)

    def _about_files(
        self, listing: Listing, positions: Mapping[str, list[int]], first: bool
    ) -> list[str]:
        if (taken := positions.get("", [0])[0]) and listing.names != [""]:
            raise changed(self.origin, taken, "it is gone")
        if not (first and listing.passed_over):
            return []
        return [
            f"{self.origin}: {min(listing.passed_over)} is not read, since the folder has other "
            'tables. A pattern such as "folder/*" reads every file'
        ]

    def _take(
        self, name: str, position: Position, count: int | None, family: Family, final: bool
    ) -> tuple[list[Array], list[str], Position]:
        """Up to `count` observations of one file in parts, with notes and the position after."""
        target, follow = Target.of(family), self.options.follow
        final = final and self.options.group is not None
        origin = self._listing.path(name) if self._listing else self.origin
        now = None if isinstance(origin, Frame) else stamp(origin)
        if (self._listing and not now) or self._ends.get((name, target)) == (now, position, final):
            return [], [], position
        saving = self._is_saving(now)
        try:
            file = self._file_reader(origin, now, position, target)
            file.final = final
            parts, notes = file.take(count, family)
        except UnreadableError as error:
            if saving:
                return [], [], position
            if position.taken:
                raise changed(origin, position.taken, f"it {error}") from None
            if not follow:
                raise ProblemError(f"{origin} {error}") from None
            self._ends[name, target] = (now, position, final)
            return [], [f"{origin} {error}, so it is not read yet"], position

        ended = file.position.taken - position.taken != count
        if file.text_file or not ended:
            self._open = [*self._open[1 - _MOST_OPEN :], file]
        if ended and file.text_file and file.text_file.holding:
            if saving:
                return parts, notes, file.position
            notes.append(f"{origin} has no line end after its last row, so that is not read yet")
        if ended:
            self._ends[name, target] = (now, file.position, final)
        return parts, notes, file.position

    def _file_reader(
        self, origin: Path | Frame, stamp: Stamp | None, position: Position, target: Target
    ) -> FileReader:
        """A reader that stands at `position`. It leaves the memory, lest a failed one be reused."""
        for file in self._open:
            if (file.position, file.target, file.origin) == (position, target, origin):
                self._open.remove(file)
                if file.survives(stamp):
                    return file
                break
        file = FileReader(origin, stamp, self.options, target, self._tally)
        file.seek(position)
        return file
