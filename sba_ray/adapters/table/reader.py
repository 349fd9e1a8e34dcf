"""Reads a table's files in order, from a cursor."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.adapters.table.cells import UnreadableError
from sba_ray.adapters.table.columns import Target
from sba_ray.adapters.table.file_reader import FileReader, Position, changed
from sba_ray.adapters.table.files import Stamp, check_size, member, stamps
from sba_ray.adapters.table.frames import Frame
from sba_ray.adapters.table.options import Options
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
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
        self._open: list[FileReader] = []
        self._ends: dict[tuple[str, Target], tuple[Stamp | None, Position, bool]] = {}
        """Where each file was last seen to end."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Reader, (self.origin, self.options)

    def read(self, count: int | None, cursor: Any, family: Family) -> Delivery:
        """Up to `count` observations from `cursor`, or all that there are."""
        options, positions = self.options, _positions(cursor)
        files = self._files(positions, whole=count is None)
        shape = (0, len(options.columns)) if family.vector else (0,)
        parts, notes, left = [np.empty(shape, float if family.numeric else str)], [], count
        for number, (name, stamp) in enumerate(files.items(), 1):
            if left == 0:
                break
            before = positions.get(name, Position())
            final = not options.follow or number < len(files)
            taken, told, after = self._take(name, stamp, before, left, family, final)
            if after != before:
                positions[name] = after
            parts += taken
            notes += told
            left = None if left is None else left - (after.taken - before.taken)

        if left != 0 and options.where and not any(at.taken for at in positions.values()):
            notes.append(f"{self.origin}: no observation passes the filter given as where=")
        cursor = {"version": _VERSION, "files": {name: list(at) for name, at in positions.items()}}
        exhausted = left != 0 and not options.follow
        try:
            return Delivery(joined(parts), cursor, exhausted, tuple(notes))
        except ValueError as error:
            raise ProblemError(f"{self.origin}: its files do not agree: {error}") from None

    def _files(self, positions: Mapping[str, Position], whole: bool) -> Mapping[str, Stamp | None]:
        if isinstance(self.origin, Frame):
            return {"": None}
        files = stamps(self.origin, self.options.follow)
        if "" in positions and "" not in files and positions[""].taken:
            raise changed(self.origin, positions[""].taken, "it is gone")
        if whole:
            unread = {name: stamp for name, stamp in files.items() if name not in positions}
            check_size(self.origin, unread, self.options)
        return files

    def _take(
        self,
        name: str,
        stamp: Stamp | None,
        position: Position,
        count: int | None,
        family: Family,
        final: bool,
    ) -> tuple[list[Array], list[str], Position]:
        """Up to `count` observations of one file in parts, with notes and the position after."""
        target, follow = Target.of(family), self.options.follow
        final = final and self.options.grouped
        if self._ends.get((name, target)) == (stamp, position, final):
            return [], [], position
        origin = self.origin if isinstance(self.origin, Frame) else member(self.origin, name)
        saving = follow and stamp and time.time() - stamp.modified / 1e9 < _SAVING
        try:
            file = self._file_reader(origin, stamp, position, target)
            file.final = final
            parts, notes = file.take(count, family)
        except UnreadableError as error:
            if saving:
                return [], [], position
            if position.taken:
                raise changed(origin, position.taken, f"it {error}") from None
            if not follow:
                raise ProblemError(f"{origin} {error}") from None
            self._ends[name, target] = (stamp, position, final)
            return [], [f"{origin} {error}, so it is not read yet"], position

        ended = file.position.taken - position.taken != count
        if file.text_file or not ended:
            self._open = [*self._open[1 - _MOST_OPEN :], file]
        if ended and file.text_file and file.text_file.holding:
            if saving:
                return parts, notes, file.position
            notes.append(f"{origin} has no line end after its last row, so that is not read yet")
        if ended:
            self._ends[name, target] = (stamp, file.position, final)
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
        file = FileReader(origin, stamp, self.options, target)
        file.seek(position)
        return file


def _positions(cursor: Any) -> dict[str, Position]:
    try:
        if cursor is None:
            return {}
        if cursor["version"] == _VERSION:
            return {name: Position(*map(int, at)) for name, at in cursor["files"].items()}
    except (AttributeError, KeyError, TypeError, ValueError):
        pass
    raise ProblemError(f"{cursor!r:.60} is not a table's cursor, or is from a later release")
