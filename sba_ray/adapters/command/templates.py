"""A program's input files, filled in from templates for each replication.

Each value is spelt so that the file's own format reads it back as it was.
"""

import codecs
import json
import math
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import jinja2
from jinja2.ext import Extension
from jinja2.lexer import Token, TokenStream
from markupsafe import Markup, escape

from sba_ray.adapters.command.arguments import plain
from sba_ray.adapters.text import encoding_of
from sba_ray.model.errors import ProblemError

_DECLARED = re.compile(rb"<\?xml[^>]*?encoding\s*=\s*[\"']([\w.-]+)")
_ENDINGS = {".xml": "xml", ".json": "json", ".yaml": "yaml", ".yml": "yaml", ".toml": "toml"}
_BEGINNINGS = {"xml": r"<\?xml|<[!A-Za-z_].*[>}]\s*\Z", "json": r'\[?\s*\{\s*"'}
_CLOSED = re.compile(r""""(?:\\.|[^"\\])*"|(?<!\w)'[^']*'""")
_OPEN = re.compile(r"""\"|(?<!\w)'""")
_BEFORE, _AFTER = re.compile(r"(^|[:=\[,]|- )\s*\Z"), re.compile(r"[ \t]*([,\]}\r\n]| #|\Z)")
_SAFE_WORD = re.compile(r"(?!(?i:y|n|yes|no|on|off|true|false|null)\Z)[A-Za-z][\w.-]*")
_PATH = ("name", "dot", "lbracket", "rbracket", "string", "integer")
_WHOLE = "whole"


def filled(template: Path, name: str, values: Mapping[str, Any] | None) -> bytes:
    """The file of this `name`. Without `values`, the template is only checked."""
    data = template.read_bytes()
    try:
        encoding = _encoding(data)
        text = data.decode(encoding, "surrogateescape")  # so that unknown bytes stay as they are
        kind = _format_of(name, text)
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


class _KeysFirst(jinja2.Environment):
    """So that `design.values` is the design's own, if it has one."""

    def getattr(self, obj: Any, attribute: str) -> Any:
        return self.getitem(obj, attribute)


@lru_cache(maxsize=64)
def _parsed(text: str, kind: str | None) -> jinja2.Template:
    environment = _KeysFirst(
        extensions=[_Spelling] if kind else [],
        undefined=jinja2.StrictUndefined,
        autoescape=kind == "xml",
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        newline_sequence="\r\n" if "\r\n" in text else "\n",
        comment_start_string="{##",  # a program's own syntax may have Jinja's usual one
        comment_end_string="##}",
    )
    environment.filters["spelt"] = partial(_spelt, kind or "")
    return environment.from_string(text)


def _format_of(name: str, text: str) -> str | None:
    """By the file's ending, or else by how its template begins."""
    text = text.lstrip("\ufeff \t\r\n")
    begun = (kind for kind, start in _BEGINNINGS.items() if re.match(start, text, re.DOTALL))
    return _ENDINGS.get(Path(name).suffix.lower()) or next(begun, None)


class _Spelling(Extension):
    """Passes each `{{ expression }}` through the filter `spelt`, and tells that where it stands."""

    def filter_stream(self, stream: TokenStream) -> Iterator[Token]:
        tokens, line, start = list(stream), "", 0
        own = {b.value for a, b in pairwise(tokens) if a.test("name:set")}
        for at, token in enumerate(tokens):
            if token.type == "data":
                line = (line + token.value).rpartition("\n")[2]
            elif token.type == "variable_end":
                inner = tokens[start + 1 : at]
                words = [it.value for it in inner if it.type == "name"]
                # Text that the template has put together is its own affair.
                given = all(it.type in _PATH for it in inner) and words and words[0] not in own
                after = "".join(it.value for it in tokens[at + 1 : at + 2] if it.type == "data")
                place = _place(line, after) if given and "if" not in words else ""
                call = [("rparen", ")"), ("pipe", "|"), ("name", "spelt"), ("lparen", "(")]
                for kind, value in [*call, ("string", place), ("rparen", ")")]:
                    yield Token(token.lineno, kind, value)
                line += "x"
            yield token
            if token.type == "variable_begin":
                start = at
                yield Token(token.lineno, "lparen", "(")


def _place(before: str, after: str) -> str:
    """The quotation mark that is open, or _WHOLE for a value by itself, or nothing."""
    if quote := _OPEN.search(_CLOSED.sub("", before)):
        return quote[0]
    return _WHOLE if _BEFORE.search(before) and _AFTER.match(after) else ""


def _spelt(kind: str, value: Any, place: str) -> Any:
    if isinstance(value, Markup | jinja2.Undefined):
        return value
    try:
        value = plain(value)
    except ProblemError:  # an object of the user's prints itself
        return value
    text = value if isinstance(value, str) else _literal(kind, value)
    if kind == "xml":  # in an attribute, a line's end would be read as a space
        spaces = re.compile("[\t\r\n]" if place in ("'", '"') else "(?!)")
        return Markup(spaces.sub(lambda it: f"&#{ord(it[0])};", str(escape(text))))
    if place == '"':
        return _literal(kind, text)[1:-1]
    if place == "'" and kind == "yaml":
        return text.replace("'", "''")
    bare = place != _WHOLE or not isinstance(value, str)
    return text if bare or (kind == "yaml" and _SAFE_WORD.fullmatch(text)) else _literal(kind, text)


def _literal(kind: str, value: Any) -> str:
    if value is None and kind in ("xml", "toml"):
        raise ValueError(f"{kind.upper()} has no None. Use |default(..., true), or an if")
    if isinstance(value, list):
        return f"[{', '.join(_literal(kind, it) for it in value)}]"
    if isinstance(value, dict):
        mark = " =" if kind == "toml" else ":"
        pairs = (f"{_literal(kind, k)}{mark} {_literal(kind, v)}" for k, v in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, float) and kind != "json":
        if kind == "yaml" and not math.isfinite(value):
            return re.sub("(?=[in])", ".", repr(value), count=1)
        # YAML 1.1 takes 1e-05 for text.
        return re.sub(r"^(-?\d+)e", r"\1.0e", repr(value)) if kind == "yaml" else repr(value)
    return json.dumps(value, ensure_ascii=kind == "json")
