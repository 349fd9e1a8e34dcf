"""Generated problems whose data departs from the named model, scored against their true law.

python scripts/experiments/departures.py [KIND ...] [--runs N] [--first-seed S] [--guarantee]

A kind is one departure alone, "none", or "mixed" for any of them together. Each has a strength that
is uniform from none to strong. The data has 15 to 5,000 rows, and a replication 1 to 5,000 draws.
"""

import argparse
import os
import warnings
from dataclasses import replace
from functools import partial
from multiprocessing import Pool
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from scipy import signal, stats

import sba_ray as sba
from sba_ray.method.allocate.procedure import Procedure

DEPARTURES = ("shape", "order", "dependence", "drift", "tail", "cliff")
KINDS = ("none", *DEPARTURES, "mixed")
DESIGNS, STAGES, LONG = 6, 3, 140_000


class Law(NamedTuple):
    """Columns that are each a rising function of a normal series."""

    quantiles: np.ndarray
    """Of a column, at normal scores from −5 to 5."""
    whole: bool
    memory: float
    week: np.ndarray
    together: float
    columns: int

    def rows(self, count, rng, level=1.0):
        z = rng.standard_normal((self.columns + 1, count + 200))
        z = self.together**0.5 * z[0] + (1 - self.together) ** 0.5 * z[1:]
        z = signal.lfilter([(1 - self.memory**2) ** 0.5], [1, -self.memory], z)[:, 200:]
        values = np.interp(z, np.linspace(-5, 5, len(self.quantiles)), self.quantiles)
        values *= level * np.resize(np.roll(self.week, rng.integers(7)), count)
        return values.round() if self.whole else values


def _marginal(strengths, rng):
    """The family that a user would name, and the law that is true."""
    shape, tail = strengths["shape"], strengths["tail"]
    if tail:
        return sba.Empirical(), stats.lognorm(0.2 + 0.8 * tail, scale=20)
    mean, spread = rng.uniform(15, 60), rng.uniform(0.15, 0.3)
    family, law = [
        (sba.Poisson(), stats.nbinom(mean / (3 * shape + 1e-6), 1 / (1 + 3 * shape + 1e-6))),
        (sba.Normal(), stats.pearson3(2 * shape, mean, spread * mean)),
        (sba.Exponential(), stats.weibull_min(1 + rng.choice([-0.4, 1]) * shape, scale=mean)),
        (sba.Gamma(), stats.gengamma(4 + 12 * shape, 1 - 0.75 * shape)),
    ][rng.integers(4)]
    return sba.Empirical() if not shape and rng.random() < 0.5 else family, law


def _levels(strength, count, spread, rng):
    """Over the rows, as a share of today's. A step or a trend moves it by up to 2 deviations."""
    time, place = np.linspace(0, 1, count), rng.uniform(0.3, 0.85)
    depth = [time < place, 1 - time, ((1 - time) / (1 - place)).clip(max=1)][rng.integers(3)]
    return np.exp(rng.choice([-1, 1]) * min(2 * strength * spread, 0.8) * depth)


def _stock(penalty, window, stock, demand):
    total = np.append(0, demand).cumsum()
    demand = total[window:] - total[:-window]
    return ((stock - demand).clip(0) + penalty * (demand - stock).clip(0)).mean()


def _fined(fine, capacity, demand):
    return capacity + fine * (demand.mean() > capacity)


def _simulate(cost, names, draws, design, rep):
    return cost(design, sum(rep.draw(name, draws) for name in names))


def instance(kind, seed):
    """A problem, its designs' true means, and the step between designs."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    present = rng.random(len(DEPARTURES)) < 0.3 if kind == "mixed" else np.equal(DEPARTURES, kind)
    strengths = dict(zip(DEPARTURES, rng.random(len(DEPARTURES)) * present, strict=True))
    count = round(np.exp(rng.uniform(np.log(15), np.log(5000))))
    draws = round(np.exp(rng.uniform(np.log(300 if strengths["cliff"] else 1), np.log(5000))))
    family, marginal = _marginal(strengths, rng)
    spread, weekly = marginal.std() / marginal.mean(), rng.random() < 0.4
    law = Law(
        marginal.ppf(stats.norm.cdf(np.linspace(-5, 5, 4001))),
        hasattr(marginal.dist, "pmf"),
        0.8 * strengths["order"] * (rng.random() if weekly else 1),
        np.exp(weekly * strengths["order"] * min(1.5 * spread, 0.5) * rng.standard_normal(7)),
        0.9 * strengths["dependence"],
        2 if strengths["dependence"] or rng.random() < 0.2 else 1,
    )
    data = law.rows(count, rng, _levels(strengths["drift"], count, spread, rng))
    future = law.rows(LONG, rng).sum(axis=0)
    steps = np.arange(DESIGNS) - rng.uniform(1, DESIGNS - 2)
    if strengths["cliff"]:
        error = future.reshape(-1, 140).mean(axis=1).std() * 140**0.5
        step = error / count**0.5 * rng.uniform(0.7, 2)
        designs, fine = future.mean() + step * steps, step * (2 + 12 * strengths["cliff"])
        truth = designs + fine * stats.norm.sf(designs, future.mean(), error / draws**0.5)
        cost = partial(_fined, fine)
    else:
        window, penalty = min(draws, rng.choice([1, 7, 7])), rng.choice([2, 5, 9, 19])
        totals = np.convolve(future, np.ones(window), "valid")
        step = totals.std() * rng.uniform(0.2, 0.7)
        designs = np.quantile(totals, penalty / (1 + penalty)) + step * steps
        cost = partial(_stock, penalty, window)
        truth = np.array([cost(design, future) for design in designs])
    inputs = {f"x{at}": sba.Input(family, history=column) for at, column in enumerate(data)}
    problem = sba.Problem(
        designs=designs.tolist(),
        simulate=partial(_simulate, cost, list(inputs), draws),
        goal="min",
        inputs=inputs,
        simulation_budget=10 * DESIGNS,
    )
    return problem, truth, step


def _stages(problem, seed, guarantee=None):
    selection, runner = (
        sba.Selection(problem, tracking=False, seed=seed, stages=STAGES, guarantee=guarantee),
        sba.Runner(problem),
    )
    while selection.stage < STAGES:
        selection.tell(map(runner.run, selection.ask().jobs))
        if selection.stage >= 0:
            yield selection


def judged(kind, seed):
    """Losses are in steps between designs. The intervals are those of the choice's mean, and of the
    gaps to its neighbours."""
    problem, truth, step = instance(kind, seed)
    stopped = np.nan
    for selection in _stages(problem, seed):
        if np.isnan(stopped) and selection.judgement().is_sure(0.95):
            stopped = truth[selection.state.leader] > truth.min()
    summary = selection.result().summary
    best, designs, output = summary["best_index"], summary["designs"], summary["outputs"][0]
    near = [(designs[i], truth[i] - truth[best]) for i in (best - 1, best + 1) if 0 <= i < DESIGNS]
    slack = 1e-3 * step  # the truth is simulated too
    covered = [row["low"] - slack <= gap <= row["high"] + slack for row, gap in near]
    covered.append(output["low"][best] - slack <= truth[best] <= output["high"][best] + slack)
    return {
        "claimed": summary["confidence"],
        "right": truth[best] == truth.min(),
        "covered": np.mean(covered),
        "width": np.mean([row["high"] - row["low"] for row, _ in near]) / step,
        "real loss": (truth[best] - truth.min()) / step,
        "expected loss": summary["expected_loss"] / step,
        "stops": not np.isnan(stopped),
        "stops wrongly": stopped == 1,
        "wrong if stopped": stopped,
        "changed": any("drawn" in row for row in summary["inputs"]),
    }


def guaranteed(kind, seed):
    """With an indifference of a tenth of the step between designs."""
    problem, truth, step = instance(kind, seed)
    problem = replace(problem, indifference=0.1 * step)
    for selection in _stages(problem, seed, 0.95):
        if selection.judgement().assurance().met:
            wrong = truth[selection.state.leader] > truth.min() + problem.indifference
            return {"met": True, "wrong": wrong}
    return {"met": False, "wrong": False}


def _quietly(one, kind, seed):
    with warnings.catch_warnings(action="ignore"):
        return one(kind, seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--guarantee", action="store_true")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    options = parser.parse_args()
    changes = (each.split("=") for each in options.set)
    Procedure.tuning = Procedure.tuning._replace(**{name: float(it) for name, it in changes})
    seeds = range(options.first_seed, options.first_seed + options.runs)
    with Pool() as pool:
        for kind in options.kinds:
            one = partial(_quietly, guaranteed if options.guarantee else judged, kind)
            table = pd.DataFrame(pool.map(one, seeds, 5), dtype=float)
            said = (f"{name} {table[name].mean():.3f}±{table[name].sem():.3f}" for name in table)
            print(f"{kind}:", ", ".join(said), flush=True)


if __name__ == "__main__":
    main()
