"""Shares a stage's simulation among several cases, by what it would save in each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sba_ray.model.arrays import Array, ignoring_float_errors
from sba_ray.model.result.prospects import Prospects, filled

_MOST, _LEAST = 4.0, 0.25
"""Times its own budget: the most that a case gets, and the least while its choice is in doubt."""
_DOUBT = 0.1
"""A choice is in doubt if its own budget would take so much off its chance of being wrong."""
_SLIGHT = 0.04
"""Of the cases' mean loss, a saving for which none is simulated further."""
_UNRESOLVED = 0.25
"""Of the loss from an effect that simulation has yet to resolve, the part that it can save."""


class Need(NamedTuple):
    prospects: Prospects
    budget: float
    """Its own, for the stage."""
    due: Array
    """The data that the stages left will bring, as amounts."""
    weight: float
    """What a unit of its loss counts for, or 0 if that is not known."""


@ignoring_float_errors
def allowances(needs: Sequence[Need], stages: int) -> list[float]:
    """With so many `stages` left. What no case has a use for is not spent."""
    if not needs:
        return []
    prices, held = np.array([(it.prospects.prices[0], it.prospects.held[0]) for it in needs]).T
    own = np.array([it.budget for it in needs]) / prices
    losses, savings, doubts = np.array([_stakes(it, stages) for it in needs]).T
    if not all(it.weight and it.prospects.priced for it in needs):
        losses, savings = np.array([it.prospects.now.risk for it in needs]), doubts
    worthwhile = savings > _SLIGHT * losses.mean()
    weights = savings * (1 + held / (own * stages)) * worthwhile  # that of unlimited replications
    floors = _LEAST * own * (doubts > _DOUBT)
    found = floors + filled((own - floors) @ prices, weights * held, held + floors, prices)
    return list((np.floor(np.minimum(found, _MOST * own)) * prices).tolist())


def _stakes(need: Need, stages: int) -> tuple[float, float, float]:
    """Its loss; and what the rest of its own budget would take off that, and off its risk."""
    prospects = need.prospects
    runs = prospects.only(0, need.budget * stages / prospects.prices[0])
    hidden = _UNRESOLVED * prospects.shares @ prospects.unresolved * prospects.revealed(runs)[0]
    saving = prospects.gain(need.due + runs) - prospects.gain(need.due) + hidden * prospects.loss
    doubt = prospects.after(need.due).risk - prospects.after(need.due + runs).risk
    return need.weight * prospects.loss, need.weight * saving, doubt + hidden * prospects.now.risk
