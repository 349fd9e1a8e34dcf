"""The side of PyPRS: the fixed-budget knockout tournament, on its own Ray."""

import sys
from bisect import bisect_left
from collections.abc import Callable
from typing import Any

from cases import Case
from PyPRS.Procedures.FBKT import FBKT
from PyPRS.SampleGen.SampleGenerate import SampleGenerate
from quiet_ray import quiet_ray
from side import Select, Side
from simulator import Outputs

_PROCESSORS = 2
"""With one, FBKT spends its final round on a design that has no rival left."""


def play(
    simulate: Callable[[list[int], list[int]], float], designs: int, budget: int, **settings: Any
) -> tuple[int, int]:
    """Procedure.run_procedure does the same, but also starts a Ray with the defaults."""
    settings |= {"N": budget, "Number of Processors": _PROCESSORS, "Reference Seed": [0, 0, -1]}
    alternatives = [SampleGenerate(simulate) for _ in range(designs)]
    for number, alternative in enumerate(alternatives, start=1):
        alternative.set_args([number])
    summary: dict[str, Any] = FBKT(alternatives, settings, 1)[-1]
    return summary["Best Alternative"][0] - 1, summary["Total Sample Size"]


def prepare(case: Case, pilot: float, phi: int, common: bool) -> Select:
    """`pilot` is the share of the budget that seeds the tournament."""
    designs = len(case.problem.designs)
    settings = {"n0": int(pilot * case.replications / designs), "phi": phi, "CRNs": common}

    def played(simulate: Callable[[list[int], list[int]], float], budget: int) -> tuple[int, int]:
        return play(simulate, designs, budget, **settings)

    # FBKT spends less than its N, by an amount that does not depend on the outputs.
    budgets = range(case.replications, phi**2 * case.replications)
    enough = bisect_left(budgets, case.replications, key=lambda n: played(lambda *_: 0.0, n)[1])

    def select(macro: int) -> tuple[int, int]:
        outputs = Outputs(case, macro, case.fit(macro))
        return played(
            lambda args, seed: outputs.get(args[0] - 1, seed[0], seed[2]), budgets[enough]
        )

    return select


if __name__ == "__main__":
    grid = [
        {"pilot": pilot, "phi": phi, "common": True} for pilot in (0.1, 0, 0.3) for phi in (3, 2, 8)
    ]
    # The choices are the same on one core, which leaves the others to the machine's owner.
    with quiet_ray(1 if sys.argv[1] == "pcs" else _PROCESSORS):
        Side(["pyprs", "ray", "numpy"], prepare, grid).main()
