"""Runs every example in the manual."""

import doctest
import re
import runpy
import shlex
import sys
from contextlib import redirect_stdout
from importlib import import_module
from io import StringIO
from pathlib import Path
from unittest import mock

import pytest
from support import ROOT

import sba_ray as sba

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PRINTED = re.compile(r"^```text\n(.*?)^```", re.MULTILINE | re.DOTALL)
FILE = re.compile(r"# (\S+\.py)\n")


def name(page):
    return str(page.relative_to(ROOT))


def steps(page):
    """Python blocks, and the sba-ray lines of sh blocks. Blocks marked shell are not run."""
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            yield language, text
        else:
            lines = text.replace("\\\n", "").splitlines()
            yield from ((language, line) for line in lines if line.startswith("sba-ray "))


def lines(text):
    return [" ".join(line.split()) for line in text.splitlines() if line.strip(" .")]


def quoted(page):
    return lines("\n".join(PRINTED.findall(page.read_text())))


def run_page(page):
    """In the current folder, and in this process, which has loaded what a new one would have to."""
    script = ["from sba_ray.front.cli import app as _app"]
    for language, text in steps(page):
        if file := FILE.match(text):
            script.append(f"__import__('pathlib').Path({file[1]!r}).write_text({text!r})")
            script.append("__import__('importlib').invalidate_caches()")
        elif language == "python":
            script.append(text)
        else:
            words = shlex.split(text, comments=True)[1:]
            script.append(f"assert not _app({words!r}, standalone_mode=False)")
    Path("page.py").write_text("\n".join(script))
    try:
        with (
            mock.patch("sys.path", [str(Path.cwd()), *sys.path]),
            redirect_stdout(StringIO()) as out,
        ):
            runpy.run_path(str(Path("page.py").absolute()), run_name="__main__")
        return out.getvalue()
    finally:
        for file in Path().glob("*.py"):
            sys.modules.pop(file.stem, None)


@pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if any(steps(p))], ids=name)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = lines(run_page(page))
    if page.name == "README.md":
        printed = quoted(ROOT / "docs/tutorial.md")
    assert [line for line in quoted(page) if line not in printed] == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


SHOWN = [file for file in (ROOT / "sba_ray").rglob("*.py") if ">>> " in file.read_text()]


@pytest.mark.parametrize("file", SHOWN, ids=lambda file: file.name)
def test_docstring_examples_run(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
    failed, tried = doctest.testmod(module, globs={"sba": sba})
    assert tried > failed == 0
