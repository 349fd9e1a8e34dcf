"""A summary as tables of text, the same in the terminal and a notebook."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from sba_ray.model.input import PURSE
from sba_ray.model.result import advice, notes
from sba_ray.model.result.rivals import BEATEN, CHOSEN, ranked, rivals
from sba_ray.model.result.summary import (
    BudgetRow,
    InputRow,
    OutputRow,
    Summary,
    is_simple,
)
from sba_ray.model.result.wording import (
    bound,
    figure,
    is_negligible,
    mean_of,
    name_of,
    parameters,
    percent,
    roughly,
    rounded,
    span,
)

_MOST_DESIGNS = 15
_DESIGNS_IF_MORE = 10
_MOST_CHOSEN = 25
_MOST_OUTPUTS = 4
_CHANCES = {"feasible_chances": "feasible", "chances": "answer"}
"""And the headings of those chances."""


class Table(NamedTuple):
    headers: list[str]
    sides: str
    """For each column, < or >."""
    rows: list[list[str]]
    footer: str = ""


def of_designs(summary: Summary) -> Table:
    """The closest."""
    total = len(summary["designs"])
    shown = max(_DESIGNS_IF_MORE, min(len(summary["selected"]) + 3, _MOST_CHOSEN))
    shown = shown if total > max(shown, _MOST_DESIGNS) else total
    simple, hidden, standings = is_simple(summary), total - shown, ranked(summary, shown).items()
    designs = (of_gaps if simple else of_outputs)(summary, list(standings))
    more = f"and {hidden:,} more designs" + rivals(summary).rest * simple
    return designs._replace(footer="; ".join(filter(None, [more * bool(hidden), designs.footer])))


def of_result(summary: Summary) -> list[Table]:
    """The closest designs, the choice's outputs, the inputs, the money, and the notes."""
    tables = [
        of_designs(summary),
        of_choice(summary),
        of_gains(summary),
        Table(
            ["input", "fit", "observations", "budget", "spent", "share of uncertainty"],
            "<<><>>",
            [_input(row) for row in summary["inputs"]],
        ),
        of_budgets(summary),
        of_values(summary),
        of_notes(summary),
    ]
    return [table for table in tables if table.rows]


def of_notes(summary: Summary) -> Table:
    return Table(["about", "note"], "<<", list(map(list, notes.of(summary).items())))


def of_budgets(summary: Summary) -> Table:
    rows = list(map(_budget, summary["budgets"]))
    shared = "purse" in summary and any(row["budget"] == PURSE for row in summary["budgets"])
    footer = "Simulation and the purse's data have that one sum between them" * shared
    return Table(["budget", "allowed", "spent"], "<>>", rows, footer)


def of_values(summary: Summary) -> Table:
    """It has no rows if there is no loss to speak of."""
    found = [] if is_negligible(summary) or "unmended" in summary else advice.worths(summary)
    least, rows = (summary["expected_loss"] or 0) / 200, []
    for it in found:
        again = _plus_minus(it.value, max(it.error, least))
        exactly = roughly(it.exactly * (it.exactly > least))
        rows.append([it.source, f"{it.held:,}", again if it.value > least else "0", exactly])
        rows[-1].append(_amount(it.held * it.price) if it.price > 0 else "")
        rows[-1] += [roughly(it.best) if it.best >= 0 else ""] * ("worth" in summary)
    headers = ["more of", "in hand", "as much again saves", "knowing all saves", "as much costs"]
    footer = (
        "A saving is in the expected loss, ± its standard error. "
        "Replications are of the designs in contention"
    ) * bool(rows)
    return Table(headers + ["best to buy"] * ("worth" in summary), "<>>>>>", rows, footer)


def of_gaps(summary: Summary, standings: list[tuple[int, str]]) -> Table:
    rows = [_design(summary, i, standing) for i, standing in standings]
    headers = ["design", "mean", "replications", "gap", "95% interval", ""]
    if "chances" in summary:
        headers.insert(-1, "chance")
        for row, (i, _) in zip(rows, standings, strict=True):
            row.insert(-1, percent(summary["chances"][i]))
    return Table(headers, f"<{'>' * (len(headers) - 2)}<", rows)


def _design(summary: Summary, i: int, standing: str) -> list[str]:
    row = summary["designs"][i]
    start = [name_of(summary, i), mean_of(summary["outputs"][0], i), f"{row['replications']:,}"]
    if standing == CHOSEN:
        return [*start, "", "", standing]
    ends = row["low"], row["high"]
    return [*start, rounded(row["gap"], *ends), span(*ends), standing * (standing != BEATEN)]


def of_outputs(
    summary: Summary, standings: list[tuple[int, str]], most: int = _MOST_OUTPUTS
) -> Table:
    """These designs, with a column for each of the first outputs."""
    found, designs = summary["outputs"][:most], summary["designs"]
    places = {i: f" ({at})" for at, i in enumerate(summary["selected"], 1)}
    known: Any = summary
    chances = {word: known[key] for key, word in _CHANCES.items() if key in summary}
    rows = [
        [
            name_of(summary, i),
            *(_with_reach(row, i) + _missing(row, i) for row in found),
            *(percent(each[i]) for each in chances.values()),
            f"{designs[i]['replications']:,}",
            standing + places.get(i, "") * (len(places) > 1),
        ]
        for i, standing in standings
    ]
    headers = ["design", *map(heading, found), *chances, "replications", ""]
    return Table(headers, f"<{'>' * (len(headers) - 2)}<", rows, "± is the reach of a 95% interval")


def of_choice(summary: Summary) -> Table:
    """Every output of the choice, or of the nearest miss."""
    best = summary["best_index"]
    rows = [
        [
            heading(row),
            mean_of(row, best) + _missing(row, best),
            span(row["low"][best], row["high"][best]),
            span(row["outcome_low"][best], row["outcome_high"][best]),
        ]
        for row in summary["outputs"]
    ]
    headers = [
        f"output of the {'choice' if summary['selected'] else 'nearest miss'}",
        "mean",
        "95% interval",
    ]
    return Table([*headers, "90% range of one outcome"], "<>>>", rows)


def of_gains(summary: Summary) -> Table:
    """Every output of the choice, against the baseline's. It has no rows unless they differ."""
    baseline, best, rows = summary.get("baseline"), summary["best_index"], []
    if baseline and baseline["design"] != best and summary["selected"]:
        for row, gain in zip(summary["outputs"], baseline["gains"], strict=True):
            means = (mean_of(row, i) for i in (baseline["design"], best))
            low, high, unit = gain["low"], gain["high"], row.get("unit")
            name = row["output"] + f" ({unit})" * bool(unit)
            rows.append([name, *means, rounded(gain["difference"], low, high), span(low, high)])
    return Table(["output", "baseline", "choice", "difference", "95% interval"], "<>>>>", rows)


def heading(row: OutputRow) -> str:
    """An output's name, with what is asked of it."""
    asked = ", ".join(filter(None, [row.get("unit"), row["goal"], *map(bound, row["limits"])]))
    return row["output"] + f" ({asked})" * bool(asked)


def _with_reach(row: OutputRow, design: int) -> str:
    mean = row["mean"][design]
    reach = max(row["high"][design] - mean, mean - row["low"][design])
    if not reach > 0:
        return figure(mean, 8)
    return _plus_minus(mean, reach)


def _plus_minus(value: float, reach: float) -> str:
    return f"{rounded(value, -reach, reach)} ± {rounded(reach, -reach, reach)}"


def _missing(row: OutputRow, design: int) -> str:
    count = row["missing"][design] if "missing" in row else 0
    return f" ({count:,} missing)" if count else ""


def _input(row: InputRow) -> list[str]:
    paid = [row["budget"], _amount(row["spent"])] if row["budget"] is not None else ["", ""]
    return [row["input"], fit(row), f"{row['observations']:,}", *paid, f"{row['uncertainty']:.0%}"]


def _budget(row: BudgetRow) -> list[str]:
    if row["kind"] == "arriving":
        return [f"{row['budget']} (arrives)", "", _amount(row["spent"])]
    return [row["budget"], _amount(row["allowed"]), _amount(row["spent"])]


def fit(row: Mapping[str, Any]) -> str:
    return f"{row['family'].partition('(')[0]}: {parameters(row['params'])}"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else figure(value, 4)
