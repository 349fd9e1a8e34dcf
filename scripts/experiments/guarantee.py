"""Measures the guarantee, its cost against Kim and Nelson's, the shortlist and the forecast.

python scripts/experiments/guarantee.py [RUNS] [FIRST_SEED] [DESIGNS ...]
python scripts/experiments/guarantee.py questions [RUNS] [FIRST_SEED]
"""

import sys
from multiprocessing import Pool
from typing import NamedTuple

import numpy as np
import tables
from questions_suite import plain
from slippage import AMOUNT, LEAD, Case

import sba_ray as sba
from sba_ray.method.judge.scoring import Truth

LEVEL = 0.95
NOISES = [(noise, common) for noise in ("normal", "skewed", "unequal") for common in (0, 0.5)]
NOISES += [("data", 0), ("empirical", 0)]


class Outcome(NamedTuple):
    met: bool
    right: bool
    replications: int
    listed: bool
    """Whether the shortlist held the best at a random stage, and at the end."""
    forecast: float
    """The stages forecast at that stage, over those that were then taken."""


def guaranteed(problem, seed, is_right, belongs, procedure="sba-paired"):
    """One run. `is_right` judges the selected designs, and `belongs` is the true answer."""
    selection = sba.Selection(
        problem, tracking=False, seed=seed, guarantee=LEVEL, procedure=procedure
    )
    runner, look = sba.Runner(problem), int(np.random.default_rng(seed).geometric(0.1))
    listed, needed, met, final = True, None, False, False
    while not (met or final) and selection.stage < problem.stages:
        selection.tell(map(runner.run, selection.ask().jobs))
        if selection.stage > 0:
            met, _, final = selection.judgement().assurance()
        if selection.stage == look or met:
            listed &= np.isin(belongs, selection.judgement().shortlist()).all()
        if selection.stage == look and not met:
            needed = selection.judgement().stages_needed()
    state = selection.state
    right = is_right(state.standing.selected)
    forecast = needed / (selection.stage - look) if needed and met else np.nan
    return Outcome(met, right, int(selection.state.simulation.outputs.sum()), listed, forecast)


def row(case, seeds, procedure="sba-paired"):
    runs = []
    for seed in seeds:
        best = [int(case.means(seed).argmax())]
        runs.append(guaranteed(case.problem(seed), seed, best.__eq__, best, procedure))
    met, right, spent, listed, forecasts = np.array(runs, float).T
    against = ["", "", ""]
    if case.known:
        their_right, theirs = np.mean([case.kim_nelson(seed) for seed in seeds], axis=0)
        against = [f"{their_right:.3f}", f"{theirs:,.0f}", f"{spent.mean() / theirs:.2f}"]
    shares = (f"{each.mean():.3f}" for each in (met, right[met > 0], listed))
    forecast = " to ".join(f"{q:.1f}" for q in np.nanquantile(forecasts, [0.25, 0.75]))
    return [*case[:3], len(runs), *shares, forecast, f"{spent.mean():,.0f}", *against]


def question_row(name, designs, seeds):
    """The best 3 are just ahead of the rest; or the best is just inside a limit, and designs that
    are better still are just beyond its tolerance."""
    runs = []
    for seed in seeds:
        ranks = (np.arange(designs) - seed) % designs
        means, question = {"gain": LEAD * (ranks < 3)}, {"select": 3}
        if name == "a limit":
            tempting = ranks >= designs // 2
            means = {
                "gain": LEAD * (ranks == 0) + tempting,
                "wait": np.where(tempting, LEAD, -LEAD),
            }
            question = {"constraints": {"wait": sba.AtMost(0, tolerance=AMOUNT)}}
        asked = {"goal": {"gain": "max"}, "indifference": AMOUNT, **question}
        problem = plain(means, dict.fromkeys(means, 1), 10 * designs, 5000, **asked)
        best = np.flatnonzero(ranks < problem.select)
        runs.append(guaranteed(problem, seed, Truth(problem).accepts, best))
    met, right, spent, listed, _ = np.array(runs, float).T
    shares = (f"{each.mean():.3f}" for each in (met, right[met > 0], listed))
    return [name, designs, len(runs), *shares, f"{spent.mean():,.0f}"]


def questions(runs=300, first=0):
    headers = "question, designs, runs, met, right, on the shortlist, replications"
    rows = (question_row(it, 10, range(first, first + runs)) for it in ("the best 3", "a limit"))
    tables.show("Other questions", headers.split(", "), rows)


def main(runs=1000, first=0, *sizes):
    cases = (Case(designs, *noise) for designs in sizes or (2, 10, 100) for noise in NOISES)
    headers = "designs, doubt, correlation, runs, met, right, on the shortlist, forecast"
    headers += ", replications, KN right, KN's replications, ratio"
    jobs = [(it, range(first, first + runs // (5 if it.designs >= 100 else 1))) for it in cases]
    with Pool() as pool:
        tables.show("Slippage", headers.split(", "), pool.starmap(row, jobs, 1))


if __name__ == "__main__":
    if sys.argv[1:2] == ["questions"]:
        questions(*map(int, sys.argv[2:]))
    else:
        main(*map(int, sys.argv[1:]))
