"""The five workloads with `Empirical` in place of their families, against what the data allows.

python scripts/experiments/empirical_workloads.py [RUNS] [FIRST_SEED]

A ceiling is how often unlimited simulation would be right with the observations that a run took:
under the named families' fit to them, or resampling them.
"""

import sys
from dataclasses import replace
from functools import partial, reduce
from multiprocessing import Pool

import numpy as np
import tables
from studies import WORKLOADS

import sba_ray as sba

CAPS = {"inventory-2": 10, "inventory-4": 13, "inventory-2-uncapped": np.inf}


def inventory_costs(levels, demand, cap):
    """Exactly, for this distribution of a period's demand, but for what all levels pay alike."""
    short, costs = np.ones(1), np.zeros(len(levels))
    for _ in range(6):
        carried = np.maximum(np.arange(len(short)) - cap, 0).astype(int)
        short = np.convolve(np.bincount(carried, short), demand)
        stock = levels[:, None] - np.arange(len(short))
        costs += np.maximum(0.5 * stock, -stock) @ short
    return costs


def one(name, seed):
    from scipy.stats import poisson

    named = sba.load_problem(name)
    inputs = {key: replace(each, family=sba.Empirical()) for key, each in named.inputs.items()}
    problem = replace(named, inputs=inputs)
    selection, runner = sba.Selection(problem, seed=seed), sba.Runner(problem)
    while selection.planned < problem.stages:
        selection.tell(map(runner.run, selection.ask().jobs))
    samples = [family.basis.sample.values for family in selection.state.inputs.families]
    designs, total = np.array(problem.designs), sum(sample.mean() for sample in samples)
    losses = [abs(designs - total)] * 2
    if name in CAPS:
        resampled = reduce(np.convolve, [np.bincount(sample) / len(sample) for sample in samples])
        laws = poisson.pmf(np.arange(60), total), resampled
        losses = [inventory_costs(designs, law, CAPS[name]) for law in laws]
    return designs[[selection.state.leader, *np.argmin(losses, axis=1)]] == problem.best


def main(runs=200, first=0):
    def rows(pool):
        for name in WORKLOADS:
            hits = pool.map(partial(one, name), range(first, first + runs))
            yield [name, *(f"{share:.3f}" for share in np.mean(hits, axis=0))]

    with Pool() as pool:
        tables.show("Empirical", ["workload", "PCS", "named ceiling", "resampled"], rows(pool))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
