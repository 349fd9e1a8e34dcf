"""What a procedure decides."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from sba_ray.method.allocate.balancing import spread
from sba_ray.method.allocate.pae import buy
from sba_ray.method.budgets import EVERYTHING
from sba_ray.method.estimate.posterior import Posterior
from sba_ray.method.plan import Allocation
from sba_ray.method.stage import Results
from sba_ray.method.state import State
from sba_ray.method.tuning import SearchTuning, Tuning
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem


class Procedure:
    """Decides where each stage's budgets go. This base class spends them evenly.

    A procedure of your own overrides any of the methods. Each selection works on its own copy.
    Whatever that keeps from one stage to the next, it must keep in `learn`: a run that is resumed
    learns its stages again, but does not plan them again.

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
    probing: ClassVar[bool] = True
    """Whether it needs probes to learn the effects of inputs that the simulator reads."""
    mending: ClassVar[bool] = True
    """False if it draws each input as given, whatever the data shows."""
    pooling: ClassVar[bool] = False
    """Whether the designs of a list borrow from each other, in `state.answer` and the result."""
    extrapolating: ClassVar[bool] = False
    """Whether a search may end on a design that its surface suggests, and that was not proposed."""

    tuning: Tuning = Tuning()
    """The constants of the posterior, and of the default's allocation."""
    search_tuning: SearchTuning = SearchTuning()

    @property
    def name(self) -> str:
        return type(self).__name__

    def check(self, problem: Problem) -> None:
        """Raise ProblemError if the procedure cannot serve this problem."""

    def observations(self, state: State) -> Array:
        """How many observations of each input to ask for in this stage."""
        data = state.data
        sizes = np.bincount(data.groups)[data.groups]
        return buy(data, data.free + data.allowed[data.groups] / (sizes * data.costs))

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

    def learn(self, state: State, stage: Results) -> None:
        """See a finished stage, which the estimates in `state` already include."""

    def choose(self, state: State) -> int:
        """The index of the one best design. It is not asked for any other question."""
        return int(self.means(state).argmax())

    def means(self, state: State) -> Array:
        """The estimates to choose by and to report."""
        measured = state.problem.question.measured
        return state.evidence.posterior.means[0] if measured else state.averages.means

    def arranged(self, state: State, allocation: Allocation) -> Allocation:
        """With its replications put in worlds, or at fixed inputs. By default they run at θ̂."""
        return allocation

    def posterior(self, state: State) -> Posterior | None:
        """What the confidence should come from, if replications at fixed inputs call for that."""
        return None


def observations(procedure: Procedure, state: State) -> Array:
    """Those that it asks for, checked."""
    asked = procedure.observations(state)
    return _counts(asked, len(state.inputs.names), EVERYTHING, procedure, "observations")


def replications(procedure: Procedure, state: State) -> Array:
    asked = procedure.replications(state)
    return _counts(asked, len(state.averages.counts), 0, procedure, "replications")


def _counts(counts: Any, size: int, least: int, procedure: Procedure, method: str) -> Array:
    counts = np.asarray(counts)
    if counts.shape == (size,) and (not size or counts[counts.argmin()] >= least):
        whole = counts.astype(np.int64, copy=False)
        if whole is counts or (whole == counts).all():
            return whole
    raise ProblemError(
        f"procedure {procedure.name}: {method}() must return {size} whole numbers of at least 0, "
        f"not {counts!r:.80}"
    )
