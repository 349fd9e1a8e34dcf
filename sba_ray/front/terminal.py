"""Results as the command line prints them."""

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sba_ray.front.text import printable
from sba_ray.method import verdict
from sba_ray.method.verdict import figure, percent

if TYPE_CHECKING:
    from sba_ray.front.check import Checkup
    from sba_ray.front.study_result import StudyResult
    from sba_ray.method.result import Result

_MOST_DESIGNS = 12
_ENDINGS = {"confident": ", stopped at the confidence asked for", "deadline": ", at the deadline"}


def show_result(result: "Result") -> None:
    summary = result.to_dict()
    decision, *reasons = verdict.sentences(summary)
    _say(decision, "bold")
    for reason in reasons:
        _say(reason)
    ending = _ENDINGS.get(result.status, "")
    _say(f"{result.stages:,} stages of {result.procedure} with seed {result.seed}{ending}.", "dim")

    chosen = summary["designs"][summary["best_index"]]
    designs = sorted(summary["designs"], key=lambda row: (row is not chosen, row["gap"]))
    _table(
        ["design", ">mean", ">replications", ">gap", ">95% interval", ""],
        (_design(row, row is chosen) for row in designs[:_MOST_DESIGNS]),
    )
    if len(designs) > _MOST_DESIGNS:
        _say(f" and {len(designs) - _MOST_DESIGNS:,} more, which --json lists", "dim")
    _table(
        ["input", "fit", ">observations", "budget", ">spent", ">share of doubt"],
        map(_input, summary["inputs"]),
    )
    _table(
        ["budget", ">allowed", ">spent", ">confidence if doubled"],
        map(_budget, summary["budgets"]),
    )
    if wanted := result.next_observations:
        listed = ", ".join(f"{count:,} of {name}" for name, count in wanted.items())
        _say("")
        _say(f"Observations to gather for a next stage: {listed}.")


def _design(row: dict[str, Any], chosen: bool) -> list[str]:
    start = [row["label"], figure(row["mean"]), f"{row['replications']:,}"]
    if chosen:
        return [*start, "", "", "chosen"]
    interval = f"{figure(row['low'], 3)} to {figure(row['high'], 3)}"
    return [*start, figure(row["gap"], 3), interval, "not ruled out" if row["contender"] else ""]


def _input(row: dict[str, Any]) -> list[str]:
    paid = [row["budget"], _amount(row["spent"])] if row["budget"] is not None else ["", ""]
    return [row["input"], _fit(row), f"{row['observations']:,}", *paid, f"{row['uncertainty']:.0%}"]


def _budget(row: dict[str, Any]) -> list[str]:
    after = percent(row["confidence_if_doubled"])
    if row["kind"] == "arriving":
        return [f"{row['budget']} (arrives)", "", _amount(row["spent"]), after]
    return [row["budget"], _amount(row["allowed"]), _amount(row["spent"]), after]


def _fit(row: dict[str, Any]) -> str:
    return f"{row['family'].partition('(')[0]}: {verdict.parameters(row['params'])}"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else figure(value, 4)


def show_checkup(checkup: "Checkup") -> None:
    count = len(checkup.warnings)
    _say("The problem runs" + (f", with {count} warning{'s' * (count > 1)}." if count else "."))
    _table(
        ["input", "fit", ">observations read"],
        ([row["input"], _fit(row), f"{row['observations']:,}"] for row in checkup.inputs),
    )
    _table(
        ["design tried", "outputs", ">seconds each"],
        (
            [row["label"], ", ".join(map(figure, row["outputs"])), f"{row['seconds']:.2g}"]
            for row in checkup.designs
        ),
    )


def show_study(study: "StudyResult") -> None:
    _say(f"{study.reps:,} macro-replications of {study.stages:,} stages with seed {study.seed}.")
    costed = len(study.eoc) > 0
    _table(
        ["procedure", ">final PCS", ">95% interval", *[">opportunity cost"] * costed],
        (
            [row.procedure, f"{row.pcs:.3f}", f"{row.low:.3f} to {row.high:.3f}"]
            + ([figure(row.eoc, 3)] if costed else [])
            for row in study.final.itertuples()
        ),
    )


def _console() -> Console:
    return Console(width=None if sys.stdout.isatty() else 120, highlight=False)


def _say(line: str, style: str = "") -> None:
    _console().print(Text(printable(line), style), soft_wrap=True)


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A header that begins with > is set to the right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for header in headers:
        numeric = header.startswith(">")
        table.add_column(header.lstrip(">"), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(text)) for text in row))
    if table.row_count:
        _console().print("", table)
