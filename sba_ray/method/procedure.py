"""What a procedure decides, and what it may look at to do so."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from sba_ray.method.allocate.balancing import spread
from sba_ray.method.allocate.budgets import DataBudgets, SimulationBudget
from sba_ray.method.estimate.averages import Averages
from sba_ray.method.estimate.comparison import Comparison
from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.estimate.inputs import Inputs
from sba_ray.method.estimate.posterior import Posterior
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.caution import Conditions
from sba_ray.method.judge.guarantee import USUAL_LEVEL, Tests, log_threshold
from sba_ray.method.judge.rules import Rules
from sba_ray.method.search.search import Search
from sba_ray.method.search.tuning import SearchTuning
from sba_ray.method.stage import Stage
from sba_ray.method.tuning import DEFAULT, Tuning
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
    """Of the output, or of the first goal."""
    evidence: Evidence
    replications: Array
    """Each design's replications, pending ones included (Mᵢ)."""
    stage: int = 0
    leader: int = 0
    answer: Answer | None = None
    """After the pilot, unless the question is only which one design is best."""
    guarantee: float | None = None
    """The level of the guarantee that the run is after, if any."""
    twins: list[list[int]] = field(default_factory=list)
    """Groups of designs that are equal, and count as one."""
    search: Search | None = None
    """If the designs are a space. All else here is of the designs that have outputs."""
    _latest: Answer | None = field(default=None, repr=False)

    @cached_property
    def rules(self) -> Rules:
        return Rules.of(self.problem.question)

    def answer_from(self, posterior: Posterior, leader: int | None = None) -> Answer:
        """What a posterior answers, or else what it says of this `leader` as the one best."""
        counted = np.ones(len(self.replications), bool)
        for group in self.twins:
            counted[group] = False
            counted[leader if leader in group else group[0]] = True
        counted[self.search.excluded if self.search else []] = False
        return Answer(posterior, self.rules, counted, self.evidence.tuning, leader)

    def standing(self) -> Answer:
        """The `answer`, or that of `leader` if the question has none."""
        if self.answer:
            return self.answer
        latest, posterior = self._latest, self.evidence.posterior
        if not (latest and latest.posterior is posterior and latest.leader == self.leader):
            latest = self._latest = self.answer_from(posterior, self.leader)
        return latest

    def tests(self, answer: Answer) -> Tests:
        conditions = Conditions(
            self.evidence.coverage.covered, self.data.fixed, self.inputs.resampled
        )
        return Tests(answer, conditions, self.threshold)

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
        return self.guarantee or USUAL_LEVEL

    @property
    def threshold(self) -> float:
        """What each test must reach for that level."""
        return log_threshold(self.problem.question, len(self.replications), self.level)

    bar = threshold
    """Its released name."""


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

    tuning: Tuning = DEFAULT
    """The constants of the posterior, and of the default's allocation."""
    search_tuning: SearchTuning = SearchTuning()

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

    def propose(self, state: State, count: int) -> Iterable[Any]:
        """In a space, up to `count` designs to run beside the leader: new ones, or ones tried.

        The search then shares out the replications and chooses. Of the other methods it calls
        only `check`, `observations` and `learn`.
        """
        assert state.search
        return state.search.spread(count)

    def worlds(self, state: State) -> Array | None:
        """Which inputs to perturb, if any, by running pairs of the replications in mirrored worlds.

        That is a mask, or rows of them for the first pairs, of which the last serves the rest.
        If this is always None, the effects of inputs that the simulator reads come from probes.
        """
        return None

    def fixed_inputs(self, state: State, replications: Array) -> Array | None:
        """A row of input values for each replication, to use instead of drawing them."""
        return None

    def learn(self, state: State, stage: Stage) -> None:
        """See a finished stage, which the estimates in `state` already include."""

    def choose(self, state: State) -> int:
        """The index of the design that would be selected now. Not asked if there is an `answer`."""
        measured = state.problem.question.measured
        return int((self.means(state) if measured else state.averages.means).argmax())

    def means(self, state: State) -> Array:
        """The estimates to report."""
        measured = state.problem.question.measured
        return state.evidence.posterior.means[0] if measured else state.averages.means

    def compare(self, state: State) -> Comparison:
        """The evidence on `state.leader`. If this is overridden, the confidence comes from it."""
        return state.evidence.compare(state.leader, settle=False)


def overrides(procedure: Procedure, method: str) -> bool:
    return getattr(type(procedure), method) is not getattr(Procedure, method)
