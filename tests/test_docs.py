"""Runs every example in the manual."""

import doctest
import re
import shlex
import subprocess
import sys
from importlib import import_module

import pytest
from support import ROOT

import sba_ray as sba

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
CHOICE = re.compile(r"^Choose .*\.$", re.MULTILINE)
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


def run_page(page, folder, same_choices=True):
    script = ["from sba_ray.front.cli import app as _app"]
    for language, text in steps(page):
        if file := FILE.match(text):
            script.append(f"__import__('pathlib').Path({file[1]!r}).write_text({text!r})")
        elif language == "python":
            script.append(text)
        else:
            words = shlex.split(text, comments=True)[1:]
            script.append(f"assert not _app({words!r}, standalone_mode=False)")
    (folder / "page.py").write_text("\n".join(script))
    done = subprocess.run([sys.executable, "page.py"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    if same_choices and page.name != "README.md":  # which quotes the tutorial
        assert set(CHOICE.findall(page.read_text())) <= set(CHOICE.findall(done.stdout))


@pytest.mark.parametrize("page", [p for p in PAGES if any(steps(p))], ids=name)
def test_examples_run(page, tmp_path):
    if "from simopt" in page.read_text():
        pytest.importorskip("simopt")  # which the oldest NumPy and the newest Python lack
    run_page(page, tmp_path)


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
