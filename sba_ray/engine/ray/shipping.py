"""Packs the user's code for actors. Each gets only the part of the problem that it runs."""

import os
import pickle
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cloudpickle

from sba_ray.adapters.problem_files.bundle import Bundle
from sba_ray.engine.user_code import explain
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.problem import Problem


@dataclass(frozen=True)
class Shipment:
    """A pickled value, and what a process needs in order to import the modules that it names."""

    content: bytes
    bundle: Bundle
    paths: tuple[str, ...]
    cwd: str

    @classmethod
    def of(cls, what: str, value: Any, bundle: Bundle) -> "Shipment":
        try:
            content = cloudpickle.dumps(value)
        except Exception as error:
            raise ProblemError(
                f"{what} cannot be sent to another process ({error}). Open connections, files "
                "and libraries inside the function that uses them or, for a simulator, in setup"
            ) from error
        return cls(content, bundle, tuple(map(os.path.abspath, sys.path)), os.getcwd())

    def carrying(self, bundle: Bundle) -> "Shipment":
        return replace(self, bundle=bundle)

    def open(self) -> tuple[Any, Path]:
        """The value, and the problem's folder on this node. It takes over the whole process."""
        folder = self.bundle.unpack()
        at_home = folder == self.bundle.folder
        sys.path.insert(0, str(folder))
        sys.path.extend(path for path in self.paths if path not in sys.path)
        os.chdir(self.cwd if at_home and os.path.isdir(self.cwd) else folder)
        try:
            return pickle.loads(self.content), folder
        except Exception as error:
            raise RunError(
                f"the problem could not be loaded on a node: {explain(error)}"
            ) from error


def without_code(problem: Problem) -> Problem:
    """The coordinator's part: all but the simulator and the sources."""
    inputs = {
        name: replace(input, source=None if input.source is None else _elsewhere, history=())
        for name, input in problem.inputs.items()
    }
    return replace(problem, inputs=inputs, simulate=_elsewhere, setup=None)


def _elsewhere(*_: Any) -> Any:
    raise RunError("this part of the problem runs in another process")
