"""What the page about a backtest says."""

from pathlib import Path
from typing import Any

from sba_ray.front.backtest.result import BacktestResult
from sba_ray.front.plots import backtest as plots
from sba_ray.front.report.markup import svg

_MOST_PLOTTED = 8


def gather(folder: Path) -> dict[str, Any]:
    tested, drawn = BacktestResult(folder), dict[str, dict[str, Any]]()
    for name in list(tested.outputs)[:_MOST_PLOTTED]:
        rows, drawn[name] = tested.table[tested.table["output"] == name], {}
        if (rows["outcome_low"] < rows["outcome_high"]).any():
            drawn[name]["ranges"] = svg(plots.ranges(tested, name))
        if "baseline_real" in rows and rows["baseline_real"].notna().any():
            drawn[name]["gains"] = svg(plots.gains(tested, name))
    status = None if tested.status == "finished" else tested.status
    contents = {"tested": tested, "tables": tested.as_text(), "plots": drawn}
    return contents | {"title": tested.title, "status": status}
