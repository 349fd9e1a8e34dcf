"""The one interface of a list and a space: how designs are planned, and how one is chosen."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.evidence import Settings
from sba_ray.method.estimate.posterior import Posterior
from sba_ray.method.judge.answer import Choice
from sba_ray.method.judge.confidence import Uncertainty
from sba_ray.method.plan import Allocation, Planned
from sba_ray.method.stage import Results
from sba_ray.method.state import Proposals, State
from sba_ray.model.arrays import Array
from sba_ray.model.problem import Problem

SLACK = 1e-6
"""So that rounding in the budget does not cost a replication."""


class Review(NamedTuple):
    """What a result says of the choice."""

    posterior: Posterior | None = None
    """Of the question's outputs, if their figures are not to be each design's own."""
    fresh: Sequence[tuple[Array, Belief]] = ()
    """Designs whose figures come from replications that did not pick them."""
    doubts: Sequence[str] = ()
    fields: Mapping[str, Any] = {}
    """More of the summary."""


class Strategy(ABC):
    """A plan numbers the designs as it likes. `admit` gives them their places in the estimates."""

    keeps_places = True
    """Whether the designs have the same places once the estimates have begun again."""

    least = 4
    """The fewest replications that are worth a stage."""

    def __init__(self, problem: Problem, procedure: Procedure, settings: Settings) -> None:
        self.problem, self.procedure, self.settings = problem, procedure, settings
        """The problem's designs are those that have places."""
        self.expected = len(problem.designs)
        """About how many it will have in the end."""
        self.twins: list[list[int]] = []
        """Groups of places whose designs are equal."""
        self.excluded: list[int] = []
        """The places of designs that can no longer be chosen."""
        self.waiting = 0
        """How many designs have been added that have no places yet."""
        self.complete = True
        """Whether the choice is from all that there is going to be."""
        self.failure: str | None = None
        """Why there is nothing to choose from, if that is so."""
        self.warnings: list[str] = []

    @abstractmethod
    def plan(self, state: State, last: int) -> Allocation:
        """For `state.stage`, in a run that is to end with the stage `last`. It changes nothing."""

    @abstractmethod
    def anew(self, state: State, spare: float) -> Allocation | None:
        """A plan for a stage from which the estimates begin again, if the budget allows for that.
        Later stages will have about so much to `spare`."""

    @abstractmethod
    def adopt(self, state: State, allocation: Allocation) -> Planned:
        """Commit to an allocation, which may have been made by an earlier run."""

    @abstractmethod
    def admit(self, stage: Results) -> Results:
        """A finished stage, with its designs at their places."""

    @abstractmethod
    def choose(self, state: State, stage: Results) -> Choice:
        """Once the estimates include the admitted `stage`."""

    @abstractmethod
    def review(self, uncertainty: Uncertainty) -> Review:
        """`uncertainty` is that of the `judged` state."""

    @abstractmethod
    def extend(self, problem: Problem, budgets: Collection[str]) -> None:
        """See `Selection.extend`."""

    @abstractmethod
    def unchanging(self) -> list[Any]:
        """The user's own objects that it holds, which a copy must share."""

    def costs(self, state: State, allocation: Allocation) -> Array:
        """Of a replication of each of its designs."""
        return np.full(len(allocation.replications), state.simulation.mean_cost)

    def unexplored(self, state: State, loss: float) -> float:
        """What designs that have yet to be tried may gain, if this is the loss among the others."""
        return 0.0

    def judged(self, state: State) -> State:
        """With the answer that a result and a stop go by, if that is too dear for every stage."""
        return state

    def proposals(self, stage: int) -> Proposals | None:
        return None

    def recall(self, memo: Mapping[str, Any]) -> None:  # noqa: B027
        """Be told the `Allocation.memo` of the next plan, before the stages that led to it."""
