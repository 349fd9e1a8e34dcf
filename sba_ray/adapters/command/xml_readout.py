"""Finds the result in an XML document that a program wrote."""

import re
import statistics
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import IO, Any
from xml.etree import ElementTree

from sba_ray.adapters.command.program import Failure, Undefined
from sba_ray.adapters.command.readout import named, number
from sba_ray.model.errors import ProblemError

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
class XmlReadout:
    """A place is a path from the root element, such as "mean(trip[@road='side']/@delay)"."""

    places: str | Mapping[str, str]

    @classmethod
    def of(cls, given: Any) -> "XmlReadout":
        named = isinstance(given, Mapping) and given
        if not all(isinstance(it, str) for it in ([*given, *given.values()] if named else [given])):
            raise ProblemError(f"Command: xml must be text, or a dict of texts, not {given!r:.60}")
        for place in given.values() if named else [given]:
            summary, path, _ = _parts(place)
            try:
                ElementTree.Element("root").findall(path)
                if summary and summary not in _SUMMARIES:
                    raise SyntaxError(f"{summary} is not one of {', '.join(_SUMMARIES)}")
            except (SyntaxError, LookupError, TypeError) as error:
                raise ProblemError(f"Command: xml {place!r} cannot be read: {error}") from None
        return cls(given)

    def read(
        self, document: IO[bytes], where: str, needed: Collection[str] = ()
    ) -> float | dict[str, float]:
        try:
            root = ElementTree.parse(document).getroot()
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise Failure(f"gave no result: {where} cannot be read as XML: {error}") from None
        for element in root.iter():  # so that a path need not name a namespace
            element.tag = element.tag.rpartition("}")[2]
        if isinstance(self.places, str):
            return _at(root, self.places, where)
        return named(self.places, lambda place: _at(root, place, where), needed)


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


def _at(root: ElementTree.Element, place: str, where: str) -> float:
    summary, path, attribute = _parts(place)
    elements = root.findall(path)
    if not elements and re.match(rf"{re.escape(root.tag)}(/|$)", path):  # it begins at the root
        elements = root.findall("." + path.removeprefix(root.tag))
    if not elements and (slip := _slip(root, path, attribute)):
        raise Failure(
            f"gave no result: nothing in {where} is at {place!r}, from <{root.tag}>{slip}"
        )
    if summary == "count":
        return float(sum(attribute is None or attribute in each.attrib for each in elements))
    texts = (each.get(attribute) if attribute else each.text for each in elements)
    values = [number((text or "").strip(), f"{place!r} in {where}") for text in texts]
    if not values and summary != "sum":
        raise Undefined(f"gave no result: nothing in {where} is at {place!r}, from <{root.tag}>")
    if len(values) > 1 and not summary:
        raise Failure(
            f"gave no result: {where} has {len(values):,} values at {place!r}. "
            "Put mean(), sum(), min() or max() around it"
        )
    return float(_SUMMARIES[summary](values)) if summary else values[0]
