"""Decisions for the coming days of generated series, scored against the law of those days.

python scripts/experiments/coming_period.py [known] [independent] [moving] [speed] [--runs N] ...

known        levels that move in six ways, with weekdays and five kinds of noise
independent  data with no pattern at all, as a Series and as Empirical
moving       a run that is resumed with two more weeks of data, against a new run on all of it
speed        the time that a fit takes
"""

import argparse
import os
import time
import warnings
from functools import partial
from multiprocessing import Pool

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from coming_laws import Law

import sba_ray as sba

DESIGNS, STAGES, TRUTHS = 8, 3, 20_000


def daily(penalty, stock, days):
    """Stock is renewed each day."""
    return ((stock - days).clip(0) + penalty * (days - stock).clip(0)).mean(axis=-1)


def once(penalty, stock, days):
    """One order has to last for all the days."""
    return daily(penalty, stock, days.sum(axis=-1, keepdims=True))


def backlog(penalty, capacity, days):
    """What cannot be done on a day waits for the next."""
    walk = (days - capacity).cumsum(axis=-1)
    waiting = walk - np.minimum.accumulate(walk.clip(max=0), axis=-1)
    return capacity + penalty / 4 * waiting.mean(axis=-1)


def instance(law, history, family):
    """A problem; a row of real outcomes for each design; and the step between designs."""
    rng = np.random.default_rng([38, law.seed])
    model, steps = (daily, once, backlog)[rng.integers(3)], int(rng.choice([1, 7, 14, 28, 28]))
    cost, futures = partial(model, rng.choice([2, 4, 9])), law.futures(TRUTHS, steps)
    met = futures.sum(axis=1) if model is once else futures
    tried = np.quantile(met, np.linspace(0.3, 0.99, 40))
    best = min(tried, key=lambda it: cost(it, futures[:2000]).mean())
    step = met.std() * rng.uniform(0.2, 0.7)
    designs = best + step * (np.arange(DESIGNS) - rng.uniform(2, DESIGNS - 3))
    problem = sba.Problem(
        designs=designs.tolist(),
        simulate=lambda design, rep: cost(design, rep.draw("demand", steps)),
        goal="min",
        inputs={"demand": sba.Input(family, history=history)},
        simulation_budget=10 * DESIGNS,
    )
    return problem, np.array([cost(it, futures) for it in designs]), step


def _advanced(selection, runner, stage):
    while selection.stage < stage:
        selection.tell(map(runner.run, selection.ask(last=stage).jobs))
    return selection.result().summary


def _scores(summary, outcomes, step):
    best, output, truth = summary["best_index"], summary["outputs"][0], outcomes.mean(axis=1)
    low, high, slack = output["outcome_low"][best], output["outcome_high"][best], 1e-9 * step
    error = 2 * outcomes[best].std() / TRUTHS**0.5
    return {
        "claimed": summary["confidence"],
        "right": truth[best] == truth.min(),
        "mean covered": output["low"][best] - error <= truth[best] <= output["high"][best] + error,
        "outcome held": np.mean((low - slack <= outcomes[best]) & (outcomes[best] <= high + slack)),
        "real loss": (truth[best] - truth.min()) / step,
        "expected loss": summary["expected_loss"] / step,
    }


def _judged(law, family):
    problem, *truth = instance(law, law.history(), family)
    selection = sba.Selection(problem, tracking=False, seed=law.seed, stages=STAGES)
    return _scores(_advanced(selection, sba.Runner(problem), STAGES), *truth)


def known(seed):
    law = Law.of(seed)
    return [{"group": law.kind, **_judged(law, sba.Series())}]


def independent(seed):
    law = Law.of(seed, "steady", weekly=0)
    return [{"group": it.name, **_judged(law, it)} for it in (sba.Series(), sba.Empirical())]


def moving(seed):
    law = Law.of(seed, ("step", "walk", "trend")[seed % 3])
    earlier, later = law.history()[:-14], law.history()[-14:]
    problem, *truth = instance(law, earlier, sba.Series())
    selection, runner = (
        sba.Selection(problem, tracking=False, seed=seed, stages=STAGES),
        sba.Runner(problem),
    )
    _advanced(selection, runner, STAGES)
    selection.observe("demand", later.to_numpy(), times=later.index.to_numpy("M8[s]"))
    return [
        {"group": "1 more stage", **_scores(_advanced(selection, runner, STAGES + 1), *truth)},
        {"group": "as many again", **_scores(_advanced(selection, runner, 2 * STAGES), *truth)},
        {"group": "a new run", **_judged(law, sba.Series())},
    ]


def speed():
    """From the data in hand to a first plan that has been learned."""
    rng, hours = np.random.default_rng(0), pd.date_range("2015", periods=87_660, freq="h")
    means = (
        9 + 4 * np.sin(hours.hour / 3.8) + np.sin(hours.day_of_year / 58) - (hours.day_of_week > 4)
    )
    many = {f"x{i}": Law.of(i, days=1100).history() for i in range(50)}
    cases = {"ten years of hours": ({"x": pd.Series(rng.poisson(means), hours)}, 336)}
    for name, (histories, steps) in (cases | {"50 series of three years": (many, 28)}).items():
        problem = sba.Problem(
            designs=[0, 1],
            simulate=lambda _, rep, a=histories, b=steps: sum(rep.draw(x, b).sum() for x in a),
            goal="min",
            inputs={x: sba.Input(sba.Series(), history=it) for x, it in histories.items()},
            simulation_budget=4,
            initial_replications=2,
        )
        began = time.perf_counter()
        _advanced(sba.Selection(problem), sba.Runner(problem), 0)
        print(f"{name}: {time.perf_counter() - began:.1f} s")


def _quietly(case, seed):
    with warnings.catch_warnings(action="ignore"):
        return globals()[case](seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["known", "independent", "moving", "speed"])
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    for case in options.cases:
        if case == "speed":
            speed()
            continue
        with Pool(options.processes) as pool:
            table = pd.DataFrame(
                it for rows in pool.map(partial(_quietly, case), seeds) for it in rows
            )
        table = pd.concat([table, table.assign(group="all")] if case == "known" else [table])
        groups = table.groupby("group")
        shown = groups.mean().round(3).astype(str) + " ± " + groups.sem().round(3).astype(str)
        print(shown.to_string())


if __name__ == "__main__":
    main()
