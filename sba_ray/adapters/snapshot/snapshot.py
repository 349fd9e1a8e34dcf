"""Takes the snapshot, and packs it for other processes."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.adapters.problem_files.imports import Imports, is_own_file, python_files
from sba_ray.adapters.processes import Job, contained
from sba_ray.adapters.snapshot import effects, nearby, pickling
from sba_ray.adapters.snapshot.files import Files, named_files
from sba_ray.adapters.snapshot.reach import Reach
from sba_ray.adapters.snapshot.shipment import Shipment
from sba_ray.adapters.snapshot.syntax import Syntax
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem
from sba_ray.model.source import Source

_MOST_BYTES = 500 * 2**20
_RANDOMNESS = re.compile("(?<![a-z])(rand|seed|rng|rvs|subprocess|ctypes|cdll)", re.IGNORECASE)


class Snapshot:
    """Make one with `taken`, and run the user's code within its `imports`."""

    def __init__(self, problem: Problem, stack: ExitStack) -> None:
        self.problem, folder = problem, problem.folder
        self.imports = problem.imports if isinstance(problem.imports, Imports) else Imports()
        self.syntax, self._files_at = Syntax(self.imports.sources), cache(_files_at)
        with self.imports:
            self.reach = Reach((problem.simulate, problem.setup, problem.designs.contents), folder)
            self._roots = self._import_roots()
        for root in [folder, *(root for root in self._roots if root.is_relative_to(folder))]:
            self.imports.pin(python_files(root))
        self.imports.pin([*self.modules_of(self.reach), *self.late_modules(self.reach)])
        commands = self.reach.commands
        named = named_files(folder, [*problem.files, *(n for each in commands for n in each.files)])
        self.files = Files.as_they_are(folder)
        if named or any(each.uses_folder for each in commands):
            stack.enter_context(contained())  # which clears up even after kill -9
            store = stack.enter_context(closing(Job()))
            store.open()
            self.files = Files.copied(folder, named, store.folder, bool(commands))

    @classmethod
    @contextmanager
    def taken(cls, problem: Problem) -> Iterator["Snapshot"]:
        with ExitStack() as stack:
            yield cls(problem, stack)

    def _import_roots(self) -> list[Path]:
        paths = dict.fromkeys(map(os.path.abspath, [*self.imports.paths, *sys.path]))
        return [Path(path) for path in paths if is_own_file(path) and os.path.isdir(path)]

    @cached_property
    def seems_random(self) -> bool:
        """Whether the simulator may have randomness of its own, going by its code."""
        opaque = bool(self.reach.commands) or not self.reach.functions
        return opaque or any(map(_RANDOMNESS.search, self.reach.words))

    def modules_of(self, reach: Reach) -> list[Path]:
        """The user's files that hold this code, and all that they may import."""
        files = (namespace.get("__file__") for namespace in reach.namespaces.values())
        return self._with_imports([Path(file) for file in files if file])

    def late_modules(self, reach: Reach) -> list[Path]:
        """Those that are imported only once the code runs."""
        found = (path for each in sorted(reach.imported) for path in self._resolved(*each))
        return self._with_imports(list(found))

    def _with_imports(self, files: list[Path]) -> list[Path]:
        found = list(dict.fromkeys(file for file in files if file.suffix == ".py"))
        known = set(found)
        for file in found:
            for name, level in self.syntax.imported(str(file)):
                found += (
                    new := [it for it in self._resolved(file, name, level) if it not in known]
                )
                known.update(new)
        return found

    def _resolved(self, importer: str | Path, name: str, level: int) -> list[Path]:
        """The user's files that an import would run."""
        parts = name.split(".")
        for root in Path(importer).parents[level - 1 : level] if level else self._roots:
            places = (os.path.join(root, *parts[:end]) for end in range(1, len(parts) + 1))
            if found := [file for place in places for file in self._files_at(place)]:
                return found
        return []

    @cached_property
    def nearby(self) -> dict[str, str]:
        """Digests of what a program may read unasked: not the problem's file, nor its data."""
        inputs, file = self.problem.inputs.values(), self.problem.file
        given = (it for each in inputs for it in (each.source, each.history))
        origins = (it.origin for it in given if isinstance(it, Source) and hasattr(it, "origin"))
        data = [it for it in origins if isinstance(it, Path)]
        return nearby.digests(self.files, [*data, *filter(None, [file])])

    @cached_property
    def read_by_programs(self) -> dict[str, str]:
        """The text of each file that is named, or that a named one speaks of."""
        return nearby.mentioned(self.files.store, self.files.stamps, self.nearby)

    def _pickled(self, value: Any, *, whole: bool = False) -> bytes:
        return pickling.dumps(value, self.problem.folder, self.imports, self._effects, whole=whole)

    def _effects(self, reach: Reach) -> effects.Effects:
        """A variable stays behind if it looks secret or is a source's, unless the code names it."""
        tree = self.syntax.tree(str(self.problem.file or ""))
        if variables := effects.variables_set(self.imports.environment, tree):
            texts = [*reach.words, *map(repr, reach.commands)]
            texts += self.read_by_programs.values() if reach.commands else []
            named = set(re.findall(r"\w+", " ".join(texts)))
            sources = [each.source for each in self.problem.inputs.values()]
            theirs = Reach(sources, self.problem.folder).words
            variables = {
                name: value
                for name, value in variables.items()
                if name in named or not (name in theirs or effects.is_secret(name, value))
            }
        return effects.Effects.now(variables, effects.imported_for_effect(tree))

    def shipment(self, what: str, value: Any) -> Shipment:
        """`value`, for another process on this node."""
        with self.imports:
            try:
                content = self._pickled(value)
            except Exception as error:
                raise ProblemError(
                    f"{what} cannot be sent to another process ({error}). Open connections, files "
                    "and libraries inside the function that uses them or, for a simulator, in setup"
                ) from error
            paths = tuple(os.path.abspath(path) for path in sys.path)
        first = tuple(self.imports.paths or [str(self.problem.folder)])
        return Shipment((content,), self.imports.sources, self.files, first, paths, os.getcwd())

    def for_any_node(self, shipment: Shipment, value: Any) -> Shipment:
        """The shipment of `value` with all that a node needs if it lacks the problem's folder."""
        files, contents = self.files, shipment.contents
        size = sum(map(len, shipment.sources.values()))
        size += sum((files.store / name).stat().st_size for name in files.stamps)
        if size > _MOST_BYTES:
            raise ProblemError(
                f"the problem's code and files come to {size / 2**20:,.0f} MB, and at most "
                f"{_MOST_BYTES // 2**20} MB are shipped: install the large ones on the nodes"
            )
        with self.imports, suppress(Exception):  # it is only a second way
            contents += (self._pickled(value, whole=True),)
        kept = {name: files.store / name for name in files.stamps}
        carried = {
            name: (np.fromfile(it, np.uint8), it.stat().st_mode) for name, it in kept.items()
        }
        return replace(shipment, contents=contents, carried=carried, travels=True)


def _files_at(place: str) -> list[Path]:
    files = os.path.join(place, "__init__.py"), f"{place}.py"
    return [Path(file) for file in files if os.path.isfile(file) and is_own_file(file)]
