"""The guarantee against PyPRS's fixed-confidence procedures: independent normal outputs, 95%.

python scripts/peers/guaranteed.py [RUNS]

Each of the peer's procedures counts with whichever of its settings spends least on the same runs.
Its third, PASS, promises nothing about an indifference amount.
"""

import random
import sys
from functools import partial
from pathlib import Path

import environments
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "experiments"))
from slippage import AMOUNT, Case

CASES = [Case(k, "normal", step=step) for k in (10, 100) for step in (0, 0.05)]
CASES += [Case(1000, "normal", step=0.005)]
SETTINGS = {
    "KT": [{"alpha": 0.05, "n0": n0, "g": g} for n0 in (10, 30) for g in (20, 1000)],
    "GSP": [
        {"alpha1": 0.025, "alpha2": 0.025, "n1": n1, "beta": 50, "r_bar": 10} for n1 in (20, 50)
    ],
}


def peer(name, settings, case, seed):
    from importlib import import_module

    from PyPRS.SampleGen.SampleGenerate import SampleGenerate

    means = case.means(seed).tolist()

    def simulate(args, streams):
        return random.Random(hash((seed, args[0], *streams))).gauss(means[args[0] - 1])

    alternatives = [SampleGenerate(simulate) for _ in means]
    for number, alternative in enumerate(alternatives, start=1):
        alternative.set_args([number])
    common = {"delta": AMOUNT, "CRNs": False, "Number of Processors": 2}
    procedure = getattr(import_module(f"PyPRS.Procedures.{name}"), name)
    summary = procedure(alternatives, settings | common | {"Reference Seed": [0, 0, 0]}, 1)[-1]
    return means[summary["Best Alternative"][0] - 1] > 0, summary["Total Sample Size"]


def ours(case, seed):
    from guarantee import guaranteed

    best = [int(case.means(seed).argmax())]
    return guaranteed(case.problem(seed), seed, best.__eq__, best)[1:3]


def show(name, ways, runs):
    for case in CASES:
        scores = (np.mean([way(case, seed) for seed in range(runs)], axis=0) for way in ways)
        right, spent = min(scores, key=lambda score: score[1])
        print(f"| {name} | {case.designs} | {case.step} | {right:.2f} | {spent:,.0f} |", flush=True)


def main(runs="20", side=None):
    if side == "pyprs":
        from quiet_ray import quiet_ray

        with quiet_ray(1):
            for name, grid in SETTINGS.items():
                show(name, [partial(peer, name, each) for each in grid], int(runs))
    else:
        print("| procedure | designs | step | right | replications |\n" + "|---" * 5 + "|")
        show("sba-ray", [ours], int(runs))
        environments.install("pyprs")
        environments.run_script("pyprs", Path(__file__), runs, "pyprs")


if __name__ == "__main__":
    main(*sys.argv[1:])
