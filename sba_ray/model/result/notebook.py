"""A summary as a notebook shows it."""

from collections.abc import Sequence
from html import escape

from sba_ray.model.result import tables, verdict
from sba_ray.model.result.summary import Summary
from sba_ray.model.text import printable


def html(summary: Summary) -> str:
    first, *rest = map(_text, verdict.sentences(summary))
    parts = [f"<p><strong>{first}</strong> {' '.join(rest)}</p>"]
    parts += [f"<p>Warning: {_text(warning)}</p>" for warning in summary["warnings"]]
    for table in tables.of_result(summary):
        rows = [_cells("th", table.headers), *(_cells("td", row) for row in table.rows)]
        parts.append(f"<table>{''.join(rows)}</table><p>{_text(table.footer)}</p>")
    return "".join(parts)


def _cells(tag: str, texts: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{_text(text)}</{tag}>" for text in texts) + "</tr>"


def _text(text: str) -> str:
    return escape(printable(text))
