"""What to do next, and the table of what data is worth. Both come from the `Prospects`."""

import math
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from sba_ray.model import checks
from sba_ray.model.arrays import Array, ignoring_float_errors
from sba_ray.model.errors import ProblemError
from sba_ray.model.result.prospects import Prospects, Value, cost
from sba_ray.model.result.summary import Summary
from sba_ray.model.result.wording import amount, is_negligible, listed, percent, roughly

SIMULATION = "simulation"
_MOST_SOURCES = 8
_SETTLED = 0.99
_WORTHWHILE = 0.1
"""The least part of the loss whose saving is worth a purchase, where its price is not known."""
_TIMES = (1, 3, 10)
"""Purchases of so many times what is in hand are tried in turn."""


class Worth(NamedTuple):
    """A row of `Result.values`."""

    source: str
    held: float
    value: float
    error: float
    """Of as much again."""
    exactly: float
    price: float
    """Of one more, or NaN."""
    best: float
    """The amount that gains most over its price, if it is bought alone. NaN without `worth`."""


def sources(summary: Summary) -> list[str]:
    return [SIMULATION, *(row["input"] for row in summary["inputs"])]


def cause_of(summary: Summary, name: str) -> int:
    if name not in (known := sources(summary)):
        raise ProblemError(f"there is no input {name!r}; {checks.suggestion(name, known)}")
    if known.count(name) > 1:
        raise ProblemError('an input is named "simulation", and cannot be told from replications')
    return known.index(name)


def prospects_of(summary: Summary) -> Prospects:
    """A ProblemError says why there are no values."""
    if "prospects" not in summary:
        raise ProblemError(
            "this result was stored by an earlier release, which kept nothing to price data by. "
            "To work that out from its journal, resume it with --more 0 (more=0)"
        )
    if summary["expected_loss"] is None:
        why = "a Pareto set has" if summary["selected"] else "with no feasible design, there is"
        raise ProblemError(f"data has no value in a goal's units, since {why} no expected loss")
    return Prospects(summary["prospects"], summary["expected_loss"])


@ignoring_float_errors
def value_of(summary: Summary, names: str | Sequence[str], size: float | Sequence[float]) -> Value:
    names = [names] if isinstance(names, str) else list(names)
    sizes = [size] * len(names) if isinstance(size, str) or np.ndim(size) == 0 else list(size)  # type: ignore[arg-type]
    if len(sizes) != len(names):
        raise ProblemError(f"value_of needs one amount, or one for each of {len(names)} names")
    amounts = np.zeros(len(sources(summary)))
    for name, each in zip(names, sizes, strict=True):
        exactly = isinstance(each, Real) and each == math.inf
        amounts[cause_of(summary, name)] = (
            math.inf if exactly else checks.number("the amount", each)
        )
    return prospects_of(summary).with_error(amounts)


def best_alone(summary: Summary, prospects: Prospects, cause: int) -> float:
    """The amount that gains most over its price. NaN if it has none, or the goal no `worth`."""
    if not (prospects.prices[cause] < math.inf and "worth" in summary):
        return math.nan
    if summary.get("status") == "sufficient":  # the run has weighed all sources together
        return 0.0
    prices = np.where(prospects.only(cause, 1), prospects.prices, np.inf)
    return float(prospects.best(math.inf, prices, summary["worth"])[cause])


def foremost(prospects: Prospects, most: int = _MOST_SOURCES) -> list[int]:
    """The causes with the largest shares of the uncertainty, in their own order."""
    return sorted(np.argsort(-prospects.shares, kind="stable")[:most].tolist())


@ignoring_float_errors
def worths(summary: Summary, most: int = _MOST_SOURCES) -> list[Worth]:
    """Empty if there are no values."""
    if "prospects" not in summary or summary["expected_loss"] is None:
        return []
    prospects, names = prospects_of(summary), sources(summary)

    def row(c: int) -> Worth:
        held, price = round(prospects.held.item(c)), prospects.prices.item(c)
        value, priced = prospects.with_error(prospects.only(c, held)), price < math.inf
        exactly = max(prospects.value(prospects.only(c, math.inf)), float(value))
        best = best_alone(summary, prospects, c)
        return Worth(
            names[c], held, value, value.error, exactly, price if priced else math.nan, best
        )

    return list(map(row, foremost(prospects, most)))


@ignoring_float_errors
def next_step(summary: Summary) -> str:
    """Whether to buy more data or more simulation, and how much."""
    settled = summary["confidence"] >= _SETTLED and "worth" not in summary
    if (
        settled
        or (is_negligible(summary) and not summary["doubts"])
        or ("guarantee" in summary and summary["guarantee"]["met"])
    ):
        return "Nothing more is needed: further data or simulation would hardly help."
    if "prospects" not in summary:
        causes = [(row["uncertainty"], f"data on {row['input']}") for row in summary["inputs"]]
        _, chief = max([(summary["simulation_uncertainty"], SIMULATION), *causes])
        return f"More {chief} would help most."
    prospects = Prospects(summary["prospects"], summary["expected_loss"])
    if prospects.priced and (worth := summary.get("worth")):
        best = prospects.best(math.inf, prospects.prices, worth)
        if summary.get("status") == "sufficient" or not best.any():
            return "Buy nothing more: no data or simulation is worth its price."
        price, gain = cost(best, prospects.prices), worth * prospects.gain(best)
        what = " and ".join(_purchases(summary, best, prospects.prices))
        saving = f"which should save about {roughly(gain)}"
        return f"Next, spend about {roughly(price)} on {what}, {saving}."
    for times in _TIMES:
        alone = [prospects.only(c, times * prospects.held[c]) for c in foremost(prospects)]
        together = times * prospects.held * (prospects.shares > _WORTHWHILE)
        for best in max(alone, key=prospects.gain), together:
            if prospects.gain(best) > _WORTHWHILE * (prospects.loss + prospects.unseen.sum()):
                what = " and ".join(_purchases(summary, best, prospects.shares / prospects.held))
                return f"Next, get {what}: that should {_effect(summary, prospects, best)}."
    return "Nothing is worth buying: even ten times the data and simulation would change little."


def _purchases(summary: Summary, amounts: Array, prices: Array) -> Iterator[str]:
    """The dearest input's, and the replications."""
    names, bought = sources(summary), np.flatnonzero(amounts[1:]) + 1
    if len(bought) > 1:
        order = bought[np.argsort(-amounts[bought] * prices[bought], kind="stable")]
        yield f"more data on {listed([names[c] for c in order[:2]], len(order))}"
    elif len(bought):
        yield f"some {roughly(amounts[bought[0]])} more observations of {names[bought[0]]}"
    if amounts[0]:
        yield f"some {roughly(amounts[0])} more replications"


def _effect(summary: Summary, prospects: Prospects, amounts: Array) -> str:
    if (value := prospects.value(amounts)) < prospects.gain(amounts) / 2:
        return "show whether a rare event is still to come"
    if not prospects.priced:
        after = prospects.raised(summary["confidence"], amounts)
        return f"raise the confidence to about {percent(after)}"
    saved = amount(summary, summary["outputs"][0]["output"], value)
    return f"lower the expected loss by about {saved}"
