"""For the scoreboard: measures, safe limits and the expected loss, against closed forms.

All problems are generated. A replication draws 1, 5 or 1,000 values, and a design gets from 40 to
160 replications on average.
"""

import numpy as np
from long_runs import finished, selections
from scipy.stats import norm

import sba_ray as sba

STAGES = 10
KINDS = ("Quantile", "TailMean", "Ratio")


def random_problem(kind, limited, seed):
    """An output is normal or lognormal. Part of its noise is shared, and part is from the input."""
    rng = np.random.default_rng([seed, 24])
    count, draws = int(rng.integers(3, 9)), int(rng.choice([1, 5, 1000]))
    level, skewed = float(rng.choice([0.5, 0.8, 0.9, 0.95])), rng.random() < 0.5
    centres, gains = rng.normal(0, 0.4, count), rng.uniform(0.2, 1.2, count) * (1 + (draws > 5))
    noises, shared = rng.uniform(0.5, 1.2, count), rng.random()
    if limited:
        centres = np.sort(centres)[::-1] * 2
    spreads, z = np.hypot(noises, gains / draws**0.5), norm.ppf(level)

    def simulate(i, rep):
        common, *own = rep.rng.normal(size=count + 1)
        noise = shared**0.5 * common + (1 - shared) ** 0.5 * own[i]
        y = centres[i] + gains[i] * (rep.draw("x", draws).mean() - 5) + noises[i] * noise
        y, seen = np.exp(y / 2) if skewed else 10 + y, 1 + rep.rng.poisson(3)
        return {"y": y, "price": i, "seen": seen, "total": seen * (y + seen / 10)}

    means = np.exp(centres / 2 + spreads**2 / 8) if skewed else 10 + centres
    quantiles = centres + z * spreads
    measure, truth = {
        "Quantile": (sba.Quantile("y", level), np.exp(quantiles / 2) if skewed else 10 + quantiles),
        "TailMean": (
            sba.TailMean("y", level),
            means * norm.cdf(spreads / 2 - z) / (1 - level)
            if skewed
            else means + spreads * norm.pdf(z) / (1 - level),
        ),
        "Ratio": (sba.Ratio("total", "seen"), means + 19 / 4 / 10),
        "mean": (None, means),
    }[kind]
    name, family = "m" if measure else "y", sba.Normal() if rng.random() < 0.5 else sba.Empirical()
    limit = rng.uniform(truth.min(), truth.max())
    return sba.Problem(
        designs=range(count),
        simulate=simulate,
        measures={"m": measure} if measure else {},
        goal={"price" if limited else name: "min"},
        constraints={name: sba.AtMost(limit)} if limited else {},
        inputs={
            "x": sba.Input(family, lambda n, rng: rng.normal(5, 1, n), batch=rng.choice([0, 20]))
        },
        initial_observations=int(rng.integers(40, 300)),
        simulation_budget=count * int(rng.choice([3, 7, 15])),
        true_means={name: truth, "price": range(count)},
    )


def best_of(problem):
    if not problem.constraints:
        return int(np.argmin(problem.true_means[problem.question.outputs[0]]))
    ((name, limit),) = problem.question.constraints
    return int(np.argmax(np.array(problem.true_means[name]) <= limit.limit))


def judged(kind, limited, seed):
    problem = random_problem(kind, limited, seed)
    result, truth = finished(problem, seed, STAGES), np.array(problem.true_means["m"])
    rows = result.outputs.query("output == 'm'")
    covered = ((rows["low"] <= truth) & (truth <= rows["high"])).mean()
    right = result.best == best_of(problem)
    return {"claimed": result.confidence, "right": right, "covered": covered}


LAWS = {
    "normal": lambda n, rng: rng.normal(10, 3, n),
    "gamma": lambda n, rng: rng.gamma(4, 2.5, n),
    "exponential": lambda n, rng: rng.exponential(10, n),
}


def staffed(law, curved, seed):
    """A wait is the mean job over the staff, or the square of that. There are 60 jobs to go by."""
    rng, staff, power = np.random.default_rng([seed, 60]), np.arange(12, 37), 1 + curved
    jobs, limit = LAWS[law](60, rng), (10 / rng.uniform(17, 23)) ** power
    problem = sba.Problem(
        designs=staff.tolist(),
        simulate=lambda n, rep: {"pay": n, "wait": (rep.draw("job", 2000).mean() / n) ** power},
        goal={"pay": "min"},
        constraints={"wait": sba.AtMost(limit, chance=0.9)},
        inputs={"job": sba.Input(sba.Empirical(), history=jobs)},
        simulation_budget=3 * len(staff),
    )
    *_, selection = selections(problem, seed, STAGES)
    bound = np.quantile(rng.choice(jobs, (2000, 60)).mean(axis=1), 0.9)
    picks = staff[selection.state.leader], staff[np.argmax((bound / staff) ** power <= limit)]
    kept = [(10 / it) ** power <= limit for it in picks]
    return {"kept": kept[0], "by the bootstrap": kept[1], "more staff": picks[0] - picks[1]}


def lost(kind, seed):
    """The expected and the real loss on stopping, in the means' spread."""
    problem = random_problem(kind, False, seed)
    truth = np.array(problem.true_means[problem.question.outputs[0]])
    scale = 0.5 * (1 if truth.min() > 7 else truth.mean() / 2)
    for selection in selections(problem, seed, 3 * STAGES):
        if (judgement := selection.judgement()).risks_only(0.02 * scale):
            real = truth[selection.state.leader] - truth.min()
            return {"expected": judgement.uncertainty.expected_loss() / scale, "real": real / scale}
    return {}
