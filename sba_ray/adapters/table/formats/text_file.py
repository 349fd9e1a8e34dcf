"""Reads a text file in whole lines, while it may be growing.

No CSV library stops at an unfinished row and goes on from there, which a followed file needs.
"""

import codecs
from collections.abc import Iterator, Sequence
from pathlib import Path

from sba_ray.adapters.table.cells import UnreadableError
from sba_ray.adapters.table.formats.encoding import decoder
from sba_ray.adapters.table.options import Options
from sba_ray.model import limits
from sba_ray.model.errors import ProblemError

_CHUNK = 1 << 17
_WATCHED = 1 << 20
"""How many bytes at each end of what was read are compared, to tell growth from rewriting."""


class TextFile:
    """A place in a text file. The file is open only during a call, so others can replace it.

    A compressed one comes as the chunks `unpacked`, and does not grow.
    """

    def __init__(
        self,
        path: Path,
        options: Options,
        words: Sequence[str],
        unpacked: Iterator[bytes] | None = None,
    ) -> None:
        self.path, self.words, self.encoding = path, words, options.encoding
        self.growing = options.follow and unpacked is None
        self.offset = 0
        self.unfinished = 0
        """How many bytes were read since the last complete line."""
        self.closed = False
        """True once the end of the file was taken for the end of a line."""
        self._unpacked = unpacked
        self._decoder: codecs.IncrementalDecoder | None = None
        self._head, self._tail = bytearray(), bytearray()
        self._partial = ""
        self._after_return = False

    @property
    def holding(self) -> bool:
        """Whether the start of a line is waiting for its end."""
        return bool(
            self._partial.strip() or (self._decoder and self._decoder.getstate()[0].strip())
        )

    def lines(self) -> list[str]:
        """The next complete lines without their ends; none if there are no more for now."""
        while chunk := self._chunk():
            *lines, self._partial = (self._partial + self._decoded(chunk)).split("\n")
            self.unfinished = 0 if lines else self.unfinished + len(chunk)
            if lines:
                return lines
            if self.unfinished > limits.ROW_BYTES:
                raise ProblemError(
                    f"{self.path} has a line of more than {limits.ROW_BYTES >> 20} MB, the limit; "
                    "is it a table?"
                )
        if self.growing or not self.holding:
            return []
        last, self._partial, self.closed = self._partial + self._decoded(b""), "", True
        return [last]

    def piece(self) -> str:
        """The next text, wherever it ends; empty if there is no more for now."""
        while chunk := self._chunk():
            if text := self._decoded(chunk):
                return text
        return ""

    def only_grew(self) -> bool:
        """Whether reading can go on from here although the file has changed."""
        if self._unpacked is not None:
            return False
        with self.path.open("rb") as file:
            head = file.read(len(self._head))
            file.seek(self.offset - len(self._tail))
            tail = file.read(len(self._tail))
        return not self.closed and head == self._head and tail == self._tail

    def _chunk(self) -> bytes:
        if self.closed:
            return b""
        if self._unpacked is not None:
            return next(self._unpacked, b"")
        seam = self._tail[-256:]
        with self.path.open("rb") as file:
            file.seek(self.offset - len(seam))
            if file.read(len(seam)) != seam:
                raise UnreadableError("was rewritten while it was being read")
            chunk = file.read(_CHUNK)
        self.offset += len(chunk)
        self._head += chunk[: _WATCHED - len(self._head)]
        self._tail += chunk
        del self._tail[:-_WATCHED]
        return chunk

    def _decoded(self, chunk: bytes) -> str:
        """`chunk` as text with one kind of line end. An empty chunk flushes the decoder."""
        self._decoder = self._decoder or decoder(chunk, self.encoding, self.words)
        try:
            text = self._decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            raise ProblemError(f"{self.path} does not suit the given encoding: {error}") from None
        if not text:
            return ""
        # A CR LF may straddle two chunks.
        start = self._after_return and text[0] == "\n"
        self._after_return = text[-1] == "\r"
        return text[start:].replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
