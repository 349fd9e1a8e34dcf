"""What a run returns."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sba_ray.model.result import notebook
from sba_ray.model.result.summary import HISTORY_COLUMNS, Summary

if TYPE_CHECKING:
    from pandas import DataFrame


class Result:
    """The choice, how sure it is, and where the budgets went."""

    def __init__(self, summary: Summary, designs: Sequence[Any] | None = None) -> None:
        self.summary = summary
        """All of it as plain data."""
        self._designs = designs or [row["design"] for row in summary["designs"]]
        self.best: Any = self._designs[summary["best_index"]]
        """The chosen design."""
        self.confidence: float = summary["confidence"]
        """The estimated chance that no design beats it by more than the indifference amount."""
        self.contenders: list[Any] = [
            design
            for design, row in zip(self._designs, summary["designs"], strict=True)
            if row["contender"]
        ]
        """The designs that cannot yet be ruled out, the chosen one included."""
        self.stages: int = summary["stages"]
        self.seed: int = summary["seed"]
        self.procedure: str = summary["procedure"]
        self.status: str = summary.get("status", "running")
        """Why the run ended: "finished", "confident" or "deadline"; or "running" or "stopped"."""
        self.next_observations: dict[str, int] = summary["next_observations"]
        """What one more stage would ask of each collected input."""
        self.warnings: list[str] = summary["warnings"]

    @cached_property
    def designs(self) -> "DataFrame":
        """Each design's mean, and by how much it trails the choice, with a 95% interval."""
        columns = ["design", "mean", "replications", "gap", "low", "high", "contender"]
        rows = zip(self.summary["designs"], self._designs, strict=True)
        return _frame([{**row, "design": design} for row, design in rows], columns)

    @cached_property
    def inputs(self) -> "DataFrame":
        """Each input's fit, what was spent on it, and its share of the uncertainty."""
        columns = ["input", "family", "budget", "observations", "spent", "params", "uncertainty"]
        return _frame(self.summary["inputs"], columns)

    @cached_property
    def budgets(self) -> "DataFrame":
        """What each budget allowed and spent, and the confidence to expect if it were doubled."""
        columns = ["budget", "kind", "allowed", "spent", "confidence_if_doubled"]
        return _frame(self.summary["budgets"], columns)

    @cached_property
    def uncertainty(self) -> "DataFrame":
        """The share of the remaining uncertainty that is due to simulation and to each input."""
        rows = [("simulation", "simulation", self.summary["simulation_uncertainty"])]
        rows += [(row["input"], "input", row["uncertainty"]) for row in self.summary["inputs"]]
        return _frame(rows, ["source", "kind", "share"])

    @cached_property
    def history(self) -> "DataFrame":
        """The leader and the running totals after each stage, from the pilot (stage 0) on."""
        counted = [f"{row['input']}_observations" for row in self.summary["inputs"]]
        table = _frame(np.asarray(self.summary["history"]), [*HISTORY_COLUMNS, *counted])
        table["leader"] = [self._designs[int(index)] for index in table["leader"]]
        table.insert(0, "stage", range(len(table)))
        return table.astype(dict.fromkeys(["replications", *counted], int))

    def to_dict(self, *, history: bool = False) -> dict[str, Any]:
        """The result as JSON can hold it. Without the history, this is what --json prints."""
        summary = {key: value for key, value in self.summary.items() if key != "history"}
        rows = {"history": np.asarray(self.summary["history"]).tolist()} if history else {}
        return summary | rows

    def __repr__(self) -> str:
        return f"Result(best={self.best!r}, confidence={self.confidence:.3f}, stages={self.stages})"

    def _repr_html_(self) -> str:
        return notebook.html(self.summary)


def _frame(rows: Any, columns: list[str]) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=columns)
