"""Writes a template's values so that the file's own format reads them back as they were."""

import json
import math
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from jinja2 import Undefined
from jinja2.ext import Extension
from jinja2.lexer import Token, TokenStream
from markupsafe import Markup, escape

from sba_ray.adapters.command.arguments import plain
from sba_ray.model.errors import ProblemError

_ENDINGS = {".xml": "xml", ".json": "json", ".yaml": "yaml", ".yml": "yaml", ".toml": "toml"}
_BEGINNINGS = {"xml": r"<\?xml|<[!A-Za-z_].*[>}]\s*\Z", "json": r'\[?\s*\{\s*"'}
_CLOSED = re.compile(r""""(?:\\.|[^"\\])*"|(?<!\w)'[^']*'""")
_OPEN = re.compile(r"""\"|(?<!\w)'""")
_BEFORE, _AFTER = re.compile(r"(^|[:=\[,]|- )\s*\Z"), re.compile(r"[ \t]*([,\]}\r\n]| #|\Z)")
_SAFE_WORD = re.compile(r"(?!(?i:y|n|yes|no|on|off|true|false|null)\Z)[A-Za-z][\w.-]*")
_PATH = ("name", "dot", "lbracket", "rbracket", "string", "integer")
WHOLE = "whole"


def format_of(name: str, text: str) -> str | None:
    """By the file's ending, or else by how its template begins."""
    text = text.lstrip("\ufeff \t\r\n")
    begun = (kind for kind, start in _BEGINNINGS.items() if re.match(start, text, re.DOTALL))
    return _ENDINGS.get(Path(name).suffix.lower()) or next(begun, None)


class Spelling(Extension):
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
    """The quotation mark that is open, or WHOLE for a value by itself, or nothing."""
    if quote := _OPEN.search(_CLOSED.sub("", before)):
        return quote[0]
    return WHOLE if _BEFORE.search(before) and _AFTER.match(after) else ""


def spelt(kind: str, value: Any, place: str) -> Any:
    if isinstance(value, Markup | Undefined):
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
    bare = place != WHOLE or not isinstance(value, str)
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
