"""Runs an earlier commit's manual against today's code: its pages, docstrings and workloads.

python scripts/released_manual.py [COMMIT]

The commit is by default the released one, which docs/contributing.md names.
"""

import ast
import doctest
import re
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from contextlib import chdir
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))
import test_docs  # noqa: E402

import sba_ray as sba  # noqa: E402

DOCUMENTED = ast.Module | ast.ClassDef | ast.FunctionDef


def released() -> str:
    return re.findall(r"released commit is (\w+)", (ROOT / "docs/contributing.md").read_text())[0]


def run_docstrings(file: Path) -> None:
    """They are read from the source, since importing that would run the earlier code."""
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, DOCUMENTED) and (text := ast.get_docstring(node)):
            runner.run(parser.get_doctest(text, {"sba": sba}, file.name, str(file), 0))
    assert runner.tries > runner.failures == 0


def run_workload(file: Path) -> None:
    """A whole run of some takes hours. A check reads their data and runs a few replications."""
    assert sba.check(file).designs


def examples(tree: Path) -> Iterator[tuple[Path, Callable[[Path], object]]]:
    """Each file that has some, and what runs them in the working directory."""
    for page in [*sorted(tree.glob("*.md")), *sorted((tree / "docs").rglob("*.md"))]:
        if any(test_docs.steps(page)):
            # A seed fixes a result for one version only.
            yield page, test_docs.run_page
    for file in sorted((tree / "sba_ray").rglob("*.py")):
        if ">>> " in file.read_text():
            yield file, run_docstrings
    for file in sorted((tree / "workloads").glob("[!_]*.py")):
        yield file, run_workload


def main(commit: str) -> int:
    broken = 0
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        for file, run in examples(Path(tree)):
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                try:
                    run(file)
                    print("works ", file.relative_to(tree), flush=True)
                except Exception:
                    broken += 1
                    print("BROKEN", file.relative_to(tree), traceback.format_exc(), flush=True)
    print(f"{broken} of the files of {commit} are broken")
    return bool(broken)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1] if sys.argv[1:] else released()))
