"""Many designs whose means come from a normal prior, so that the right confidence is known."""

import numpy as np

import sba_ray as sba
from sba_ray.model.jobs import Outputs

SPREAD, AMOUNT, PILOT = 0.2, 0.2, 10


def claimed_and_exact(designs, seed, stages=0):
    """The noise is independent and standard normal. Each stage has 2 replications a design."""
    rng = np.random.default_rng([seed, designs])
    means, sums = rng.normal(0, SPREAD, designs), np.zeros(designs)
    problem = sba.Problem(
        designs=range(designs),
        simulate=lambda design, rep: 0.0,
        vectorized=True,
        goal="max",
        simulation_budget=2 * designs,
        initial_replications=PILOT,
        indifference=AMOUNT,
    )
    selection = sba.Selection(problem, tracking=False, seed=seed)
    while selection.stage < stages:
        if (plan := selection.ask()).tasks:  # told all at once, which is far quicker
            owners = np.arange(designs).repeat(selection.allocation.replications)
            values = means[owners] + rng.standard_normal(len(owners))
            sums += np.bincount(owners, values, designs)
            nothing = np.zeros((len(values), 0))
            selection.tell(Outputs(plan.stage, 0, values, nothing, nothing, random=True))
    result, precisions = selection.result(), selection.state.simulation.outputs + SPREAD**-2
    drawn = rng.normal(sums / precisions, precisions**-0.5, (1000, designs))
    exact = np.mean(drawn[:, result.best] >= drawn.max(axis=1) - AMOUNT)
    return {"claimed": result.confidence, "exact": exact, "apart": abs(result.confidence - exact)}
