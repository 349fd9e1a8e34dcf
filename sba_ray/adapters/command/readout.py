"""Finds the result in what a program wrote."""

import json
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from sba_ray.adapters.command.program import Failure, Tail, Undefined
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError
from sba_ray.model.returned import WAY_ON

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?")
_WORD = re.compile(r"(?:(?<![\w.])[+-])?(?:\d|\.\d)(?:[.,]?\d)*(?:\.?[eEdD][+-]?\d+|[+-]\d{3}\b)?")
"""A number with all that may belong to it: its sign, separators, and an exponent as Fortran has."""
_NO_NUMBER = re.compile(
    r"[+-]?(nan|inf(inity)?|n/?a|null|none|1\.#\w+)\b|\*{2}|[+-]?∞", re.IGNORECASE
)
_ANY = r"( *[^\s,;]+)"
_LONGEST = 400
_DEEPEST = 20

Places: TypeAlias = str | Mapping[str, str] | None
"""Where the one result is, or where each named one is."""


@dataclass(frozen=True)
class Readout:
    """Fields of a JSON object, or the last matches of patterns.

    With neither, it is the last line, or all the numbers of the JSON object that ends there.
    """

    field: Places
    pattern: Places

    @classmethod
    def of(cls, field: Any, pattern: Any) -> "Readout":
        if field is not None and pattern is not None:
            raise ProblemError("Command: give field or pattern, not both")
        if isinstance(field, list | tuple) and all(isinstance(name, str) for name in field):
            field = {name: name for name in field}
        for option, given in (("field", field), ("pattern", pattern)):
            named = [*given, *given.values()] if isinstance(given, Mapping) and given else [given]
            if not (given is None or all(isinstance(each, str) for each in named)):
                raise ProblemError(
                    f"Command: {option} must be text, or a dict of texts, not {given!r:.60}"
                )
        for each in pattern.values() if isinstance(pattern, Mapping) else filter(None, [pattern]):
            _check_pattern(each)
        return cls(field, pattern)

    def read(
        self, output: Tail, where: str, needed: Collection[str] = ()
    ) -> float | dict[str, float]:
        if not (text := output.text().strip()):
            state = "one huge line" if output.cut else "empty"
            raise Failure(f"gave no result: {where} is {state}")
        if places := self.field or self.pattern:
            if isinstance(places, str):
                return self._at(places, text, where)
            return named(places, partial(self._at, text=text, where=where), needed)
        if text.endswith("}") and (fields := dict(_numbers(_last_object(text) or {}))):
            places = {name: name for name in fields}
            return named(places, lambda name: number(fields[name], repr(name)), needed)
        found = text.splitlines()[-1].strip()
        hint = "; field= or pattern= picks a number out of more"
        return number(
            found, f"the last line of {where}", hint * bool(re.search(r"[\s{}=:]", found))
        )

    def _at(self, place: str, text: str, where: str) -> float:
        if self.field:
            return number(_field(text, place, where), f"{place!r} in {where}")
        return number(_matched(text, place, where), f"the last match in {where}")


def named(
    places: Mapping[str, str], read: Callable[[str], float], needed: Collection[str]
) -> dict[str, float]:
    """An output may be undefined, unless it is `needed` or nothing is."""
    found = {}
    for name, place in places.items():
        try:
            found[name] = read(place)
        except Undefined as failure:
            if name in needed or not needed:
                raise Failure(f"{failure}. {WAY_ON}" if needed else failure) from None
            found[name] = math.nan
    return found


def _check_pattern(pattern: str) -> None:
    try:
        groups = re.compile(pattern).groups
    except re.error as error:
        raise ProblemError(f"Command: pattern {pattern!r} cannot be read: {error}") from None
    if groups != 1:
        raise ProblemError(f"Command: pattern {pattern!r} needs one group, around the number")


def number(found: str, place: str, hint: str = "") -> float:
    # Fortran writes the exponent of a double with a D.
    value = float(found.lower().replace("d", "e")) if _NUMBER.fullmatch(found) else math.nan
    if not math.isfinite(value):
        raise Undefined(f"gave no result: {place} is {found!r:.200}, not a finite number{hint}")
    return value


def _matched(text: str, pattern: str, where: str) -> str:
    """The whole word in which the pattern's group last stands, or would if it took any word.

    So a group cannot cut 5e-05 short, nor pass over a final nan in favour of an earlier number.
    """
    matches = [match for match in re.finditer(pattern, text, re.MULTILINE) if match[1] is not None]
    if not matches:
        raise Undefined(f"gave no result: nothing in {where} matches {pattern!r}")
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


def _last_object(text: str) -> dict[str, Any] | None:
    for start in reversed([match.start() for match in re.finditer(r"^\s?\{", text, re.MULTILINE)]):
        with suppress(ValueError, RecursionError):
            return json.loads(text[start:])
    return None


def _numbers(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Those of inner objects are named as in "totals.cost". Words and lists are passed over."""
    for key, value in fields.items():
        if isinstance(value, dict):
            yield from _numbers(value, f"{prefix}{key}.") if prefix.count(".") < _DEEPEST else ()
        elif not isinstance(value, str | list) or _NUMBER.fullmatch(str(value)):
            yield prefix + key, _as_text(value)


def _as_text(value: Any) -> str:
    return str(int(value) if isinstance(value, bool) else value)


def _field(text: str, field: str, where: str) -> str:
    """A value, as text, from the JSON object that `text` ends with."""
    value: Any = _last_object(text)
    if value is None:
        raise Failure(f"gave no result: {where} does not end with a JSON object")
    for key in [field] if field in value else field.split("."):
        if not (isinstance(value, dict) and key in value):
            hint = checks.suggestion(key, value if isinstance(value, dict) else ())
            raise Undefined(f"gave no result: there is no {key!r} in {where}; {hint}")
        value = value[key]
    return _as_text(value)
