"""Measures the guarantee on hostile problems, and against a bootstrap bound on fixed data.

python scripts/experiments/validity.py hostile|fixed [RUNS] [FIRST_SEED]
"""

import os
import sys
import warnings
from functools import partial
from itertools import product
from multiprocessing import Pool
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hostile
import numpy as np
import pandas as pd
import tables

import sba_ray as sba

LEVEL = 0.95
LAWS = {"normal": hostile.normal(), "exponential": hostile.gamma(1)}
LAWS |= {"lognormal, σ = 1": hostile.lognormal(1)}


class Outcome(NamedTuple):
    met: bool
    wrong: bool
    listed: bool
    """Whether the shortlist held the true answer at a random stage, and at the end."""
    gave_up: bool
    needlessly: bool
    """Whether it was called unreachable, and then met the guarantee when it was carried on."""


def followed(problem, answer, seed):
    selection, runner = (
        sba.Selection(problem, tracking=False, seed=seed, guarantee=LEVEL),
        sba.Runner(problem),
    )
    look = np.random.default_rng(seed).integers(1, problem.stages + 1)
    met, listed, gave_up = False, True, False
    while not met and selection.stage < problem.stages:
        with warnings.catch_warnings(action="ignore"):
            selection.tell(map(runner.run, selection.ask().jobs))
        if selection.stage > 0:
            met, _, final = selection.judgement().assurance()
            gave_up |= final
        if met or selection.stage in (look, problem.stages):
            listed &= np.isin(answer, selection.judgement().shortlist()).all()
    right = sorted(selection.state.answer.selected) == sorted(answer)
    stopped = met and not gave_up
    return Outcome(stopped, stopped and not right, listed, gave_up, met and gave_up)


def both_forms(name, seed):
    hard, easy = (hostile.generate(name, seed, it) for it in (hostile.HARD, hostile.EASY))
    runs = [followed(it.problem, it.answer, seed) for it in (hard, easy)[: 1 + easy.within_reach]]
    return {
        "question": hard.question,
        "wrong": runs[0].wrong,
        "easy": runs[1].met and not runs[1].wrong if runs[1:] else np.nan,
        "listed": np.mean([run.listed for run in runs]),
        "gave up": sum(run.gave_up for run in runs),
        "needlessly": sum(run.needlessly for run in runs),
    }


def _row(name, runs):
    shares = (f"{runs[it].astype(float).mean():.3f}" for it in ("wrong", "easy", "listed"))
    return [name, len(runs), *shares, runs["gave up"].sum(), runs["needlessly"].sum()]


def on_hostile_problems(pool, seeds):
    def rows():
        found = {}
        for name in hostile.KINDS | hostile.BEYOND:
            found[name] = pd.DataFrame(pool.map(partial(both_forms, name), seeds, 5))
            yield _row(name, found[name])
        within = pd.concat(found[name] for name in hostile.KINDS)
        yield from (_row(*it) for it in within.groupby("question"))
        yield _row("all kinds", within)

    headers = "kind, runs, wrong, easy, listed, unreachable, met if carried on"
    tables.show("Hostile problems", headers.split(", "), rows())


def on_a_history(name, count, seed):
    """A mean against a flat price. The first pair of figures is for a margin of 2.5 standard
    errors, and the second for a choice that is wrong by just over a small indifference."""
    law, rng = LAWS[name], np.random.default_rng([seed, count])
    history, error, found = law.sample(count, rng), (law.variance / count) ** 0.5, []
    bound = np.quantile(rng.choice(history, (2000, count)).mean(axis=1), LEVEL)
    for price, amount in ((1 + 1.35 * error, 1.15 * error), (1 - 0.21 * error, 0.2 * error)):
        problem = sba.Problem(
            designs=[0, price],
            simulate=lambda flat, rep: flat + (not flat) * rep.draw("x", 30).mean(axis=1),
            vectorized=True,
            goal="min",
            inputs={"x": sba.Input(sba.Empirical(), history=history)},
            simulation_budget=2000,
            indifference=amount,
            stages=10,
        )
        chose_the_mean = followed(problem, [1], seed).wrong
        found += [chose_the_mean, history.mean() < price and bound < price + amount]
    return found


def against_the_bootstrap(pool, seeds):
    def rows():
        for case in product(LAWS, (30, 100, 400)):
            shares = np.mean(pool.map(partial(on_a_history, *case), seeds, 5), axis=0)
            yield [*case, *(f"{each:.3f}" for each in shares)]

    headers = "data, observations, settles, bootstrap settles, wrong, bootstrap wrong"
    tables.show("Fixed data", headers.split(", "), rows())


def main(which, runs=1000, first=0):
    with Pool() as pool:
        measure = {"hostile": on_hostile_problems, "fixed": against_the_bootstrap}[which]
        measure(pool, range(first, first + runs))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
