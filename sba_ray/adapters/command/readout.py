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
            if not (matches := re.findall(self.pattern, text, re.MULTILINE)):
                raise Failure(f"gave no result: nothing in {where} matches {self.pattern!r}")
            found, place = matches[-1].strip(), f"the last match in {where}"
        else:
            found, place = text.splitlines()[-1].strip(), f"the last line of {where}"
            if re.search(r"[\s{}=:]", found):
                hint = "; field= or pattern= picks a number out of more"
        # Fortran writes the exponent of a double with a D.
        value = float(found.lower().replace("d", "e")) if _NUMBER.fullmatch(found) else math.nan
        if not math.isfinite(value):
            raise Failure(f"gave no result: {place} is {found!r:.200}, not a finite number{hint}")
        return value


def _field(text: str, field: str, where: str) -> str:
    """A value, as text, from the JSON object that `text` ends with."""
    for start in reversed([match.start() for match in re.finditer(r"^\s?\{", text, re.MULTILINE)]):
        with suppress(ValueError):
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
