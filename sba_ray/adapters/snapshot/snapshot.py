"""Takes the snapshot, and packs it for other processes."""

import os
import re
import secrets
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from filelock import lock_descriptor

from sba_ray.adapters.problem_files.imports import Imports, is_own_file, python_files
from sba_ray.adapters.processes import Job, contained
from sba_ray.adapters.snapshot import pickling
from sba_ray.adapters.snapshot.files import Files, mentioned, named_files, nearby_digests
from sba_ray.adapters.snapshot.pickling import Effects, is_secret, variables_set
from sba_ray.adapters.snapshot.reach import Reach
from sba_ray.adapters.snapshot.syntax import imported, tree_of
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem
from sba_ray.model.source import Source

_MOST_BYTES = 500 * 2**20
_RANDOMNESS = re.compile("(?<![a-z])(rand|seed|rng|rvs|subprocess|ctypes|cdll)", re.IGNORECASE)


@dataclass(frozen=True)
class Shipment:
    """A pickled value, and what a process needs in order to run it as the driver would."""

    contents: tuple[bytes, ...]
    """Tried in turn, since a module may fail to import where its data is missing."""
    sources: dict[str, bytes]
    files: Files
    first: tuple[str, ...]
    """Where the problem's own modules are looked for."""
    paths: tuple[str, ...]
    cwd: str
    travels: bool = False
    carried: dict[str, tuple[Array, int]] = field(default_factory=dict)
    """Each named file's bytes and mode. As arrays, they are not copied out of Ray's store."""
    name: str = field(default_factory=lambda: secrets.token_hex(8))

    def open(
        self, register: Path | None = None, fixed: Mapping[str, str] = {}
    ) -> tuple[Any, Files]:
        """The value, and the problem's files on this node. It takes over the whole process.

        The `register` is a file in which a node's processes say where they have put the files.
        The `fixed` variables of the environment stand, whatever the user's files set.
        """
        files, sources = self.files, self.sources
        has_sources = all(map(os.path.isfile, sources))
        away = self.travels and not (has_sources and files.store.is_dir())
        root = self._unpack(register or Path(os.devnull)) if away else None
        if root:
            sources = {_under(root, path): source for path, source in sources.items()}
            folder = Path(_under(root, str(files.folder)))
            # A shared file system shows the folder, with what was not shipped, but not the store.
            shared = has_sources and not files.edited()
            home = files.folder if shared and files.folder.is_dir() else folder
            stamps = files.stamps if home == files.folder else {}
            files = Files(home, folder, stamps, files.commands)
        inside = [path for path in self.paths if Path(path).is_relative_to(self.files.folder)]
        first = [*self.first, *(path for path in inside if root and is_own_file(path))]
        Imports([_under(root, path) for path in first], sources).__enter__()
        later = [*self.paths, *(_under(root, path) for path in self.paths if is_own_file(path))]
        sys.path.extend(path for path in dict.fromkeys(later) if path not in sys.path)
        at_home = files.folder == self.files.folder and os.path.isdir(self.cwd)
        os.chdir(self.cwd if at_home else files.folder)
        failures = []
        for content in self.contents:
            try:
                return pickling.loads(content, partial(_found, root), fixed), files
            except Exception as error:
                failures.append(error)
        raise failures[0]

    def _unpack(self, register: Path) -> Path:
        """A node's first process writes the files. The others link to them, which keeps them for
        as long as any of those lives."""
        scratch = Job()
        scratch.open()
        Path(_under(scratch.folder, str(self.files.folder))).mkdir(parents=True, exist_ok=True)
        contents: dict[str, Any] = {path: (source, 0) for path, source in self.sources.items()}
        contents |= {str(self.files.folder / name): each for name, each in self.carried.items()}
        with open(register, "a+b") as file:
            with suppress(OSError):  # without a lock, each process has a copy of its own
                lock_descriptor(file.fileno())
            file.seek(0)
            earlier = (Path(os.fsdecode(line)) for line in file.read().splitlines())
            other = next(filter(Path.is_dir, earlier), None)
            for name, (content, mode) in contents.items():
                path = Path(_under(scratch.folder, name))
                path.parent.mkdir(parents=True, exist_ok=True)
                with suppress(OSError):
                    if other:
                        os.link(_under(other, name), path)
                        continue
                path.write_bytes(content)
                path.chmod(0o600 | mode & 0o100)
            file.write(os.fsencode(scratch.folder) + b"\n")
        return scratch.folder


def _under(root: Path | None, path: str) -> str:
    return str(root.joinpath(*Path(path).parts[1:])) if root else path


def _found(root: Path | None, path: str) -> str:
    """One of the driver's paths, or its copy if only that is on this node."""
    moved = _under(root, path)
    return moved if not os.path.exists(path) and os.path.exists(moved) else path


class Snapshot:
    """Make one with `taken`, and run the user's code within its `imports`."""

    def __init__(self, problem: Problem, stack: ExitStack, others: Sequence[Problem] = ()) -> None:
        """It also holds the code and files of `others` that its workers are to simulate."""
        self.problem, folder, every = problem, problem.folder, [problem, *others]
        needs = [{"CPU": 1, **it.resources} if others else it.resources for it in every]
        self.resources = {
            name: max(it.get(name, 0) for it in needs) for each in needs for name in each
        }
        code = tuple(part for it in every for part in (it.simulate, it.setup, it.designs.contents))
        self.imports = problem.imports if isinstance(problem.imports, Imports) else Imports()
        self.tree, self._files_at = cache(partial(tree_of, self.imports.sources)), cache(_files_at)
        with self.imports:
            self.reach = Reach(code, folder)
            paths = dict.fromkeys(map(os.path.abspath, [*self.imports.paths, *sys.path]))
        self._roots = [Path(path) for path in paths if is_own_file(path) and os.path.isdir(path)]
        for root in [folder, *(root for root in self._roots if root.is_relative_to(folder))]:
            self.imports.pin(python_files(root))
        files = (namespace.get("__file__") for namespace in self.reach.namespaces.values())
        modules = self._with_imports(map(Path, filter(None, files)))
        self.imports.pin([*modules, *self.late_modules(self.reach)])
        commands = self.reach.commands
        wanted = [name for it in every for name in it.files]
        named = named_files(folder, [*wanted, *(name for it in commands for name in it.files)])
        self.files = Files.as_they_are(folder)
        if named or any(each.uses_folder for each in commands):
            stack.enter_context(contained())  # which clears up even after kill -9
            store = stack.enter_context(closing(Job()))
            store.open()
            self.files = Files.copied(folder, named, store.folder, " ".join(map(repr, commands)))

    @classmethod
    @contextmanager
    def taken(cls, problem: Problem, others: Sequence[Problem] = ()) -> Iterator["Snapshot"]:
        with ExitStack() as stack:
            yield cls(problem, stack, others)

    @cached_property
    def seems_random(self) -> bool:
        """Whether the simulator may have randomness of its own, going by its code."""
        opaque = bool(self.reach.commands) or not self.reach.functions
        return opaque or any(map(_RANDOMNESS.search, self.reach.words))

    def late_modules(self, reach: Reach) -> list[Path]:
        """The user's files that are imported only once the code runs."""
        found = (path for each in sorted(reach.imported) for path in self._resolved(*each))
        return self._with_imports(found)

    def _with_imports(self, files: Iterable[Path]) -> list[Path]:
        """These, and all of the user's that they may import."""
        found = list(dict.fromkeys(file for file in files if file.suffix == ".py"))
        known = set(found)
        for file in found:
            for name, level in imported(self.tree(str(file))):
                new = [it for it in self._resolved(file, name, level) if it not in known]
                found += new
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
        return nearby_digests(self.files, [*data, *filter(None, [file])])

    @cached_property
    def read_by_programs(self) -> dict[str, str]:
        """The text of each file that is named, or that a named one speaks of."""
        return mentioned(self.files.store, self.files.stamps, self.nearby)

    def _pickled(self, value: Any, *, whole: bool = False) -> bytes:
        return pickling.dumps(value, self.problem.folder, self.tree, self._effects, whole=whole)

    def _effects(self, reach: Reach) -> Effects:
        """A variable stays behind if it looks secret or is a source's, unless the code names it."""
        tree = self.tree(str(self.problem.file or ""))
        if variables := variables_set(self.imports.environment, tree):
            texts = [*reach.words, *map(repr, reach.commands)]
            texts += self.read_by_programs.values() if reach.commands else []
            named = set(re.findall(r"\w+", " ".join(texts)))
            sources = [each.source for each in self.problem.inputs.values()]
            theirs = Reach(sources, self.problem.folder).words
            variables = {
                name: value
                for name, value in variables.items()
                if name in named or not (name in theirs or is_secret(name, value))
            }
        return Effects.now(variables, tree)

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
