"""Reads a text file in whole lines, while it may be growing or is compressed.

No CSV library stops at an unfinished row and goes on from there, which a followed file needs.
"""

import re
import zipfile
from collections.abc import Iterator
from io import IncrementalNewlineDecoder
from pathlib import Path, PurePosixPath
from typing import IO

from sba_ray.adapters.table.cells import GARBLED, Target, UnreadableError, folded, if_damaged, text
from sba_ray.adapters.table.options import Options
from sba_ray.adapters.text import decoder, western
from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError

_CHUNK = 1 << 17
_WATCHED = 1 << 20
"""How many bytes at each end of what was read are compared, to tell growth from rewriting."""
_NOT_ASCII = r"[^\0-\x7f]"
_OTHER_SCRIPT = re.compile("[\udc80-\udc9f\udca1-\udcff]{4,}")
"""More bytes in a row that are no UTF-8 than a Western word has."""
PACKED = (".gz", ".bz2", ".xz", ".zst")
_TABLES = (".csv", ".tsv", ".json", ".jsonl", ".ndjson")


class TextFile:
    """A place in a text file. The file is open only during a call, so others can replace it.

    A compressed one comes as its unpacked `chunks`, and does not grow.
    """

    def __init__(
        self, path: Path, options: Options, target: Target, chunks: Iterator[bytes] | None
    ) -> None:
        self.path, self.growing = path, options.follow and chunks is None
        self._encoding, self._unpacked = options.encoding, chunks
        self._words = [text(it) for it in (*options.words, *target.categories) if not it.isascii()]
        """Those that only the right encoding will find."""
        self._decoder: IncrementalNewlineDecoder | None = None
        self._offset, self._head, self._tail = 0, bytearray(), bytearray()
        self._partial = ""
        self._closed = False
        """True once the end of the file was taken for the end of a line."""

    @property
    def holding(self) -> bool:
        """Whether the start of a line is waiting for its end."""
        return bool(self._partial.strip() or (self._decoder and self._decoder.getstate()[0]))

    def lines(self) -> list[str]:
        """The next complete lines without their ends; none if there are no more for now."""
        while more := self.piece():
            *lines, self._partial = (self._partial + more).split("\n")
            if lines:
                return lines
            if len(self._partial) > limits.ROW_BYTES:
                raise ProblemError(
                    f"{self.path} has a line of more than {limits.ROW_BYTES >> 20} MB, the limit; "
                    "is it a table?"
                )
        if self.growing or not self.holding:
            return []
        last, self._partial, self._closed = self._partial + self._decoded(b""), "", True
        return [last.removesuffix("\n")]

    def piece(self) -> str:
        """The next text, wherever it ends; empty if there is no more for now."""
        while chunk := self._chunk():
            if more := self._decoded(chunk):
                return more
        return ""

    def only_grew(self) -> bool:
        """Whether reading can go on from here although the file has changed."""
        if self._unpacked is not None or self._closed:
            return False
        with self.path.open("rb") as file:
            tail_at = self._offset - len(self._tail)
            return _holds(file, 0, self._head) and _holds(file, tail_at, self._tail)

    def _chunk(self) -> bytes:
        if self._closed:
            return b""
        if self._unpacked is not None:
            return next(self._unpacked, b"")
        seam = self._tail[-256:]
        with self.path.open("rb") as file:
            if not _holds(file, self._offset - len(seam), seam):
                raise UnreadableError("was rewritten while it was being read")
            chunk = file.read(_CHUNK)
        self._offset += len(chunk)
        self._head += chunk[: _WATCHED - len(self._head)]
        self._tail += chunk
        del self._tail[:-_WATCHED]
        return chunk

    def _decoded(self, chunk: bytes) -> str:
        """`chunk` as text with one kind of line end. An empty chunk flushes the decoder."""
        self._decoder = self._decoder or decoder(chunk, self._encoding)
        try:
            raw = self._decoder.decode(chunk, final=not chunk).replace("\ufeff", "")
        except UnicodeError as error:
            raise ProblemError(f"{self.path} does not suit the given encoding: {error}") from None
        if (content := western(raw)) == raw or self._encoding:
            return content
        for word in self._words:
            if _is_garbled(word.lower(), content.lower()):
                raise ProblemError(
                    f"{self.path} is not in UTF-8, and as Western text it does not spell "
                    f'{word!r}. Give its encoding=, such as "cp1251", "cp932" or "mac_roman"'
                )
        return western(_OTHER_SCRIPT.sub(GARBLED + r"\g<0>", raw))


def _holds(file: IO[bytes], at: int, known: bytearray) -> bool:
    """In small pieces, since the memory for a large one costs more than reading it."""
    file.seek(at)
    pieces = (known[start : start + (1 << 15)] for start in range(0, len(known), 1 << 15))
    return all(file.read(len(piece)) == piece for piece in pieces)


def _is_garbled(word: str, content: str) -> bool:
    """Whether Western text cannot have the word, or has it only with other accents."""
    alike = _NOT_ASCII.join(map(re.escape, re.split(_NOT_ASCII, word)))
    foreign = word.encode("cp1252", "ignore").decode("cp1252") != word
    return word not in content and (foreign or bool(re.search(rf"(?<!\w){alike}(?!\w)", content)))


def unpacked(path: Path, is_archive: bool, member: str | None) -> Iterator[bytes]:
    """The contents in chunks. Of a ZIP archive, `member` is read."""
    from fsspec.implementations.local import LocalFileSystem

    size, files = 0, LocalFileSystem()
    with (
        if_damaged("cannot be unpacked"),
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
