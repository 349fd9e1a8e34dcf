"""Fills in the templates. Whatever is not a plot goes into them as text."""

import re
from datetime import UTC, datetime
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from sba_ray.front.plots import canvas
from sba_ray.model.result import wording
from sba_ray.model.text import printable


def page(kind: str, **contents: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("sba_ray.front.report"),
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "commas": "{:,}".format,
        "share": "{:.0%}".format,
        "figure": wording.figure,
        "parameters": wording.parameters,
        "percent": wording.percent,
    }
    written = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    return templates.get_template(f"{kind}.html").render(written=written, **contents)


def svg(figure: Figure) -> Markup:
    """A plot to set inline, where the browser's own fonts draw its text."""
    file = canvas.render(figure, "svg").decode()
    element = file[file.index("<svg") :]
    # Groups have the same ids in every plot, and nothing refers to them.
    return Markup(re.sub(r'(?<=<g) id="\w+"', "", element))
