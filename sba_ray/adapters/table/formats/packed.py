"""Reads compressed files as a stream of bytes."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from sba_ray.adapters.table.cells import UnreadableError, folded
from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError

SUFFIXES = (".gz", ".bz2", ".xz", ".zst")
ZIP = b"PK\x03\x04"
_CHUNK = 1 << 17
_TABLES = (".csv", ".tsv", ".json", ".jsonl", ".ndjson")


def _zstandard(path: Path) -> Any:
    import pyarrow as pa

    return pa.input_stream(path, compression="zstd")


_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _zstandard,
}
MARKS = (*_OPENERS, ZIP)


def unpacked(path: Path, start: bytes, member: str | None) -> Iterator[bytes]:
    """The contents in chunks. The file begins with `start`; of a ZIP archive, `member` is read."""
    opener = next((it for mark, it in _OPENERS.items() if start.startswith(mark)), None)
    size = 0
    try:
        with opener(path) if opener else _member(path, member) as stream:
            while chunk := stream.read(_CHUNK):
                if (size := size + len(chunk)) > limits.UNPACKED_BYTES:
                    most = limits.UNPACKED_BYTES >> 30
                    raise ProblemError(f"{path} unpacks to more than {most:,} GB, the limit")
                yield chunk
    except (PermissionError, FileNotFoundError, ProblemError):
        raise
    except (
        EOFError,
        OSError,
        RuntimeError,
        ValueError,
        lzma.LZMAError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise UnreadableError(f"is compressed, and cannot be unpacked ({error})") from None


def _member(path: Path, wanted: str | None) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [
            name
            for name in archive.namelist()
            if not (name.endswith("/") or PurePosixPath(name).name.startswith((".", "~")))
        ]
        if wanted is None:
            chosen = [name for name in names if name.lower().endswith(_TABLES)] or names
        else:
            chosen = [n for n in names if folded(wanted) in map(folded, (n, PurePosixPath(n).name))]
        if len(chosen) != 1:
            hint = checks.suggestion(wanted, names[:20])
            raise ProblemError(f"{path} is a ZIP archive; name one of its files as sheet=: {hint}")
        return archive.open(chosen[0])  # which keeps the archive open until it is closed itself
