"""Keeps users' names from acting as anything but text."""

import re
from typing import Any

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """`text` with the characters that would steer a terminal written out as escapes."""
    return _CONTROLS.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def cell(value: Any) -> Any:
    """A value for a CSV file. Text that a spreadsheet would run as a formula gets a leading '."""
    if not isinstance(value, str) or not value.lstrip(" ").startswith(tuple("=+-@\t\r\n")):
        return value
    return value if re.fullmatch(r"-\d+(\.\d+)?(e[-+]?\d+)?", value) else f"'{value}"
