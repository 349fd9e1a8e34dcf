"""sba-ray on a case, at its defaults."""

import landscapes

import sba_ray as sba

STAGES = 25


def problem_of(case, stages=STAGES):
    def simulate(design, rep):
        found = case.simulate(design, rep.seed)
        return found if case.limit is None else dict(zip(("goal", "limited"), found, strict=True))

    asked = {"goal": case.goal}
    if case.limit is not None:
        asked = {"goal": {"goal": case.goal}, "constraints": {"limited": sba.AtMost(case.limit)}}
    return sba.Problem(
        designs=space_of(case.factors, where=case.where, start=case.start),
        simulate=simulate,
        simulation_budget=case.budget / stages,
        stages=stages,
        **asked,
    )


def space_of(factors, **rest):
    made = {name: sba.Between(*it) if isinstance(it, tuple) else it for name, it in factors.items()}
    return sba.Space(**made, **rest)


def plant():
    def source(mean):
        return lambda n, rng: rng.exponential(mean, n)

    return sba.Problem(
        designs=space_of(landscapes.INPUTS_FACTORS),
        simulate=lambda design, rep: landscapes.plant(design, rep.draw, rep.seed),
        goal="min",
        inputs={
            name: sba.Input(sba.Exponential(), source(mean), budget="data")
            for name, mean in landscapes.INPUT_MEANS.items()
        },
        initial_observations=landscapes.INITIAL_DATA,
        budgets={"data": landscapes.BOUGHT_DATA / STAGES},
        simulation_budget=landscapes.INPUTS_BUDGET / STAGES,
        stages=STAGES,
    )


def searched(problem, run, procedure="sba-paired"):
    selection, runner = sba.Selection(problem, seed=run, procedure=procedure), sba.Runner(problem)
    while selection.planned < problem.stages:
        selection.tell(map(runner.run, selection.ask().jobs))
    assert selection.replications.sum() <= problem.stages * problem.simulation_budget
    return selection
