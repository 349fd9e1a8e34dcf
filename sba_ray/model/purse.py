"""What a purse pays for before the first stage."""

from collections.abc import Sequence

from sba_ray.model.errors import ProblemError
from sba_ray.model.input import PURSE, Input

STAGES, FIRST_STEP = 30, 100
"""It is spent in at most so many stages. A search begins with at most so many replications."""
_FOR_DATA = 0.25


def first_observations(inputs: Sequence[Input], purse: float, asked: int, usual: bool) -> list[int]:
    """Of each input. Those that the purse pays for take at most a part of it, unless the user has
    set their number and they have no history."""
    paid = [it for it in inputs if purse and it.budget == PURSE]
    most = int(_FOR_DATA * purse / (sum(it.cost for it in paid) or 1))
    return [
        min(asked, max(most, 1 + (it.history is None)))
        if it in paid and (usual or it.history is not None)
        else asked
        for it in inputs
    ]


def check_start(inputs: Sequence[Input], firsts: list[int], pilot: float, purse: float) -> None:
    pairs = zip(inputs, firsts, strict=True)
    data = sum(it.cost * count for it, count in pairs if it.budget == PURSE and it.history is None)
    if data + pilot > purse:
        raise ProblemError(
            f"the purse of {purse:,.6g} cannot pay for the start: its observations cost "
            f"{data:,.6g}, and its replications with their checks {pilot:,.6g}"
        )
