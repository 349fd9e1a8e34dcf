"""What several test files share."""

import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import sba_ray as sba
from sba_ray.method.allocate.procedures.paired import SbaPaired

ROOT = Path(__file__).parents[1]
PROCEDURES = ["sba-paired", "sba", "equal", "jba"]


class Steady(SbaPaired):
    """The default, for closed forms that leave no room for a faint drift."""

    tuning = SbaPaired.tuning._replace(steady=np.inf)


def as_given(problem):
    inputs = {name: replace(input, as_given=True) for name, input in problem.inputs.items()}
    return replace(problem, inputs=inputs)


def shop(**changes):
    """A small newsvendor with two collected inputs of unequal cost, and one that arrives."""

    def simulate(level, rep):
        demand = rep.draw("web", 3) + rep.draw("phone", 3) + rep.draw("store", 3)
        return float(np.maximum(0.5 * (level - demand), demand - level).sum())

    settings = {
        "designs": range(6, 12),
        "simulate": simulate,
        "goal": "min",
        "inputs": {
            "web": sba.Input(sba.Poisson(), poisson(4), budget="survey", cost=3),
            "phone": sba.Input(sba.Poisson(), poisson(1), budget="survey", cost=2),
            "store": sba.Input(sba.Poisson(), poisson(2), batch=5),
        },
        "budgets": {"survey": 10},
        "simulation_budget": 12,
        "initial_replications": 4,
        "stages": 10,
        "best": 8,
    }
    return sba.Problem(**settings | changes)


def kiosk(**changes):
    """The shop with no inputs, each of which would be another process on Ray."""
    simulate = lambda level, rep: abs(level - 8) + rep.rng.normal()  # noqa: E731
    return shop(**{"simulate": simulate, "inputs": {}, "budgets": {}} | changes)


def poisson(mean):
    return lambda n, rng: rng.poisson(mean, n)


def drive(problem, stages, **options):
    """A selection taken through so many stages in this process."""
    options = {"stages": stages, "tracking": False} | options
    selection, runner = sba.Selection(problem, **options), sba.Runner(problem)
    while selection.planned < stages:
        selection.tell(map(runner.run, selection.ask().jobs))
    return selection


def gap_variances(selection):
    """Of each design's gap to the leader, from simulation and from each input."""
    answer = selection.state.answer
    return answer.ahead(answer.leader, np.arange(len(answer.counted))).variances


def everything(result):
    """All of a result, for comparing two that should be identical."""
    return result.to_dict() | {"status": None, "history": result.history.to_dict("list")}


def command(*arguments):
    return [sys.executable, "-m", "sba_ray", *map(str, arguments)]


def cli(*arguments, **options):
    return subprocess.run(command(*arguments), capture_output=True, text=True, **options)


def eventually(condition, seconds=120):
    """The condition's value, once it has one."""
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, "waited in vain"
        time.sleep(0.02)
    return value


def mixed_rows(n, rng):
    return [[str(rng.choice(["sale", "refund"])), rng.exponential(2)] for _ in range(n)]


def no_family(**changes):
    """A problem with every kind of resampled input. Whole numbers and equal lengths come first."""

    def lengths(n, rng, start):
        return [rng.normal(1, 1, 3 if start < 15 else rng.integers(1, 6)) for _ in range(n)]

    def counts(n, rng, start):
        return rng.poisson(3, n) + (0.5 if start > 20 else 0)

    def periods(n, rng):
        return [60 * rng.beta(2, 2, rng.poisson(rng.gamma(3, 2))) for _ in range(n)]

    def simulate(level, rep):
        demand = rep.draw("count", 2).sum() + (rep.draw("sky") == "sun") + rep.draw("pair").max()
        demand += sum(map(np.sum, rep.draw("group", 2))) + (rep.draw("calls") > 30).sum()
        kind, amount = rep.draw("till")
        return abs(demand + amount * (kind == "sale") - level)

    sources = {
        "sky": lambda n, rng: rng.choice(["sun", "rain", "hail"], n, p=[0.6, 0.38, 0.02]),
        "pair": lambda n, rng: rng.normal(size=(n, 2)).cumsum(axis=1),
        "group": lengths,
        "till": mixed_rows,
    }
    inputs = {name: sba.Input(sba.Empirical(), source, batch=4) for name, source in sources.items()}
    inputs["count"] = sba.Input(sba.Empirical(), counts, budget="survey", history=[1, 2, 9])
    inputs["calls"] = sba.Input(sba.Arrivals(60), periods, budget="survey", cost=2)
    settings = {"designs": [12, 15, 18, 21], "simulate": simulate, "inputs": inputs, "best": 18}
    return shop(**settings | changes)


def mutants(content, rng, count):
    """Copies with a few bytes changed, added, moved or cut off."""
    for _ in range(count):
        data = bytearray(content)
        for _ in range(rng.integers(1, 4)):
            at, other = rng.integers(len(data) + 1, size=2)
            odd = [b"\0", b'"', b"\n", b",", b"-", b"e999", b"[", b"null", b"9" * 30, b"\xff"]
            match rng.integers(5):
                case 0:
                    data[at : at + 1] = rng.bytes(1)
                case 1:
                    data[at:at] = odd[rng.integers(len(odd))]
                case 2:
                    data[at:at] = data[other : other + 20]
                case 3:
                    del data[at : at + rng.integers(1, 9)]
                case 4:
                    del data[max(at, other) :]
        yield bytes(data)


def depot(**changes):
    """Named outputs: a price list, a wait of 24 / vans + 6 / docks, and a chance of being late."""

    def simulate(design, rep):
        wait = 6 * rep.draw("orders") / design["vans"] + 3 * rep.draw("load") / design["docks"]
        return {"cost": 10 * design["vans"] + 4 * design["docks"], "wait": wait, "late": wait > 15}

    settings = {
        "designs": sba.grid(vans=[2, 3, 4], docks=[1, 2, 3]),
        "simulate": simulate,
        "goal": {"cost": "min"},
        "constraints": {"wait": sba.AtMost(11.5)},
        "inputs": {
            "orders": sba.Input(sba.Poisson(), poisson(4), budget="survey"),
            "load": sba.Input(sba.Empirical(), lambda n, rng: rng.gamma(4, 0.5, n), batch=10),
        },
        "budgets": {"survey": 40},
        "simulation_budget": 30,
        "stages": 6,
    }
    return sba.Problem(**settings | changes)


def off_centre(design):
    """The mean of `bowl`, which is 0 at its best design."""
    near = ((design["agents"] - 21) / 10) ** 2 + ((design["reorder"] - 120) / 100) ** 2
    return near + np.log10(design["rate"] / 0.02) ** 2 + 2 * (design["rule"] != "short")


def bowl(**changes):
    """A space with every kind of factor, and 200 replications."""
    ranges = {"reorder": sba.Between(0, 500), "rate": sba.Between(1e-3, 1, log=True)}
    settings = {
        "designs": sba.Space(agents=range(1, 60), **ranges, rule=["old", "short"]),
        "simulate": lambda it, rep: off_centre(it) + rep.rng.normal(0, 1 + it["reorder"] / 2000),
        "goal": "min",
        "simulation_budget": 20,
        "stages": 10,
    }
    return sba.Problem(**settings | changes)


def stock_space(family=sba.Exponential, **changes):
    """The best stock is the mean demand, 5. The rent moves the cost more, but everywhere alike."""

    def simulate(design, rep):
        demand, rent = (rep.draw(name, 500).mean() for name in ("demand", "rent"))
        return (design["stock"] - demand) ** 2 + 5 * rent

    def bought(mean, history):
        source = lambda n, rng: rng.exponential(mean, n)  # noqa: E731
        return sba.Input(family(), source, budget="survey", history=history)

    inputs = {"demand": bought(5, [1, 2, 3, 4, 5] * 2), "rent": bought(2, [0.2, 1, 2, 3, 4] * 2)}
    settings = {"designs": sba.Space(stock=sba.Between(0, 12)), "simulate": simulate}
    return bowl(**settings | {"inputs": inputs, "budgets": {"survey": 20}} | changes)
