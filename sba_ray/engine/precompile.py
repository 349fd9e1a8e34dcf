"""Compiles the method's inner loops into the package, so that no first run has to.

Installing does this. After upgrading numba, or on another kind of processor, it can be done again:

    python -m sba_ray.engine.precompile
"""

from typing import Any

from sba_ray.model.machine_code import save_for_shipping


def main() -> None:
    save_for_shipping()
    exercise()


def exercise(cases: int | None = None) -> None:
    """Run small problems, which compiles or loads what they use. The first is the commonest."""
    from sba_ray.engine.runner import Runner
    from sba_ray.method.selection import Selection
    from sba_ray.model.families.continuous import Normal
    from sba_ray.model.families.empirical import Empirical
    from sba_ray.model.input import Input
    from sba_ray.model.measures import Quantile
    from sba_ray.model.problem import Problem
    from sba_ray.model.question import AtMost
    from sba_ray.model.space import Space

    def simulate(design: int, rep: Any) -> dict[str, float]:
        noise = (
            rep.draw("drawn")
            + rep.draw("resampled", 99).mean()
            + rep.params["read"]["mean"] * design
        )
        return {"cost": noise * design + rep.rng.normal(), "wait": design + noise}

    families = {"drawn": Normal(), "read": Normal(), "resampled": Empirical()}
    inputs = {
        name: Input(family, lambda n, rng: rng.normal(size=n), budget="data")
        for name, family in families.items()
    }
    usual: Any = {"designs": range(4), "simulate": simulate, "goal": {"cost": "min"}}
    usual |= {"inputs": inputs, "budgets": {"data": 30}, "simulation_budget": 60}
    questions: list[tuple[Any, Any]] = [
        ({}, {}),
        ({"indifference": 0.01}, {"guarantee": 0.95}),
        ({}, {"procedure": "sba"}),
        ({"select": 2, "constraints": {"wait": AtMost(2)}}, {"guarantee": 0.95}),
        ({"goal": {"cost": "min", "wait": "min"}}, {}),
        ({"measures": {"slow": Quantile("wait", 0.9)}, "goal": {"slow": "min"}}, {}),
        ({"designs": Space(n=range(9)), "simulate": lambda it, rep: simulate(it["n"], rep)}, {}),
    ]
    for question, options in questions[:cases]:
        problem = Problem(**usual | question)
        selection, runner = Selection(problem, **options), Runner(problem)
        while selection.stage < 3:
            selection.tell(map(runner.run, selection.ask().jobs))
        selection.result()


if __name__ == "__main__":
    main()
