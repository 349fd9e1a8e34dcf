"""Pick the best design by simulating and collecting input data at the same time."""

import ast
from pathlib import Path
from typing import Any

_HOMES = {
    alias.name: line.module
    for line in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(line, ast.ImportFrom)
    for alias in line.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    """Imports a name on first use: a worker should not pay for the solver, nor --help for Ray."""
    if name not in _HOMES:
        raise AttributeError(f"module 'sba_ray' has no attribute {name!r}")
    globals()[name] = value = getattr(__import__(_HOMES[name], fromlist=[name]), name)
    return value


def __dir__() -> list[str]:
    return __all__
