"""Carries a problem's code to a node that does not have its folder."""

from dataclasses import dataclass
from pathlib import Path

from sba_ray.adapters.command import Command
from sba_ray.adapters.problem_files.loader import modules_in
from sba_ray.adapters.processes import Job
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem

_MOST_BYTES = 500 * 2**20


@dataclass(frozen=True)
class Bundle:
    """Files from `folder`: for each relative path, the contents and whether it is executable."""

    folder: Path
    files: dict[str, tuple[bytes, bool]]

    def unpack(self) -> Path:
        """The original folder if this node has the same files there, or else a scratch copy."""
        if all(_holds(self.folder / name, content) for name, (content, _) in self.files.items()):
            return self.folder
        scratch = Job()
        scratch.open()
        for name, (content, executable) in self.files.items():
            path = scratch.folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            path.chmod(0o700 if executable else 0o600)
        return scratch.folder


def pack(problem: Problem) -> Bundle:
    """The modules and packages beside the problem, and the files that its simulator names."""
    folder = problem.folder
    paths = {*folder.glob("*.py"), *(path for _, path in modules_in(folder))}
    for marker in folder.glob("*/__init__.py"):
        if marker.parent.name != "sba_ray":
            paths.update(marker.parent.rglob("*.py"))
    named = {path.relative_to(folder).as_posix(): path for path in paths if path.is_file()}
    named |= simulator_files(problem)
    if (size := sum(path.stat().st_size for path in named.values())) > _MOST_BYTES:
        raise ProblemError(
            f"the problem's code and files come to {size / 2**20:,.0f} MB, and at most "
            f"{_MOST_BYTES // 2**20} MB are shipped: install the large ones on the nodes"
        )
    files = {n: (path.read_bytes(), bool(path.stat().st_mode & 0o100)) for n, path in named.items()}
    return Bundle(folder, files)


def simulator_files(problem: Problem) -> dict[str, Path]:
    """Every file in `problem.files` or among a Command's arguments, by its relative path."""
    found, command = {}, problem.simulate
    for name in [*problem.files, *(command.files if isinstance(command, Command) else ())]:
        path = problem.folder / name
        if ".." in path.parts or not path.is_relative_to(problem.folder):
            raise ProblemError(f"files: {name} must be inside the problem's folder")
        if not path.exists():
            raise ProblemError(f"files: there is no {name} in {problem.folder}")
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.is_file() and "__pycache__" not in file.parts:
                found[file.relative_to(problem.folder).as_posix()] = file
    return found


def _holds(path: Path, content: bytes) -> bool:
    try:
        return path.read_bytes() == content
    except OSError:
        return False
