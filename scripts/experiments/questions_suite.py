"""Generated problems with exact answers, for constraints, the best few and Pareto sets."""

from functools import partial

import numpy as np
from scipy import special, stats

import sba_ray as sba


def _source(family, draw, **supply):
    return sba.Input(family, lambda n, rng: draw(rng, n), **supply)


def _demands(means, costs):
    """Poisson inputs that share the budget "survey"."""
    return {
        f"d{s}": _source(
            sba.Poisson(), lambda rng, n, m=mean: rng.poisson(m, n), budget="survey", cost=cost
        )
        for s, (mean, cost) in enumerate(zip(means, costs, strict=True))
    }


def _problem(designs, simulate, true_means, budget, stages=40, **settings):
    return sba.Problem(
        designs=designs,
        simulate=simulate,
        vectorized=True,
        true_means=true_means,
        simulation_budget=budget,
        stages=stages,
        **settings,
    )


def _independent(rep, i, designs):
    """Standard normal noise that no two designs share."""
    return rep.rng.standard_normal((designs, rep.count))[i]


def stock(goal, levels=range(8, 24), **question):
    """A price list against lost sales, with three channels of which one matters most."""
    levels, means = np.array(levels), [9, 1, 0.5]

    def simulate(level, rep):
        demand = sum(rep.draw(f"d{s}", 2) for s in range(3))
        short = (demand - level).clip(0).mean(axis=1)
        spare = (level - demand).clip(0).mean(axis=1)
        return {"price": 10 * level, "short": short, "loss": 4 * short + spare}

    counts = np.arange(100)
    short = (counts - levels[:, None]).clip(0) @ stats.poisson.pmf(counts, sum(means))
    truth = {"price": 10 * levels, "short": short, "loss": 5 * short + levels - sum(means)}
    data = {"inputs": _demands(means, [1, 2, 2]), "budgets": {"survey": 30}}
    return _problem(levels.tolist(), simulate, truth, 100, goal=goal, **data, **question)


def spares(**question):
    """A failure that is rare, as 0 or 1, against the cost of guarding against it."""
    chances, prices = 0.16 * 0.62 ** np.arange(12), 5.0 + np.arange(12)

    def simulate(i, rep):
        return {"price": prices[i], "fails": rep.rng.random(rep.count) < chances[i]}

    return _problem(range(12), simulate, {"price": prices, "fails": chances}, 750, **question)


def plain(means, deviations, budget=200, stages=40, **question):
    """Independent normal outputs, with known inputs."""
    names, designs = list(means), len(next(iter(means.values())))
    deviations = {name: np.ones(designs) * deviations[name] for name in names}

    def simulate(i, rep):
        return {k: means[k][i] + deviations[k][i] * _independent(rep, i, designs) for k in names}

    return _problem(range(designs), simulate, means, budget, stages, **question)


def plant(seed, designs, budget, **question):
    """Noisy cost and load, which lean on two inputs, and share a part of their noise."""
    rng = np.random.default_rng(seed)
    size, waste = rng.uniform(0, 3, designs), rng.exponential(0.8, designs)
    lean = rng.normal(0, 0.15, designs)

    def simulate(i, rep):
        price, use = rep.draw("price") - 2, rep.draw("use") / 4
        shared = rep.rng.standard_normal(rep.count)
        cost = size[i] + waste[i] + lean[i] * price + shared + _independent(rep, i, designs)
        load = (3.5 - size[i]) * (0.7 + 0.3 * use) + 0.7 * _independent(rep, i, designs)
        return {"cost": cost, "load": load}

    inputs = {
        "price": _source(sba.Normal(), lambda rng, n: rng.normal(2, 1, n), budget="survey"),
        "use": _source(sba.Exponential(), lambda rng, n: rng.exponential(4, n), budget="survey"),
    }
    truth = {"cost": size + waste, "load": 3.5 - size}
    data = {"inputs": inputs, "budgets": {"survey": 50}}
    return _problem(range(designs), simulate, truth, budget, **data, **question)


def _steps(designs, step=1.0):
    return step * np.arange(designs)


def _curve(designs=5, behind=(0.25, 0.5, 1.0)):
    """A convex front, with designs at several distances behind each of its points."""
    along = np.linspace(0, 3, designs)
    front = np.array([along, 3 * special.expit(1.5 - along * 1.3)])
    points = np.concatenate([front + step for step in (0, *behind)], axis=1)
    return {"cost": points[0], "wait": points[1]}


CHEAPEST, BOTH = {"price": "min"}, {"cost": "min", "wait": "min"}
SUITE = {
    "constraints": {
        "price list": lambda: stock(CHEAPEST, constraints={"short": sba.AtMost(0.32)}),
        "rare 0/1": lambda: spares(goal=CHEAPEST, constraints={"fails": sba.AtMost(0.019)}),
        "near the limit": lambda: plain(
            {"cost": _steps(20, 0.3), "wait": 12.35 - _steps(20, 0.48)},
            {"cost": 1.5, "wait": 2},
            goal={"cost": "min"},
            constraints={"wait": sba.AtMost(10, tolerance=0.05)},
        ),
        "200 designs": lambda: plant(
            1,
            200,
            750,
            goal={"cost": "min"},
            constraints={"load": sba.AtMost(1.5, 0.05)},
            indifference=0.02,
        ),
    },
    "best m": {
        "stock, best 3": lambda: stock({"loss": "min"}, select=3),
        "even steps, best 3": lambda: plain(
            {"y": _steps(10)}, {"y": 6}, 50, goal={"y": "min"}, select=3
        ),
        "rare 0/1, cheapest 2": lambda: spares(
            goal=CHEAPEST, constraints={"fails": sba.AtMost(0.019)}, select=2
        ),
        "200 designs, best 5": lambda: plant(
            2, 200, 750, goal={"cost": "min"}, select=5, indifference=0.02
        ),
    },
    "Pareto": {
        "front of 5": lambda: plain(_curve(), {"cost": 1, "wait": 1}, 150, goal=BOTH),
        "price list": lambda: stock(
            CHEAPEST | {"loss": "min"}, constraints={"short": sba.AtMost(1.3, tolerance=0.05)}
        ),
        "near the limit": lambda: plain(
            _curve(), {"cost": 1, "wait": 1}, 150, goal=BOTH, constraints={"wait": sba.AtMost(1.9)}
        ),
        "200 designs": lambda: plain(
            _curve(5, np.linspace(0.3, 4, 39)), {"cost": 1, "wait": 1}, 400, goal=BOTH
        ),
    },
}

DEVIATIONS = {
    "even steps": np.full(10, 6.0),
    "growing noise": 1 + _steps(10),
    "shrinking noise": 10 - _steps(10),
    "50 designs": np.full(50, 10.0),
}


def _known(name, select, budget):
    means, noise = {"y": _steps(len(DEVIATIONS[name]))}, {"y": DEVIATIONS[name]}
    return partial(plain, means, noise, budget, 20, goal={"y": "min"}, select=select)


KNOWN = {
    name: _known(name, *sizes)
    for name, sizes in zip(DEVIATIONS, [(3, 30), (3, 10), (3, 40), (5, 100)], strict=True)
}
"""For the comparison with OCBA-m: known inputs, and noise that pairing cannot remove."""
