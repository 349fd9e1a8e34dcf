"""The studies behind the manual. Each is kept under runs/, and resumes if it is run again."""

from pathlib import Path
from typing import NamedTuple

from suite import SUITE
from variants import misled, self_sampling

import sba_ray as sba

RUNS = Path(__file__).parents[2] / "runs"
WORKLOADS = ["quadratic", "quadratic-given", "inventory-2", "inventory-2-uncapped", "inventory-4"]
_MADE = SUITE | {"inventory-2-params": self_sampling, "misled": misled}


class Study(NamedTuple):
    group: str
    problem: str
    procedures: tuple
    reps: int
    stages: int | None = None
    lookahead: int = 0

    @property
    def folder(self):
        parts = [self.problem, self.stages, self.lookahead and f"ahead{self.lookahead}"]
        return RUNS / self.group / "-".join(map(str, filter(None, parts)))

    def load(self):
        return _MADE[self.problem]() if self.problem in _MADE else sba.load_problem(self.problem)

    def run(self, **where):
        settings = {name: getattr(self, name) for name in self._fields[2:]}
        return sba.study(self.load(), **settings, out=self.folder, **where)


_DD_OCBA = tuple(f"dd-ocba:points={points}:spacing=0.5" for points in (6, 8, 10))
FIGURES = {
    "quadratic": [Study("paper", "quadratic", ("sba", "equal", "jba"), 500)],
    "quadratic-given": [Study("paper", "quadratic-given", ("sba", "equal", *_DD_OCBA), 500)],
    **{
        name: [
            Study("paper", name, ("sba", "equal", "jba"), 500),
            Study("paper", name, ("jba",), 500, 600),
        ]
        for name in ("inventory-2", "inventory-4")
    },
}
