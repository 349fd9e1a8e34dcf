"""Reads a table's files in order from a cursor, and finds them again when they are rotated."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from sba_ray.adapters.table.cells import Target, UnreadableError
from sba_ray.adapters.table.columns import Tally
from sba_ray.adapters.table.files import Listing, Stamp, stamp
from sba_ray.adapters.table.formats.choice import opened
from sba_ray.adapters.table.frames import Frame
from sba_ray.adapters.table.observations import Batch, Columns, groups, observations
from sba_ray.adapters.table.options import Options
from sba_ray.adapters.table.passes import ChangedError, Pass, Position, Taken, foreign, values_of
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family

_VERSION = 1
"""Of the cursor, {"version": 1, "files": {name: Position}}."""
_MOST_OPEN = 16
_SAVING = 10
"""Seconds since its last change for which a followed file may be in the middle of being saved."""
_TELLING = 5
"""So many distinct observations, in the same order, are no coincidence."""


class File(Pass):
    """A pass through one file, or through data in memory."""

    def __init__(
        self, origin: Path | Frame, options: Options, target: Target, tally: Tally
    ) -> None:
        self.origin, self.target = origin, target
        self.stamp: Stamp | None = None
        self.final = True
        """Whether no more rows will come for its last group."""
        if isinstance(origin, Frame):
            blocks, self.text = origin.blocks(options.wanted), None
        else:
            blocks, self.text = opened(origin, options, target)
        batches = observations(blocks, partial(Columns, options, target, tally))
        if options.group is not None:
            batches = groups(batches, options.group, lambda: self.final and not self.holding)
        super().__init__(batches, str(origin), options)

    @property
    def holding(self) -> bool:
        return bool(self.text and self.text.holding)

    def survives(self, now: Stamp | None) -> bool:
        """Whether it can go on in the file as that is now."""
        # Before the first observation, what passed for a header may have been a title.
        if now != self.stamp and self.position.taken and self.text and self.text.only_grew():
            self.stamp = now
        return now == self.stamp

    def seek(self, position: Position) -> None:
        """Go from the top to `position`, making sure that the observations are those taken."""
        deque(self.skip(position.taken), 0)
        if self.position.taken < position.taken:
            raise UnreadableError(f"now has {self.position.taken:,}")
        if self.position.check != position.check:
            raise ChangedError.of(self.place, position.taken, "they are no longer the same")
        self.position = position


class Reader:
    """What it remembers makes later reads quick. No result depends on that."""

    def __init__(self, origin: Path | Frame, options: Options) -> None:
        self.origin, self.options, self.tally = origin, options, Tally()
        self.listing = Listing(origin, options.follow)
        self._open: deque[File] = deque(maxlen=_MOST_OPEN)
        self._ends: dict[str, tuple[Stamp, Position, Target, bool]] = {}
        """Where each file was last seen to end."""
        self._left_at: dict[str, list[int]] | None = None
        self._met: set[str] = set()
        """The names that were listed when it last looked for rotated files."""

    def read(self, count: int | None, cursor: Any, family: Family) -> Taken:
        """Up to `count` observations from `cursor`, or all that there are."""
        options, positions, listing = self.options, self._positions(cursor), self.listing
        if count is None:
            listing.check_size(positions, options)
        batches, notes, left = list[Batch](), list[str](), math.inf if count is None else count
        rotated = partial(self._rotated, positions, Target.of(family), notes)
        known, blanks, delivered = bool(positions), list[int](), 0
        for name in listing.due() if left else ():
            if name not in self._met:
                new, self._met = set(listing.names) - self._met, set(listing.names)
                if known and rotated(new):
                    continue
            before = Position(*positions.get(name, ()))
            if known and not before.taken and self._is_being_copied(name, positions):
                self._met.discard(name)
                continue
            try:
                taken, told, after, empty = self._take(name, before, left, family)
            except ChangedError:
                self._ends.pop(name, None)
                listing.update()
                if rotated(set(listing.names)):
                    continue
                raise
            if after != before:
                positions[name] = list(after)
            blanks += [delivered + at for at in empty]
            delivered += sum(len(it.rows) for it in taken)
            batches += taken
            notes += told
            if not (left := left - (after.taken - before.taken)):
                break

        if count != 0 and (lost := positions.get("", [0])[0]) and listing.names != [""]:
            raise ChangedError.of(self.origin, lost, "it is gone")
        if count != 0 and cursor is None and listing.passed_over:
            notes.append(
                f"{self.origin}: {min(listing.passed_over)} is not read, since the folder has "
                'other tables. A pattern such as "folder/*" reads every file'
            )
        if left and (options.where or options.censored):
            passed = any(at[0] for at in positions.values())
            if (slip := self.tally.complaint(options, passed)) and not (passed and options.follow):
                notes.append(f"{self.origin}: {slip}")
        try:
            values = values_of(batches, family, options)
        except ValueError as error:
            raise ProblemError(f"{self.origin}: its files do not agree: {error}") from None
        self._left_at, exhausted = positions, bool(left) and not options.follow
        cursor = {"version": _VERSION, "files": positions}
        return Taken(values, cursor, exhausted, tuple(notes), tuple(blanks), batches=batches)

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
            raise foreign(cursor) from None
        self.listing.restart()
        return positions

    def _take(
        self, name: str, position: Position, count: float, family: Family
    ) -> tuple[list[Batch], list[str], Position, list[int]]:
        """Up to `count` observations of one file, with notes, the next position, and blanks."""
        target, follow, origin = Target.of(family), self.options.follow, self.listing.path(name)
        final = self.options.group is not None and not (follow and name == self.listing.names[-1])
        if not (now := stamp(origin)) or self._ends.get(name) == (now, position, target, final):
            return [], [], position, []
        try:
            file = self._file_at(origin, now, position, target)
            file.final = final
            batches, notes = file.take(count, family)
        except UnreadableError as error:
            if self._is_saving(now):
                return [], [], position, []
            if position.taken:
                raise ChangedError.of(origin, position.taken, f"it {error}") from None
            if not follow:
                raise ProblemError(f"{origin} {error}") from None
            self._ends[name] = (now, position, target, final)
            return [], [f"{origin} {error}, so it is not read yet"], position, []

        ended = file.position.taken - position.taken != count
        if file.text or not ended:
            self._open.append(file)
        if ended and not (file.holding and self._is_saving(now)):
            self._ends[name] = (now, file.position, target, final)
            if file.holding:
                notes.append(
                    f"{origin} has no line end after its last row, so that is not read yet"
                )
        return batches, notes, file.position, file.blanks

    def _file_at(
        self, origin: Path | Frame, now: Stamp | None, at: Position, target: Target
    ) -> File:
        """A pass that stands `at` a position. It leaves the memory, lest a failed one be reused."""
        for file in self._open:
            if (file.position, file.target, file.origin) == (at, target, origin):
                self._open.remove(file)
                if file.survives(now):
                    return file
                break
        file = File(origin, self.options, target, self.tally)
        file.stamp = now
        file.seek(at)
        return file

    def _is_saving(self, now: Stamp | None) -> bool:
        return self.options.follow and bool(now and time.time() - now.modified / 1e9 < _SAVING)

    def _is_being_copied(self, name: str, positions: Mapping[str, list[int]]) -> bool:
        """Rotation may copy a log and only then empty it. In between, its rows are there twice."""
        path = self.listing.path
        saving = self.options.follow and self._is_saving(stamp(path(name)))
        head = _head(path(name)) if saving else b""
        others = (it for it in self.listing.names[-_MOST_OPEN:] if it in positions and it != name)
        more_than_a_header = head.count(b"\n") > _TELLING and len(head) >= 256
        return more_than_a_header and any(_head(path(it)).startswith(head) for it in others)

    def _rotated(
        self, positions: dict[str, list[int]], target: Target, notes: list[str], new: set[str]
    ) -> bool:
        """Give each position to the file that now has its rows. False if none has moved."""
        listing = self.listing
        names, read = set(listing.names), {name: at for name, at in positions.items() if at[0]}
        # Rotation begins with a log that is being written, so the long finished need no look.
        ages = sorted((end[0].modified, name) for name, end in self._ends.items() if name in names)
        live = read.keys() - {name for _, name in ages[: -4 * _MOST_OPEN]}
        if all(name in names and self._stands(name, read[name], target) for name in live):
            return False
        displaced = {
            name: Position(*at)
            for name, at in read.items()
            if name not in names or not self._stands(name, at, target)
        }
        open_to = [n for n in listing.names if n in displaced or (n in new and n not in read)]
        files = {name: listing.path(name) for name in open_to}
        opening = partial(File, options=self.options, target=target, tally=Tally())
        moves, doubt = _successors(displaced, displaced.keys() - names - {""}, files, opening)
        if doubt:
            notes.append(
                f"{self.origin}: a new file begins with the same few values as one that is gone. "
                "It is read as new, so if it is that one renamed, they count twice"
            )
        if moves := {old: name for old, name in moves.items() if old != name}:
            positions |= {name: positions.pop(old) for old, name in moves.items()}
            listing.restart()
        return bool(moves)

    def _stands(self, name: str, at: list[int], target: Target) -> bool:
        """Whether a file still begins with what was taken from it."""
        now = stamp(path := self.listing.path(name))
        if self._ends.get(name, ())[:3] != (now, tuple(at), target):
            try:
                self._open.append(self._file_at(path, now, Position(*at), target))
            except (ChangedError, UnreadableError, FileNotFoundError):
                return False
        return True


def _head(path: Any) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        return file.read(4096)
    return b""


def _successors(
    displaced: Mapping[str, Position],
    gone: set[str],
    candidates: Mapping[str, Path | Frame],
    opened: Callable[[Path | Frame], File],
) -> tuple[dict[str, str], bool]:
    """For files that no longer begin with what was taken, the candidate that now does.

    A file that is `gone` may simply have been deleted, so a short likeness is not enough for it.
    The second result says whether there was such a one.
    """
    waiting: dict[int, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name in sorted(displaced, key=gone.__contains__):
        waiting[displaced[name].taken][displaced[name].check].append(name)
    found, doubt = {}, False
    for candidate, path in candidates.items():
        matches, distinct = [], set[str]()
        with suppress(UnreadableError):
            file = opened(path)
            for taken in sorted(waiting):
                for values in file.skip(taken - file.position.taken):
                    distinct.update(map(repr, values[:1000] if len(distinct) < _TELLING else ()))
                if file.position.taken < taken:
                    break
                for name in waiting[taken].get(file.position.check, ()):
                    telling = name not in gone or file.options.in_time or len(distinct) >= _TELLING
                    matches += [name] * (telling and name not in found)
                    doubt |= not telling
        if matches:
            found[max(matches, key=lambda name: displaced[name].taken)] = candidate
    return found, doubt
