"""Keeps users' names from acting as anything but text."""

import re
from collections.abc import Collection, Sequence
from typing import Any

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ufffe\uffff]")


def printable(text: str) -> str:
    """`text` with escapes for the characters that would steer a terminal, or spoil XML."""
    return _CONTROLS.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def apart(names: Sequence[str], taken: Collection[str], prefix: str) -> list[str]:
    """Headings for these names. One that is `taken` gets the prefix, as often as it takes."""
    found, used = [], {*taken, *names}
    for at, name in enumerate(names):
        if name in taken or name in names[:at]:
            while name in used:
                name = prefix + name
            used.add(name)
        found.append(name)
    return found


def cell(value: Any) -> Any:
    """A value for a CSV file. Text that a spreadsheet would run as a formula gets a leading '."""
    if not isinstance(value, str) or not value.lstrip(" ").startswith(tuple("=+-@\t\r\n")):
        return value
    return value if re.fullmatch(r"-\d+(\.\d+)?(e[-+]?\d+)?", value) else f"'{value}"
