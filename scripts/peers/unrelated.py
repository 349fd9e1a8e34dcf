"""Many unrelated designs under the defaults, against sequential halving, OCBA and FBKT.

python scripts/peers/unrelated.py [RUNS]

The true means are standard normal, and the noise is normal and independent. So the loss to expect
of a choice, given all of its run's outputs, is known exactly. It varies far less than the real one.
"""

import math
import sys
from bisect import bisect_left
from functools import cache
from types import SimpleNamespace

import environments
import numpy as np
from scipy import stats

import sba_ray as sba

CASES = [(200, 3.0, 5), (200, 6.0, 30), (1000, 3.0, 10)]
"""Designs, the noise's deviation, and what the stages give each design."""
STAGES = 10


class Instance:
    def __init__(self, size, noise, each, seed):
        self.rng, self.noise = np.random.default_rng([size, seed]), noise
        self.means, (self.sums, self.counts) = self.rng.normal(size=size), np.zeros((2, size))
        self.problem = sba.Problem(
            designs=range(size),
            simulate=lambda design, rep: self.outputs(design, rep.count),
            vectorized=True,
            goal="max",
            simulation_budget=each * size / STAGES,
        )
        self.total = (self.problem.pilot(STAGES) + each) * size

    def outputs(self, design, count):
        values = self.rng.normal(self.means[design], self.noise, count)
        self.sums[design] += values.sum()
        self.counts[design] += count
        return values

    def loss(self, choice):
        precisions = 1 + self.counts / self.noise**2
        means, levels = self.sums / self.noise**2 / precisions, np.linspace(0, 8, 400)
        beyond = 1 - stats.norm.cdf(levels[:, None], means, precisions**-0.5).prod(axis=1)
        return np.trapezoid(beyond, levels) - means[choice]


def ours(it, seed):
    selection, runner = (
        sba.Selection(it.problem, tracking=False, seed=seed, stages=STAGES),
        sba.Runner(it.problem),
    )
    while selection.stage < STAGES:
        selection.tell(map(runner.run, selection.ask().jobs))
    return selection.state.leader


def halving(it, seed):
    alive = np.arange(len(it.means))
    for left in range(math.ceil(math.log2(len(alive))), 0, -1):
        each = max(int(it.total - it.counts.sum()) // left // len(alive), 1)
        for design in alive:
            it.outputs(design, each)
        alive = alive[np.argsort(-it.sums[alive])[: (len(alive) + 1) // 2]]
    return alive[0]


def ocba(it, seed):
    from ocba import solved  # each peer is in an environment of its own

    outputs = SimpleNamespace(get=lambda design, *_: it.outputs(design, 1).item())
    return solved(outputs, len(it.means), it.total, 0.2, common=False)[0]


def fbkt(it, seed):
    """Its workers cannot report their outputs, so this is the only side whose loss is the real."""
    choice, spent = _knockout(it.means, it.noise, _fbkt_budget(len(it.means), it.total), seed)
    assert spent >= it.total
    it.loss = lambda choice: it.means.max() - it.means[choice]
    return choice


def _knockout(means, noise, budget, seed):
    from fbkt import play

    def simulate(args, place):
        return np.random.default_rng([seed, *args, *map(abs, place)]).normal(
            means[args[0] - 1], noise
        )

    return play(simulate, len(means), budget, n0=0, phi=3, CRNs=False)


@cache
def _fbkt_budget(size, total):
    budgets = range(total, 4 * total, total // 50)
    return budgets[bisect_left(budgets, total, key=lambda n: _knockout(np.zeros(size), 1, n, 0)[1])]


def scored(side, runs):
    for case in CASES:
        instances = [Instance(*case, seed) for seed in range(runs * 200 // max(case[0] // 2, 200))]
        choices = [side(it, seed) for seed, it in enumerate(instances)]
        losses = [it.loss(choice) for it, choice in zip(instances, choices, strict=True)]
        said = f"{np.mean(losses):.3f} ± {stats.sem(losses):.3f}"
        print(f"{side.__name__}, {case[0]:,} designs, {instances[0].total:,} in all: {said}")


def main(runs="100", side=None):
    if side == "pyprs":
        from quiet_ray import quiet_ray

        with quiet_ray(1):
            scored(fbkt, int(runs))
    elif side:
        for each in {"sba-ray": (ours, halving), "sim-tools": (ocba,)}[side]:
            scored(each, int(runs))
    else:
        for each in environments.SIDES:
            environments.install(each)
            environments.run_script(each, __file__, runs, each)


if __name__ == "__main__":
    main(*sys.argv[1:])
