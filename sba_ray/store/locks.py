"""Gives a folder one writer, and tells readers whether it has one."""

import errno
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, SoftFileLock, Timeout, lock_descriptor

from sba_ray.model.errors import ProblemError
from sba_ray.store.files import make_folder, unwritable

_LOCK, _MARKER = ".lock", ".owner"
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)
_GLANCE_SECONDS = 0.1
"""`in_use` holds the lock for an instant, and another that meets it waits this long."""


def claimed(
    folder: Path, name: str = _LOCK, patience: float = 5 * _GLANCE_SECONDS
) -> AbstractContextManager[Any]:
    """Make the folder if need be, and keep every other run or study out of it."""
    make_folder(folder)
    try:
        return _acquired(folder / name, patience)
    except Timeout as error:
        stale = f". If that has ended, on another machine, delete {error.lock_file}"
        raise ProblemError(
            f"{folder} is in use by another process, and can have one writer"
            + stale * error.lock_file.endswith(_MARKER)
        ) from None
    except OSError as error:
        raise unwritable(folder, error) from None


def in_use(folder: Path) -> bool:
    if not (path := folder / _LOCK).exists():
        return False
    try:
        with _acquired(path, _GLANCE_SECONDS):
            return False
    except Timeout:
        return True
    except OSError:  # a reader that may not write here can only look
        with suppress(OSError), open(path, "rb") as file:
            return not lock_descriptor(file.fileno(), blocking=False)
        return Path(f"{path}{_MARKER}").exists()


def _acquired(path: Path, patience: float) -> AbstractContextManager[Any]:
    """The system's lock ends with its process. Without one, a marker names the process."""
    try:
        return FileLock(path, preserve_lock_file=True).acquire(patience)
    except OSError as error:
        if error.errno not in _NO_LOCKS:  # filelock's own fallback knows only the first of these
            raise
    return SoftFileLock(f"{path}{_MARKER}").acquire(patience)
