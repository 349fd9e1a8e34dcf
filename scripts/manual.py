"""Lays the README, docs/ and a reference of the exported names out for MkDocs, and runs it."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

import sba_ray as sba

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


def reference() -> str:
    things = [getattr(sba, name) for name in sba.__all__ if name != "plots"]
    things += [getattr(sba.plots, name) for name in sba.plots.__all__]
    blocks = (f"::: {thing.__module__}.{thing.__name__}\n" for thing in things)
    intro = "Everything that `import sba_ray as sba` gives, and then `sba.plots`.\n"
    return "\n".join(["# API reference\n", intro, *blocks])


def main(site: Path) -> int:
    readme = (ROOT / "README.md").read_text()
    pages = dict.fromkeys(re.findall(r"\]\((docs/[\w-]+\.md)\)", readme.partition("## Manual")[2]))
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "source")
        shutil.copytree(ROOT / "docs", source / "docs")
        shutil.copytree(
            ROOT / "workloads", source / "workloads", ignore=shutil.ignore_patterns("_*")
        )
        (source / "README.md").write_text(readme)
        (source / "reference.md").write_text(reference())
        python = {"paths": [str(ROOT)], "options": OPTIONS}
        settings = {
            "site_name": "sba-ray",
            "docs_dir": str(source),
            "site_dir": str(site),
            "use_directory_urls": False,
            "nav": ["README.md", *pages, "reference.md"],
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
