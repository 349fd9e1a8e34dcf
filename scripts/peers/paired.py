"""The side of sba-ray: the default procedure. As for the peers, the size of its pilot is tuned."""

import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from cases import KNOWN, Case
from side import Select, Side
from simulator import FixedInputs, work

import sba_ray as sba

_WORKERS = 2


def problem_of(case: Case, pilot: int | None) -> sba.Problem:
    """The case's problem, with the peers' replications spread over all of its stages."""
    source, known, milliseconds = case.problem, case.inputs == KNOWN, case.milliseconds

    def simulate(design: Any, rep: sba.Replication) -> np.ndarray:
        if milliseconds:
            work(milliseconds * rep.count)
        inputs = FixedInputs(source, None, rep.seed, rep.count) if known else rep
        return source.simulate(design, inputs)

    pilot = pilot or source.initial_replications
    return replace(
        source,
        simulate=simulate,
        initial_replications=pilot,
        simulation_budget=(case.replications - pilot * len(source.designs)) / source.stages,
        inputs={} if known else source.inputs,
        budgets={} if known else source.budgets,
        call_size=1 if milliseconds else source.call_size,  # a call is never split between workers
    )


def ask_and_tell(case: Case, pilot: int | None) -> Select:
    """The choices that `sba.run` would make, without its journal and its summary."""
    problem = problem_of(case, pilot)

    def select(macro: int) -> tuple[int, int]:
        selection, runner = sba.Selection(problem, tracking=False, seed=macro), sba.Runner(problem)
        while selection.stage < problem.stages:
            selection.tell([runner.run(job) for job in selection.ask().jobs])
        return selection.state.leader, int(selection.state.simulation.outputs.sum())

    return select


def whole_run(case: Case, pilot: int | None, **where: Any) -> Select:
    problem = problem_of(case, pilot)

    def select(macro: int) -> tuple[int, int]:
        result = sba.run(problem, seed=macro, progress=False, **where)
        return problem.designs.index(result.best), int(result.designs["replications"].sum())

    return select


if __name__ == "__main__":
    with ExitStack() as stack:
        if sys.argv[1] == "pcs":
            prepare = ask_and_tell
        elif "--ray" in sys.argv:
            from sba_ray.engine.ray.start import connected

            stack.enter_context(connected(None, _WORKERS))
            prepare = partial(whole_run, workers=_WORKERS)
        else:
            prepare = partial(whole_run, engine="serial")
        Side(["sba-ray", "ray", "numpy"], prepare, [{"pilot": None}, {"pilot": 2}]).main()
