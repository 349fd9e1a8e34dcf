"""Spaces whose true means are known exactly. They need only NumPy, so that every side runs them.

A factor is a `range`, a list, or a pair of bounds. A simulator takes a design and a seed.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Case:
    factors: dict
    simulate: Callable
    """Returns the output or, if there is a `limit`, the output and the one that is limited."""
    budget: int
    mean: Callable | None = None
    """The same, exactly. Without it a choice is scored on fresh replications."""
    best: float | None = None
    goal: str = "min"
    limit: float | None = None
    price: float = 0.0
    """What a unit more of the limit is worth at the best design."""
    where: Callable | None = None
    repair: Callable = dict
    """For a side that has no `where`: the nearby design that passes it."""
    start: list = field(default_factory=list)

    def score(self, design, run):
        """The loss if the best is known, or else the mean, and whether the limit is broken.

        Breaking a limit by some amount loses as much as leaving that amount to spare.
        """
        if self.mean:
            found = self.mean(design)
        else:
            seeds = np.random.default_rng([run, 1]).integers(2**31, size=self.budget // 10)
            found = np.mean([self.simulate(design, int(seed)) for seed in seeds], axis=0)
        value, excess = (found, 0.0) if self.limit is None else (found[0], found[1] - self.limit)
        value += 2 * self.price * max(excess, 0)
        if self.best is not None:
            value = value - self.best if self.goal == "min" else self.best - value
        return float(value), bool(excess > 0)


def box(size, low=0.0, high=1.0):
    return {f"x{j}": (low, high) for j in range(size)}


def vector(design):
    return np.array([value for name, value in design.items() if name[0] == "x"], float)


def noise(design, seed, shared, tilt, own):
    """A part that all designs share, one that changes smoothly, and one that each has alone."""
    x, rng = vector(design), np.random.default_rng(seed)
    alone = np.random.default_rng([seed, zlib.crc32(repr(list(design.values())).encode())])
    smooth = rng.normal(size=len(x)) @ np.sin(2 * x + rng.uniform(0, 6.283, len(x)))
    return shared * rng.normal() + tilt * smooth / np.sqrt(len(x)) + own * alone.normal()


def noisy(mean, *sizes):
    return lambda design, seed: float(mean(design) + noise(design, seed, *sizes))


def valley(size, seed, shape, ratio=3.0):
    """A sum of `shape` along turned axes of unequal length, which is 0 at a point off centre."""
    rng = np.random.default_rng(seed)
    turn, centre = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.uniform(0.2, 0.8, size)
    axes = turn * np.geomspace(1, ratio, size)[:, None]
    return lambda design: float(shape(axes @ (vector(design) - centre)).sum())


def lopsided(u):
    return 4 * (np.exp(1.5 * u) - 1.5 * u - 1)


def rounded(u):
    return 2 * np.log(np.cosh(3 * u))


def _smooth(size, seed, shape, budget, *sizes):
    mean = valley(size, seed, shape)
    return Case(box(size), noisy(mean, *sizes), budget, mean, 0.0)


def _hills(design):
    """The lower hill is the wider, and the rule that suits the higher does not suit it."""
    x, rule = vector(design), "abcd".index(design["rule"])
    wide = (7.0, 6.5, 5.0, 6.0)[rule] * np.exp(-((x - [0.25, 0.3, 0.7]) ** 2).sum() / 0.18)
    high = (7.0, 6.0, 10.0, 8.0)[rule] * np.exp(-((x - [0.8, 0.75, 0.3]) ** 2).sum() / 0.10)
    return float(max(wide, high))


_LOADS = np.array([0.3, 0.8, 0.5, 1.2])
_LEAST_PAY = np.sqrt(_LOADS).sum() ** 2 / 6


def _staffing(design):
    x = vector(design)
    return float(x.sum()), float((_LOADS / x).sum())


def _staffed(design, seed):
    pay, wait = _staffing(design)
    return pay, wait * float(np.exp(noise(design, seed, 0.08, 0.08, 0.03) - 0.00525))


EXACT = {
    "smooth, 2 factors": _smooth(2, 1, lopsided, 200, 2.0, 1.0, 0.2),
    "smooth, 6 factors": _smooth(6, 2, rounded, 500, 2.0, 1.0, 0.2),
    "smooth, 15 factors": _smooth(15, 3, lopsided, 1000, 2.0, 1.0, 0.2),
    "two hills and an unordered factor": Case(
        box(3) | {"rule": list("abcd")}, noisy(_hills, 1.0, 0.5, 0.2), 400, _hills, 10.0, "max"
    ),
    "independent noise": _smooth(4, 4, rounded, 500, 0.0, 0.0, 1.0),
    "a limit that binds": Case(
        box(4, 0.1, 2.0), _staffed, 400, _staffing, _LEAST_PAY, limit=6.0, price=_LEAST_PAY / 6
    ),
}

# Four exponential inputs. Only "demand" moves the best design, though "overhead" moves costs most.
INPUT_MEANS = {"overhead": 3.0, "demand": 1.0, "repair": 2.0, "transit": 0.5}
INITIAL_DATA, BOUGHT_DATA, DRAWS, INPUTS_BUDGET = 10, 400, 1000, 600
INPUTS_FACTORS = box(3, 0.0, 2.0)


def plant_cost(design, means):
    x = vector(design)
    fit = 10 * (x[0] - means["demand"]) ** 2 + 6 * (x[1] - 0.6 * x[0]) ** 2 + 4 * (x[2] - 1.3) ** 2
    return float(fit + 8 * means["overhead"] + means["repair"] + 2 * means["transit"])


def plant_loss(design):
    best = {"x0": 1.0, "x1": 0.6, "x2": 1.3}
    return plant_cost(design, INPUT_MEANS) - plant_cost(best, INPUT_MEANS)


def plant(design, draw, seed):
    means = {name: draw(name, DRAWS).mean() for name in INPUT_MEANS}
    return plant_cost(design, means) + float(noise(design, seed, 0.5, 0.2, 0.05))


def collected_first(run):
    """The plant, with the data shared out evenly beforehand and its fits taken as true."""
    rng, size = np.random.default_rng([run, 2]), INITIAL_DATA + BOUGHT_DATA // len(INPUT_MEANS)
    fits = {name: rng.exponential(mean, size).mean() for name, mean in INPUT_MEANS.items()}

    def simulate(design, seed):
        draws = np.random.default_rng([seed, 3])
        return plant(design, lambda name, n: draws.exponential(fits[name], n), seed)

    return Case(INPUTS_FACTORS, simulate, INPUTS_BUDGET, plant_loss, 0.0)
