"""The one reader and the one writer of an append-only file of records that survives a crash."""

import os
import threading
from codecs import BOM_UTF8
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import msgspec
import numpy as np
import orjson

from sba_ray.model.errors import ProblemError
from sba_ray.store import files, locks, migrations
from sba_ray.store.records import KINDS, VERSION, Header, Record

Kind = TypeVar("Kind")

JOURNAL = "journal.jsonl"
DAMAGE = (
    *(ArithmeticError, AttributeError, LookupError, TypeError, ValueError),
    msgspec.ValidationError,
)
"""What comes of records that are each well formed, but do not fit together."""
_RESERVE, _RESERVE_BYTES = ".reserve", 2**20
"""Space that is given up when the disk fills, so that what is in hand can still be written."""
_SYNC_SECONDS = 1.0
_HANDOVER_SECONDS = 60.0
"""The coordinator of a driver that was killed lives on for a moment."""


def create(folder: Path, header: Header) -> None:
    """A journal has its whole header, or does not exist."""
    files.replace(folder / JOURNAL, files.json_line(header))


def append(folder: Path, batch: Iterable[Record]) -> None:
    with closing(Writer(folder, durable=False)) as writer:
        writer.append(batch)


def header(folder: Path, kind: str | None = None) -> Header:
    """The first line, once it is known to be of the right `kind` and a readable version."""
    with _opened(folder, kind) as (_, first), intact(folder):
        return _typed(migrations.record(first, first["version"], first), Header)


def records(folder: Path, *kinds: type[Kind]) -> Iterator[Kind]:
    """The records of these kinds, in today's format. A torn last line is left out."""
    return (record for _, record in placed(folder, *kinds))


def placed(folder: Path, *kinds: type[Kind]) -> Iterator[tuple[int, Kind]]:
    """The same, each with its place in the file."""
    wanted = {tag: kind for tag, kind in KINDS.items() if issubclass(kind, kinds)}
    with _opened(folder) as (file, first):
        end, version = file.tell(), first["version"]
        for number, line in enumerate(file, 2):
            end += len(line)
            try:
                raw = orjson.loads(line)
                version = raw.get("version", version)  # an old journal goes on in today's format
                if kind := wanted.get(raw["type"]):
                    yield end - len(line), _typed(migrations.record(raw, version, first), kind)
            except DAMAGE as error:
                if line.endswith(b"\n") and not line.isspace():
                    raise ProblemError(
                        f"{folder / JOURNAL} is damaged at line {number} ({error}). Keep a copy, "
                        "and cut the file short before that line to go on from there"
                    ) from None


def record_at(folder: Path, place: int, kind: type[Kind]) -> Kind:
    """A study's record that `placed` has given. No migration changes those."""
    with open(folder / JOURNAL, "rb") as file:
        file.seek(place)
        return _typed(orjson.loads(file.readline()), kind)


def _typed(raw: dict[str, Any], kind: Any) -> Any:
    return msgspec.convert(raw, kind, dec_hook=lambda _, values: np.array(values, float))


@contextmanager
def _opened(folder: Path, kind: str | None = None) -> Iterator[tuple[BinaryIO, dict[str, Any]]]:
    path = folder / JOURNAL
    with ExitStack() as stack:
        try:
            file = stack.enter_context(open(path, "rb"))
            first = orjson.loads(file.readline().removeprefix(BOM_UTF8))
            found, newer = first["sba-ray"], first["version"] > VERSION
        except (FileNotFoundError, NotADirectoryError):
            raise ProblemError(f"{folder} holds no {kind or 'run'}: it has no {JOURNAL}") from None
        except OSError as error:
            raise ProblemError(f"{path} cannot be read: {error.strerror}") from None
        except DAMAGE:
            said = "does not begin with a header of sba-ray's, in UTF-8"
            raise ProblemError(f"{path} {said}") from None
        if newer:
            said = f"has format version {first['version']}, which needs a newer sba-ray"
            raise ProblemError(f"{path} {said}")
        if kind not in (None, found):
            raise ProblemError(f"{folder} holds a {found}, not a {kind}")
        yield file, first


@contextmanager
def intact(folder: Path) -> Iterator[None]:
    """Blames the journal for any `DAMAGE`."""
    try:
        yield
    except ProblemError:
        raise
    except DAMAGE as error:
        raise ProblemError(f"{folder / JOURNAL} is damaged: {error!r}") from error


class Writer:
    """Opening it drops a torn last record."""

    def __init__(self, folder: Path, *, durable: bool = True) -> None:
        self._path, self._reserve, self._durable = folder / JOURNAL, folder / _RESERVE, durable
        self._timer: threading.Timer | None = None
        self._fault: OSError | None = None
        try:
            with ExitStack() as stack:
                # Not the journal itself: on an SMB share a lock keeps readers out as well.
                stack.enter_context(locks.claimed(folder, ".writer", _HANDOVER_SECONDS))
                self._file = stack.enter_context(open(self._path, "r+b", buffering=0))
                self._end = self._file.seek(_last_line_end(self._file))
                with suppress(ValueError):  # unless it is whole, but for its line end
                    orjson.loads(self._file.read().removeprefix(BOM_UTF8))
                    self._end = self._file.tell() + self._file.write(b"\n")
                self._cut()
                self._open = stack.pop_all()
        except OSError as error:
            raise files.unwritable(self._path, error) from None
        if durable:
            with suppress(OSError):
                self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # zeros might be compressed

    def append(self, batch: Iterable[Record]) -> None:
        """When this returns, the records outlive the process; within a second, the machine."""
        data = b"".join(map(files.json_line, batch))
        try:
            self._write(data)
        except OSError as error:
            with suppress(OSError):
                self._reserve.unlink(missing_ok=True)
                self._write(data)
            raise files.unwritable(self._path, error) from None
        self._sync_soon()

    def _write(self, data: bytes) -> None:
        try:
            rest = memoryview(data)
            while rest:
                rest = rest[self._file.write(rest) :]
            self._end += len(data)
        except BaseException:
            self._cut()
            raise

    def _cut(self) -> None:
        self._file.truncate(self._end)
        self._file.seek(self._end)

    def _sync_soon(self) -> None:
        """From a thread, since this one may be about to spend hours in a simulator."""
        if self._fault:
            raise files.unwritable(self._path, self._fault)
        if self._durable and (self._timer is None or self._timer.finished.is_set()):
            self._timer = threading.Timer(_SYNC_SECONDS, self._sync)
            self._timer.daemon = True
            self._timer.start()

    def _sync(self) -> None:
        if self._timer:
            self._timer.cancel()  # so that what is written from now on gets a timer of its own
        try:
            os.fsync(self._file.fileno())
        except OSError as error:
            self._fault = error
        except ValueError:  # an earlier timer, after the journal was closed
            pass

    def close(self) -> None:
        with self._open:
            self._reserve.unlink(missing_ok=True)
            if self._durable:
                self._sync()
        if self._fault:
            raise files.unwritable(self._path, self._fault)


def _last_line_end(file: BinaryIO) -> int:
    end = file.seek(0, os.SEEK_END)
    while end:
        start = file.seek(max(end - 2**16, 0))
        if (at := file.read(end - start).rfind(b"\n")) >= 0:
            return start + at + 1
        end = start
    return 0
