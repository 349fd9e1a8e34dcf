"""For the scoreboard: how often intervals cover, when data is censored or only summarised.

Three designs differ by a life's mean and by its chance of lasting. A replication draws 1,000 lives,
and a design gets 40 of them. All data is generated, with 150 observations.
"""

import numpy as np
from long_runs import finished
from scipy import optimize, stats

import sba_ray as sba
from sba_ray.model import bounds

COUNT, CENSORED = 150, 0.4
LAWS = {
    "Exponential": stats.expon(scale=10),
    "Weibull": stats.weibull_min(2, scale=10),
    "Gamma": stats.gamma(3, scale=3),
    "LogNormal": stats.lognorm(0.8, scale=7),
}


def at_random(law, lives, rng):
    """Cases were begun at an even rate, and some have not ended."""
    levels = law.ppf((np.arange(999) + 0.5) / 999)
    span = optimize.brentq(lambda it: (levels / it).clip(0, 1).mean() - CENSORED, 1, 1000)
    ages = rng.uniform(0, span, len(lives))
    return bounds.records(np.minimum(lives, ages), lives > ages)


def above_a_limit(law, lives, rng):
    limit = law.isf(CENSORED)
    return bounds.records(np.minimum(lives, limit), lives > limit)


def below_a_limit(law, lives, rng):
    limit = law.ppf(CENSORED)
    return bounds.records(np.maximum(lives, limit), -1 * (lives < limit))


def published(law, lives, rng):
    return sba.Published(mean=lives.mean(), sd=lives.std(ddof=1), n=len(lives))


def covered(hide, named, seed):
    name = list(LAWS)[seed % len(LAWS)]
    law, rng = LAWS[name], np.random.default_rng(seed)
    age = law.ppf(0.55)

    def simulate(design, rep):
        lives = rep.draw("life", 1000)
        return [0.0, lives.mean(), (lives > age).mean()][design]

    family = getattr(sba, name)() if named else sba.Empirical()
    problem = sba.Problem(
        designs=range(3),
        simulate=simulate,
        goal="min",
        inputs={"life": sba.Input(family, history=hide(law, law.rvs(COUNT, rng), rng))},
        simulation_budget=30,
    )
    rivals = finished(problem, seed, 3).designs.iloc[1:]
    truth = np.array([law.mean(), law.sf(age)])
    inside = (rivals["low"] <= truth) & (truth <= rivals["high"])
    return dict(zip(("a mean", "a chance"), inside, strict=True))
