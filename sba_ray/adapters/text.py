"""Turns bytes into text, for tables and for the files of separate programs.

Nothing is guessed from letter frequencies, of which a table of numbers has too few.
"""

import codecs
import io

# UTF-32 comes before UTF-16, whose mark is the start of its own.
_MARKS = {"\ufeff".encode(it): it for it in ("utf-8", "utf-32-le", "utf-16-le", "utf-16-be")}
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def encoding_of(start: bytes | bytearray, declared: str | None = None) -> str:
    """A byte-order mark overrules what was declared, since a file may have been saved again."""
    marked = (name for mark, name in _MARKS.items() if start.startswith(mark))
    return next(marked, declared or "utf-8")


def decoder(start: bytes | bytearray, declared: str | None = None) -> io.IncrementalNewlineDecoder:
    """For bytes that begin with `start`. Those that are no UTF-8 are left for `western`."""
    name = encoding_of(start, declared)
    errors = "surrogateescape" if name == "utf-8" else "replace"
    return io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(name)(errors), translate=True)


def western(text: str) -> str:
    """With the bytes that were no UTF-8 read as Western Windows writes them."""
    return text.translate(_WESTERN)
