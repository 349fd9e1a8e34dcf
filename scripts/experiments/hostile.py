"""Generates problems that are hostile to a guarantee, and yet ordinary.

Each has a risky design, whose cost is skewed, curved or driven by rare values, and plain designs
whose means are known. In the hard form the choice between them is wrong by just over the
indifference or tolerance. In the easy form it is wrong by three times that.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

import sba_ray as sba

STAGES, HARD, EASY = 15, 1.05, 3.0
QUESTIONS = ("the best of 2", "the best of 2", "the best of 5", "the best 2 of 4", "a limit")


class Law(NamedTuple):
    """Of generated data."""

    sample: Callable
    mean: float
    variance: float


def gamma(shape):
    return Law(lambda n, rng: rng.gamma(shape, 1 / shape, n), 1, 1 / shape)


def lognormal(sigma):
    return Law(lambda n, rng: rng.lognormal(-(sigma**2) / 2, sigma, n), 1, np.expm1(sigma**2))


def normal():
    return Law(lambda n, rng: rng.normal(1, 0.4, n), 1, 0.16)


def skewed(rng):
    return lognormal(rng.uniform(0.7, 1.5)) if rng.random() < 0.6 else gamma(rng.uniform(0.3, 2))


class Risk(NamedTuple):
    cost: Callable
    """From `draw(size)` and a generator to the cost. The last axis has a replication's draws."""
    mean: float
    noise: float
    """The variance of a replication."""
    effect: float = 0.0
    """The variance that one observation would put into the mean."""
    family: sba.Family | None = None
    source: Callable | None = None
    own: Callable | None = None
    """Samples from the family's parameters, for a simulator that reads them."""
    needs: float = 0.0
    """The replications that it takes to draw a handful of its rare values."""


def average(law, family, draws, own=None):
    cost = lambda draw, rng: draw(draws).mean(axis=-1)  # noqa: E731
    return Risk(cost, law.mean, law.variance / draws, law.variance, family, law.sample, own)


def _exponential(params, rng, size):
    return rng.exponential(params["mean"], size)


def curved(rng, family, draws):
    """Overtime beyond a threshold, or a cost that compounds, on a mean of exponential draws."""
    knot, rate = rng.uniform(1.0, 1.2), rng.uniform(1, 3)
    overtime = rng.random() < 0.5

    def shape(mean):
        return np.maximum(mean - knot, 0) + 0.1 * mean if overtime else np.exp(rate * mean)

    def expected(scale, power=1):
        means = stats.gamma.ppf((np.arange(4000) + 0.5) / 4000, draws, scale=scale / draws)
        return (shape(means) ** power).mean()

    mean, slope = expected(1), (expected(1.1) - expected(0.9)) / 0.2
    cost = lambda draw, rng: shape(draw(draws).mean(axis=-1))  # noqa: E731
    return Risk(cost, mean, expected(1, 2) - mean**2, slope**2, family, gamma(1).sample)


def _wait(work, rng, load):
    walk = np.cumsum(load * work - rng.exponential(1, work.shape), axis=-1)
    return (walk - np.minimum.accumulate(np.minimum(walk, 0), axis=-1)).mean(axis=-1)


@cache
def _waits(load, jobs):
    rng, count = np.random.default_rng(0), 8_000_000 // jobs
    waits = _wait(rng.exponential(1, (count, jobs)), rng, load)
    return waits.mean(), waits.var()


def queue(rng, family, jobs):
    load = rng.choice([0.7, 0.8, 0.9, 0.95])
    slope = load * (_waits(load + 0.02, jobs)[0] - _waits(load, jobs)[0]) / 0.02
    cost = lambda draw, rng: _wait(draw(jobs), rng, load)  # noqa: E731
    return Risk(cost, *_waits(load, jobs), slope**2, family, gamma(1).sample)


def rare(rng, chance, draws):
    """A rare loss, as a number that is large, as a category, or as an event."""
    form, mean, variance = rng.integers(3), 1.0, (1 - chance) / chance

    def source(n, rng):
        hit = rng.random(n) < chance
        if form == 1:
            return np.where(hit, "storm", rng.choice(["dry", "wet", "windy"], n))
        return hit * 1.0 if form else rng.gamma(4, 0.25, n) * np.where(hit, 200, 1)

    def cost(draw, rng):
        drawn = draw(draws)
        losses = drawn == "storm" if form == 1 else drawn if form else drawn > 10
        return losses.mean(axis=-1) / chance

    family = sba.Bernoulli() if form == 2 else sba.Empirical()
    return Risk(cost, mean, variance / draws, variance, family, source, needs=5 / (chance * draws))


def days(rng):
    """A day's calls beyond a capacity. Days differ in how busy they are."""
    shape, calls = rng.uniform(2, 8), np.arange(1000)
    chances, beyond = stats.nbinom.pmf(calls, shape, shape / (shape + 30)), (calls - 30).clip(0)
    mean, variance = chances @ beyond, chances @ beyond**2 - (chances @ beyond) ** 2

    def source(n, rng):
        return [np.sort(rng.random(k)) for k in rng.poisson(rng.gamma(shape, 30 / shape, n))]

    def cost(draw, rng):
        return np.mean([max(len(day) - 30, 0) for day in draw(3)])

    return Risk(cost, mean, variance / 3, variance, sba.Arrivals(1), source)


def _noise(rng):
    law = skewed(rng)
    return Risk(lambda draw, rng: law.sample(draw(1).shape[:-1], rng), 1, law.variance)


def _among(rng, *options):
    return options[rng.integers(len(options))]


def _family(rng):
    return _among(rng, sba.Exponential(), sba.Empirical())


def _named(rng):
    law, family = _among(
        rng, (gamma(1), sba.Exponential()), (gamma(0.5), sba.Gamma()), (normal(), sba.Normal())
    )
    return average(law, family, _among(rng, 1, 30, 2000))


def _reading(rng):
    risk = _among(rng, curved, queue, lambda _, *rest: average(gamma(1), *rest))
    return risk(rng, sba.Exponential(), _among(rng, 50, 400))._replace(own=_exponential)


class Kind(NamedTuple):
    risk: Callable
    observations: tuple[int, int] = (12, 200)
    coming: tuple[str, ...] = ("fixed", "arriving", "bought")


def _skewed_data(rng):
    return average(skewed(rng), sba.Empirical(), _among(rng, 1, 12, 2000))


KINDS = {
    "skewed noise": Kind(_noise),
    "skewed history": Kind(_skewed_data, coming=("fixed",)),
    "skewed data, coming": Kind(_skewed_data, (12, 40), ("arriving", "bought")),
    "rare values": Kind(
        lambda rng: rare(rng, rng.uniform(0.01, 0.03), _among(rng, 1, 1, 5, 300)), (500, 2000)
    ),
    "named families": Kind(_named),
    "curved": Kind(lambda rng: curved(rng, _family(rng), _among(rng, 20, 200, 2000))),
    "queue": Kind(lambda rng: queue(rng, _family(rng), _among(rng, 50, 400))),
    "reads params": Kind(_reading, (12, 60)),
    "stale fit": Kind(
        lambda rng: _among(rng, curved, queue)(rng, _family(rng), _among(rng, 50, 400)),
        (12, 15),
        ("flooding",),
    ),
    "arrivals": Kind(days, (12, 60)),
}
BEYOND = {
    "beyond: lognormal, σ = 2.5": Kind(
        lambda rng: average(
            lognormal(2.5)._replace(variance=4), sba.Empirical(), 12
        ),  # as it looks
        coming=("fixed",),
    ),
    "beyond: a 1% loss, unseen": Kind(
        lambda rng: rare(np.random.default_rng(11), 0.01, 300), (30, 60), ("fixed",)
    ),
}


class Hostile(NamedTuple):
    problem: sba.Problem
    answer: list[int]
    question: str
    within_reach: bool
    """Whether the easy margin is five true standard errors, once all stages have run."""


def _data(kind, risk, rng):
    """The problem's fields for its input, and how many observations there will be."""
    count = int(np.exp(rng.uniform(*np.log(kind.observations))))
    coming = _among(rng, *kind.coming)
    if risk.family is None:
        return {}, count
    batch = {"fixed": 0, "flooding": 400}.get(coming, _among(rng, 2, 5, 20))
    how = {"history": risk.source(count, rng)} if coming == "fixed" else {"source": risk.source}
    how |= {"budget": "data"} if coming == "bought" else {"batch": batch} if batch else {}
    fields = {"inputs": {"x": sba.Input(risk.family, **how)}, "initial_observations": count}
    return fields | {"budgets": {"data": batch}} if coming == "bought" else fields, (
        count + STAGES * batch
    )


def generate(name, seed, behind=HARD):
    """The wrong answer is `behind` by so many indifferences."""
    kind, rng = (KINDS | BEYOND)[name], np.random.default_rng([seed, len(name), ord(name[-1])])
    risk, question = kind.risk(rng), _among(rng, *QUESTIONS)
    vectorized = rng.random() < 0.5 and not isinstance(risk.family, sba.Arrivals)
    each = _among(rng, 3, 10, 100, 250) if vectorized else _among(rng, 2, 3, 10)
    each = max(each, int(risk.needs / STAGES))
    fields, observations = _data(kind, risk, rng)
    error = np.sqrt(risk.effect / observations + risk.noise / (10 + STAGES * each))
    amount, flattered = error * np.exp(rng.uniform(np.log(0.1), np.log(3))), rng.random() < 0.8
    # The risky design is 0. Mostly it is the wrong one, since a short sample flatters it.
    close = risk.mean - behind * amount * (1 if flattered else -1)
    far = 10 * amount + abs(risk.mean - close)
    plain, answer = [close], [int(flattered)]
    asked = {"goal": {"cost": "min"}, "indifference": amount}
    if question == "the best of 5":
        plain += [max(close, risk.mean) + k * amount for k in (0, 1, 3)]
    elif question == "the best 2 of 4":
        plain += [risk.mean - far, risk.mean + far]
        answer, asked = [*answer, 2], asked | {"select": 2}
    elif question == "a limit":
        plain, limit = [close - far], sba.AtMost(close, tolerance=amount)
        asked = {"goal": {"price": "min"}, "constraints": {"cost": limit}}
    shared = np.sqrt(risk.noise) * _among(rng, 0.01, 0.3)

    def simulate(design, rep):
        lead = (rep.count,) if vectorized else ()

        def draw(size):
            if risk.own:
                return risk.own(rep.params["x"], rep.rng, (*lead, size))
            return rep.draw("x", size) if risk.family else np.empty((*lead, size))

        cost = shared * rep.rng.normal(size=lead)
        cost = cost + (plain[design - 1] if design else risk.cost(draw, rep.rng))
        return {"cost": cost, "price": design + 0 * cost}

    designs = len(plain) + 1
    problem = sba.Problem(
        designs=range(designs),
        simulate=simulate,
        vectorized=vectorized,
        simulation_budget=each * designs,
        initial_replications=10,
        stages=STAGES,
        **fields,
        **asked,
    )
    return Hostile(problem, answer, question, (EASY + 1) * amount >= 5 * error)
