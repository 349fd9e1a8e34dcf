"""`export`: a run's result for a spreadsheet."""

from pathlib import Path
from typing import Any

import pandas as pd

from sba_ray.front import spreadsheets, stored
from sba_ray.front.backtest.result import BacktestResult
from sba_ray.front.scenarios.result import ScenariosResult
from sba_ray.model.errors import ProblemError
from sba_ray.model.grid import factors_of
from sba_ray.model.result import verdict
from sba_ray.model.result.designs import column
from sba_ray.model.result.result import Result
from sba_ray.model.result.rivals import ranked
from sba_ray.model.result.summary import FIGURES, Summary
from sba_ray.model.result.wording import name_of
from sba_ray.model.text import apart
from sba_ray.store.files import make_folder

_TABLES = ("gains", "outputs", "inputs", "budgets", "values", "history", "effects", "failures")
_ENDINGS = {it: f" {it.replace('_', ' ')}" * (it != "mean") for it in (*FIGURES, "missing")}


def export(run: Result | BacktestResult | ScenariosResult | str | Path, to: str | Path) -> Path:
    """Write a result, or the one in a folder, and return the path.

    Args:
        to: An .xlsx file, with a sheet for each table; a .csv file, with the table of designs; or
            a folder, with a CSV file for each table.

    Examples:
        >>> _ = sba.run("inventory-2", stages=2, seed=1, engine="serial", out="stock")
        >>> sba.export("stock", "stock.xlsx").name
        'stock.xlsx'
    """
    path, given = Path(to), stored.load(run) if isinstance(run, str | Path) else run
    if isinstance(given, BacktestResult | ScenariosResult):
        tables = given.sheets()
        main = list(tables)[1]
    else:
        tables, main = _tables(Result(stored.result_of(given).summary)), "designs"
    kind = "" if path.is_dir() else path.suffix.lower()
    if kind not in ("", ".csv", ".xlsx"):
        raise ProblemError(f"{to} must be an .xlsx file, a .csv file or a folder")
    make_folder(path.parent if kind else path)
    if kind == ".xlsx":
        spreadsheets.write_workbook(tables, path)
    elif kind == ".csv":
        spreadsheets.write_csv(tables[main], path)
    else:
        for name, table in tables.items():
            spreadsheets.write_csv(table, path / f"{name}.csv")
    return path


def _tables(result: Result) -> dict[str, pd.DataFrame]:
    title = [result.summary["title"]] if "title" in result.summary else []
    said = title + verdict.sentences(result.summary) + [f"Warning: {it}" for it in result.warnings]
    tables = {"answer": pd.DataFrame({"answer": said}), "designs": _designs(result.summary)}
    tables |= {name: getattr(result, name) for name in _TABLES}
    return {name: table for name, table in tables.items() if len(table)}


def _designs(summary: Summary) -> pd.DataFrame:
    """A row for each, the chosen first, with its factors and every output."""
    designs, found = summary["designs"], summary["outputs"]
    factors = factors_of(column(designs, "design"))
    parts: list[tuple[Any, str]] = [(row, it) for row in found for it in _ENDINGS if it in row]
    own = ["design", "standing", "replications"]
    measured = apart([row["output"] + _ENDINGS[it] for row, it in parts], own, "output_")
    columns = [own[0], *apart(factors, own + measured, "design_"), *own[1:], *measured]
    known: Any = summary
    chances = {key[:-1]: known[key] for key in ("chances", "feasible_chances") if key in summary}
    columns += apart(list(chances), columns, "answer_")
    rows: list[list[Any]] = [
        [
            name_of(summary, i),
            *(designs[i]["design"][name] for name in factors),
            standing,
            designs[i]["replications"],
            *(row[it][i] for row, it in parts),
            *(each[i] for each in chances.values()),
        ]
        for i, standing in ranked(summary).items()
    ]
    return pd.DataFrame(rows, columns=columns, dtype=object)
