"""A summary as tables of text, the same in the terminal and a notebook."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from sba_ray.model.result import verdict
from sba_ray.model.result.summary import BudgetRow, DesignRow, InputRow, Summary
from sba_ray.model.result.verdict import figure, percent

_MOST_DESIGNS = 15
_DESIGNS_IF_MORE = 10


class Table(NamedTuple):
    headers: list[str]
    sides: str
    """For each column, < or >."""
    rows: list[list[str]]
    footer: str = ""


def of_result(summary: Summary) -> list[Table]:
    """The closest designs, the inputs and the budgets."""
    chosen = summary["designs"][summary["best_index"]]
    designs = sorted(summary["designs"], key=lambda row: (row is not chosen, row["gap"]))
    hidden = len(designs) - _DESIGNS_IF_MORE if len(designs) > _MOST_DESIGNS else 0
    tables = [
        Table(
            ["design", "mean", "replications", "gap", "95% interval", ""],
            "<>>>><",
            [_design(row, row is chosen) for row in designs[: len(designs) - hidden]],
            f"and {hidden:,} more designs, further behind" if hidden else "",
        ),
        Table(
            ["input", "fit", "observations", "budget", "spent", "share of doubt"],
            "<<><>>",
            [_input(row) for row in summary["inputs"]],
        ),
        Table(
            ["budget", "allowed", "spent", "confidence if doubled"],
            "<>>>",
            [_budget(row) for row in summary["budgets"]],
        ),
    ]
    return [table for table in tables if table.rows]


def _design(row: DesignRow, chosen: bool) -> list[str]:
    start = [row["label"], figure(row["mean"]), f"{row['replications']:,}"]
    if chosen:
        return [*start, "", "", "chosen"]
    interval = f"{figure(row['low'], 3)} to {figure(row['high'], 3)}"
    return [*start, figure(row["gap"], 3), interval, "not ruled out" if row["contender"] else ""]


def _input(row: InputRow) -> list[str]:
    paid = [row["budget"], _amount(row["spent"])] if row["budget"] is not None else ["", ""]
    return [row["input"], fit(row), f"{row['observations']:,}", *paid, f"{row['uncertainty']:.0%}"]


def _budget(row: BudgetRow) -> list[str]:
    after = percent(row["confidence_if_doubled"])
    if row["kind"] == "arriving":
        return [f"{row['budget']} (arrives)", "", _amount(row["spent"]), after]
    return [row["budget"], _amount(row["allowed"]), _amount(row["spent"]), after]


def fit(row: Mapping[str, Any]) -> str:
    return f"{row['family'].partition('(')[0]}: {verdict.parameters(row['params'])}"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else figure(value, 4)
