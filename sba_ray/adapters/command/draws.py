"""The draws that a program is handed, and the files that hold them."""

import csv
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sba_ray.adapters.command.arguments import Placeholder
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError


class Draws(NamedTuple):
    sizes: dict[str, int]
    filed: list[str]
    """The inputs whose file is named by a placeholder."""

    @classmethod
    def of(cls, given: Any, parts: Iterable[str | Placeholder]) -> "Draws":
        if not isinstance(given, Mapping | None):
            raise ProblemError(f'Command: draws must be like {{"demand": 200}}, not {given!r:.60}')
        sizes = {
            name: checks.whole(f"Command: draws[{name!r}]", size, 1)
            for name, size in sorted((given or {}).items())
        }
        filed = set()
        for part in parts:
            if isinstance(part, Placeholder) and part.name == "draws":
                if len(part.path) != 1 or part.path[0] not in sizes:
                    hint = checks.suggestion(".".join(part.path), sizes)
                    raise ProblemError(f"Command: {part.written} is not among draws=; {hint}")
                filed.add(part.path[0])
        return cls(sizes, sorted(filed))

    def paths(self, folder: Path) -> dict[str, Path]:
        """Numbered, since an input's name may be anything."""
        return {name: folder / f"draws-{at}.csv" for at, name in enumerate(self.filed)}

    def write(self, folder: Path, drawn: Mapping[str, Any], grouped: Collection[str]) -> None:
        for name, path in self.paths(folder).items():
            with path.open("w", newline="", encoding="utf-8") as file:
                lines = _lines(drawn[name], name in grouped)
                csv.writer(file, lineterminator="\n").writerows(lines)


def _lines(draws: Any, grouped: bool) -> Iterator[list[Any]]:
    """A line for each draw. A group of rows has one for each row, and then an empty one."""
    for draw in map(np.asarray, draws):
        if draw.ndim > 1 or grouped:
            yield from [*map(_cells, draw), []]
        else:
            yield _cells(draw)


def _cells(row: Any) -> list[Any]:
    """Beside a fraction, a whole number is held as a float. It is written as it was read."""
    cells = np.reshape(row, -1).tolist()
    if len(cells) == 1:
        return cells
    return [
        int(it) if isinstance(it, float) and it % 1 == 0 and abs(it) < 2**53 else it for it in cells
    ]
