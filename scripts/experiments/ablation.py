"""Switches off each constant of both tuning records, on the scoreboard's lines that should miss it.

python scripts/experiments/ablation.py [NAME ...] [--times N] [--first-seed N]

A constant that cannot be switched off is made far smaller. Those of `ALONE` go one at a time, on
the same seeds as the default. A search's loss varies too much for that. So each practice run lacks
a random fifth of the constants of `TOGETHER`, and a regression gives each one's effect. The name
`search` asks for that.
"""

import argparse
from functools import cache
from multiprocessing import Pool

import numpy as np
import pandas as pd
import scoreboard
import tables

NEVER = 1e9
ALONE = [
    ("worlds_until", 0, "long runs: cure is simulation", "then claimed"),
    ("most_worlds", 0, "long runs: empirical, arriving", "width"),
    ("minor_share", 0, "long runs: buying, empirical", "wasted"),
    ("screening_margin", 1, "long runs: random", "fixed: covered"),
    ("least_signal", 0.001, "real data: slots", "covered"),
    ("unexplained_rows", 0.001, "workloads: many-designs", "mean PCS"),
    ("slope_margin", 1, "real data: slots", "covered"),
    ("sign_margin", 0, "real data: parts", "covered"),
    ("forgetting", 0, "workloads: misled", "mean PCS"),
    ("curvature", 0, "questions: random queue, chance", "fixed: covered"),
    ("steepest_loading", NEVER, "measures: Quantile, the goal", "covered"),
    ("unpaired_rows", 0, "rare events: failures, paired", "stops wrongly"),
    ("pooled_degrees", 0, "many designs: 1,000, stage 0", "apart"),
    ("event_deviations", 0, "rare events: guards", "stops wrongly"),
    ("ordinary_kurtosis", 3, "workloads: heavy-tail", "mean PCS"),
    ("most_skew", 0, "long runs: params, fixed", "covered"),
    ("tail_rows", 0.001, "measures: TailMean, a limit", "covered"),
    ("normal_rows", 0, "measures: Quantile, a limit", "covered"),
    ("telling_tail", 0, "measures: Quantile, the goal", "claimed"),
    ("steady", NEVER, "departures: drift", "covered"),
    ("unseen_events", 0, "rare events: data as Bernoulli", "stops wrongly"),
    ("rarest", 1, "rare events: insurance", "stops wrongly"),
    ("rarest_in_gap", 0.5, "rare events: a spare", "stops wrongly"),
    ("hidden_in_gap", 0, "rare events: a spare", "stops wrongly"),
    ("undrawn_risk", 0, "rare events: data as Empirical", "stops wrongly"),
    ("aligned", 0, "long runs: params, fixed", "claimed"),
    ("neighbours", NEVER, "lists: smooth, 200", "loss"),
    ("crowd", NEVER, "lists: rough, 200", "loss"),
    ("smooth", 1 - 1 / NEVER, "lists: rough, 30", "loss"),
    ("ragged", 1 / NEVER, "lists: smooth, 30", "covered"),
    ("corner", 1 / NEVER, "lists: smooth, 30", "covered"),
    ("spikes", 1 / NEVER, "lists: spike, 30", "loss"),
    ("misfit", 0, "lists: smooth, 30", "covered"),
    ("smooth_noise", 1, "lists: paired, 30", "covered"),
    ("trust", 1, "workloads: many-designs", "mean PCS"),
    ("prior_credit", NEVER, "calibration", "stop at 0.95: correct"),
    ("telling_sample", 1 / NEVER, "guarantee: hostile", "wrong"),
    ("least_scatter", 1 / NEVER, "guarantee: hostile", "wrong"),
    ("draws_of_each", 0, "guarantee: hostile", "wrong"),
    ("fresh_rows", 0, "guarantee: hostile", "wrong"),
    ("unresolved_share", 1, "long runs: buying, empirical", "wasted"),
    ("enough_rate", NEVER, "long runs: params, arriving", "width"),
    ("on_curve", 0, "lists: smooth, 200", "loss"),
    ("search.widening", 1, "search: honesty", "gaps covered"),
    ("search.safety", 0, "search: honesty", "kept"),
]
TOGETHER = {
    "confirming": 0,
    "trials": 100,
    "fewest": 2,
    "spreading": 0,
    "remembered": 75,
    "steps": 3,
    "length": 0.5,
    "length_deviation": 4,
    "bend_deviation": 0.01,
    "polynomial": 0,
    "lopsided": 1e-6,
    "lopsided_deviation": 4,
    "turning": 0,
    "overview": 25,
    "typical": 0.95,
    "luck": 0,
    "least_knee": 1e-3,
    "knee": 1e4,
    "roughest": 1e6,
    "misfit": 100,
    "candidates": 75,
    "truths": 16,
    "inflation": 1,
    "greedy": 0,
    "exploring": 0,
    "margin": 0,
    "apart": 0.02,
    "explorable": 1000,
    "approach": 1,
    "distrust": 0,
    "wary": 0,
    "loyalty": 0,
    "overturning": 0.5,
}
_NAMES = [line.name for line in scoreboard.LINES]
_OFF = 0.2


def _seeds(line, options):
    runs = scoreboard.LINES[_NAMES.index(line)].runs * options.times
    return range(options.first_seed, options.first_seed + round(runs))


def one_at_a_time(pool, options):
    @cache
    def tabled(line, *changes):
        return scoreboard.tabled(pool, _NAMES.index(line), _seeds(line, options), dict(changes))

    for name, value, line, figure in ALONE:
        if name in (options.names or [name]):
            usual, change = tabled(line), tabled(line, (name, value)) - tabled(line)
            moved = change.columns[abs(change.mean()) > 2 * change.sem()].difference([figure])
            effect = f"{change[figure].mean():+.3f} ± {change[figure].sem():.3f}"
            others = ", ".join(f"{it} {change[it].mean():+.3f}" for it in moved)
            yield [f"`{name}`", line, figure, f"{usual[figure].mean():.3f}", effect, others]


def in_random_sets(pool, options):
    """By how much the log of the loss rises without each: on average, and where it does most."""
    lines = [f"search: {case}" for case in scoreboard.practice.CASES]
    runs = pd.DataFrame((line, seed) for line in lines for seed in _seeds(line, options))
    off = np.random.default_rng(options.first_seed).random((len(runs), len(TOGETHER))) < _OFF
    names, values = [f"search.{name}" for name in TOGETHER], list(TOGETHER.values())
    jobs = [
        (_NAMES.index(line), seed, {names[j]: values[j] for j in np.flatnonzero(these)})
        for (line, seed), these in zip(runs.values, off, strict=True)
    ]
    logs = np.array([run["log loss"] for run in pool.map(scoreboard.one_run, jobs, 1)])
    terms = np.column_stack([off, pd.get_dummies(runs[0])]).astype(float)
    effects, squares = np.linalg.lstsq(terms, logs)[:2]
    errors = np.sqrt(
        squares / np.subtract(*terms.shape) * np.linalg.inv(terms.T @ terms).diagonal()
    )
    for j, name in enumerate(names):
        left = pd.Series(logs - terms @ effects + effects[j] * off[:, j])
        cases = left[off[:, j]].groupby(runs[0]).mean() - left[~off[:, j]].groupby(runs[0]).mean()
        worst = f"{cases.max():+.1f} in {cases.idxmax()}"
        yield [f"`{name}`", f"{effects[j]:+.2f} ± {errors[j]:.2f}", worst]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--times", type=float, default=4)
    parser.add_argument("--first-seed", type=int, default=10_000)
    options = parser.parse_args()
    listed = {row[0] for row in ALONE} | {f"search.{name}" for name in TOGETHER}
    assert listed == set(scoreboard.CONSTANTS), listed ^ set(scoreboard.CONSTANTS)
    with Pool() as pool:
        heads = ["constant", "line", "figure", "with it", "change without", "other changes"]
        tables.show("One at a time", heads, one_at_a_time(pool, options))
        if "search" in (options.names or ["search"]):
            heads = ["constant", "change in the log loss", "at most"]
            tables.show("In random sets", heads, in_random_sets(pool, options))


if __name__ == "__main__":
    main()
