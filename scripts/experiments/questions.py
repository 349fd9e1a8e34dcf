"""Measures the answers to constraints, the best few and Pareto sets.

python scripts/experiments/questions.py equal [RUNS] [FIRST_SEED] [KIND]
python scripts/experiments/questions.py calibration [RUNS] [FIRST_SEED] [KIND]
python scripts/experiments/questions.py ocba [RUNS] [FIRST_SEED]

The last needs sim-tools 1.3.0, which it installs in .venv-sim-tools.
"""

import json
import runpy
import subprocess
import sys
from dataclasses import replace
from functools import cache, partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np
import tables
from questions_suite import DEVIATIONS, KNOWN, SUITE

import sba_ray as sba
from sba_ray.method.judge.scoring import Truth


class EqualPaired(sba.Procedure):
    """Equal allocation with all that the default's estimator has, shared streams included."""

    paired = True


def stages_of(problem, procedure, seed):
    """The selection after each stage, from the pilot on."""
    selection, runner = (
        sba.Selection(problem, tracking=False, procedure=procedure, seed=seed),
        sba.Runner(problem),
    )
    while selection.planned < problem.stages:
        selection.tell(map(runner.run, selection.ask().jobs))
        if selection.stage >= 0:
            yield selection


@cache
def _made(kind, name):
    return (problem := SUITE[kind][name]()), Truth(problem)


def _right(kind, name, seed):
    problem, truth = _made(kind, name)
    return [
        [truth.accepts(now.state.answer.selected) for now in stages_of(problem, procedure, seed)]
        for procedure in ("sba-paired", EqualPaired)
    ]


def equal(pool, seeds, kinds):
    def rows():
        for kind in kinds or SUITE:
            for name in SUITE[kind]:
                ours, theirs = np.mean(pool.map(partial(_right, kind, name), seeds), axis=0)
                reached = np.flatnonzero(ours >= theirs[-1])
                at = f"{reached[0]} of {len(ours) - 1}" if len(reached) else "never"
                behind = f"{max((theirs - ours).max(), 0):.3f}"
                yield [kind, name, f"{theirs[-1]:.3f}", f"{ours[-1]:.3f}", at, behind]

    columns = ["question", "problem", "equal", "sba-paired", "reaches equal's at", "most behind"]
    tables.show("Against equal allocation", columns, rows())


_FAMILIES = [
    (sba.Exponential, lambda rng, n: rng.exponential(1, n)),
    (sba.Poisson, lambda rng, n: rng.poisson(1, n)),
    (sba.Normal, lambda rng, n: rng.normal(1, 1, n)),
    (sba.Empirical, lambda rng, n: rng.gamma(1, 1, n)),
]
"""Each has a mean of 1 and a deviation of 1."""


def random_problem(kind, seed):
    """Three outputs of 3 to 30 designs. One may be a price list, and one a chance."""
    rng = np.random.default_rng([seed, list(SUITE).index(kind)])
    designs = int(np.exp(rng.uniform(np.log(3), np.log(31))))
    families = [_FAMILIES[at] for at in rng.integers(len(_FAMILIES), size=rng.integers(3))]
    means = rng.normal(0, 1, (3, designs))
    noise = np.exp(rng.uniform(np.log(0.3), np.log(3), (3, 1))) * rng.uniform(0.7, 1.4, means.shape)
    shared, together = rng.uniform(0, 0.95), rng.uniform(-0.7, 0.7)
    slopes = rng.normal(0, 0.5, (3, 1, len(families))) + rng.normal(
        0, 0.3, (*means.shape, len(families))
    )
    limited = kind == "constraints" or rng.random() < 0.3
    if rng.random() < 0.3 and (limited or kind == "Pareto"):  # alone, it would need no simulation
        noise[0] = slopes[0] = 0
    limit, tolerance = np.quantile(means[2], rng.uniform(0.1, 0.9)) + rng.normal(0, 0.2), 0.1
    if chance := rng.random() < 0.25:
        means[2], limit, tolerance = (
            0.05 * np.exp(means[2].clip(max=2.5)),
            0.05 * np.exp(limit),
            0.005,
        )

    def simulate(i, rep):
        errors = rep.rng.standard_normal((rep.count, 3, designs + 1)).T
        errors = np.sqrt(shared) * errors[-1] + np.sqrt(1 - shared) * errors[i]
        errors[1:] = together * errors[0] + np.sqrt(1 - together**2) * errors[1:]
        values = means[:, i, None] + noise[:, i, None] * errors
        for s in range(len(families)):
            values += slopes[:, i, s, None] * (rep.draw(f"x{s}") - 1)
        if chance:
            values[2] = rep.rng.random(rep.count) < means[2, i]
        return dict(zip("abc", values, strict=True))

    return sba.Problem(
        designs=range(designs),
        simulate=simulate,
        vectorized=True,
        goal={"a": "min"} | ({"b": "max"} if kind == "Pareto" else {}),
        constraints={"c": sba.AtMost(limit, tolerance * rng.integers(2))} if limited else {},
        select=int(rng.integers(2, min(designs, 7))) if kind == "best m" else 1,
        indifference=0.1 * (rng.random() < 1 / 3),
        inputs={
            f"x{s}": sba.Input(family(), lambda n, rng, draw=draw: draw(rng, n), budget="survey")
            for s, (family, draw) in enumerate(families)
        },
        budgets={"survey": 20} if families else {},
        simulation_budget=int(rng.choice([3, 10])) * designs,
        true_means=dict(zip("abc", means, strict=True)),
        stages=int(rng.integers(2, 41)),
    )


SPEEDS = np.arange(1.1, 2.25, 0.1)


def _waits(speed, gaps, services):
    work = np.cumsum(services / speed - gaps, axis=1)
    waits = work - np.minimum(np.minimum.accumulate(work, axis=1), 0)
    return {"cost": speed, "wait": waits.mean(axis=1), "long": waits[:, -1] > 6}


def _gaps(n, rng):
    return rng.exponential(1, n)


def _services(n, rng):
    return rng.lognormal(-0.32, 0.8, n)


@cache
def _queue_means():
    """From 400,000 replications."""
    rng, size = np.random.default_rng(0), (400_000, 50)
    inputs = _gaps(size, rng), _services(size, rng)
    rows = [{k: np.mean(v) for k, v in _waits(speed, *inputs).items()} for speed in SPEEDS]
    return {name: [row[name] for row in rows] for name in rows[0]}


def random_queue(kind, seed):
    """The slowest server that keeps to a random limit on the mean wait, or on a chance."""
    rng, means = np.random.default_rng(seed), _queue_means()
    name, least = ("wait", 0.7 * means["wait"][-1]) if kind == "queue, mean" else ("long", 0.005)
    limit = np.exp(rng.uniform(np.log(least), np.log(1.5 * means[name][0])))
    family = sba.LogNormal() if seed % 2 else sba.Empirical()
    return sba.Problem(
        designs=range(len(SPEEDS)),
        simulate=lambda i, rep: _waits(SPEEDS[i], rep.draw("gap", 50), rep.draw("service", 50)),
        vectorized=True,
        goal={"cost": "min"},
        constraints={name: sba.AtMost(limit)},
        inputs={
            "gap": sba.Input(sba.Exponential(), _gaps, budget="survey"),
            "service": sba.Input(family, _services, budget="survey"),
        },
        budgets={"survey": 600},
        initial_observations=30,
        simulation_budget=60 if name == "wait" else 200,
        true_means=means,
        stages=int(rng.integers(2, 41)),
    )


def judged(kind, seed):
    """The confidence, whether it is right, and coverage: at a fixed stage, and on each stop."""
    problem, found = (random_problem if kind in SUITE else random_queue)(kind, seed), {}
    truth = Truth(problem)
    for now in stages_of(replace(problem, stages=40), "sba-paired", seed):
        rules = [level for level in (0.8, 0.95) if level not in found and now.stage]
        rules = [level for level in rules if now.judgement().is_sure(level)]
        if rules := rules + ["fixed"] * (now.stage == problem.stages):
            result = now.result()
            table = result.outputs
            means = [problem.true_means[row.output][row.design] for row in table.itertuples()]
            unsure = table["low"] < table["high"]
            covered = ((table["low"] <= means) & (means <= table["high"]))[unsure].mean()
            found |= dict.fromkeys(
                rules, (result.confidence, truth.accepts(result.selected), covered)
            )
        if len(found) == 3:
            break
    return found


def calibration(pool, seeds, kinds):
    def rows():
        for kind in kinds or [*SUITE, "queue, mean", "queue, chance"]:
            runs = pool.map(partial(judged, kind), seeds, 5)
            for rule in ("fixed", 0.8, 0.95):
                ends = [run[rule] for run in runs if rule in run]
                name = "At a fixed stage" if rule == "fixed" else f"On stopping at {rule}"
                yield [kind, name, len(ends), *(f"{x:.3f}" for x in np.mean(ends, axis=0))]

    columns = ["question", "judged", "runs", "claimed", "right", "covered"]
    tables.show("Calibration", columns, rows())


def _known(name, seed):
    problem = KNOWN[name]()
    *_, now = stages_of(problem, "sba-paired", seed)
    return Truth(problem).accepts(now.state.answer.selected)


def ocba(pool, seeds, _):
    peers = Path(__file__).parents[1] / "peers"
    environments = runpy.run_path(str(peers / "environments.py"))
    environments["install"]("sim-tools")

    def rows():
        for name, make in KNOWN.items():
            problem, ours = make(), np.mean(pool.map(partial(_known, name), seeds))
            means, designs = problem.true_means["y"], len(problem.designs)
            total = designs * problem.initial_replications
            total += problem.simulation_budget * problem.stages
            case = [list(map(float, means)), DEVIATIONS[name].tolist(), problem.select, total]
            words = [environments["python"]("sim-tools"), peers / "ocba_m.py"]
            given = json.dumps([*case, problem.simulation_budget, list(seeds)])
            theirs = json.loads(subprocess.check_output(words, input=given, text=True))
            yield [name, total, *(f"{share:.3f}" for share in (*theirs, ours))]

    columns = ["problem", "replications", "OCBA-m, pilot 5", "10", "20", "sba-paired"]
    tables.show("Against OCBA-m", columns, rows())


def main(part, runs=500, first=0, *kinds):
    with Pool() as pool:
        seeds = range(int(first), int(first) + int(runs))
        {"equal": equal, "calibration": calibration, "ocba": ocba}[part](pool, seeds, kinds)


if __name__ == "__main__":
    main(*sys.argv[1:])
