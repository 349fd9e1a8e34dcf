"""Measures whether choices made from data of no named family are as sure as they claim.

    python scripts/experiments/real_data.py [CASE ...] [--named] [--runs N] [--first-seed N]
    python scripts/experiments/real_data.py fleet=hours.csv:casual,registered cap=bills.csv:dollars

A population stands for the world, so the right answer is known. Each macro-replication gets
observations that are drawn from it: 30 at first and then a batch in each of 60 stages, which have
100 replications each. The ceiling is how often unlimited simulation of those observations is right.
"""

import argparse
from functools import cache, partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np
import tables
from populations import CASES
from scipy.signal import lfilter

import sba_ray as sba

STAGES, INITIAL = 60, 30


def exact_means(case, data, replications):
    """Each design's mean when `data` is resampled, every observation equally often."""
    rng = np.random.default_rng(1)
    copies = 1 if case.draws == 1 else case.draws * -(-replications // len(data))
    order = np.concatenate([rng.permutation(len(data)) for _ in range(copies)])
    drawn = data[order.reshape(-1, case.draws)]
    return np.array([case.cost(design, drawn).mean() for design in case.designs])


@cache
def world(spec):
    """The case, its population and its true means, for text such as "cap=bills.csv:dollars"."""
    name, _, file = spec.partition("=")
    case = CASES[name]
    if file:
        path, _, columns = file.rpartition(":")
        population = sba.Table(Path(path).resolve(), columns.split(","))(None)
    else:
        population = case.population(np.random.default_rng(0))
    return case, population, exact_means(case, population, min(400_000, 10**7 // case.draws))


def in_order(values):
    return lambda n, rng, start: values[start : start + n]


def problem_for(case, parts, family):
    """Each of `parts` is the data of one input."""
    inputs = {
        f"x{j}": sba.Input(family(), in_order(part), batch=case.batch)
        for j, part in enumerate(parts)
    }

    def simulate(design, rep):
        draws = [rep.draw(name, case.draws) for name in inputs]
        return case.cost(design, np.stack(draws, axis=2) if draws[1:] else draws[0])

    return sba.Problem(
        designs=case.designs,
        simulate=simulate,
        vectorized=True,
        goal="min",
        inputs=inputs,
        simulation_budget=100,
        initial_observations=INITIAL,
    )


def judged(problem, truth, seed, stages):
    """The confidence, whether it is right, coverage, the nearest rival's reach, and any warning."""
    selection, runner = sba.Selection(problem, tracking=False, seed=seed), sba.Runner(problem)
    while selection.planned < stages:
        selection.tell(map(runner.run, selection.ask().jobs))
    result, best = selection.result(), selection.state.leader
    rivals = result.designs.assign(truth=truth - truth[best]).drop(best)
    covered = rivals["truth"].between(rivals["low"], rivals["high"]).mean()
    reach = (rivals["high"] - rivals["gap"])[rivals["gap"].idxmin()]
    return result.confidence, best == truth.argmin(), covered, reach, bool(result.warnings)


def resampled(spec, named, stages, seed):
    case, population, truth = world(spec)
    data = np.random.default_rng(seed).choice(population, INITIAL + case.batch * stages)
    parts = list(data.T) if named and data.ndim > 1 else [data]
    problem = problem_for(case, parts, case.named if named else sba.Empirical)
    ceiling = exact_means(case, data, 1_000_000 // max(case.draws, 50)).argmin() == truth.argmin()
    return *judged(problem, truth, seed, stages), ceiling


def autoregressive(spec, named, stages, seed):
    """A newsvendor whose demand is normal, with the correlation that "ar=0.8" gives."""
    from scipy.stats import norm

    rho, rng = float(spec.partition("=")[2]), np.random.default_rng(seed)
    case = CASES["fleet"]._replace(designs=np.arange(96, 118, 1.5).tolist())
    shocks = rng.normal(size=500 + INITIAL + case.batch * stages)
    data = 100 + 10 * lfilter([np.sqrt(1 - rho * rho)], [1, -rho], shocks)[500:]
    case = case._replace(cost=lambda level, demand: CASES["fleet"].cost(level, demand[..., None]))

    def means(mean, sd):
        z = (np.array(case.designs) - mean) / sd
        return case.designs + 4 * sd * (norm.pdf(z) - z * norm.sf(z))

    truth, problem = (
        means(100, 10),
        problem_for(case, [data], sba.Normal if named else sba.Empirical),
    )
    best = means(data.mean(), data.std()) if named else exact_means(case, data, 0)
    return *judged(problem, truth, seed, stages), best.argmin() == truth.argmin()


def measure(spec, seeds, *, named=False, stages=STAGES, spread=map):
    """Means of: claimed, right, covered, reach (the median), warned, ceiling."""
    one = autoregressive if spec.startswith("ar=") else resampled
    runs = np.array(list(spread(partial(one, spec, named, stages), seeds)), float)
    figures = dict(
        zip(["claimed", "right", "covered", "reach", "warned", "ceiling"], runs.T, strict=True)
    )
    return {name: (np.median if name == "reach" else np.mean)(x) for name, x in figures.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "ar=0", "ar=0.8"])
    parser.add_argument("--named", action="store_true", help="use the family that a user might")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--stages", type=int, default=STAGES)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    columns = ["claimed", "right", "ceiling", "covered", "reach", "warned"]

    def rows(pool):
        for spec in options.cases:
            found = measure(
                spec, seeds, named=options.named, stages=options.stages, spread=pool.map
            )
            yield [spec, *(f"{found[name]:.3f}" for name in columns)]

    with Pool() as pool:
        tables.show(
            "Named families" if options.named else "Empirical", ["case", *columns], rows(pool)
        )


if __name__ == "__main__":
    main()
