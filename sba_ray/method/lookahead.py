"""How many stages may be unlearned while another is planned."""

from collections.abc import Sequence
from typing import Any, Final, Literal, TypeAlias

from sba_ray.method.tuning import SearchTuning
from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem

AUTO: Final = "auto"
Lookahead: TypeAlias = int | list[int] | Literal["auto"]
"""A list has a number for each stage from 1, and its last serves the rest."""


def reach(problem: Problem, tuning: SearchTuning, stage: int, last: int) -> int:
    """The most that is safe for a stage, in a run that ends with the stage `last`.

    A plan goes by at least a quarter of the stages before it. Where it shares a budget between
    inputs it goes by half, since the wrong data is of no use. A search also needs several rounds in
    all, and gains nothing by what it learns after it has its finalists.
    """
    budgets = [input.budget for input in problem.inputs.values() if input.budget is not None]
    most = stage // 2 if len(set(budgets)) < len(budgets) else 3 * stage // 4
    if problem.space:
        return min(most, last // 16 if stage == last + 1 - tuning.window(last) else -(-last // 6))
    return most


def checked(given: Any, problem: Problem, tuning: SearchTuning, last: int) -> Lookahead:
    """In a search, a single number is kept within `reach`."""
    if isinstance(given, str):
        if given != AUTO:
            raise ProblemError(f'lookahead must be "auto" or whole numbers, not {given!r:.60}')
        return AUTO
    several = isinstance(given, Sequence) and len(given) > 0
    lags = [
        checks.whole("lookahead", it, most=limits.LOOKAHEAD)
        for it in (given if several else [given])
    ]
    if problem.space and lags[0] and not several:
        stages = range(1, min(last, limits.LOOKAHEAD) + 2)
        lags = [min(lags[0], reach(problem, tuning, stage, last)) for stage in stages]
    return shortest(lags)


def shortest(lags: list[int]) -> int | list[int]:
    """The same look-ahead, with no repeats at its end."""
    end = next((at + 1 for at in range(len(lags) - 1, 0, -1) if lags[at] != lags[at - 1]), 0)
    return lags[:end] or lags[0]


def of_stage(lookahead: int | list[int], stage: int) -> int:
    if isinstance(lookahead, int):
        return lookahead
    return lookahead[min(max(stage, 1), len(lookahead)) - 1]
