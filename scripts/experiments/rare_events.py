"""Measures how often a stop at 95% confidence is right when the answer turns on a rare event.

python scripts/experiments/rare_events.py [RUNS] [FIRST_SEED]

Each run has a chance of its own, from 0.002 to 0.05, and up to 400 stages.
"""

import sys
from functools import partial
from multiprocessing import Pool

import numpy as np
import tables

import sba_ray as sba

STAGES = 400


def _problem(means, simulate, budget=60, **inputs):
    return sba.Problem(
        designs=range(len(means)),
        simulate=simulate,
        vectorized=True,
        goal="min",
        inputs=inputs,
        simulation_budget=budget,
        true_means=means,
    )


def failures(chance, rng, shared=True):
    """The output is whether a design fails."""
    chances = rng.permutation(chance * np.array([1, 0.5, 0.2]))

    def simulate(i, rep):
        return rep.rng.random((3, rep.count))[0 if shared else i] < chances[i]

    return _problem(chances, simulate)


def insurance(chance, rng):
    """A sure premium, or a rare loss whose mean is from half to twice as large."""
    loss = 2 ** rng.uniform(-1, 1) / chance
    return _problem(
        [1, loss * chance],
        lambda i, rep: loss * (rep.rng.random(rep.count) < chance) if i else np.ones(rep.count),
    )


def guards(chance, rng):
    """Dearer guards let fewer events through."""
    prices, through = np.array([0, 0.4, 1]), 2 ** rng.uniform(-1, 1.5) * np.array([1, 0.5, 0.1])
    chances = chance * through / through[0]

    def simulate(i, rep):
        return prices[i] + through[0] / chance * (rep.rng.random(rep.count) < chances[i])

    return _problem(prices + through, simulate)


def spare(chance, rng):
    """Designs that move together exactly, but on the days that need the spare."""
    chance = chance**0.6

    def simulate(i, rep):
        day, breaks = rep.rng.normal(100, 3, rep.count), rep.rng.random(rep.count) < chance
        return day + (price if i else 60 * breaks)

    price = 60 * chance * 2 ** rng.uniform(-2, 1)
    return _problem([60 * chance, price], simulate, budget=10)


def data(family, chance, rng):
    """The event is in the data, of which 20 observations come in a stage."""
    loss = 2 ** rng.uniform(-1, 1) / chance

    def source(n, rng):
        events = rng.poisson(chance, n) if family is sba.Poisson else rng.random(n) < chance
        return events + 5.0 * (family in (sba.Normal, sba.Empirical))

    def simulate(i, rep):
        events = rep.draw("x", 20).mean(axis=1) - 5 * (family in (sba.Normal, sba.Empirical))
        return loss * events if i else np.ones(rep.count)

    return _problem([1, loss * chance], simulate, x=sba.Input(family(), source, batch=20))


CASES = {
    "failures, paired": failures,
    "failures, independent": partial(failures, shared=False),
    "insurance": insurance,
    "guards": guards,
    "a spare": spare,
    **{
        f"data as {family.__name__}": partial(data, family)
        for family in (sba.Bernoulli, sba.Poisson, sba.Normal, sba.Empirical)
    },
}


def stop(name, seed):
    """Whether the run was right when it stopped, or None if it never did."""
    rng = np.random.default_rng(seed)
    problem = CASES[name](float(np.exp(rng.uniform(np.log(0.002), np.log(0.05)))), rng)
    selection, runner = sba.Selection(problem, tracking=False, seed=seed), sba.Runner(problem)
    while selection.planned < STAGES:
        selection.tell(map(runner.run, selection.ask().jobs))
        if selection.stage > 0 and selection.judgement().is_sure(0.95):
            return selection.state.leader == np.argmin(problem.true_means)
    return None


def main(runs=400, first=0):
    def rows(pool):
        for name in CASES:
            ends = pool.map(partial(stop, name), range(first, first + runs))
            stops = [right for right in ends if right is not None]
            yield [name, runs, len(stops), f"{np.mean(stops):.3f}"]

    with Pool() as pool:
        tables.show("Rare events", ["problem", "runs", "stops", "right"], rows(pool))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
