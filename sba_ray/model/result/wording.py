"""Numbers and lists as a reader sees them."""

from collections.abc import Mapping, Sequence
from typing import Any

from sba_ray.model.question import UNNAMED
from sba_ray.model.result.summary import LimitRow, OutputRow, Summary

_MOST_LISTED, _MOST_LETTERS = 5, 200


def percent(chance: float) -> str:
    """A chance that is never rounded to certainty."""
    if not 0.01 <= chance <= 0.999:
        return "under 1%" if chance < 0.01 else "over 99.9%"
    return f"{chance:.1%}" if chance > 0.99 else f"{chance:.0%}"


def figure(value: float, digits: int = 5) -> str:
    if value != value:
        return "undefined"
    return f"{value:,.0f}" if 10**digits - 1 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def span(low: float, high: float) -> str:
    """With digits enough to tell its ends apart. Empty if it has no width, or is not known."""
    digits = next((it for it in range(4, 9) if figure(low, it - 1) != figure(high, it - 1)), 9)
    return f"{figure(low, digits)} to {figure(high, digits)}" * bool(low < high)


def amount(summary: Summary, output: str, value: float, digits: int = 5) -> str:
    """A value of an output, with its unit."""
    unit = next(row.get("unit", "") for row in summary["outputs"] if row["output"] == output)
    return (
        f"{figure(float(f'{value:.{digits}g}') if digits < 4 else value, digits)} {unit}".rstrip()
    )


def name_of(summary: Summary, design: int) -> str:
    row = summary["designs"][design]
    return in_words(row["design"], row["label"])


def in_words(design: Any, label: str) -> str:
    """A design's label, unless that is a printed dict: then as "nurses 3, beds 8"."""
    if not (isinstance(design, Mapping) and design and label.startswith("{")):
        return label
    return _spelt(design) + label.rpartition("}")[2]  # equal designs are numbered


def _spelt(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(
            f"{name} ({_spelt(it)})" if isinstance(it, Mapping) else f"{name} {_spelt(it)}"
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


def about(count: float) -> str:
    """A forecast has no more than two digits to its name."""
    return f"{float(f'{count:.2g}'):,.0f}"


def bound(limit: LimitRow) -> str:
    return f"{limit['kind']} {figure(limit['limit'], 8)}"


def subject(row: OutputRow) -> str:
    """What a row's figures are of."""
    return "mean " * ("measure" not in row) + row["output"]


def estimate(summary: Summary, row: OutputRow, design: int, digits: int = 4) -> str:
    low, high = (figure(it[design], digits) for it in (row["low"], row["high"]))
    mean = amount(summary, row["output"], row["mean"][design], digits)
    return (
        f"{'mean' if row['output'] == UNNAMED else subject(row)} is {mean}"
        + f" (95% interval {low} to {high})" * (low != high)
    )
