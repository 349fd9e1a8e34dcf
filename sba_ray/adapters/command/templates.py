"""A program's input files, filled in from templates for each replication."""

import codecs
import re
from collections.abc import Mapping
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from sba_ray.adapters.text import encoding_of
from sba_ray.model.errors import ProblemError

_DECLARED = re.compile(rb"<\?xml[^>]*?encoding\s*=\s*[\"']([\w.-]+)")


def checked(given: Any, folder: Path) -> dict[str, str]:
    """For each file to write, its template within the problem's folder."""
    pairs = given.items() if isinstance(given, Mapping) else [(None, None)] * (given is not None)
    found = {}
    for name, template in pairs:
        if not (isinstance(name, str) and isinstance(template, str | Path)):
            raise ProblemError(
                f'Command: templates must be like {{"case.xml": "case.xml.in"}}, not {given!r:.60}'
            )
        path = folder / template
        if ".." in path.parts or not (path.is_relative_to(folder) and path.is_file()):
            raise ProblemError(f"Command: there is no template {template} in {folder}")
        found[name] = path.relative_to(folder).as_posix()
        filled(path, name, None)
    return found


def filled(template: Path, name: str, values: Mapping[str, Any] | None) -> bytes:
    """The file of this `name`. Without `values`, the template is only checked."""
    import jinja2

    from sba_ray.adapters.command.spelling import format_of

    data = template.read_bytes()
    try:
        encoding = _encoding(data)
        text = data.decode(encoding, "surrogateescape")  # so that unknown bytes stay as they are
        kind = format_of(name, text)
        parsed, is_xml = _parsed(text, kind), kind == "xml"
        errors = "xmlcharrefreplace" if is_xml and encoding != "utf-8" else "surrogateescape"
        return b"" if values is None else parsed.render(values).encode(encoding, errors)
    except ProblemError:
        raise
    except (jinja2.TemplateError, ArithmeticError, LookupError, TypeError, ValueError) as error:
        line = f", line {error.lineno}," if isinstance(error, jinja2.TemplateSyntaxError) else ""
        raise ProblemError(
            f"Command: the template {template.name}{line} cannot be filled: {error}"
        ) from None


def _encoding(data: bytes) -> str:
    """By its byte-order mark or its XML declaration, or else UTF-8."""
    declared = _DECLARED.match(data)
    name = codecs.lookup(declared[1].decode()).name if declared else "utf-8"
    # A declaration that could be read as ASCII is not in UTF-16, whatever it says.
    return encoding_of(data, None if name.startswith("utf") else name)


@lru_cache(maxsize=64)
def _parsed(text: str, kind: str | None) -> Any:
    import jinja2

    from sba_ray.adapters.command.spelling import Spelling, spelt

    class KeysFirst(jinja2.Environment):
        """So that `design.values` is the design's own, if it has one."""

        def getattr(self, obj: Any, attribute: str) -> Any:
            return self.getitem(obj, attribute)

    environment = KeysFirst(
        extensions=[Spelling] if kind else [],
        undefined=jinja2.StrictUndefined,
        autoescape=kind == "xml",
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        newline_sequence="\r\n" if "\r\n" in text else "\n",
        comment_start_string="{##",  # a program's own syntax may have Jinja's usual one
        comment_end_string="##}",
    )
    environment.filters["spelt"] = partial(spelt, kind or "")
    return environment.from_string(text)
