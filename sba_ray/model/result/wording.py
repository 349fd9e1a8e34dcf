"""Numbers and lists as a reader sees them."""

from collections.abc import Sequence
from typing import Any

NAMED = 5


def percent(chance: float) -> str:
    """A chance that is never rounded to certainty."""
    if not 0.01 <= chance <= 0.999:
        return "under 1%" if chance < 0.01 else "over 99.9%"
    return f"{chance:.1%}" if chance > 0.99 else f"{chance:.0%}"


def figure(value: float, digits: int = 5) -> str:
    return f"{value:,.0f}" if 10**digits - 1 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def parameters(params: Any) -> str:
    """Fitted parameters on one line."""
    if isinstance(params, dict):
        return ", ".join(f"{name} {parameters(value)}" for name, value in params.items())
    if isinstance(params, list):
        return f"[{', '.join(map(parameters, params))}]"
    return f"{params:.4g}" if isinstance(params, float) else str(params)


def listed(names: Sequence[str], most: int = NAMED) -> str:
    """The first few, and how many more there are."""
    between = "; " if any("," in name for name in names[:most]) else ", "
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return between.join(names[:most]) + more
