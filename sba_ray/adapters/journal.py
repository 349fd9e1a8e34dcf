"""An append-only file of JSON records that survives a crash. See docs/internals/formats.md."""

import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np
import orjson

from sba_ray.model.designs import plain
from sba_ray.model.errors import ProblemError, RunError

Record: TypeAlias = dict[str, Any]

VERSION = 4
JOURNAL = "journal.jsonl"
_RESERVE, _RESERVE_BYTES = ".reserve", 2**20
"""Space that is given up when the disk fills, so that what is in hand can still be written."""
_WRITER = ".writer"
_SYNC_SECONDS = 1.0
_HANDOVER_SECONDS = 60.0
_REPLACE_TRIES = 30


def encode(record: Mapping[str, Any]) -> bytes:
    options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
    try:
        return orjson.dumps(record, default=np.ndarray.tolist, option=options)
    except TypeError:  # as for a file's name that is not UTF-8, in a warning
        return orjson.dumps(plain(record), option=options)


def in_pieces(record: Mapping[str, Any]) -> Iterator[bytes]:
    """The same as `encode`, with no more than one field in memory at a time."""
    for at, (name, value) in enumerate(record.items()):
        yield b"," if at else b"{"
        if isinstance(value, dict) and value:
            yield orjson.dumps(name) + b":"
            yield from in_pieces(value)
        else:
            yield encode({name: value})[1:-2]
    yield b"}"


def create(folder: Path, kind: str, header: Record) -> None:
    """Begin the journal of a "run" or a "study". It has its whole header, or does not exist."""
    replace(folder / JOURNAL, encode({"sba-ray": kind, "version": VERSION} | header))


def replace(path: Path, content: bytes | Iterable[bytes]) -> None:
    """Write a whole file, so that no reader ever sees part of it."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with open(partial, "wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        for tries_left in range(_REPLACE_TRIES, -1, -1):
            try:
                partial.replace(path)
                return
            except PermissionError:  # Windows cannot replace a file while it is being read
                if not tries_left:
                    raise
                time.sleep(0.1)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise _unwritable(path, error) from None


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _no_folder(folder, error) from None


def _no_folder(folder: Path, error: OSError) -> ProblemError:
    return ProblemError(f"{folder} cannot be used as a folder: {error.strerror}")


def header(folder: Path, kind: str | None = None) -> Record:
    """The first record, once it is known to be of the right `kind` and a readable version."""
    path = folder / JOURNAL
    try:
        with open(path, "rb") as file:
            first = orjson.loads(file.readline().removeprefix(b"\xef\xbb\xbf"))
        found, version = first["sba-ray"], int(first["version"])
    except (FileNotFoundError, NotADirectoryError):
        raise ProblemError(f"{folder} holds no {kind or 'run'}: it has no {JOURNAL}") from None
    except OSError as error:
        raise ProblemError(f"{path} cannot be read: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, OverflowError):
        raise ProblemError(f"{path} does not begin with a header of sba-ray's, in UTF-8") from None
    if version > VERSION:
        raise ProblemError(f"{path} has format version {version}, which needs a newer sba-ray")
    if kind not in (None, found):
        raise ProblemError(f"{folder} holds a {found}, not a {kind}")
    return first


@contextmanager
def intact(folder: Path) -> Iterator[None]:
    """Blames the journal for a record that lacks a field, or has one of the wrong kind."""
    try:
        yield
    except ProblemError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ProblemError(f"{folder / JOURNAL} is damaged: {error!r}") from error


def records(folder: Path) -> Iterator[Record]:
    """The records after the header. A torn last line is left out."""
    return (record for _, record in placed_records(folder))


def record_at(folder: Path, place: int) -> Record:
    with open(folder / JOURNAL, "rb") as file:
        file.seek(place)
        return orjson.loads(file.readline())


def placed_records(folder: Path) -> Iterator[tuple[int, Record]]:
    with open(folder / JOURNAL, "rb") as file:
        end = len(file.readline())
        for number, line in enumerate(file, 2):
            end += len(line)
            if record := _parsed(line):
                yield end - len(line), record
            elif line.endswith(b"\n") and not line.isspace():
                raise ProblemError(
                    f"{folder / JOURNAL} is damaged at line {number}. Keep a copy, and cut the "
                    "file short before that line to go on from there"
                )


def _parsed(line: bytes) -> Record | None:
    try:
        record = orjson.loads(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) and "type" in record else None


class Journal:
    """The one writer of a journal. Opening it drops a torn last record."""

    def __init__(self, folder: Path, *, durable: bool = True) -> None:
        self._path, self._reserve, self._durable = folder / JOURNAL, folder / _RESERVE, durable
        self._timer: threading.Timer | None = None
        self._fault: OSError | None = None
        try:
            with ExitStack() as stack:
                # Not the journal itself: on an SMB share a lock keeps readers out as well.
                writer = stack.enter_context(open(folder / _WRITER, "ab"))
                # The coordinator of a driver that was killed lives on for a moment.
                if not lock(writer, _HANDOVER_SECONDS):
                    raise ProblemError(f"{folder} is being written by another process")
                self._file = stack.enter_context(open(self._path, "r+b", buffering=0))
                self._end = self._file.seek(_last_line_end(self._file))
                if _parsed(self._file.read()) or not self._end:  # whole, but for its line end
                    self._end = self._file.tell() + self._file.write(b"\n")
                self._cut()
                self._open = stack.pop_all()
        except OSError as error:
            raise _unwritable(self._path, error) from None
        if durable:
            with suppress(OSError):
                self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # zeros might be compressed

    def append(self, batch: Iterable[Record]) -> None:
        """When this returns, the records outlive the process; within a second, the machine."""
        data = b"".join(map(encode, batch))
        try:
            self._write(data)
        except OSError as error:
            with suppress(OSError):
                self._reserve.unlink(missing_ok=True)
                self._write(data)
            raise _unwritable(self._path, error) from None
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
            raise _unwritable(self._path, self._fault)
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
            raise _unwritable(self._path, self._fault)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and keep every other run or study out of it."""
    make_folder(folder)
    try:
        file = open(folder / ".lock", "ab")  # noqa: SIM115
    except OSError as error:
        raise _no_folder(folder, error) from None
    with file:
        if not lock(file, 0.3):  # `in_use` may be holding it for an instant
            raise ProblemError(f"{folder} is in use by another process, and can have one writer")
        yield


def in_use(folder: Path) -> bool:
    with suppress(OSError), open(folder / ".lock", "rb") as file:
        return not lock(file, 0, shared=True)
    return False


def lock(file: BinaryIO, patience: float, *, shared: bool = False) -> bool:
    """The lock ends with the process, so a crash never leaves one behind."""
    if sys.platform == "win32":
        return True
    import fcntl

    give_up = time.monotonic() + patience
    while True:
        try:
            fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):  # the second on an SMB share
            if time.monotonic() >= give_up:
                return False
            time.sleep(0.05)
        except OSError:  # a file system without locks
            return True
        else:
            return True


def _last_line_end(file: BinaryIO) -> int:
    end = file.seek(0, os.SEEK_END)
    while end:
        start = file.seek(max(end - 2**16, 0))
        if (at := file.read(end - start).rfind(b"\n")) >= 0:
            return start + at + 1
        end = start
    return 0


def _unwritable(path: Path, error: OSError) -> RunError:
    return RunError(f"cannot write {path}: {error.strerror}")
