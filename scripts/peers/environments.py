"""Each side runs in a process of its own, and each peer in an environment of its own."""

import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
SIDES = {"sim-tools": "ocba.py", "pyprs": "fbkt.py", "sba-ray": "paired.py"}
_PEERS = {
    "sim-tools": "sim-tools==1.3.0",
    "pyprs": "pyprs==1.0.0",
    "rivals": "optuna==5.1.0 torch==2.13.0 greenlet simoptlib==1.2.4 botorch==0.18.1 pybads==1.5.1",
}


def install(side: str) -> None:
    """Make a peer's environment, unless it is complete."""
    folder = ROOT / f".venv-{side}"
    stamp = folder / "installed"
    if side not in _PEERS or (stamp.exists() and stamp.read_text() == _PEERS[side]):
        return
    print(f"Installing {_PEERS[side]} in {folder}", file=sys.stderr)
    _run(sys.executable, "-m", "venv", folder)
    quietly = "-q", "--disable-pip-version-check"
    _run(python(side), "-m", "pip", "install", *quietly, *_PEERS[side].split())
    stamp.write_text(_PEERS[side])


def launch(side: str, *arguments: str | Path) -> None:
    run_script(side, HERE / SIDES[side], *arguments)


def run_script(side: str, *arguments: str | Path) -> None:
    # The problems need only NumPy and SciPy, so the peers import the very same files.
    folders = HERE, ROOT, ROOT / "workloads", ROOT / "scripts" / "experiments"
    path = os.pathsep.join(map(str, folders))
    _run(python(side), *arguments, PYTHONPATH=path, OMP_NUM_THREADS="1")


def python(side: str) -> str | Path:
    return ROOT / f".venv-{side}" / "bin" / "python" if side in _PEERS else sys.executable


def _run(*command: str | Path, **variables: str) -> None:
    environment = os.environ | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or every Ray process compiles afresh
    subprocess.run(command, env=environment, stdout=sys.stderr, check=True)
