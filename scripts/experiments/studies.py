"""The studies behind the paper's figures. Each is kept under runs/, and can resume."""

from pathlib import Path
from typing import NamedTuple

import sba_ray as sba

RUNS = Path(__file__).parents[2] / "runs/paper"


class Study(NamedTuple):
    problem: str
    procedures: tuple
    reps: int
    stages: int | None = None

    @property
    def folder(self):
        return RUNS / "-".join(map(str, filter(None, [self.problem, self.stages])))

    def run(self):
        settings = {name: getattr(self, name) for name in self._fields[1:]}
        return sba.study(sba.load_problem(self.problem), **settings, out=self.folder)


_DD_OCBA = tuple(f"dd-ocba:points={points}:spacing=0.5" for points in (6, 8, 10))
FIGURES = {
    "quadratic": [Study("quadratic", ("sba", "equal", "jba"), 500)],
    "quadratic-given": [Study("quadratic-given", ("sba", "equal", *_DD_OCBA), 500)],
    **{
        name: [
            Study(name, ("sba", "equal", "jba"), 500),
            Study(name, ("jba",), 500, 600),
        ]
        for name in ("inventory-2", "inventory-4")
    },
}
