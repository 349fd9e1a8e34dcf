"""Reads a file that may be compressed, as a stream of bytes."""

import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from sba_ray.adapters.table.cells import damage_means, folded
from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError

SUFFIXES = (".gz", ".bz2", ".xz", ".zst")
_CHUNK = 1 << 17
_TABLES = (".csv", ".tsv", ".json", ".jsonl", ".ndjson")


def unpacked(path: Path, is_archive: bool, member: str | None) -> Iterator[bytes]:
    """The contents in chunks. Of a ZIP archive, `member` is read."""
    from fsspec.implementations.local import LocalFileSystem

    size, files = 0, LocalFileSystem()
    with (
        damage_means("cannot be unpacked"),
        _member(path, member) if is_archive else files.open(path, compression="infer") as file,
    ):
        while chunk := file.read(_CHUNK):
            if (size := size + len(chunk)) > limits.UNPACKED_BYTES:
                most = limits.UNPACKED_BYTES >> 30
                raise ProblemError(f"{path} unpacks to more than {most:,} GB, the limit")
            yield chunk


def _member(path: Path, wanted: str | None) -> IO[bytes]:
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
