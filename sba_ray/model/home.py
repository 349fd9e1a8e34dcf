"""Finds the problem file, from which relative paths start."""

import sys
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import NamedTuple


class Home(NamedTuple):
    file: Path
    imports: AbstractContextManager[None]
    """Within this, `import` finds the file's own modules."""


loading: ContextVar[Home | None] = ContextVar("loading", default=None)
"""The problem file that is being executed, if there is one."""


def problem_file() -> Path | None:
    """The file being loaded, else that of the nearest caller outside this package.

    None in a notebook or at a prompt.
    """
    if home := loading.get():
        return home.file
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("sba_ray", "dataclasses"):
        frame = frame.f_back
    name = frame.f_globals.get("__file__") if frame else None
    return Path(name).resolve() if name and Path(name).is_file() else None


def problem_folder() -> Path:
    """The folder of `problem_file`, or the working directory if there is none."""
    path = problem_file()
    return path.parent if path else Path.cwd()


def problem_imports() -> AbstractContextManager[None]:
    home = loading.get()
    return home.imports if home else nullcontext()
