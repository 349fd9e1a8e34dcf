"""Measures whether the confidence and the intervals mean what they say, on random problems.

python scripts/experiments/calibration.py [PROBLEMS] [FIRST_SEED]
"""

import sys

import numpy as np
import pandas as pd

import sba_ray as sba

STAGES = 40
TARGETS = (0.8, 0.9, 0.95)
BANDS = [0, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99, 1]
ENOUGH = 200
# A family, how to draw from the truth, and its mean and deviation.
LAWS = [
    (sba.Exponential(), lambda n, rng: rng.exponential(2, n), 2, 2),
    (sba.Poisson(), lambda n, rng: rng.poisson(4, n), 4, 2),
    (sba.Normal(), lambda n, rng: rng.normal(10, 3, n), 10, 3),
    (sba.Gamma(), lambda n, rng: rng.gamma(4, 1, n), 4, 2),
    (sba.Bernoulli(), lambda n, rng: rng.random(n) < 0.3, 0.3, 0.21**0.5),
    (sba.LogNormal(), lambda n, rng: rng.lognormal(0, 0.5, n), 1.13315, 0.60390),
]


def random_problem(seed):
    """Outputs are quadratic in up to three inputs, plus noise that is shared to a random degree."""
    rng = np.random.default_rng(seed)
    size = int(rng.choice([2, 3, 5, 10, 20, 40]))
    laws = {f"x{s}": LAWS[rng.integers(len(LAWS))] for s in range(rng.integers(4))}
    spread, noise = 10 ** rng.uniform(-1.2, 0.2), rng.uniform(0.3, 1.5, size)
    if rng.random() < 0.5:  # unrelated designs
        means, slopes = rng.normal(0, spread, size), rng.normal(0, 0.5, (size, len(laws)))
    else:  # settings of one knob, with a smooth optimum
        knob = np.linspace(-1, 1, size) - rng.uniform(-1, 1)
        means, slopes = -4 * spread * knob**2, np.outer(knob, rng.normal(0, 1, len(laws)))
    bends, shared = slopes * rng.normal(0, 0.3, len(laws)), rng.choice([0, 0.5, 0.9, 1])
    skewed = rng.random() < 0.3

    def simulate(i, rep):
        shape = rep.count, size + 1
        draws = rep.rng.exponential(1, shape) - 1 if skewed else rep.rng.normal(0, 1, shape)
        output = means[i] + noise[i] * (
            shared**0.5 * draws[:, -1] + (1 - shared) ** 0.5 * draws[:, i]
        )
        for s, (name, (_, _, mean, sd)) in enumerate(laws.items()):
            z = (rep.draw(name) - mean) / sd
            output += slopes[i, s] * z + bends[i, s] * (z * z - 1)
        return output

    supplies = [{"budget": "data"}, {"batch": int(rng.choice([2, 10]))}]
    inputs = {name: sba.Input(*law[:2], **supplies[rng.integers(2)]) for name, law in laws.items()}
    return sba.Problem(
        designs=range(size),
        simulate=simulate,
        vectorized=True,
        goal="max",
        inputs=inputs,
        budgets={"data": 10} if any(input.budget for input in inputs.values()) else {},
        simulation_budget=int(rng.choice([20, 60])),
        initial_observations=int(rng.choice([10, 30])),
        indifference=float(rng.choice([0, 0, 0.2 * spread])),
        true_means=means,
    )


def claims(seed):
    """What one run claims at a random stage, and when it first reaches each target."""
    problem = random_problem(seed)
    selection, runner = sba.Selection(problem, tracking=False, seed=seed), sba.Runner(problem)
    fixed, targets = [2, 5, 10, 20, STAGES][seed % 5], list(TARGETS)
    while selection.planned < (STAGES if targets else fixed):
        selection.tell(map(runner.run, selection.ask().jobs))
        if selection.stage < 1:
            continue
        rules = ["fixed"] * (selection.stage == fixed)
        while targets and selection.judgement().uncertainty.reaches(targets[0]):
            rules.append(f"stop at {targets.pop(0)}")
        yield from ({"rule": rule} | score(selection) for rule in rules)


def score(selection):
    uncertainty, leader = selection.judgement().uncertainty, selection.state.leader
    gaps = selection.problem.true_means[leader] - np.array(selection.problem.true_means)
    low, high = uncertainty.intervals()
    return {
        "claimed": uncertainty.confidence(),
        "correct": gaps.min() >= -selection.problem.indifference,
        "covered": np.delete((low <= gaps) & (gaps <= high), leader).mean(),
    }


def measure(seeds):
    return pd.DataFrame([claim for seed in seeds for claim in claims(seed)])


def main(problems=4000, first=0):
    runs = measure(range(first, first + problems))
    runs["band"] = pd.cut(runs["claimed"], BANDS)
    figures = {name: (name, "mean") for name in ("claimed", "correct", "covered")}
    for keys in (["rule"], ["rule", "band"]):
        table = runs.groupby(keys, observed=True).agg(runs=("claimed", "size"), **figures)
        print(table[table["runs"] >= ENOUGH].round(3).to_string(), end="\n\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
