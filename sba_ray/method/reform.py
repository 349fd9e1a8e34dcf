"""Decides when a run looks at its data, and plans the stage that draws the inputs another way."""

from operator import eq

from sba_ray.method.learner import Learner
from sba_ray.method.plan import Allocation
from sba_ray.method.state import State
from sba_ray.method.strategy import Strategy


def is_due(learner: Learner, state: State) -> bool:
    """Whether some input's data has doubled since the last look, or `as_given` has changed."""
    given = (input.as_given for input in state.problem.inputs.values())
    changed = any(map(eq, given, (form.tail for form in learner.forms or ())))
    return changed or bool((state.inputs.received >= 2 * learner.looked).any())


def would_mend(learner: Learner, strategy: Strategy) -> bool:
    """Whether a look at the data would change how an input is drawn."""
    if not (strategy.procedure.mending and (forms := learner.wanted())):
        return False
    # A run that was begun with no tails is not begun again for those alone.
    return forms != learner.forms if learner.forms else any(form.mended for form in forms)


def plan(learner: Learner, strategy: Strategy, state: State, last: int) -> Allocation | None:
    """One that draws the inputs as their data now calls for. None if they are drawn so already, or
    if the budget cannot pay for a new beginning."""
    if state.stage == 0 and strategy.procedure.mending and state.problem.inputs:
        allocation: Allocation | None = strategy.plan(state, last)
    elif would_mend(learner, strategy):
        allocation = strategy.anew(state, state.simulation.latest * max(last - state.stage, 0))
    else:
        return None
    return allocation and allocation._replace(forms=learner.wanted())
