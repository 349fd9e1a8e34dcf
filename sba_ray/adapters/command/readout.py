"""Finds the result in what a program wrote."""

import json
import math
import re
import statistics
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias
from xml.etree import ElementTree

from sba_ray.adapters.command.program import Failure, Tail, Undefined
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError
from sba_ray.model.question import UNNAMED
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
Found: TypeAlias = float | dict[str, float]
_SUMMARIES: dict[str, Callable[[list[float]], float]] = {
    "mean": statistics.fmean,
    "sum": sum,
    "min": min,
    "max": max,
    "count": len,
}
_PLACE = re.compile(r"(?:(\w+)\((.*)\)|(.*))", re.DOTALL)
_ATTRIBUTE = re.compile(r"(.*?)(?:(?:^|/)@([^/\[\]]+))?", re.DOTALL)


@dataclass(frozen=True)
class Readout:
    """Fields of a JSON object, the last matches of patterns, or paths in an XML document.

    With none, it is the last line, or all the numbers of the JSON object that ends there.
    """

    field: Places = None
    pattern: Places = None
    xml: Places = None

    @classmethod
    def of(cls, **options: Any) -> "Readout":
        given = {option: it for option, it in options.items() if it is not None}
        if len(given) > 1:
            both = " and ".join(list(given)[:2])
            raise ProblemError(f"Command: give only one of field, pattern and xml, not both {both}")
        field = given.get("field")
        if isinstance(field, list | tuple) and all(isinstance(name, str) for name in field):
            given["field"] = {name: name for name in field}
        for option, it in given.items():
            named = it if isinstance(it, Mapping) and it else {UNNAMED: it}
            if not all(isinstance(each, str) for each in [*named, *named.values()]):
                raise ProblemError(
                    f"Command: {option} must be text, or a dict of texts, not {it!r:.60}"
                )
            for place in named.values():
                if option == "xml":
                    _check_xml(place)
                elif option == "pattern" and place:
                    _check_pattern(place)
        return cls(**given)

    def read(self, output: Tail | Path, where: str, needed: Collection[str] = ()) -> Found:
        if self.xml is not None:
            return _each(self.xml, partial(_in_xml, _document(output, where), where), needed)
        tail = Tail.of(output) if isinstance(output, Path) else output
        if not (text := tail.text().strip()):
            raise Failure(f"gave no result: {where} is {'one huge line' if tail.cut else 'empty'}")
        if self.field:
            return _each(self.field, partial(_in_json, text, where), needed)
        if self.pattern:
            said = f"the last match in {where}"
            return _each(self.pattern, lambda it: _number(_matched(text, it, where), said), needed)
        if text.endswith("}") and (fields := dict(_numbers(_last_object(text) or {}))):
            places = {name: name for name in fields}
            return _each(places, lambda name: _number(fields[name], repr(name)), needed)
        last = text.splitlines()[-1].strip()
        hint = "; field= or pattern= picks a number out of more"
        return _number(last, f"the last line of {where}", hint * bool(re.search(r"[\s{}=:]", last)))


def _each(
    places: str | Mapping[str, str], read: Callable[[str], float], needed: Collection[str]
) -> Found:
    """A named output may be undefined, unless it is `needed` or nothing is."""
    if isinstance(places, str):
        return read(places)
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


def _number(found: str, place: str, hint: str = "") -> float:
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


def _in_json(text: str, where: str, field: str) -> float:
    """From the JSON object that `text` ends with."""
    value: Any = _last_object(text)
    if value is None:
        raise Failure(f"gave no result: {where} does not end with a JSON object")
    for key in [field] if field in value else field.split("."):
        if not (isinstance(value, dict) and key in value):
            hint = checks.suggestion(key, value if isinstance(value, dict) else ())
            raise Undefined(f"gave no result: there is no {key!r} in {where}; {hint}")
        value = value[key]
    return _number(_as_text(value), f"{field!r} in {where}")


def _check_xml(place: str) -> None:
    summary, path, _ = _parts(place)
    try:
        ElementTree.Element("root").findall(path)
        if summary and summary not in _SUMMARIES:
            raise SyntaxError(f"{summary} is not one of {', '.join(_SUMMARIES)}")
    except (SyntaxError, LookupError, TypeError) as error:
        raise ProblemError(f"Command: xml {place!r} cannot be read: {error}") from None


def _document(output: Tail | Path, where: str) -> ElementTree.Element:
    """A file is read whole."""
    document = output.read_bytes() if isinstance(output, Path) else output.text()
    try:
        root = ElementTree.fromstring(document)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise Failure(f"gave no result: {where} cannot be read as XML: {error}") from None
    for element in root.iter():  # so that a path need not name a namespace
        element.tag = element.tag.rpartition("}")[2]
    return root


def _parts(place: str) -> tuple[str | None, str, str | None]:
    """How to sum up, the path of the elements, and their attribute."""
    summary, within, bare = _PLACE.findall(place.strip())[0]
    path, attribute = _ATTRIBUTE.fullmatch(within or bare).groups()  # type: ignore[union-attr]
    path = re.sub(r"\{[^{}]*\}(?=\w)", "", path)  # namespaces
    return summary, f".{path}" if path.startswith("//") else path or ".", attribute


def _slip(root: ElementTree.Element, path: str, attribute: str | None) -> str:
    """What a path that has found nothing surely meant: a like name that has its attribute."""
    *above, tag = re.sub(r"\[.*?\]", "", path).split("/")
    tags = {each.tag for each in root.iterfind(".//*") if attribute in each.attrib} - {*above}
    alike = [it for it in tags if it.lower().rstrip("s") == tag.lower().rstrip("s")]
    return f"; did you mean {min(alike)!r}?" if alike and tag not in tags else ""


def _in_xml(root: ElementTree.Element, where: str, place: str) -> float:
    """A place is a path from the root element, such as "mean(trip[@road='side']/@delay)"."""
    summary, path, attribute = _parts(place)
    elements = root.findall(path)
    if not elements and re.match(rf"{re.escape(root.tag)}(/|$)", path):  # it begins at the root
        elements = root.findall("." + path.removeprefix(root.tag))
    nothing = f"gave no result: nothing in {where} is at {place!r}, from <{root.tag}>"
    if not elements and (slip := _slip(root, path, attribute)):
        raise Failure(nothing + slip)
    if summary == "count":
        return float(sum(attribute is None or attribute in each.attrib for each in elements))
    texts = (each.get(attribute) if attribute else each.text for each in elements)
    values = [_number((text or "").strip(), f"{place!r} in {where}") for text in texts]
    if not values and summary != "sum":
        raise Undefined(nothing)
    if len(values) > 1 and not summary:
        raise Failure(
            f"gave no result: {where} has {len(values):,} values at {place!r}. "
            "Put mean(), sum(), min() or max() around it"
        )
    return float(_SUMMARIES[summary](values)) if summary else values[0]
