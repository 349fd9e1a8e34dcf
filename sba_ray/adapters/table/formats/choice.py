"""Tells what kind of file this is, and calls its reader."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

from sba_ray.adapters.table.cells import Blocks, Target, UnreadableError, if_damaged
from sba_ray.adapters.table.formats import records
from sba_ray.adapters.table.formats.delimited import delimited
from sba_ray.adapters.table.formats.text_file import PACKED, TextFile, unpacked
from sba_ray.adapters.table.formats.workbook import Book, Calamine, Ods, Xlsx, workbook
from sba_ray.adapters.table.frames import feather, parquet
from sba_ray.adapters.table.options import Options
from sba_ray.model import limits
from sba_ray.model.errors import ProblemError

PARQUET, FEATHER = (".parquet", ".pq"), (".feather", ".arrow")
JSON = (".json", ".jsonl", ".ndjson")
_PARQUET, _FEATHER, _XLS, _ZIP = b"PAR1\x15", b"ARROW1\0", b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_FOREIGN = {
    b"%PDF": "a PDF document; save it as CSV, xlsx or Parquet",
    b"SQLite format": 'an SQLite database; read it with sba.Database("sqlite:///...")',
    b"FEA1": "in Feather's first format; save it again with a later pyarrow",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it first",
    b"Rar!\x1a": "a RAR archive; unpack it first",
    b"\x1f\x8b": "compressed; end its name in .gz",
}


def opened(path: Path, options: Options, target: Target) -> tuple[Blocks, TextFile | None]:
    """The blocks of a file, and its `TextFile` if any."""
    start, suffix, chunks = _start(path), path.suffix.lower(), None
    if kind := _book(path, start):
        return workbook(path, kind, options, target), None
    if suffix in PACKED or start.startswith(_ZIP):
        chunks = unpacked(path, start.startswith(_ZIP), options.sheet)
        start = next(chunks, b"")
        chunks, suffix = chain([start], chunks), Path(path.stem).suffix.lower()
        tar = start[257:262] == b"ustar"
        if tar or start.startswith((*_FOREIGN, _PARQUET, _FEATHER, _XLS, _ZIP)):
            raise ProblemError(f"{path} is compressed, and holds no plain text; unpack it first")
    for mark, what in _FOREIGN.items():
        if start.startswith(mark):
            raise ProblemError(f"{path} is {what}")
    if start.startswith(_PARQUET) or (start and suffix in PARQUET):
        return parquet(path, options), None
    if start.startswith(_FEATHER) or (start and suffix in FEATHER):
        return feather(path, options), None
    text_file = TextFile(path, options, target, chunks)
    if suffix in JSON or records.START.match(start):
        return records.records(text_file, options), text_file
    return delimited(text_file, options, target), text_file


def extent(path: Path, options: Options) -> Iterator[tuple[int, int]]:
    """Roughly the bytes and the rows that a file holds, part by part and without parsing it."""
    start = _start(path)
    with suppress(UnreadableError), if_damaged("is damaged"):  # reading it will say so
        if start.startswith(_PARQUET):
            from pyarrow.parquet import read_metadata

            yield 0, read_metadata(path).num_rows
        elif not (start.startswith(_FEATHER) or _book(path, start)):
            for chunk in unpacked(path, start.startswith(_ZIP), options.sheet):
                yield len(chunk), chunk.count(b"\n")


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)


def _book(path: Path, start: bytes) -> Callable[[bytes], Book] | None:
    """What reads the file, if it is a workbook."""
    if start.startswith(_XLS):
        return Calamine
    if not start.startswith(_ZIP):
        return None
    said = "is not a complete xlsx workbook or ZIP archive"
    with if_damaged(said), zipfile.ZipFile(path) as archive:
        parts = {part.filename: part.file_size for part in archive.infolist()}
    if "[Content_Types].xml" not in parts and "content.xml" not in parts:
        return None
    if (size := max(sum(parts.values()), path.stat().st_size)) > limits.WORKBOOK_BYTES:
        raise ProblemError(
            f"{path} unpacks to {size >> 20:,} MB, and the limit for a workbook is "
            f"{limits.WORKBOOK_BYTES >> 20:,} MB; save the sheet as CSV"
        )
    if "content.xml" in parts:
        return Ods
    return Calamine if "xl/workbook.bin" in parts else Xlsx
