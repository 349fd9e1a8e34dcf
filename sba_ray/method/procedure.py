"""What a procedure decides, and what it may look at to do so."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from sba_ray.method.allocate.balancing import spread
from sba_ray.method.allocate.budgets import DataBudgets, SimulationBudget
from sba_ray.method.estimate.averages import Averages
from sba_ray.method.estimate.comparison import Comparison
from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.estimate.inputs import Inputs
from sba_ray.method.judge import margins
from sba_ray.method.judge.answer import Answer
from sba_ray.method.stage import Stage
from sba_ray.model.arrays import Array
from sba_ray.model.problem import Problem


@dataclass
class State:
    """All that is known when a stage is planned. Outputs are signed so that larger is better."""

    problem: Problem
    horizon: int
    """How many stages the run was first meant to take."""
    data: DataBudgets
    simulation: SimulationBudget
    inputs: Inputs
    averages: Averages
    evidence: Evidence
    """This and the averages are of the output, or of the first goal."""
    replications: Array
    """Each design's replications, pending ones included (Mᵢ)."""
    stage: int = 0
    leader: int = 0
    answer: Answer | None = None
    """After the pilot, unless the question is only which one design is best."""
    guarantee: float | None = None
    """The level of the guarantee that the run is after, if any."""

    @cached_property
    def pilot(self) -> int:
        """Each design's initial replications."""
        return self.problem.pilot(self.horizon)

    @property
    def indifference(self) -> float:
        return self.problem.question.indifference[0]

    @property
    def level(self) -> float:
        """At which designs are ruled out."""
        return self.guarantee or margins.USUAL_LEVEL

    @property
    def bar(self) -> float:
        """What each test must reach for that level."""
        return margins.bar_for(self.problem.question, len(self.replications), self.level)


class Procedure:
    """Decides where each stage's budgets go. This base class spends them evenly.

    A procedure of your own overrides any of the methods. Each selection works on its own copy,
    which may keep state, but must give the same decisions when given the same results.

    Examples:
        >>> class LeaderOnly(sba.Procedure):
        ...     def replications(self, state):
        ...         return [30 * (i == state.leader) for i in range(len(state.replications))]
        >>> result = sba.run("inventory-2", procedure=LeaderOnly, stages=1, engine="serial")
        >>> int(result.designs["replications"].max())
        40
    """

    paired: ClassVar[bool] = False
    """Whether the designs of a stage share their random streams."""
    only_best: ClassVar[bool] = False
    """True if it cannot allow for constraints, several goals or `select`."""
    extensible: ClassVar[bool] = True
    """False if it plans for the designs that it began with, so that none can be added."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def check(self, problem: Problem) -> None:
        """Raise ProblemError if the procedure cannot serve this problem."""

    def initial_replications(self, state: State) -> Array:
        """Each design's replications in stage 0, which no budget pays for."""
        return np.full(len(state.replications), state.pilot)

    def observations(self, state: State) -> Array:
        """How many observations of each input to ask for in this stage."""
        data = state.data
        sizes = np.bincount(data.groups)[data.groups]
        return data.buy(data.free + data.allowed[data.groups] / (sizes * data.costs))

    def replications(self, state: State) -> Array:
        """How many replications of each design to run, for `state.simulation.left`."""
        return spread(state.replications, state.simulation.costs, state.simulation.left)

    def fixed_inputs(self, state: State, replications: Array) -> Array | None:
        """A row of input values for each replication, to use instead of drawing them."""
        return None

    def learn(self, state: State, stage: Stage) -> None:
        """See a finished stage, which the estimates in `state` already include."""

    def choose(self, state: State) -> int:
        """The index of the design that would be selected now. Not asked if there is an `answer`."""
        return int(state.averages.means.argmax())

    def means(self, state: State) -> Array:
        """The estimates to report."""
        return state.averages.means

    def compare(self, state: State) -> Comparison:
        """The evidence from which the confidence in `state.leader` is worked out."""
        return state.evidence.compare(state.leader, settle=False)
