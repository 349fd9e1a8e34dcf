"""Generated lists whose true means are smooth in the designs' values, or are not.

python scripts/experiments/lists.py [KIND ...] [--runs N] [--first-seed S] [--designs N ...]

Noise has a deviation of about 1, and the stages give each design 3 to 30 replications in all. The
pilot is set, so that other versions get as many. Sequential halving gets as many too.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import sba_ray as sba

KINDS = ("smooth", "spike", "rough", "paired", "data")
STAGES, EACH = 6, (3, 10, 30)


def _curve(points, rng):
    """Of points in the unit cube: a bowl, a kink, a queue's wall or waves. Its median is 1."""
    apart = (points - rng.uniform(0.15, 0.85, points.shape[1])) * rng.uniform(1, 2, points.shape[1])
    waves = np.cos(points @ rng.normal(0, 4, (points.shape[1], 20)) + rng.uniform(0, 7, 20))
    found = [
        (apart**2).sum(axis=1) + apart[:, 0] * apart[:, -1] * rng.uniform(-0.8, 0.8),
        np.maximum(apart, -rng.uniform(1, 4) * apart).sum(axis=1),
        (points + rng.uniform(0.05, 0.5) / (points + 0.03)).sum(axis=1),
        waves @ rng.normal(size=20),
    ][rng.integers(4)]
    return (found - found.min()) / np.median(found - found.min())


def _noisy(means, places, shared, skewed, design, rep):
    """Noise that all the designs have the part `shared` of, and that may be exponential."""
    i = places[str(design)]
    both, own = (
        rng.exponential(1, rep.count) - 1 if skewed else rng.normal(0, 1, rep.count)
        for rng in (rep.rng, np.random.default_rng([rep.seed, i]))
    )
    return means[i] + shared**0.5 * both + (1 - shared) ** 0.5 * own


def _stock(noise, draws, level, rep):
    """A newsvendor, whose demand gives all designs an error that is smooth."""
    demand = rep.draw("demand", draws) if draws else rep.rng.normal(0, 1, (rep.count, 1))
    own = np.random.default_rng([rep.seed, int(1e6 * (level + 9))]).normal(0, noise, rep.count)
    return np.maximum(level - demand, 3 * (demand - level)).reshape(rep.count, -1).mean(1) + own


def instance(kind, size, rng):
    """The designs, their true means and the rest of a problem's settings."""
    if kind in ("paired", "data"):
        levels = np.linspace(-1, 1, size) * rng.uniform(1, 2) + rng.uniform(0.2, 1.2)
        means = 4 * (stats.norm.pdf(levels) - levels * stats.norm.sf(levels)) + levels
        if kind == "paired":
            simulate = partial(_stock, rng.choice([0, 0.3, 1, 3]), 0)
            return levels.tolist(), means, {"simulate": simulate}
        demand = sba.Input(
            [sba.Normal(), sba.Empirical()][rng.integers(2)],
            history=rng.normal(size=rng.choice([30, 300])),
            as_given=True,
        )
        simulate = partial(_stock, rng.choice([0.3, 1]), rng.choice([10, 1000]))
        return levels.tolist(), means, {"simulate": simulate, "inputs": {"demand": demand}}
    factors = rng.choice([1, 1, 2, 3 if size > 100 else 2])
    side = round(size ** (1 / factors))
    designs = sba.grid(**dict.fromkeys("abc"[:factors], range(side)))
    points = np.array([list(design.values()) for design in designs]) / (side - 1)
    means = _curve(points, rng) * np.exp(rng.uniform(np.log(0.3), np.log(2)))
    if kind == "rough":
        means = rng.normal(0, means.std().clip(0.15, 1), len(means))
    if kind == "spike":
        means[rng.integers(len(means))] = -rng.uniform(0.2, 1)
    designs = list(range(side)) if factors == 1 else designs
    places = {str(design): i for i, design in enumerate(designs)}
    noise = rng.choice([0, 0, 0.5, 0.8]) * (kind != "rough"), rng.random() < 0.25
    return designs, means, {"simulate": partial(_noisy, means, places, *noise)}


def halving(means, total, rng):
    """Its choice, under normal noise. Unless a round is left out, it stays within the total."""
    alive, sums = np.arange(len(means)), np.zeros(len(means))
    for left in range(int(np.ceil(np.log2(len(means)))), 0, -1):
        each = min(max(total // left // len(alive), 1), total // len(alive))
        total -= each * len(alive)
        sums[alive] += rng.normal(each * means[alive], each**0.5)
        alive = alive[np.argsort(sums[alive])[: (len(alive) + 1) // 2]]
    return alive[0]


def judged(kind, size, seed):
    """Half of the problems have an indifference. Intervals are those of the ten best designs."""
    rng = np.random.default_rng([size, seed])
    designs, means, settings = instance(kind, size, rng)
    each, amount = rng.choice(EACH), rng.choice([0, 0.03])
    problem = sba.Problem(
        designs=designs,
        goal="min",
        vectorized=True,
        simulation_budget=each * len(designs) / STAGES,
        initial_replications=int(np.clip(each / 4 + 120 / len(designs), 2, 10)),
        indifference=amount,
        **settings,
    )
    selection, runner = (
        sba.Selection(problem, tracking=False, seed=seed, stages=STAGES),
        sba.Runner(problem),
    )
    while selection.stage < STAGES:
        selection.tell(map(runner.run, selection.ask().jobs))
    uncertainty, best = selection.judgement().uncertainty, selection.state.leader
    (low, high), gaps = uncertainty.intervals(), means - means[best]
    found = {
        "loss": -gaps.min(),
        "expected": uncertainty.expected_loss(600),
        "claimed": uncertainty.confidence(600),
        "right": -gaps.min() <= amount,
        "covered": ((low <= gaps) & (gaps <= high))[np.argsort(means)[:10]].mean(),
    }
    if kind == "rough":
        total = int(selection.state.replications.sum())
        found["halving"] = means[[halving(means, total, rng) for _ in range(20)]].mean() - min(
            means
        )
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--designs", type=int, nargs="+", default=[30, 200, 1000])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(options.first_seed, options.first_seed + options.runs)
    for kind in options.kinds:
        for size in options.designs:
            table = pd.DataFrame([judged(kind, size, seed) for seed in seeds], dtype=float)
            said = (f"{name} {table[name].mean():.3f}±{table[name].sem():.3f}" for name in table)
            print(f"{kind}, {size}:", ", ".join(said), flush=True)


if __name__ == "__main__":
    main()
