"""Measures the default procedure, and prints the tables of docs/explanation/results.md.

python scripts/experiments/default.py [workloads] [suite] [modes] [alone]

`alone` gives only the columns of `sba-paired`, in a tenth of the time.
"""

import sys

import numpy as np
import tables
from paper import IMAGES
from studies import WORKLOADS, Study
from suite import SUITE
from tables import early_and_late

import sba_ray as sba
from sba_ray.adapters import journal

THREE = ("sba-paired", "sba", "equal")
RUNS = dict.fromkeys(WORKLOADS, 200) | dict.fromkeys(SUITE, 500)
"""Of `sba-paired`."""


def ceiling(study):
    """How often the true best is the best at sba's θ̂, at T/4 and T: unlimited simulation."""
    problem = study.load()
    from _inventory import exact_means  # beside the problem that has just been loaded

    cap = {"inventory-2": 10, "inventory-4": 13}.get(study.problem, np.inf)
    designs, hits = np.array(problem.designs), []
    for record in journal.records(study.folder):
        if record.get("procedure") == "sba":
            fits = {point["stage"]: point["params"] for point in record["checkpoints"]}
            for stage in (problem.stages // 4, problem.stages):
                total = sum(params["mean"] for params in fits[stage])
                inventory = study.problem.startswith("inventory")
                losses = exact_means(designs, total, cap) if inventory else abs(designs - total)
                hits.append(designs[np.argmin(losses)] == problem.best)
    return " / ".join(f"{share:.3f}" for share in np.reshape(hits, (-1, 2)).mean(axis=0))


def workloads():
    rows = []
    for name in WORKLOADS:
        study = Study("paper", name, THREE, 500)
        ours, theirs = Study("paper", name, THREE[:1], RUNS[name]).run(), study.run()
        target = tables.pcs(theirs, "sba", theirs.stages) - 0.01
        reached = ours.pcs.loc[ours.pcs["pcs"] >= target, "stage"].min()
        figures = [early_and_late(theirs, procedure) for procedure in ("equal", "sba")]
        figures += [early_and_late(ours, "sba-paired"), ceiling(study)]
        rows.append([name, *figures, f"{reached} of {ours.stages}"])
        if name == "inventory-2-uncapped":
            sba.plots.pcs(theirs).savefig(IMAGES / "default.png", dpi=110)
    tables.show("Workloads", ["workload", *reversed(THREE), "ceiling", "reaches sba's at"], rows)


def suite():
    results = {name: Study("suite", name, THREE, 1000).run() for name in SUITE}
    rows = [[name, *(early_and_late(r, p) for p in reversed(THREE))] for name, r in results.items()]
    tables.show("Suite", ["problem", *reversed(THREE)], rows)


def modes():
    cases = {
        "`rep.draw`": Study("paper", "inventory-2", THREE[::2], 500),
        "`rep.params`": Study("modes", "inventory-2-params", THREE[::2], 500, 200),
        "`rep.draw`, look-ahead 16": Study("modes", "inventory-2", THREE[:1], 500, 200, 16),
    }
    stages, rows = (10, 25, 50, 200), []
    for case, study in cases.items():
        result = study.run()
        for name in result.procedures:
            rows.append([case, name, *(f"{tables.pcs(result, name, t):.3f}" for t in stages)])
    tables.show("Modes", ["simulator", "procedure", *(f"stage {t}" for t in stages)], rows)


def alone():
    results = {name: Study("alone", name, THREE[:1], runs).run() for name, runs in RUNS.items()}
    rows = [[name, early_and_late(result, THREE[0])] for name, result in results.items()]
    tables.show("The default alone", ["problem", THREE[0]], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (workloads, suite, modes, alone)}
    for name in sys.argv[1:] or list(parts)[:-1]:
        parts[name]()
