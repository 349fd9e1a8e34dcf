"""Numbers and lists as a reader sees them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sba_ray.model.question import UNNAMED
from sba_ray.model.result.designs import column
from sba_ray.model.result.summary import LimitRow, OutputRow, Summary, asked

DESIGN = "design"
"""Its name in `units`, if a design is a number."""
_MOST_LISTED, _MOST_LETTERS = 5, 200
_NEGLIGIBLE, _SLIGHT, _SURE = 0.001, 0.4, 0.95

SUREST = 0.999
"""The highest chance that is shown as a figure."""


def percent(chance: float) -> str:
    """A chance that is never rounded to certainty."""
    if not 0.01 <= chance <= SUREST:
        return "under 1%" if chance < 0.01 else "over 99.9%"
    return f"{chance:.1%}" if chance > 0.99 else f"{chance:.0%}"


def figure(value: float, digits: int = 5) -> str:
    if value != value:
        return "undefined"
    return f"{value:,.0f}" if 10**digits - 1 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def rounded(value: float, low: float, high: float) -> str:
    """To the digits that an interval supports: one of its reach, or two if that begins small."""
    if not 0 < (reach := (high - low) / 2) < math.inf or not math.isfinite(value):
        return figure(value, 7)
    places = -math.floor(math.log10(reach / 3))
    if -9 < places < 7 and abs(value) < 1e15:
        return f"{round(value, places):z,.{max(places, 0)}f}"
    return figure(value, min(max(math.floor(math.log10(abs(value) or reach)) + 1 + places, 1), 9))


def span(low: float, high: float) -> str:
    """Empty if it has no width, or is not known."""
    return f"{rounded(low, low, high)} to {rounded(high, low, high)}" * bool(low < high)


def interval(low: float, high: float) -> str:
    return f" (95% interval {span(low, high)})" * bool(low < high)


def mean_of(row: OutputRow, design: int) -> str:
    return rounded(row["mean"][design], row["low"][design], row["high"][design])


def unit_of(summary: Summary, output: str) -> str:
    """With a space before it, if there is one."""
    unit = next(row.get("unit", "") for row in summary["outputs"] if row["output"] == output)
    return f" {unit}".rstrip()


def amount(summary: Summary, output: str, value: float, digits: int = 2) -> str:
    """A rough value of an output, with its unit."""
    return roughly(value, digits) + unit_of(summary, output)


def roughly(value: float, digits: int = 2) -> str:
    value = float(f"{value:.{digits}g}")
    if 1e-6 <= abs(value) < 1e-4:
        return np.format_float_positional(value)
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 and value == int(value) else figure(value)


def is_negligible(summary: Summary) -> bool:
    """Whether the expected loss is nothing beside the gap to the nearest rival or, among designs
    that are all but tied, beside the error of their level."""
    if (loss := summary["expected_loss"]) is None:
        return False
    gaps, goal, best = (
        abs(column(summary["designs"], "gap")),
        summary["outputs"][0],
        summary["best_index"],
    )
    level = (goal["high"][best] - goal["low"][best]) / 20 * ("worth" not in summary)
    nearest = gaps[gaps > 0].min() if (gaps > 0).any() and summary["confidence"] > _SURE else 0
    return bool(loss <= _NEGLIGIBLE * max(nearest, level))


def name_of(summary: Summary, design: int) -> str:
    """With its factors' units and, in a search, only the digits that matter."""
    row = summary["designs"][design]
    found, units = shown(summary, design), summary.get("units", {})
    if isinstance(found, int | float) and not summary["named"] and DESIGN in units:
        return f"{row['label']} {units[DESIGN]}"
    return in_words(found, row["label"], units)


def shown(summary: Summary, design: int) -> Any:
    found = summary["designs"][design]["design"]
    if "search" not in summary:
        return found
    return {name: _shortened(summary, name, value) for name, value in found.items()}


def _shortened(summary: Summary, factor: str, value: Any) -> Any:
    """Near the choice, rounding may move no output by more than a little of its own doubt."""
    search, best = summary["search"], summary["best_index"]
    rows = [row for row in search["effects"] if row["factor"] == factor]
    on_edge = any(row["factor"] == factor for row in search["bounds"])
    if on_edge or not isinstance(value, float) or len(rows) < len(asked(summary)):
        return value
    values, at = np.array(rows[0]["values"]), rows[0]["chosen"]
    if rows[0]["scale"] == "unordered" or not 0 < at < len(values) - 1:
        return value
    step, near = min(np.diff(values)[at - 1 : at + 1]) * 2, [at - 1, at + 1]
    for row in rows:
        output = next(it for it in summary["outputs"] if it["output"] == row["output"])
        doubts = [abs(it["limit"] - output["mean"][best]) for it in output["limits"]]
        doubts += [(output["high"][best] - output["low"][best]) / 2] * bool(doubts)
        doubts += [summary["expected_loss"] or 0.0] * bool(output["goal"])
        slope = abs(np.take(row["change"], near) / (values[near] - values[at])).max()
        step = min(step, _SLIGHT * min(doubts) / slope if slope else step)
    return round(value, -math.floor(math.log10(step))) + 0.0 if step > 0 else value


def in_words(design: Any, label: str, units: Mapping[str, str] = {}) -> str:
    """A design's label, unless that is a printed dict: then as "nurses 3, beds 8"."""
    if not (isinstance(design, Mapping) and design and label.startswith("{")):
        return label
    return _spelt(design, units) + label.rpartition("}")[2]  # equal designs are numbered


def _spelt(value: Any, units: Mapping[str, str] = {}) -> str:
    if isinstance(value, Mapping):
        return ", ".join(
            f"{name} ({_spelt(it)})"
            if isinstance(it, Mapping)
            else f"{name} {_spelt(it)}{f' {units[name]}' if name in units else ''}"
            for name, it in value.items()
        )
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_spelt, value))})"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def parameters(params: Any) -> str:
    """Fitted parameters on one line."""
    if isinstance(params, dict):
        return ", ".join(f"{name} {parameters(value)}" for name, value in params.items())
    if isinstance(params, list):
        return f"[{', '.join(map(parameters, params))}]"
    return f"{params:.4g}" if isinstance(params, float) else str(params)


def listed(names: Sequence[str], count: int = 0) -> str:
    """The first few, or fewer if they are long, and how many more there are of the `count`."""
    first, count = names[:_MOST_LISTED], count or len(names)
    while len(first) > 1 and sum(map(len, first)) > _MOST_LETTERS:
        first = first[:-1]
    between = "; " if any("," in name for name in first) else ", "
    more = f" and {count - len(first):,} more" if count > len(first) else ""
    return between.join(first) + more


def bound(limit: LimitRow) -> str:
    return f"{limit['kind']} {figure(limit['limit'], 8)}"


def subject(row: OutputRow) -> str:
    """What a row's figures are of."""
    return "mean " * ("measure" not in row) + row["output"]


def estimate(summary: Summary, row: OutputRow, design: int) -> str:
    what = "mean" if row["output"] == UNNAMED else subject(row)
    mean = mean_of(row, design) + unit_of(summary, row["output"])
    return f"{what} is {mean}{interval(row['low'][design], row['high'][design])}"
