"""Lays the README, docs/ and a reference of the exported names out for MkDocs, and runs it."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

import sba_ray as sba
from sba_ray.method.state import Proposals, State

ROOT = Path(__file__).resolve().parents[1]
OPTIONS = {
    "show_root_heading": True,
    "show_root_full_path": False,
    "show_source": False,
    "show_bases": False,
    "inherited_members": True,
    "merge_init_into_class": True,
    "separate_signature": True,
    "filters": ["!^_"],
    "docstring_options": {"warnings": False},
}
MEMBERS = {
    "Selection": "ask tell result stage finished ready outstanding position judgement",
    "Procedure": "paired only_best extensible tuning check observations replications propose "
    "learn choose means",
    "State": "problem stage horizon leader inputs averages replications data simulation evidence "
    "answer search",
}
"""Of the classes whose other members are for the package's own use."""


def block(thing) -> str:
    shown = MEMBERS.get(thing.__name__, "").split()
    options = f"    options:\n      members: {shown}\n" * bool(shown)
    return f"::: {thing.__module__}.{thing.__name__}\n{options}"


def reference() -> str:
    things = [getattr(sba, name) for name in sba.__all__ if name != "plots"]
    things += [getattr(sba.plots, name) for name in sba.plots.__all__] + [State, Proposals]
    blocks = map(block, things)
    intro = (
        "Everything that `import sba_ray as sba` gives, then `sba.plots` and what procedures see.\n"
    )
    return "\n".join(["# API reference\n", intro, *blocks])


def navigation(readme: str) -> list[dict[str, list[str]]]:
    """A section for each row of the README's table of pages."""
    rows = re.findall(r"^\| (\w[^|]*) \| (\[.*)", readme.partition("## Manual")[2], re.MULTILINE)
    sections = {name: re.findall(r"\]\(([^)]+)\)", links) for name, links in rows}
    sections["Reference"].append("api.md")
    return [{name: pages} for name, pages in sections.items()]


def main(site: Path) -> int:
    readme = (ROOT / "README.md").read_text()
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "source")
        shutil.copytree(ROOT / "docs", source / "docs")
        shutil.copytree(
            ROOT / "workloads", source / "workloads", ignore=shutil.ignore_patterns("_*")
        )
        for page in ("README.md", "CHANGELOG.md"):
            shutil.copy(ROOT / page, source)
        (source / "api.md").write_text(reference())
        python = {"paths": [str(ROOT)], "options": OPTIONS}
        settings = {
            "site_name": "sba-ray",
            "docs_dir": str(source),
            "site_dir": str(site),
            "use_directory_urls": False,
            "nav": [{"Overview": ["README.md"]}, *navigation(readme)],
            "theme": {"name": "readthedocs", "highlightjs": False},
            "plugins": ["search", {"mkdocstrings": {"handlers": {"python": python}}}],
            "validation": {
                "omitted_files": "warn",
                "anchors": "warn",
                "unrecognized_links": "warn",
            },
        }
        (file := Path(folder, "mkdocs.yml")).write_text(yaml.safe_dump(settings))
        return subprocess.call([sys.executable, "-m", "mkdocs", "build", "--strict", "-f", file])


if __name__ == "__main__":
    sys.exit(main(ROOT / "site"))
