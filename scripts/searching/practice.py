"""The problems that the search's constants were tuned on. No figure is reported for them.

They are lines of the scoreboard, in scripts/experiments.
"""

import numpy as np
import ours
from landscapes import Case, box, noise, noisy, valley, vector

import sba_ray as sba


def _banana(design):
    x = 3 * vector(design) - 1.5
    return float((10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())


def _queues(design):
    """Below its load a station's wait is all but endless."""
    x, loads = vector(design), np.linspace(1, 3, len(design))
    return float((x + 1 / (x - loads).clip(0.002)).sum() - (loads + 2).sum())


def _queued(design, seed):
    return (_queues(design) + 15) * float(
        np.exp(noise(design, seed, 0.1, 0.05, 0.02) - 0.00583)
    ) - 15


def _bottleneck(design):
    a, b, c, d = vector(design)
    return float(30 - min(a, 0.8 * b, 100 - a - b) * (1 - 0.5 / (1 + c) - 0.5 / (41 - c)) + 0 * d)


def _stocks(design):
    x = vector(design)
    return float((x + 2 / x).sum() - 2 * np.sqrt(2) * len(x) + 0.3 * ((x[0] - x[1]) ** 2))


def _bumps(design):
    x, kind = vector(design), design["kind"]
    centres = np.random.default_rng(5).uniform(0.15, 0.85, (3, len(x)))
    heights = np.array([[5, 3, 4], [2, 6, 3], [3, 3, 4.5]])[kind]
    return float((heights * np.exp(-((x - centres) ** 2).sum(axis=1) / [0.3, 0.14, 0.15])).max())


def _range_of_hills(run):
    """Another landscape for each run. The highest hill is the narrowest, under one option only."""
    rng = np.random.default_rng([run, 5])
    size, hills, kinds = 2 + run % 3, rng.integers(2, 5), rng.choice([1, 3, 5])
    centres = rng.uniform(0.1, 0.9, (hills, size))
    while np.linalg.norm(centres[1:] - centres[0], axis=1).min() < 0.3 * size**0.5:
        centres = rng.uniform(0.1, 0.9, (hills, size))
    widths = size * np.append(rng.uniform(0.02, 0.035), rng.uniform(0.03, 0.08, hills - 1))
    heights = rng.uniform(2.5, 4.8, (kinds, hills))
    heights[0, 0] = 6

    def mean(design):
        far = ((vector(design) - centres) ** 2).sum(axis=1) / widths
        return float((heights[design.get("kind", 0)] * np.exp(-far)).max())

    factors = box(size) | ({"kind": list(range(kinds))} if kinds > 1 else {})
    case = Case(factors, noisy(mean, 0.8, 0.3, 0.1), 120 * size + 60, mean, 6, "max")
    return case, ours.problem_of(case)


def _ball(design):
    x = vector(design)
    return float(-x.sum()), float((x * x).sum())


def _in_ball(design, seed):
    value, size = _ball(design)
    return value + noise(design, seed + 1, 0.3, 0.1, 0.02), size + noise(
        design, seed, 0.2, 0.1, 0.05
    )


def _risk(design):
    x = vector(design)
    return float(x.sum()), float(1 - np.prod(1 - np.exp(-x)))


def _risked(design, seed):
    x = vector(design)
    return float(x.sum()), float((np.random.default_rng(seed).exponential(size=len(x)) > x).any())


def _rugged(design):
    """Each design has a lasting bump of its own, which no surface can follow."""
    return 5 * float(((vector(design) - 0.6) ** 2).sum()) + 0.6 + noise(design, 0, 0, 0, 0.2)


def _smooth(size, shape, budget, *sizes):
    mean = valley(size, 100 + size, shape, 4.0)
    return Case(box(size), noisy(mean, *sizes), budget, mean, 0.0)


def _moving(run):
    """The best design follows an input, which is known from few observations at first."""

    def mean(design, load=1.0):
        x = vector(design)
        return float(8 * (x[0] - load**2 / 2) ** 2 + 4 * (x[1] - 0.3 - 0.4 * x[0]) ** 2)

    def simulate(design, rep):
        return mean(design, rep.draw("load", 500).mean()) + noise(design, rep.seed, 1, 0.2, 0.05)

    load = sba.Input(sba.Exponential(), lambda n, rng: rng.exponential(1, n), batch=100)
    settings = {"inputs": {"load": load}, "initial_observations": 5, "simulation_budget": 16}
    problem = sba.Problem(
        designs=ours.space_of(box(2)), simulate=simulate, goal="min", stages=15, **settings
    )
    return Case(box(2), None, 0, mean, 0.0), problem


_RISK = -2 * np.log(1 - 0.9**0.5)
CASES = {
    "well-3": _smooth(3, lambda u: 5 * (1 - np.exp(-2 * u)) ** 2 * np.exp(u), 200, 1, 1, 0.3),
    "cone-8": _smooth(8, lambda u: 3 * np.sqrt(0.05 + u * u) - 3 * 0.05**0.5, 600, 1, 0.5, 0.3),
    "quartic-18": _smooth(18, lambda u: 2 * u * u + u**3 + u**4, 800, 3, 1, 0.1),
    "white-5": _smooth(5, lambda u: 3 * u * u + 2 * u**3 + u**4, 400, 0, 0, 1.5),
    "banana-4": Case(box(4), noisy(_banana, 1, 0.3, 0.1), 500, _banana, 0.0),
    "queues-3": Case(box(3, 0.0, 10.0), _queued, 300, _queues, 0.0),
    "ridge": Case(
        {"x0": range(1, 99), "x1": range(1, 99), "x2": range(1, 40), "x3": range(9)},
        noisy(_bottleneck, 3, 2, 0.3),
        2000,
        _bottleneck,
        _bottleneck({"x0": 31, "x1": 38, "x2": 20, "x3": 0}),
        where=lambda d: d["x0"] + d["x1"] < 100,
    ),
    "stocks-10": Case(box(10, 0.02, 12.0), noisy(_stocks, 3, 3, 0.1), 3000, _stocks, 0.0),
    "bumps": Case(box(4) | {"kind": [0, 1, 2]}, noisy(_bumps, 1, 0.3, 0.1), 500, _bumps, 6, "max"),
    "hills": _range_of_hills,
    "rugged-3": Case(box(3), noisy(_rugged, 1, 0.3, 0.15), 400, _rugged, 0.0),
    "ball-5": Case(box(5, -1.0, 1.0), _in_ball, 500, _ball, -(5**0.5), limit=1.0, price=1.118),
    "risk-2": Case(box(2, 0.0, 12.0), _risked, 4000, _risk, _RISK, limit=0.1, price=20.5),
    "moving": _moving,
}


def lost(name, run):
    """Losses span many orders of magnitude, and one that is next to none counts as small."""
    case = CASES[name]
    case, problem = case(run) if callable(case) else (case, ours.problem_of(case))
    selection = ours.searched(problem, run)
    loss = case.score(selection.problem.designs[selection.state.leader], run)[0]
    return {"loss": loss, "log loss": np.log(loss + 3e-3)}
