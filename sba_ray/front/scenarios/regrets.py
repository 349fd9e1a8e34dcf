"""What each design loses in each case, where the cases share their designs and their goal."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.result.designs import column
from sba_ray.model.result.summary import Summary, asked, excess
from sba_ray.model.result.tables import Table
from sba_ray.model.result.wording import listed, name_of, roughly, rounded, span, unit_of

_MOST_DESIGNS, _MOST_COLUMNS = 10, 6


@dataclass(frozen=True)
class Regrets:
    cases: list[str]
    first: Summary
    figures: Array
    """The axes are the loss and its interval's ends; the case; and the design. A design that breaks
    a limit loses without end."""

    @classmethod
    def of(cls, cases: Mapping[str, Summary]) -> "Regrets | None":
        def kind(summary: Summary) -> object:
            goals = [
                (it["output"], it["goal"], it.get("unit")) for it in asked(summary) if it["goal"]
            ]
            designs = list(column(summary["designs"], "design"))
            return (goals, designs) if len(goals) == 1 and "search" not in summary else None

        first, *_ = found = list(cases.values())
        if kind(first) is None or any(kind(it) != kind(first) for it in found):
            return None
        figures = [[column(it["designs"], name) for it in found] for name in ("gap", "low", "high")]
        broken = np.array([excess(it) > 0 for it in found])
        return cls(list(cases), first, np.where(broken, np.inf, np.clip(figures, 0, None)))

    def name(self, design: int) -> str:
        return name_of(self.first, design)

    def foremost(self, most: int | None = None) -> list[int]:
        """The designs by how often they break a limit, their worst loss, and then their mean."""
        broken = self.figures[0] == np.inf
        losses = np.where(broken, 0, self.figures[0])
        order = np.lexsort((losses.mean(axis=0), losses.max(axis=0), broken.sum(axis=0)))
        return list(order[:most].tolist())

    @property
    def robust(self) -> int | None:
        best = self.foremost(1)[0]
        return best if self.figures[0, :, best].max() < np.inf else None

    def hardest(self, most: int) -> list[int]:
        """The cases in which the foremost design loses most, in their own order."""
        losses = self.figures[0, :, self.foremost(1)[0]]
        return sorted(np.argsort(-losses, kind="stable")[:most].tolist())

    def sentences(self) -> list[str]:
        if (best := self.robust) is None:
            return ["No one design keeps the limits in every case. Choose for each, by the table."]
        (at,), (_, lows, highs) = self.hardest(1), self.figures.max(axis=1)
        unit = unit_of(self.first, self.first["outputs"][0]["output"])
        said = [
            f"If one design must serve every case, choose {self.name(best)}.",
            f"At worst, in {self.cases[at]}, it loses {_cell(self.figures[:, at, best], unit)}.",
        ]
        if close := [self.name(i) for i in self.foremost()[1:] if lows[i] < highs[best]]:
            said[1] += f" Not ruled out: {listed(close)}."
        return said

    def table(self) -> Table:
        cases = self.hardest(_MOST_COLUMNS)
        rows = [
            [self.name(i), *(_cell(self.figures[:, at, i]) for at in cases)]
            for i in self.foremost(_MOST_DESIGNS)
        ]
        footer = "Each loss is against that case's own choice, with a 95% interval"
        headers = ["design", *(self.cases[at] for at in cases)]
        return Table(headers, "<" + ">" * len(cases), rows, footer)


def _cell(figures: Array, unit: str = "") -> str:
    loss, low, high = figures.tolist()
    if not low < high:
        return "breaks a limit" if loss == np.inf else roughly(loss, 4) + unit
    return f"{rounded(loss, low, high)}{unit} ({span(low, high)})"
