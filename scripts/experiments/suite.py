"""Problems of other kinds than the paper's, each with exact true means. All data is generated."""

import math

import numpy as np
from scipy import stats

import sba_ray as sba


def problem(designs, simulate, truth, **settings):
    settings = {"goal": "min", "stages": 100, "simulation_budget": 50} | settings
    true_means = [float(truth(design)) for design in designs]
    return sba.Problem(
        designs=designs, simulate=simulate, vectorized=True, true_means=true_means, **settings
    )


def exponential(mean, **supply):
    return sba.Input(sba.Exponential(), lambda n, rng: rng.exponential(mean, n), **supply)


def normal(mean, sd, **supply):
    return sba.Input(sba.Normal(), lambda n, rng: rng.normal(mean, sd, n), **supply)


def own_noise(index, designs, rep):
    """Standard normal noise that no other design shares, even on common random numbers."""
    return rep.rng.standard_normal((rep.count, designs))[:, index]


def queue():
    """How fast a single server should be, given its price and the first 30 customers' waits."""
    customers, work, price = 30, 0.8, 3.0

    def simulate(speed, rep):
        walk = (rep.draw("work", customers) / speed - rep.draw("gap", customers)).cumsum(axis=1)
        waits = walk - np.minimum(np.minimum.accumulate(walk, axis=1), 0)
        return waits.mean(axis=1) + price * speed

    def truth(speed):
        # Spitzer's identity: each wait adds E[Sₖ⁺] / k to the last.
        mean, total, wait = work / speed, 0.0, 0.0
        for k in range(1, customers + 1):
            phases = np.arange(k)
            wait += mean * (k - phases) @ stats.nbinom.pmf(phases, k, mean / (1 + mean)) / k
            total += wait
        return total / customers + price * speed

    inputs = {"gap": exponential(1, budget="b"), "work": exponential(work, budget="b", cost=2)}
    speeds = [0.8, 1.0, 1.2, 1.4, 1.6, 1.8, 2.0]
    return problem(speeds, simulate, truth, inputs=inputs, budgets={"b": 30})


def heavy_tail():
    """What share of a lognormal loss to keep rather than insure."""
    sigma = 1.25
    loss = sba.Input(sba.LogNormal(), lambda n, rng: rng.lognormal(0, sigma, n), batch=10)
    return problem(
        [0, 0.2, 0.4, 0.6, 0.8, 1],
        lambda share, rep: share * rep.draw("loss") + 2.5 * (1 - share) ** 2,
        lambda share: share * math.exp(sigma**2 / 2) + 2.5 * (1 - share) ** 2,
        inputs={"loss": loss},
    )


def rare_event():
    """How high to build a dike that, at the best height, one flood in 150 tops."""
    return problem(
        range(3, 10),
        lambda height, rep: height + 150.0 * (rep.draw("flood") > height),
        lambda height: height + 150 * math.exp(-height),
        inputs={"flood": exponential(1, batch=20)},
        simulation_budget=200,
    )


def unequal_costs():
    """Designs that cost from 1 to 16 to simulate, with noise that is partly their own."""
    return problem(
        range(8),
        lambda x, rep: (x - rep.draw("a") - rep.draw("b")) ** 2 + 8 * own_noise(x, 8, rep),
        lambda x: (x - 3.2) ** 2 + 5,
        inputs={"a": normal(1.2, 1, budget="b"), "b": normal(2, 2, budget="b", cost=4)},
        budgets={"b": 20},
        simulation_cost=[1, 16, 2, 8, 12, 1, 4, 2],
        simulation_budget=100,
    )


def many_designs():
    """200 mixes of three uncertain returns."""
    rng, means = np.random.default_rng(1), np.array([1.0, 2.0, 3.0])
    weights, bases = rng.normal(0, 0.5, (200, 3)), rng.normal(0, 1, 200)

    def simulate(i, rep):
        returns = sum(
            w * (rep.draw(name) - m) for w, name, m in zip(weights[i], "abc", means, strict=True)
        )
        return bases[i] + returns + 2 * own_noise(i, 200, rep)

    inputs = {name: exponential(mean, budget="b") for name, mean in zip("abc", means, strict=True)}
    settings = {"goal": "max", "stages": 40, "initial_replications": 5, "budgets": {"b": 40}}
    return problem(range(200), simulate, bases.__getitem__, inputs=inputs, **settings)


def poor_start():
    """A newsvendor who begins with two observations, so early outputs are far off."""

    def simulate(stock, rep):
        demand = rep.draw("demand", 4)
        return (stock - 5 * np.minimum(demand, stock)).mean(axis=1)

    return problem(
        range(4, 44, 4),
        simulate,
        lambda stock: stock - 50 * (1 - math.exp(-stock / 10)),
        inputs={"demand": exponential(10, budget="b")},
        budgets={"b": 3},
        initial_observations=2,
    )


def unequal_draws():
    """How many parts to test in one pool: a design draws that many."""
    faulty = sba.Input(sba.Bernoulli(), lambda n, rng: rng.random(n) < 0.05, batch=30)
    return problem(
        [2, 3, 5, 8, 12, 20],
        lambda size, rep: 1 / size + rep.draw("faulty", size).any(axis=1),
        lambda size: 1 / size + 1 - 0.95**size,
        inputs={"faulty": faulty},
    )


def many_parameters():
    """Which of 8 layouts suits 25 kinds of order, from 4 replications each to begin with."""
    rng = np.random.default_rng(2)
    chances, times = rng.dirichlet(np.full(25, 2.0)), rng.exponential(1, (8, 25))
    kind = sba.Input(
        sba.Categorical(range(25)), lambda n, rng: rng.choice(25, n, p=chances), batch=20
    )
    return problem(
        range(8),
        lambda layout, rep: times[layout, rep.draw("kind", 3).astype(int)].mean(axis=1),
        lambda layout: times[layout] @ chances,
        inputs={"kind": kind},
        initial_replications=4,
        simulation_budget=20,
    )


def independent_noise():
    """The quadratic with designs 2 apart, under so much noise of their own that pairing is idle."""
    means = (1, 2, 3, 3, 2, 1)
    inputs = {
        f"zeta{s}": exponential(mean, **({"budget": "b"} if s < 3 else {"batch": 20}))
        for s, mean in enumerate(means)
    }
    return problem(
        range(12, 54, 2),
        lambda x, rep: 150 * own_noise(x // 2 - 6, 21, rep) - (x - sum(map(rep.draw, inputs))) ** 2,
        lambda x: -((x - 12) ** 2) - 28,
        goal="max",
        inputs=inputs,
        budgets={"b": 10},
        simulation_budget=100,
        initial_observations=50,
        stages=400,
    )


SUITE = {
    make.__name__.replace("_", "-"): make
    for make in (
        queue,
        heavy_tail,
        rare_event,
        unequal_costs,
        many_designs,
        poor_start,
        unequal_draws,
        many_parameters,
        independent_noise,
    )
}
