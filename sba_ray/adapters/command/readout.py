"""Finds the result in what a program wrote."""

import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass

from sba_ray.adapters.command.program import Failure, Tail
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?")
_WORD = re.compile(r"(?:(?<![\w.])[+-])?(?:\d|\.\d)(?:[.,]?\d)*(?:\.?[eEdD][+-]?\d+|[+-]\d{3}\b)?")
"""A number with all that may belong to it: its sign, separators, and an exponent as Fortran has."""
_NO_NUMBER = re.compile(
    r"[+-]?(nan|inf(inity)?|n/?a|null|none|1\.#\w+)\b|\*{2}|[+-]?∞", re.IGNORECASE
)
_ANY = r"( *[^\s,;]+)"
_LONGEST = 400


@dataclass(frozen=True)
class Readout:
    """A field of a JSON object, the last match of a pattern, or else the last line."""

    field: str | None
    pattern: str | None

    def __post_init__(self) -> None:
        field, pattern = self.field, self.pattern
        if field is not None and pattern is not None:
            raise ProblemError("Command: give field or pattern, not both")
        for name, given in (("field", field), ("pattern", pattern)):
            if not isinstance(given, str | None):
                raise ProblemError(f"Command: {name} must be text, not {given!r:.60}")
        try:
            groups = 1 if pattern is None else re.compile(pattern).groups
        except re.error as error:
            raise ProblemError(f"Command: pattern {pattern!r} cannot be read: {error}") from None
        if groups != 1:
            raise ProblemError(f"Command: pattern {pattern!r} needs one group, around the number")

    def read(self, output: Tail, where: str) -> float:
        if not (text := output.text().strip()):
            state = "one huge line" if output.cut else "empty"
            raise Failure(f"gave no result: {where} is {state}")
        hint = ""
        if self.field:
            found, place = _field(text, self.field, where), f"{self.field!r} in {where}"
        elif self.pattern:
            found, place = _matched(text, self.pattern, where), f"the last match in {where}"
        else:
            found, place = text.splitlines()[-1].strip(), f"the last line of {where}"
            if re.search(r"[\s{}=:]", found):
                hint = "; field= or pattern= picks a number out of more"
        # Fortran writes the exponent of a double with a D.
        value = float(found.lower().replace("d", "e")) if _NUMBER.fullmatch(found) else math.nan
        if not math.isfinite(value):
            raise Failure(f"gave no result: {place} is {found!r:.200}, not a finite number{hint}")
        return value


def _matched(text: str, pattern: str, where: str) -> str:
    """The whole word in which the pattern's group last stands, or would if it took any word.

    So a group cannot cut 5e-05 short, nor pass over a final nan in favour of an earlier number.
    """
    matches = [match for match in re.finditer(pattern, text, re.MULTILINE) if match[1] is not None]
    if not matches:
        raise Failure(f"gave no result: nothing in {where} matches {pattern!r}")
    last = matches[-1]
    for later in re.compile(_loosened(pattern), re.MULTILINE).finditer(text, last.end()):
        if later[1] and _NO_NUMBER.match(later[1].strip()):
            return later[1].strip()
        if later[1] and _NUMBER.match(later[1].strip()):
            last = later
    start = last.start(1) + len(last[1]) - len(last[1].lstrip())
    end = start + len(last[1].strip())
    head = _loosened(pattern).partition(_ANY)[0][-1:]
    # What the pattern itself takes for something else, such as a comma between fields, is no part.
    for word in _WORD.finditer(text, max(start - _LONGEST, 0), end + _LONGEST):
        if word.start() < end and word.end() > start:
            before, after = text[word.start() : start], text[end : word.end()]
            if before.endswith((",", "-")) and before[-1] == head:
                before = ""
            if after.startswith(",") and last.end() > end:
                after = ""
            return before + text[start:end] + after
    return text[start:end]


def _loosened(pattern: str) -> str:
    """The pattern, with a group that takes any word."""
    depth, start = 0, None
    for token in re.finditer(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|\(\?P<|\(\??|\)", pattern, re.DOTALL):
        if token[0] in ("(", "(?P<") and start is None:
            start, depth = token.start(), 1
        elif start is not None and token[0][0] in "()":
            depth += 1 if token[0][0] == "(" else -1
            if not depth:
                loose = pattern[:start] + _ANY + pattern[token.end() :]
                with suppress(re.error):
                    return re.compile(loose).pattern
    return pattern


def _field(text: str, field: str, where: str) -> str:
    """A value, as text, from the JSON object that `text` ends with."""
    for start in reversed([match.start() for match in re.finditer(r"^\s?\{", text, re.MULTILINE)]):
        with suppress(ValueError, RecursionError):
            value = json.loads(text[start:])
            break
    else:
        raise Failure(f"gave no result: {where} does not end with a JSON object")
    for key in [field] if field in value else field.split("."):
        if not (isinstance(value, dict) and key in value):
            hint = checks.suggestion(key, value if isinstance(value, dict) else ())
            raise Failure(f"gave no result: there is no {key!r} in {where}; {hint}")
        value = value[key]
    return str(int(value) if isinstance(value, bool) else value)
