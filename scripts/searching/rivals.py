"""Runs the rivals of a search, each at the best of its settings for the case."""

import sys
import time
import warnings
from pathlib import Path

import landscapes
import numpy as np
import optuna
import surrogates
import testbed
import torch
from scores import RUNS, TUNING, Scores

TRIALS = {"TPE": [50, 100, 200, 500], "GP": [25, 50, 100], "qLogNEI": [25, 50, 100]}
"""A trial has the budget over this many replications. A GP's time grows steeply with them."""
_BADS = [50, 100, 200, 500]
_FIRST_HEAT, _SECOND_HEAT = 2, 4
"""Runs of every setting, and then of the two that did best."""


def case_of(name, run):
    if name == "unknown inputs":
        return landscapes.collected_first(run)
    return landscapes.EXACT.get(name) or testbed.case(name)


def _suggest(trial, name, factor):
    if isinstance(factor, range):
        return trial.suggest_int(name, factor[0], factor[-1])
    if isinstance(factor, list):
        return trial.suggest_categorical(name, factor)
    return trial.suggest_float(name, *factor)


def with_optuna(case, sampler, trials, run):
    """Every trial has the same seeds, and the choice is the best trial that keeps the limit."""
    seeds = np.random.default_rng([run, 0]).integers(2**31, size=case.budget // trials).tolist()
    kind = optuna.samplers.GPSampler if sampler == "GP" else optuna.samplers.TPESampler
    study = optuna.create_study(direction=f"{case.goal}imize", sampler=kind(seed=run))
    seen, sign = {}, 1 if case.goal == "min" else -1

    def objective(trial):
        design = case.repair({name: _suggest(trial, name, it) for name, it in case.factors.items()})
        if (key := tuple(design.values())) not in seen:
            means = np.atleast_1d(np.mean([case.simulate(design, it) for it in seeds], axis=0))
            excess = 0.0 if case.limit is None else float(means[1] - case.limit)
            seen[key] = excess, float(means[0]), design
        if case.limit is not None:
            trial.set_constraint("limit", seen[key][0])
        return seen[key][1]

    for design in case.start:
        study.enqueue_trial(design)
    study.optimize(objective, n_trials=trials)
    return min(seen.values(), key=lambda it: (max(it[0], 0), sign * it[1]))[2]


def measure(scores, name, side, runs):
    def score(setting, run):
        if (found := scores.get(name, side, setting, run)) is None:
            case, began = case_of(name, run), time.process_time()
            if side == "SimOpt":
                design = testbed.solve(name, setting, run)
            elif side == "qLogNEI":
                design = surrogates.with_botorch(case, setting, run)
            elif side == "PyBADS":
                trials, _, told = setting.partition(", ")
                design = surrogates.with_bads(case, int(trials), run, noisy=bool(told))
            else:
                design = with_optuna(case, side, setting, run)
            value, broken = case.score(design, run)
            seconds = time.process_time() - began
            found = scores.add(name, side, setting, run, value, broken=broken, seconds=seconds)
        return found["score"]

    case = case_of(name, 0)
    sign = -1 if case.goal == "max" and case.best is None else 1
    if side == "SimOpt":
        settings = testbed.SOLVERS[name]
    elif side == "PyBADS":
        settings = [f"{it}{told}" for it in _BADS for told in ("", ", noisy") if it <= case.budget]
    else:
        settings = [trials for trials in TRIALS[side] if trials <= case.budget]
    for heat, kept in ((_FIRST_HEAT, 2), (_SECOND_HEAT, 1)):
        if len(settings) > kept:
            totals = {it: sum(score(it, TUNING + run) for run in range(heat)) for it in settings}
            settings = sorted(settings, key=lambda it: sign * totals[it])[:kept]
    for setting in settings:
        for run in range(runs):
            score(setting, run)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    torch.set_num_threads(1)
    path, *names = sys.argv[1:]
    for name in names:
        others = ["SimOpt"] if name in testbed.BOXES else ["PyBADS", "qLogNEI"]
        for side in ("TPE", "GP", *others):
            measure(Scores(Path(path)), name, side, RUNS)
