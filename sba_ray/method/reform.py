"""Decides when a run looks at its data, and plans the stage that draws the inputs another way."""

from operator import eq

import numpy as np

from sba_ray.method.learner import Learner
from sba_ray.method.plan import Allocation
from sba_ray.method.state import State
from sba_ray.method.strategy import Strategy


def is_due(learner: Learner, state: State) -> bool:
    """Whether some input's data has doubled since the last look, or `as_given` or `begins`
    has changed."""
    given = (input.as_given for input in state.problem.inputs.values())
    changed = any(map(eq, given, (form.tail for form in learner.forms or ())))
    changed |= _has_moved(learner, state)
    return changed or bool((state.inputs.received >= 2 * learner.looked).any())


def _has_moved(learner: Learner, state: State) -> bool:
    problem, forms = state.problem, zip(state.inputs.names, learner.forms or (), strict=False)
    return any(
        it.begins != problem.seconds for name, it in forms if it.forecast or problem.forecasts(name)
    )


def _reforms(strategy: Strategy) -> bool:
    """A published procedure draws its inputs as given, and a forecast is given."""
    problem = strategy.problem
    return strategy.procedure.mending or any(map(problem.forecasts, problem.inputs))


def would_mend(learner: Learner, strategy: Strategy) -> bool:
    """Whether a look at the data would change how an input is drawn."""
    if not (_reforms(strategy) and (forms := learner.wanted())):
        return False
    # A run that was begun with no tails is not begun again for those alone.
    return forms != learner.forms if learner.forms else any(form.mended for form in forms)


def plan(learner: Learner, strategy: Strategy, state: State, last: int) -> Allocation | None:
    """One that draws the inputs as their data now calls for. None if they are drawn so already, or
    if the budget cannot pay for a new beginning."""
    if state.stage == 0 and _reforms(strategy) and state.problem.inputs:
        allocation: Allocation | None = strategy.plan(state, last)
    elif would_mend(learner, strategy):
        spare = state.budgets.spare(max(last - state.stage, 0))
        # Nothing that was simulated for another period will do, so that pilot is always paid for.
        spare = max(spare, 2 * state.simulation.costs.sum() * _has_moved(learner, state))
        allocation = strategy.anew(state, spare)
    else:
        return None
    return allocation and allocation._replace(forms=learner.wanted())


def without_forecasts(allocation: Allocation, learner: Learner) -> Allocation:
    """With no pairs of worlds for those, since each of their paths has a world of its own."""
    own = np.array([form.forecast for form in allocation.forms or learner.forms or ()], bool)
    if allocation.worlds is None or not own.any():
        return allocation
    if (worlds := allocation.worlds & ~own).any():
        return allocation._replace(worlds=worlds)
    return allocation._replace(replications=allocation.counted, probes=None, worlds=None)
