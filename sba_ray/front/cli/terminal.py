"""Results as the command line prints them."""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sba_ray.model.result import tables, verdict
from sba_ray.model.result.summary import ForecastRow, cautions
from sba_ray.model.result.wording import figure, interval, rounded
from sba_ray.model.text import printable

if TYPE_CHECKING:
    from sba_ray.front.backtest.result import BacktestResult
    from sba_ray.front.check import Checkup
    from sba_ray.front.study import StudyResult
    from sba_ray.model.result.result import Result

_MOST_FANS, _FAN_STEPS, _FAN_LINES = 3, 34, 10
_ENDINGS = {
    "confident": ", stopped at the confidence or loss asked for",
    "sufficient": ", stopped since nothing more is worth its price",
    "deadline": ", at the deadline",
    "guaranteed": ", stopped at the guarantee",
    "unreachable": ", stopped since the guarantee is out of reach",
}
_MOST_LAGS = 30


def show(result: Any) -> None:
    """Of a run, of scenarios or of a backtest."""
    if hasattr(result, "summary"):
        show_result(result)
    elif hasattr(result, "findings"):
        show_backtest(result)
    else:
        for at, line in enumerate(result.verdict):
            _say(line, "" if at else "bold")
        for table in result.as_text().values():
            _show(table)
        _say(f"The seed was {result.seed}.", "dim")


def show_break_even(input: str, table: Any) -> None:
    for row in table.itertuples():
        if row.factor != row.factor:
            reached = row.low if row.side == "above" else row.high
            _say(f"The choice stands as far as {reached:.2g} times {input}.")
            continue
        ends = row.low, min(row.high, 10 * row.factor)
        at = f"{rounded(row.factor, *ends)} times {input}{interval(*ends)}"
        what = [*["the choice breaks a limit"] * row.breaks_limit]
        what.append(f"{row.label} takes over" if row.label else "no rival keeps the limits")
        _say(f"{row.side.title()} {at}, {', and '.join(what)}.")
    _say(f"That took {table['replications'].sum():,} replications.", "dim")


def show_result(result: "Result") -> None:
    summary = result.summary
    decision, *reasons = filter(None, verdict.of(summary))
    if "title" in summary:
        _say(summary["title"], "dim")
    _say(decision, "bold")
    for reason in reasons:
        _say(reason)
    _say("")
    for line in [*summary["doubts"], *cautions(summary["inputs"], changes=False)]:
        _say(f"- {line}", "yellow")
    ending = _ENDINGS.get(result.status, "")
    stages = f"{result.stages:,} stage{'s' * (result.stages != 1)}"
    lags = result.lookahead if isinstance(result.lookahead, list) else [result.lookahead]
    ahead = f" and --lookahead {','.join(map(str, lags))}" * any(lags)
    if len(lags) > _MOST_LAGS:
        ahead = f" and a look-ahead of up to {max(lags)}, which summary.json and --json list"
    _say(f"{stages} of {result.procedure} with seed {result.seed}{ahead}{ending}.", "dim")

    for table in tables.of_result(summary):
        _show(table)
    if any((wanted := result.next_observations).values()):
        listed = ", ".join(f"{count:,} of {name}" for name, count in wanted.items())
        _say("")
        _say(f"Observations to gather for a next stage: {listed}.")


def show_checkup(checkup: "Checkup") -> None:
    count = len(checkup.warnings)
    _say("The problem runs" + (f", with {count} warning{'s' * (count > 1)}." if count else "."))
    if checkup.same_on_worker is not None:
        _say(f"A worker gives {'the same' if checkup.same_on_worker else 'other'} outputs.")
    inputs = [[row["input"], tables.fit(row), f"{row['observations']:,}"] for row in checkup.inputs]
    _show(tables.Table(["input", "fit", "observations read"], "<<>", inputs))
    for row in [row for row in checkup.inputs if "forecast" in row][:_MOST_FANS]:
        _show_fan(row["input"], row["forecast"])
    rows = [
        [
            row["input"],
            row["table"].partition(", query")[0],
            f"{row['used']:,}{'' if row['whole'] else ' so far'}",
            "; ".join(f"{n:,} {why}" for why, n in row["skipped"].items()) or "none",
        ]
        for row in checkup.tables
    ]
    _show(tables.Table(["input", "table", "rows used", "other rows"], "<<><", rows))
    tried = [
        [row["label"], _outputs(row["outputs"]), f"{row['seconds']:.2g}"] for row in checkup.designs
    ]
    _show(tables.Table(["design tried", "outputs", "seconds each"], "<<>", tried))


def _show_fan(name: str, row: ForecastRow) -> None:
    """Of its first column, with a letter for each step."""
    places, fan = np.array(row["places"]), np.array(row["fan"][0])[:, :_FAN_STEPS]
    recent = np.full(_FAN_STEPS, np.nan)
    kept = places > places[-1] - _FAN_STEPS
    recent[places[kept] - places[-1] - 1] = np.array(row["recent"][0])[kept]
    edges = np.histogram_bin_edges(np.append(recent[recent == recent], fan), _FAN_LINES)
    lines, found = (edges[1:-1].searchsorted(it) for it in (recent, fan))
    _say("")
    _say(f" {name} from {row['begins'] or 'its last row'}: o observed, # half of the paths, : 90%")
    for at in reversed(range(_FAN_LINES)):
        within = [(found[k] <= at) & (at <= found[-1 - k]) for k in (1, 0)]
        past = np.where((lines == at) & (recent == recent), "o", " ")
        height = figure((edges[at] + edges[at + 1]) / 2, 3)
        _say(f" {height:>9} {''.join(past)}|{''.join(np.select(within, ['#', ':'], ' '))}".rstrip())


def _outputs(seen: list[float] | dict[str, list[float]]) -> str:
    if isinstance(seen, dict):
        return "; ".join(f"{name} {_outputs(values)}" for name, values in seen.items())
    return ", ".join(map(figure, seen))


def show_study(study: "StudyResult") -> None:
    _say(f"{study.reps:,} macro-replications of {study.stages:,} stages with seed {study.seed}.")
    costed = len(study.eoc) > 0
    headers = ["procedure", "final PCS", "95% interval", *["opportunity cost"] * costed]
    rows = [
        [row.procedure, f"{row.pcs:.3f}", f"{row.low:.3f} to {row.high:.3f}"]
        + ([figure(row.eoc, 3)] if costed else [])
        for row in study.final.itertuples()
    ]
    _show(tables.Table(headers, "<>>>", rows))


def show_backtest(tested: "BacktestResult") -> None:
    for at, finding in enumerate(tested.findings):
        _say(finding.text, "bold yellow" if finding.alarming else "" if at else "bold")
    for table in tested.as_text().values():
        _show(table)


def _console() -> Console:
    return Console(width=None if sys.stdout.isatty() else 120, highlight=False)


def _say(line: str, style: str = "") -> None:
    _console().print(Text(printable(line), style), soft_wrap=True)


def _show(table: tables.Table) -> None:
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for header, side in zip(table.headers, table.sides, strict=False):
        justify: Any = "right" if side == ">" else "left"
        drawn.add_column(Text(printable(header)), justify=justify, overflow="fold")
    for row in table.rows:
        drawn.add_row(*(Text(printable(text)) for text in row))
    if table.rows:
        _console().print("", drawn)
    if table.footer:
        _say(f" {table.footer}", "dim")
