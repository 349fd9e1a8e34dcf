"""A little of each experiment, on fixed seeds, with each figure's standard error.

python scripts/experiments/scoreboard.py [WORD ...] [--times N] [--save FILE] [--against FILE]

Words pick the lines whose names hold them. `--against` adds a saved board's figures, and stars
those that differ by over two standard errors. `--set NAME=VALUE` changes a constant of `Tuning`,
and `search.NAME` is one of `SearchTuning`. The seeds are for tuning: the manual reports others,
with `--first-seed 0`.
"""

import argparse
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from multiprocessing import Pool
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).parents[1] / "searching"))

import calibration
import decisions
import departures
import flow_line
import guarantee
import honesty
import hostile
import known_prior
import lists
import long_runs
import numpy as np
import pandas as pd
import partial_data
import practice
import questions
import rare_events
import real_data
import validity
from populations import CASES
from questions_suite import KNOWN
from questions_suite import SUITE as QUESTIONS
from slippage import Case
from suite import SUITE
from variants import misled, self_sampling

import sba_ray as sba
from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.judge.scoring import Truth
from sba_ray.method.tuning import SearchTuning, Tuning


class Line(NamedTuple):
    name: str
    runs: int
    one: Callable
    """From a seed to that run's figures."""
    together: Callable | None = None
    """Adds the figures that need all the runs."""


@cache
def _problem(name):
    made = {f"{kind}, {it}": make for kind, some in QUESTIONS.items() for it, make in some.items()}
    made |= KNOWN | SUITE | {"inventory-2-params": self_sampling, "misled": misled}
    problem = made[name]() if name in made else sba.load_problem(name)
    return problem, Truth(problem)


def _selecting(name, stages, seed):
    """The share of the stages after which the answer is right, and whether the last is."""
    problem, truth = _problem(name)
    right = [
        truth.accepts(now.state.standing.selected)
        for now in long_runs.selections(problem, seed, stages or problem.stages)
    ]
    return {"mean PCS": np.mean(right), "last": right[-1]}


def _real(spec, named, seed):
    one = real_data.autoregressive if spec.startswith("ar=") else real_data.resampled
    claimed, right, covered, _, _, ceiling = one(spec, named, real_data.STAGES, seed)
    return {"claimed": claimed, "right": right, "ceiling": ceiling, "covered": covered}


def _calibration(seed):
    return {
        f"{claim['rule']}: {name}": claim[name]
        for claim in calibration.claims(seed)
        for name in ("claimed", "correct", "covered")
        if claim["rule"] in ("fixed", "stop at 0.95")
    }


def _questions(kind, seed):
    return {
        f"{rule}: {name}": value
        for rule, found in questions.judged(kind, seed).items()
        for name, value in zip(("claimed", "right", "covered"), found, strict=True)
        if rule != 0.8
    }


def _rare(name, seed):
    right = rare_events.stop(name, seed)
    return {"stops": right is not None, "stops wrongly": right is not None and not right}


def _slippage(case, seed):
    best = [int(case.means(seed).argmax())]
    met, right, spent, listed, _ = guarantee.guaranteed(case.problem(seed), seed, best.__eq__, best)
    return {"met": met, "right": right, "listed": listed, "replications": spent}


def _hostile(seed):
    found = validity.both_forms(list(hostile.KINDS)[seed % len(hostile.KINDS)], seed)
    return {name: found[name] for name in ("wrong", "easy", "listed")}


def _outcomes(observations, draws, seed):
    names = list(long_runs.OUTCOMES)
    return long_runs.held(names[seed % len(names)], observations, draws, seed)


def _honest_search(seed):
    found = honesty.scored(seed, honesty.searched(seed).result())
    return {name: found.get(name) for name in ("claimed", "right", "kept", "loss", "gaps covered")}


def _flow_line(seed):
    return {"loss": float(flow_line.row(20, 20, 1, seed)[-1])}


CONSTANTS = [*Tuning._fields, *(f"search.{name}" for name in SearchTuning._fields)]
_STAGES = {"quadratic": 40, "quadratic-given": 30, "inventory-2-uncapped": 60, "inventory-4": 100}
_STAGES |= {"queue": 60, "heavy-tail": 60, "rare-event": 60, "unequal-costs": 60}
_STAGES |= {"many-designs": 20, "poor-start": 60, "unequal-draws": 60, "many-parameters": 60}
_STAGES |= {"independent-noise": 100, "misled": 80, "inventory-2-params": 50}
_SLIPPAGE = [Case(2, "normal"), Case(2, "skewed", 0.5), Case(2, "empirical")]
_SLIPPAGE += [Case(10, "normal"), Case(10, "normal", 0.5), Case(10, "data")]
LINES = [
    *(
        Line(
            f"long runs: {name}, {'arriving' if arriving else 'fixed'}",
            24,
            partial(long_runs.judged, name, arriving),
            long_runs.widths,
        )
        for name in long_runs.WIDTHS
        for arriving in (False, True)
    ),
    Line("long runs: random", 150, long_runs.calibrated),
    *(
        Line(
            f"outcomes: {observations} observations, {draws:,} draws",
            20 * len(long_runs.OUTCOMES),
            partial(_outcomes, observations, draws),
        )
        for observations in (20, 400)
        for draws in (1, 20, 2000)
    ),
    Line("long runs: buying, empirical", 12, partial(long_runs.wasted, False)),
    Line("long runs: buying, named", 12, partial(long_runs.wasted, True)),
    *(
        Line(f"long runs: cure is {it}", 30, partial(long_runs.cured, it))
        for it in ("simulation", "data")
    ),
    *(Line(f"workloads: {it}", 60, partial(_selecting, it, t)) for it, t in _STAGES.items()),
    *(Line(f"real data: {it}", 16, partial(_real, it, False)) for it in [*CASES, "ar=0.8"]),
    *(Line(f"departures: {it}", 40, partial(departures.judged, it)) for it in departures.KINDS),
    *(
        Line(f"lists: {kind}, {size}", 40, partial(lists.judged, kind, size))
        for kind in lists.KINDS
        for size in (30, 200)
    ),
    Line("search: honesty", 30, _honest_search),
    *(Line(f"search: {it}", 4, partial(practice.lost, it)) for it in practice.CASES),
    Line("calibration", 400, _calibration),
    *(Line(f"rare events: {it}", 40, partial(_rare, it)) for it in rare_events.CASES),
    *(
        Line(f"questions: {kind}, {it}", 16, partial(_selecting, f"{kind}, {it}", 0))
        for kind, some in QUESTIONS.items()
        for it in some
    ),
    *(Line(f"questions: OCBA-m's {it}", 40, partial(_selecting, it, 0)) for it in KNOWN),
    *(
        Line(f"questions: random {kind}", 50, partial(_questions, kind))
        for kind in [*QUESTIONS, "queue, mean", "queue, chance"]
    ),
    *(
        Line(
            f"many designs: {count:,}, stage {t}",
            6,
            partial(known_prior.claimed_and_exact, count, stages=t),
        )
        for count in (100, 1000, 10_000)
        for t in (0, 5)
    ),
    Line("many designs: flow line", 6, _flow_line),
    *(
        Line("guarantee: {} {}, {}".format(*case), 60, partial(_slippage, case))
        for case in _SLIPPAGE
    ),
    Line("guarantee: hostile", 200, _hostile),
    *(
        Line(f"measures: {kind}, {role}", 30, partial(decisions.judged, kind, role == "a limit"))
        for kind in decisions.KINDS
        for role in ("the goal", "a limit")
    ),
    *(
        Line(f"safe limits: {it}", 30, partial(decisions.staffed, it, True))
        for it in decisions.LAWS
    ),
    *(Line(f"expected loss: {it}", 40, partial(decisions.lost, it)) for it in ("mean", "Quantile")),
    *(
        Line(
            f"partial data: {hide.__name__.replace('_', ' ')}, {'named' if named else 'Empirical'}",
            24,
            partial(partial_data.covered, hide, named),
        )
        for hide in (partial_data.at_random, partial_data.above_a_limit, partial_data.below_a_limit)
        for named in (True, False)
    ),
    Line(
        "partial data: published", 24, partial(partial_data.covered, partial_data.published, True)
    ),
]


def _tuned(record, prefix, changes):
    given = {name: changes.get(prefix + name) for name in record._fields}
    return record._replace(
        **{k: type(getattr(record, k))(float(it)) for k, it in given.items() if it is not None}
    )


def one_run(job):
    at, seed, changes = job
    Procedure.tuning = _tuned(Tuning(), "", changes)
    Procedure.search_tuning = _tuned(SearchTuning(), "search.", changes)
    with warnings.catch_warnings(action="ignore"):
        return LINES[at].one(seed)


def tabled(pool, at, seeds, changes):
    """A row of figures for each seed."""
    runs = pool.map(one_run, [(at, seed, changes) for seed in seeds], 1 + len(seeds) // 40)
    if together := LINES[at].together:
        together(runs)
    return pd.DataFrame(runs, dtype=float)


def measured(table):
    """Each figure's mean and standard error. A width is a median."""
    figures = {name: [table[name].mean(), table[name].sem()] for name in sorted(table)}
    if "width" in table:  # its yardstick is a deviation of these same runs
        width = table["width"].median()
        figures["width"] = [width, np.hypot(figures["width"][1], width / (2 * len(table)) ** 0.5)]
    return figures


def shown(name, now, before):
    digits = 3 if abs(now[0]) < 10 else 0
    text = f"{name} {now[0]:.{digits}f}±{now[1]:.{digits}f}"
    if before:
        apart = abs(now[0] - before[0]) > 2 * np.hypot(now[1], before[1]) + 5e-4
        text += f" ({before[0]:.{digits}f}{'*' * int(apart)})"
    return text


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--times", type=float, default=1, help="multiplies the runs")
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    options = parser.parse_args()
    changes = dict(each.split("=") for each in options.set)
    if unknown := changes.keys() - CONSTANTS:
        parser.error(f"there is no constant {unknown.pop()}")
    board, before = {}, json.loads(options.against.read_text()) if options.against else {}
    with Pool() as pool:
        for at, (name, runs, *_) in enumerate(LINES):
            if any(word in name for word in options.words):
                began, first = time.monotonic(), options.first_seed
                seeds = range(first, first + round(runs * options.times))
                board[name] = measured(tabled(pool, at, seeds, changes))
                figures = (
                    shown(*it, before.get(name, {}).get(it[0])) for it in board[name].items()
                )
                print(f"{name} [{time.monotonic() - began:.0f} s]:", ", ".join(figures), flush=True)
                if options.save:
                    options.save.write_text(json.dumps(board))


if __name__ == "__main__":
    main()
