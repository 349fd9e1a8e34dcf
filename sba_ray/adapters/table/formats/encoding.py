"""Turns the bytes of a text file into characters.

A detector guesses from letter frequencies, of which a table of numbers has too few.
"""

import codecs
import unicodedata
from collections.abc import Iterable
from typing import Any

# The marks of UTF-32 come first, because one of them starts like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]
_PAGES += ["mac_roman", "cp850", "cp866"]
_STRAY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def decoder(start: bytes, declared: str | None, words: Iterable[str]) -> codecs.IncrementalDecoder:
    """A decoder for the file that begins with `start`, in which `words` are expected."""
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if start.startswith(codecs.BOM_UTF8):
        declared = None  # the file's own word wins: it may have been saved again since
    if name := marked or declared or _unmarked_utf16(start[:4096]):
        return codecs.getincrementaldecoder(name)("replace")
    return _ByWords(words)


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


class _ByWords(codecs.BufferedIncrementalDecoder):
    """UTF-8, or where that fails the code page that spells most of the expected words.

    Digits are the same in every code page, so the choice matters only for column names, filter
    values and categories. Those are known.
    """

    def __init__(self, words: Iterable[str]) -> None:
        super().__init__()
        self.words = [_plain(word) for word in words if not word.isascii()]

    def _buffer_decode(self, input: Any, errors: str, final: bool) -> tuple[str, int]:
        # Whole lines only, so that no character is cut in two.
        end = len(input) if final else max(input.rfind(b"\n"), input.rfind(b"\r")) + 1
        lines = input[:end]
        try:
            return lines.decode(), end
        except UnicodeDecodeError:
            western = lines.decode(errors="surrogateescape").translate(_STRAY)
        if self._found(western) == len(self.words):
            return western, end
        readings = [western, *(lines.decode(page, "replace") for page in _PAGES)]
        return max(readings, key=self._found), end

    def _found(self, reading: str) -> int:
        reading = _plain(reading)
        return sum(word in reading for word in self.words)


def _plain(words: str) -> str:
    return " ".join(unicodedata.normalize("NFC", words).casefold().split())
