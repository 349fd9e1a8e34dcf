"""Lists the files at a path, and chooses the reader for each."""

import fnmatch
import os
import re
import stat
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from sba_ray.adapters.table import limits
from sba_ray.adapters.table.cells import Blocks
from sba_ray.adapters.table.columns import Target
from sba_ray.adapters.table.delimited import delimited
from sba_ray.adapters.table.frames import parquet, parquet_rows
from sba_ray.adapters.table.options import Options
from sba_ray.adapters.table.text_file import TextFile
from sba_ray.adapters.table.workbook import workbook
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".parquet", ".pq", ".xls", ".ods")
_PARQUET = b"PAR1\x15"
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF document",
    b"SQLite format": "an SQLite database",
}


class Stamp(NamedTuple):
    """What changes when a file does."""

    size: int
    modified: int
    changed: int
    inode: int


def stamps(path: Path, follow: bool) -> dict[str, Stamp]:
    """The tables in a folder by name, in reading order; a single file has the name ""."""
    if stamp := _stamp(path):
        return {"": stamp}
    folder, pattern = (path.parent, path.name) if "*" in path.name else (path, "")
    if folder.is_dir():
        # Hidden files and Excel's ~$ locks are not data, and no more is x.csv.part.
        names = [name for name in os.listdir(folder) if not name.startswith((".", "~"))]
        if pattern:
            names = fnmatch.filter(names, pattern)
        else:
            names = [name for name in names if name.lower().endswith(_SUFFIXES)]
        if len(names) > limits.FILES:
            raise ProblemError(
                f"{path} has {len(names):,} files, and the limit is {limits.FILES:,}"
            )
        found = {name: it for name in sorted(names, key=_natural) if (it := _stamp(folder / name))}
        if not (found or follow):
            raise ProblemError(f"{path} has no CSV, TSV, xlsx or Parquet files")
        return found
    if path.exists():
        raise ProblemError(f"{path} is neither a regular file nor a folder")
    if follow:
        return {}
    beside = os.listdir(path.parent) if path.parent.is_dir() else []
    tables = sorted(name for name in beside if name.lower().endswith(_SUFFIXES))[:20]
    hint = f": {checks.suggestion(path.name, tables)}" if tables else ""
    raise ProblemError(f"{path} does not exist{hint}")


def member(path: Path, name: str) -> Path:
    """The file that `stamps` listed under `name`."""
    return (path.parent if name and "*" in path.name else path) / name


def check_size(path: Path, files: Mapping[str, Stamp], options: Options) -> None:
    """Refuse files that are too large to read whole, without parsing them."""
    advice = "read it in batches, or keep a part of it"
    if (size := sum(stamp.size for stamp in files.values())) > limits.WHOLE_BYTES:
        raise ProblemError(
            f"{path} has {size >> 20:,} MB, and the limit for reading a table whole is "
            f"{limits.WHOLE_BYTES >> 20:,} MB; {advice}"
        )
    most = limits.VALUES // len(options.columns)
    if not options.where and (rows := sum(_rows(member(path, name)) for name in files)) > most:
        raise ProblemError(
            f"{path} has about {rows:,} rows, and the limit for reading it whole is {most:,}; "
            + advice
        )


def _rows(path: Path) -> int:
    """Roughly how many rows a text or Parquet file has."""
    with path.open("rb") as file:
        if file.read(len(_PARQUET)) == _PARQUET:
            return parquet_rows(path)
        return sum(chunk.count(b"\n") for chunk in iter(lambda: file.read(1 << 20), b""))


def _stamp(path: Path) -> Stamp | None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)


def _natural(name: str) -> tuple[list[str | int], str]:
    """Puts day2 before day10."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def opened(path: Path, options: Options, target: Target) -> tuple[Blocks, TextFile | None]:
    """The blocks of a file, and its `TextFile` if any. Content counts for more than the name."""
    with path.open("rb") as file:
        start = file.read(16)
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise ProblemError(f"{path} is {what}; save it as CSV, xlsx or Parquet")
    if start.startswith(b"PK\x03\x04"):
        return workbook(path, options), None
    if start.startswith(_PARQUET) or (start and path.suffix.lower() in (".parquet", ".pq")):
        return parquet(path, options), None
    values = [value for test in options.where.values() if not callable(test) for value in test]
    expected = (*options.wanted, *values, *options.missing, *target.categories)
    text_file = TextFile(path, options, [word for word in expected if isinstance(word, str)])
    return delimited(text_file, options), text_file
