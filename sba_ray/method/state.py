"""All that is known at one stage, as a view through which nothing can be changed."""

from typing import NamedTuple, Protocol

import numpy as np

from sba_ray.method.budgets import Budgets, DataBudgets, SimulationBudget
from sba_ray.method.estimate.averages import Averages
from sba_ray.method.estimate.belief import Belief
from sba_ray.method.inputs.model import Inputs
from sba_ray.method.judge.answer import Answer, Standing
from sba_ray.method.judge.guarantee import USUAL_LEVEL, Conditions, Tests, log_threshold
from sba_ray.model.arrays import Array, read_only, widened
from sba_ray.model.problem import Problem
from sba_ray.model.space import Design, Space


class Proposals(Protocol):
    """What a proposer is shown of a search, for one stage."""

    space: Space
    rng: np.random.Generator
    """The same seed gives the same one."""
    designs: list[Design]
    """Those that have outputs, in the order of the state's estimates."""

    def spread(self, count: int) -> list[Design]:
        """Designs from all over the space, away from those tried."""

    def promising(self, count: int) -> list[Design]:
        """The default's proposals."""


class State(NamedTuple):
    """What a procedure is shown. Outputs are signed so that larger is better.

    It holds for the call in which it is given. In a space, its designs are those that have outputs.
    """

    problem: Problem
    stage: int
    """The one that is being planned or, in `learn` and `choose`, that has just finished."""
    horizon: int
    """How many stages the run was first meant to take."""
    pilot: int
    """Each design's initial replications."""
    guarantee: float | None
    """The level of the guarantee that the run is after, if any."""
    leader: int
    """The index of the design that was last chosen."""
    inputs: Inputs
    """Their `names`, their `counts` of observations, and their fit `theta`."""
    averages: Averages
    """Each design's `counts`, `means` and `variances`: of the output, or of the first goal."""
    search: Proposals | None
    """If the designs are a space."""
    budgets: Budgets
    standing: Standing

    @property
    def data(self) -> DataBudgets:
        """Each input's `costs` and its budget among `groups`, and what each of those has `left`."""
        return self.budgets.data

    @property
    def simulation(self) -> SimulationBudget:
        """The `costs` of each design's replications, and what is `left` to spend."""
        return self.budgets.simulation

    @property
    def replications(self) -> Array:
        """Each design's replications, pending ones included (Mᵢ)."""
        counts = self.averages.counts
        for planned in self.budgets.pending:
            if len(planned.counts):
                counts = read_only(counts + widened(planned.counts, len(counts)))
        return counts

    @property
    def evidence(self) -> Belief:
        """Its `posterior` has the `means` of each output at the present fit, and their errors."""
        return self.standing.belief

    @property
    def answer(self) -> Answer:
        """The designs that are `selected`, and the `claims` on which that rests."""
        return self.standing.answer

    @property
    def level(self) -> float:
        """At which designs are ruled out."""
        return self.guarantee or USUAL_LEVEL

    @property
    def tests(self) -> Tests:
        """Of the answer's claims, at that level."""
        covered, designs = self.standing.belief.coverage.covered, len(self.averages.counts)
        telling = self.standing.contest.tuning.telling_sample
        conditions = Conditions(covered, self.data.fixed, self.inputs.resampled, telling)
        threshold = log_threshold(self.problem.question, designs, self.level)
        return Tests(self.answer.alone(), conditions, threshold)
