"""The value of data, purses, scenarios and break-evens, against known answers on generated data.

python scripts/experiments/money.py [voi | nested | worth | split | sites | even ...] [--runs N]
"""

import argparse
import math
import os
import tempfile
import warnings
from dataclasses import replace
from functools import cache, partial
from itertools import product
from multiprocessing import Pool

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy import optimize, special, stats

import sba_ray as sba

CUSTOMERS = 300


def finished(problem, seed, stages=None, procedure="sba-paired"):
    """As `sba.run`, with no journal."""
    selection = sba.Selection(
        problem, tracking=False, seed=seed, stages=stages, procedure=procedure
    )
    runner = sba.Runner(problem)
    while selection.stage < selection.horizon and not (selection.stage >= 0 and selection.ending()):
        selection.tell(map(runner.run, selection.ask().jobs))
    return selection


# The value of data


def _voi(seed):
    known = {"p1": sba.Published(mean=1, sd=10, n=100), "p2": sba.Published(mean=0, sd=20, n=100)}
    problem = sba.Problem(
        designs=[0, 1],
        simulate=lambda new, rep: new * (rep.params["p1"]["mean"] - rep.params["p2"]["mean"]),
        goal="max",
        inputs={name: sba.Input(sba.Normal(), history=it) for name, it in known.items()},
        simulation_budget=12,
    )
    result = finished(problem, seed, 5).result()
    return [result.value_of(it, math.inf) for it in (["p1", "p2"], "p1", "p2")]


def voi(pool, seeds):
    found = np.array(pool.map(_voi, seeds))
    for name, truth, each in zip(("both", "p1", "p2"), (0.480, 0.083, 0.396), found.T, strict=True):
        yield f"{name}: {each.mean():.3f} ({each.min():.3f} to {each.max():.3f}), for {truth}"


@cache
def _waits():
    """The mean wait of the first customers of an M/M/1 queue by its load, by Spitzer's identity."""
    loads, k = np.geomspace(0.01, 30, 600)[:, None], np.arange(1, CUSTOMERS + 1)
    p = 1 / (1 + loads)
    steps = loads * special.betainc(k, k + 1, 1 - p) - special.betainc(k + 1, k, 1 - p)
    return np.log(loads[:, 0]), steps.cumsum(axis=1).mean(axis=1)


def stock_or_queue(seed):
    """With an exponential input, and the designs' costs as a function of its mean."""
    rng = np.random.default_rng([1, seed])
    mean, count = rng.uniform(0.7, 1.3), int(np.geomspace(20, 300)[rng.integers(50)])
    history = rng.exponential(mean, count)
    if seed % 2:
        designs, short = np.geomspace(0.6, 3.5, 7).round(2), rng.uniform(2, 5)

        def simulate(level, rep):
            demand = rep.draw("x", 1000)
            return (level - demand + (1 + short) * (demand - level).clip(0)).mean()

        def costs(means):
            means = np.asarray(means)[..., None]
            return designs - means + (1 + short) * means * np.exp(-designs / means)
    else:
        designs, price = np.geomspace(1.1, 3.2, 7).round(2), rng.uniform(0.7, 2)

        def simulate(speed, rep):
            walk = (rep.draw("x", CUSTOMERS) / speed - rep.rng.exponential(1, CUSTOMERS)).cumsum()
            return (walk - np.minimum(np.minimum.accumulate(walk), 0)).mean() + price * speed

        def costs(means):
            loads = np.log(np.asarray(means)[..., None] / designs)
            return np.interp(loads, *_waits()) + price * designs

    family = sba.Empirical() if seed % 4 == 1 else sba.Exponential()
    inputs = {"x": sba.Input(family, history=history)}
    settings = {"goal": "min", "inputs": inputs, "simulation_budget": 42}
    return (
        sba.Problem(designs=designs.tolist(), simulate=simulate, **settings),
        history,
        costs,
        mean,
    )


def true_value(problem, history, costs, more):
    """By nested Monte Carlo, under Jeffreys' prior or, if resampled, the Bayesian bootstrap."""
    count, rng = len(history), np.random.default_rng(0)
    if isinstance(problem.inputs["x"].family, sba.Empirical):
        each = [[problem.simulate(it, Fixed(x)) for it in problem.designs] for x in history]
        seen = 1 + rng.multinomial(more, rng.dirichlet(np.ones(count), 4000))
        later = seen @ np.array(each) / (count + more)
    else:
        truths = history.sum() / stats.gamma.ppf((np.arange(1000) + 0.5) / 1000, count)
        totals, levels = history.sum() + rng.gamma(more, truths), (np.arange(100) + 0.5) / 100
        later = costs(totals[:, None] / stats.gamma.ppf(levels, count + more)).mean(axis=1)
    return later.mean(axis=0).min() - later.min(axis=1).mean()


class Fixed(float):
    """In place of `rep`, for one value of the input."""

    def draw(self, name, size):
        return np.array([self])


def _nested(seed):
    problem, history, costs, _ = stock_or_queue(seed)
    result, count = finished(problem, seed, 5).result(), len(history)
    values = {it: result.value_of("x", it) for it in (count // 2, 2 * count, 10 * count)}
    sound = not result.warnings
    return [
        [it, true_value(problem, history, costs, n), it.error, sound] for n, it in values.items()
    ]


def nested(pool, seeds):
    found, seeds = np.array(pool.map(_nested, seeds)), np.array(seeds)
    kinds = {"all": seeds >= 0, "no warning": found[:, 0, 3] > 0, "queues": seeds % 2 == 0}
    for kind, rows in (kinds | {"stocks": seeds % 2 == 1}).items():
        ours, truth, error, _ = found[rows].T
        near = np.mean(abs(ours - truth) <= 2 * error)
        ratios = (ours.sum(axis=1) / truth.sum(axis=1)).round(2)
        yield (
            f"{kind} ({rows.sum()}): {ratios} of the true value of 0.5, 2 and 10 times the data; "
            f"{near:.2f} within 2 errors"
        )


# Purses


def plant(seed, **money):
    """Five capacities with noise of their own. A demand decides among them, and a fee does not."""
    rng = np.random.default_rng([2, seed])
    mean, offsets = rng.uniform(8, 12), rng.normal(0, 0.5, 5)
    designs, cost = [8, 9, 10, 11, 12], money.pop("cost", 1)

    def simulate(level, rep):
        demand, fee = rep.draw("demand", 500).mean(), rep.draw("fee", 500).mean()
        own = rep.rng.normal(offsets, 3)[level - 8]
        return (level - demand) ** 2 / 2 + fee + own

    def bought(centre, sd):
        budget = "purse" if "purse" in money else "data"
        return sba.Input(
            sba.Normal(),
            lambda n, rng: rng.normal(centre, sd, n),
            budget=budget,
            cost=cost,
            history=rng.normal(centre, sd, 15),
        )

    inputs = {"demand": bought(mean, 4), "fee": bought(5, 3)}
    problem = sba.Problem(designs=designs, simulate=simulate, goal="min", inputs=inputs, **money)
    truth = (np.array(designs) - mean) ** 2 / 2 + offsets
    return problem, truth - truth.min()


def _outcome(settings, procedure, seed):
    """The real loss, the replications and the observations."""
    problem, losses = plant(seed, **settings)
    state = finished(problem, seed, None, procedure).state
    return losses[state.leader], state.simulation.runs, state.data.bought.sum()


def _mean(pool, seeds, settings, procedure="sba-paired"):
    return np.array(pool.map(partial(_outcome, settings, procedure), seeds))


def _fixed(runs, observations):
    pilot = min(runs // 5, 10)
    rest = {
        "simulation_budget": max(runs - 5 * pilot, 1) / 5,
        "stages": 5 * bool(runs > 50 or observations),
    }
    return {"initial_replications": pilot, "budgets": {"data": observations / 5}} | rest


REGIMES = {"cheap data": (4, 0.1), "cheap simulation": (0.1, 4), "neither": (15, 40)}
"""The price of a replication and of an observation, when a unit of loss is worth 1,000."""


def worth(pool, seeds):
    plans = list(product((10, 25, 50, 150, 600), (0, 25, 100, 400, 1500)))
    fixed = np.array([_mean(pool, seeds, _fixed(*it)) for it in plans])
    for name, (run, cost) in REGIMES.items():
        money = {"purse": 20_000, "worth": 1000, "simulation_cost": run, "cost": cost}
        ours, totals = _mean(pool, seeds, money), fixed @ [1000, run, cost]
        best, total = totals.mean(axis=1).argmin(), ours @ [1000, run, cost]
        yield (
            f"{name}: {total.mean():.0f} ± {stats.sem(total):.0f}, which is "
            f"{total.mean() / totals[best].mean():.2f} of the best plan, {plans[best]}. "
            f"Loss, replications, observations: {ours.mean(axis=0).round(2).tolist()}"
        )


def split(pool, seeds, purse=600):
    for cost in (0.5, 4):
        ours = _mean(pool, seeds, {"purse": purse, "cost": cost})
        shares = 0.1, 0.25, 0.4, 0.55, 0.7
        plans = [_fixed(round(purse * (1 - it)), purse * it) | {"cost": cost} for it in shares]
        fixed = np.array([_mean(pool, seeds, it)[:, 0].mean() for it in plans])
        # A stage of jba either collects or simulates, so each of its budgets is the whole purse.
        whole = _fixed(purse, purse - 50) | {"cost": cost}
        jba = _mean(pool, seeds, whole, "jba")
        yield (
            f"observations at {cost}: loss {ours[:, 0].mean():.3f} ± {stats.sem(ours[:, 0]):.3f} "
            f"with {ours[:, 2].mean() * cost / purse:.0%} on data; fixed splits {fixed.round(3)}; "
            f"jba {jba[:, 0].mean():.3f} for {(jba @ [0, 1, cost]).mean():.0f}"
        )


# Scenarios


def twelve_sites(seed):
    """With plenty of data, and noise that neither designs nor sites share. Also the true losses."""
    rng, cases, losses = np.random.default_rng([3, seed]), {}, {}

    def simulate(at, offsets, size, level, rep):
        own = rep.rng.normal(offsets, 3, (12, 5))[at, level - 8]
        return size * ((level - rep.draw("demand", 200).mean()) ** 2 / 2 + own)

    for at, site in enumerate("abcdefghijkl"):
        mean, offsets, size = rng.uniform(8, 12), rng.normal(0, 0.5, 5), rng.lognormal(0, 0.5)
        cases[site] = sba.Problem(
            designs=range(8, 13),
            simulate=partial(simulate, at, offsets, size),
            goal="min",
            inputs={"demand": sba.Input(sba.Normal(), history=rng.normal(mean, 4, 400))},
            simulation_budget=20,
        )
        truth = size * ((np.arange(8, 13) - mean) ** 2 / 2 + offsets)
        losses[site] = truth - truth.min()
    return cases, losses


def _sites(seed):
    """The total loss and replications: apart, together, and together on smaller budgets."""
    cases, losses = twelve_sites(seed)
    apart = {site: finished(it, seed, 10).state for site, it in cases.items()}
    found = [
        np.sum([(losses[s][it.leader], it.simulation.runs) for s, it in apart.items()], axis=0)
    ]
    for budget in (20, 13):
        given = {site: replace(it, simulation_budget=budget) for site, it in cases.items()}
        together = sba.scenarios(given, stages=10, seed=seed, engine="serial")
        loss = sum(losses[site][it.best - 8] for site, it in together.items())
        found.append([loss, together.choices["replications"].sum()])
    return found


def sites(pool, seeds):
    apart, *together = np.array(pool.map(_sites, seeds[: len(seeds) // 3]), float).swapaxes(0, 1)
    for budgets, found in zip(("the same", "smaller"), together, strict=True):
        loss, runs = found.mean(axis=0) / apart.mean(axis=0)
        error = stats.sem(found[:, 0] - apart[:, 0]) / apart[:, 0].mean()
        yield f"{budgets} budgets: {loss:.2f} ± {error:.2f} of the loss, {runs:.2f} of the runs"


# Break-even


def _even(seed):
    """For each side on which the choice has a neighbour: whether the interval holds the factor at
    which the two tie, its width, and the replications."""
    problem, _, costs, mean = stock_or_queue(seed)
    with tempfile.TemporaryDirectory() as folder:
        at = sba.run(problem, stages=5, seed=seed, engine="serial", out=folder).summary[
            "best_index"
        ]
        table = sba.break_even(folder, "x", problem)
    found = []
    for row, other in zip(table.itertuples(), (at - 1, at + 1), strict=True):
        if 0 <= other < len(problem.designs):
            truth = optimize.brentq(lambda f: np.subtract(*costs(f * mean)[[at, other]]), 0.15, 2.6)  # noqa: B023
            right = row.design == problem.designs[other]
            found.append(
                [
                    row.low <= truth <= row.high,
                    right,
                    np.log(row.high / (row.low or np.nan)),
                    row.replications,
                ]
            )
    return found


def even(pool, seeds):
    found = np.vstack(pool.map(_even, seeds))
    covered, right, _, runs = found.mean(axis=0)
    yield (
        f"{len(found)} break-evens: covered {covered:.2f}, the right successor {right:.2f}, "
        f"high over low {np.exp(np.nanmedian(found[:, 2])):.2f}, {runs:.0f} replications a side"
    )


if __name__ == "__main__":
    experiments = {it.__name__: it for it in (voi, nested, worth, split, sites, even)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(experiments))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=10_000, help="The manual reports 0.")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with Pool() as workers:
        for chosen in options.names:
            first = options.first_seed
            for line in experiments[chosen](workers, range(first, first + options.runs)):
                print(f"{chosen}: {line}", flush=True)
