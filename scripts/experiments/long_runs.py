"""Problems whose replications draw thousands of values, with a few dozen for each design.

All data is generated. `WIDTHS` have an outside yardstick: the spread, over runs, of what unlimited
simulation makes of each run's data. No honest interval is narrower than that.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from scipy import stats

import sba_ray as sba

REPLICATIONS, PILOT, STAGES = 40, 10, 10
DAY = 480


class Law(NamedTuple):
    """An input: its family, its true source, and how to draw from a fit without the product."""

    family: sba.Family
    source: Callable
    fitted: Callable


def _resampled(data, size, rng):
    return data[(rng.random(size) * len(data)).astype(int)]


def empirical(source):
    return Law(sba.Empirical(), source, _resampled)


def exponential(mean):
    return Law(
        sba.Exponential(),
        lambda n, rng: rng.exponential(mean, n),
        lambda data, size, rng: rng.exponential(data.mean(), size),
    )


def lognormal(mu, sigma):
    return Law(
        sba.LogNormal(),
        lambda n, rng: rng.lognormal(mu, sigma, n),
        lambda data, size, rng: rng.lognormal(np.log(data).mean(), np.log(data).std(), size),
    )


def _days(n, rng):
    counts = rng.poisson(1500 * rng.gamma(150, 1 / 150, n))
    return np.fromiter((np.sort(DAY * rng.beta(1.3, 1.3, count)) for count in counts), object)


class Case(NamedTuple):
    cost: Callable
    """Of a design, `draw(name, size)` and a generator."""
    designs: list
    laws: dict
    observations: dict
    limit: float | None = None
    """If given, the answer is the least design whose cost is at most this."""
    params: bool = False
    """Whether the simulator samples for itself."""


@numba.njit(cache=True)
def mean_wait(servers, times, work):
    free, waited = np.zeros(servers), 0.0
    for k in range(len(times)):
        first = free.argmin()
        waited += max(free[first] - times[k], 0.0)
        free[first] = max(free[first], times[k]) + work[k]
    return waited / len(times)


def _wait(servers, draw, rng):
    return mean_wait(servers, draw("gap", 2000).cumsum(), draw("work", 2000))


def _workshop(servers, draw, rng):
    return 0.25 * servers + _wait(servers, draw, rng)


def _calls(days):
    def cost(agents, draw, rng):
        waits = [mean_wait(agents, t, draw("talk", len(t))) for t in draw("calls", days)]
        return 0.2 * agents + np.mean(waits)

    return cost


def _depot(level, draw, rng):
    need = draw("north", 3000) + draw("south", 3000)
    return np.maximum(level - need, 3 * (need - level)).mean()


def _orders(room, draw, rng):
    rows = draw("order", 3000)
    return 0.3 * room + np.maximum(rows[:, 1] * rows[:, 4] - room, 0).mean()


def _humps(n, rng):
    return np.where(rng.random(n) < 0.3, rng.gamma(9, 0.2, n), rng.gamma(12, 0.45, n))


_NAMED = {"gap": exponential(1), "work": lognormal(1.2, 0.6)}
_MIXED = {"gap": exponential(1), "work": empirical(_humps)}
_CENTRE = {
    "calls": Law(sba.Arrivals(DAY), _days, _resampled),
    "talk": empirical(lambda n, rng: rng.lognormal(0.5, 0.8, n)),
}
_BOTH = {"gap": 400, "work": 400}
WIDTHS = {
    "named": Case(_workshop, [5, 6, 7, 8, 9, 10], _NAMED, _BOTH),
    "params": Case(_workshop, [5, 6, 7, 8, 9, 10], _NAMED, _BOTH, params=True),
    "empirical": Case(
        _depot,
        list(range(14, 26, 2)),
        {"north": empirical(_humps), "south": empirical(lambda n, rng: rng.gamma(1.5, 7, n))},
        {"north": 200, "south": 200},
    ),
    "rows": Case(
        _orders,
        [0.6, 0.9, 1.2, 1.5, 1.8, 2.1],
        {"order": empirical(lambda n, rng: rng.lognormal(0, 0.5, (n, 6)))},
        {"order": 300},
    ),
    "arrivals, a day": Case(
        _calls(1), [9, 10, 11, 12, 13, 14], _CENTRE, {"calls": 20, "talk": 400}
    ),
    "limit": Case(_wait, [5, 6, 7, 8, 9, 10], _MIXED, _BOTH, limit=0.35),
}


def _means(case, draw, seed, count):
    def one(design, k):
        rngs = {name: np.random.default_rng([seed, k, s]) for s, name in enumerate(case.laws)}
        return case.cost(design, lambda name, size: draw(name, size, rngs[name]), None)

    return np.mean([[one(design, k) for design in case.designs] for k in range(count)], axis=0)


@cache
def truth(name):
    case = WIDTHS[name]
    return _means(case, lambda input, n, rng: case.laws[input].source(n, rng), 1, 1500)


def _answer(case, means):
    return int(np.argmin(means) if case.limit is None else np.argmax(means <= case.limit))


def _own_draws(rep):
    def draw(name, size):
        fit = rep.params[name]
        if "mu" in fit:
            return rep.rng.lognormal(fit["mu"], fit["sigma"], size)
        return rep.rng.exponential(fit["mean"], size)

    return draw


def problem_of(case, data, arriving):
    """If `arriving`, half of the data is there at first, and the stages bring the rest."""

    def given(family, values):
        if not arriving:
            return sba.Input(family, history=values)
        first, rest = values[: len(values) // 2], values[len(values) // 2 :]
        return sba.Input(
            family, lambda n, rng, start: rest[start:][:n], history=first, batch=len(rest) // STAGES
        )

    def simulate(design, rep):
        cost = case.cost(design, _own_draws(rep) if case.params else rep.draw, rep.rng)
        return {"cost": cost, "size": design}

    limited = case.limit is not None
    return sba.Problem(
        designs=case.designs,
        simulate=simulate,
        goal={"size" if limited else "cost": "min"},
        constraints={"cost": sba.AtMost(case.limit)} if limited else {},
        inputs={name: given(law.family, data[name]) for name, law in case.laws.items()},
        initial_observations=2,
        initial_replications=PILOT,
        simulation_budget=(REPLICATIONS - PILOT) * len(case.designs) // STAGES,
    )


def selections(problem, seed, stages, **options):
    """The selection after each stage, from the pilot on."""
    selection = sba.Selection(problem, tracking=False, seed=seed, stages=stages, **options)
    runner = sba.Runner(problem)
    while selection.planned < stages:
        selection.tell(map(runner.run, selection.ask().jobs))
        if selection.stage >= 0:
            yield selection


def finished(problem, seed, stages):
    *_, selection = selections(problem, seed, stages)
    return selection.result()


def judged(name, arriving, seed):
    """One run's figures. `spans` and `unlimited` are for `widths`."""
    case, rng = WIDTHS[name], np.random.default_rng([seed, 7])
    data = {input: law.source(case.observations[input], rng) for input, law in case.laws.items()}
    result, means = finished(problem_of(case, data, arriving), seed, STAGES), truth(name)
    best = result.summary["best_index"]
    unlimited = _means(case, lambda at, n, rng: case.laws[at].fitted(data[at], n, rng), 2, 60)
    if case.limit is None:
        table, target = result.designs.drop(best), np.delete(means - means[best], best)
    else:
        table, target = result.outputs.query("output == 'cost'"), means
    return {
        "claimed": result.confidence,
        "right": best == _answer(case, means),
        "ceiling": _answer(case, unlimited) == _answer(case, means),
        "covered": ((table["low"] <= target) & (target <= table["high"])).mean(),
        "spans": (best if case.limit is None else None, (table["high"] - table["low"]).to_numpy()),
        "unlimited": unlimited,
    }


def widths(runs):
    """Gives each run the median of its intervals' widths, over the least that the data allows."""
    unlimited = np.array([run.pop("unlimited") for run in runs])
    for run in runs:
        best, spans = run.pop("spans")
        ideal = unlimited if best is None else np.delete(unlimited - unlimited[:, [best]], best, 1)
        run["width"] = np.median(spans / (3.92 * ideal.std(axis=0)))


def _stay(servers, draw, rng):
    """With the work too, so that no outcome repeats: a range that ends on such a one holds more."""
    times, work = draw("gap", 2000).cumsum(), draw("work", 2000)
    return 0.25 * servers + mean_wait(servers, times, work) + work.mean()


def _overtime(level, draw, rng):
    work = draw("work", 2000)
    return 0.3 * level + np.maximum(work - level, 0.1 * work).mean()


def _insurance(kept, draw, rng):
    return kept * draw("loss", 2000).mean() + 2 * (1 - kept) ** 2


_SHARES = [0.2, 0.4, 0.6, 0.8, 1]
OUTCOMES = {name: WIDTHS[name]._replace(cost=_stay) for name in ("named", "params")} | {
    "mixed": WIDTHS["limit"]._replace(cost=_stay, limit=None),
    "empirical": WIDTHS["empirical"],
    "curved": Case(_overtime, [2, 3, 4, 5, 6, 8], {"work": _NAMED["work"]}, {}),
    "skewed": Case(_insurance, _SHARES, {"loss": exponential(1)}, {}),
    "heavy": Case(_insurance, _SHARES, {"loss": empirical(lambda n, r: r.lognormal(0, 1, n))}, {}),
}


@cache
def _with_outcomes(name, draws):
    """The case with at most so many draws of an input, and real outcomes from its true laws."""
    whole, rng = OUTCOMES[name], np.random.default_rng(1)

    def cost(design, draw, rng):
        return whole.cost(design, lambda input, size: draw(input, min(size, draws)), rng)

    def real(input, size):
        return whole.laws[input].source(size, rng)

    outcomes = [[cost(design, real, rng) for design in whole.designs] for _ in range(400)]
    return whole._replace(cost=cost), np.array(outcomes)


def held(name, observations, draws, seed):
    """The share of real outcomes in the choice's range, in the others', and in all after the pilot.
    On odd seeds, half of the data arrives during the run."""
    (case, real), rng = _with_outcomes(name, draws), np.random.default_rng([seed, 7])
    data = {input: law.source(observations, rng) for input, law in case.laws.items()}
    shares = {}
    for now in selections(problem_of(case, data, seed % 2), seed, STAGES):
        if now.stage in (0, STAGES):
            row = now.result().summary["outputs"][0]
            shares[now.stage] = ((row["outcome_low"] <= real) & (real <= row["outcome_high"])).mean(
                0
            )
    last, best = shares[STAGES], now.state.leader
    return {"choice": last[best], "others": np.delete(last, best).mean(), "pilot": shares[0].mean()}


_RANDOM_LAWS = [
    (sba.Exponential(), stats.expon()),
    (sba.Normal(), stats.norm(3, 1)),
    (sba.Gamma(), stats.gamma(3)),
    (sba.LogNormal(), stats.lognorm(0.5)),
    (sba.Empirical(), stats.lognorm(0.8)),
    (sba.Empirical(), stats.beta(0.6, 0.8)),
    (sba.Empirical(), stats.gamma(2)),
]


@cache
def _population(law):
    """Evenly spaced quantiles, which stand for the law, and their mean and deviation."""
    values = _RANDOM_LAWS[law][1].ppf((np.arange(20_000) + 0.5) / 20_000)
    return values, values.mean(), values.std()


def _random_effect(rng, law, knob, draws, observations):
    """What an input's draws add to each design, with a true mean of 0 and an error of about 1."""
    values, mean, sd = _population(law)
    z, scale = (values - mean) / sd, observations**0.5
    slopes = knob * rng.normal() + rng.normal(0, rng.choice([0, 0.7]), len(knob))
    if rng.random() < 0.5:  # a cost beyond each design's own threshold
        knots = 0.8 * knob + rng.normal(0, 0.3)
        centres = np.maximum(z - knots[:, None], 0).mean(axis=1)
        return lambda i, x: (
            2 * scale * (np.maximum((x - mean) / sd - knots[i], 0).mean() - centres[i])
        )
    rate = scale * rng.uniform(0.02, 0.4)  # convex in the mean, as a queue is in its load
    centre = np.exp(rate * z / draws).mean() ** draws
    return lambda i, x: slopes[i] * scale / rate * (np.exp(rate * (x.mean() - mean) / sd) - centre)


def random_problem(seed):
    """3 to 12 designs and 1 to 4 inputs, whose data is fixed, arrives or is bought."""
    rng = np.random.default_rng([seed, 20])
    size, draws = int(rng.choice([3, 5, 8, 12])), int(rng.choice([500, 2000, 5000]))
    knob, spread = np.linspace(-1, 1, size), 10 ** rng.uniform(-0.2, 1.1)
    means = spread * (
        rng.normal(size=size) if rng.random() < 0.4 else -2 * (knob - rng.uniform(-1, 1)) ** 2
    )
    noise, shared = 10 ** rng.uniform(-1, 0.7), rng.choice([0, 0.9])
    inputs, effects = {}, {}
    for name in "abcd"[: rng.integers(1, 5)]:
        law, count = int(rng.integers(len(_RANDOM_LAWS))), int(rng.choice([40, 100, 300]))
        effects[name] = _random_effect(rng, law, knob, draws, count)

        def source(n, rng, law=law):
            return rng.choice(_population(law)[0], n)

        supply = [{}, {"batch": count // 10}, {"budget": "data"}][rng.integers(3)]
        inputs[name] = sba.Input(
            _RANDOM_LAWS[law][0], source if supply else None, history=source(count, rng), **supply
        )

    def simulate(i, rep):
        errors = rep.rng.standard_normal(size + 1)
        output = means[i] + noise * (shared**0.5 * errors[-1] + (1 - shared) ** 0.5 * errors[i])
        return output + sum(effect(i, rep.draw(name, draws)) for name, effect in effects.items())

    return sba.Problem(
        designs=range(size),
        simulate=simulate,
        goal="max",
        inputs=inputs,
        budgets={"data": 30} if any(each.budget for each in inputs.values()) else {},
        initial_observations=2,
        simulation_budget=3 * size,
        true_means=means,
    )


def calibrated(seed):
    """What a random problem's run claims at a fixed stage, and on stopping at 0.9."""
    problem, found = random_problem(seed), {}
    means = np.array(problem.true_means)
    for now in selections(problem, seed, STAGES):
        rules = ["fixed"] * (now.stage == [2, 5, STAGES][seed % 3])
        rules += ["stop"] * (
            now.stage > 0 and "stop: right" not in found and now.judgement().is_sure(0.9)
        )
        for rule in rules:
            result = now.result()
            rivals = result.designs.assign(true=means[result.best] - means).drop(result.best)
            found[f"{rule}: claimed"] = result.confidence
            found[f"{rule}: right"] = result.best == means.argmax()
            found[f"{rule}: covered"] = rivals["true"].between(rivals["low"], rivals["high"]).mean()
        if len(found) == 6:
            break
    return found


def wasted(named, seed):
    """The share of a data budget that goes to the four of six inputs that hardly matter."""
    laws = {"gap": exponential(1), "work": lognormal(1.2, 0.6)}
    laws |= {f"toll {k}": lognormal(0, 0.5) for k in range(4)}

    def simulate(servers, rep):
        tolls = sum(rep.draw(f"toll {k}", 1500).mean() for k in range(4))
        return servers + min(_wait(servers, rep.draw, None), 12) + tolls * (1 + 0.003 * servers)

    problem = sba.Problem(
        designs=[5, 6, 7, 8],
        simulate=simulate,
        goal="min",
        inputs={
            name: sba.Input(law.family if named else sba.Empirical(), law.source, budget="data")
            for name, law in laws.items()
        },
        budgets={"data": 60},
        initial_observations=50,
        simulation_budget=16,
    )
    spent = finished(problem, seed, STAGES).inputs["spent"]
    return {"wasted": spent[2:].sum() / spent.sum()}


def cured(cure, seed):
    """The doubt is all from "simulation" or from "data". What does doubling that budget give?"""
    means = np.random.default_rng([seed, 3]).normal(0, 0.25, 4)
    noise, lean = (2.0, 0.0) if cure == "simulation" else (0.05, 2.0)

    def simulate(i, rep):
        load = rep.draw("load", 3000).mean() - 2
        return means[i] + (3 + lean * (i - 1.5)) * load + noise * rep.rng.standard_normal(4)[i]

    problem = sba.Problem(
        designs=range(4),
        simulate=simulate,
        goal="max",
        inputs={"load": sba.Input(sba.Empirical(), lambda n, r: r.gamma(4, 0.5, n), budget="data")},
        budgets={"data": 10},
        initial_observations=30,
        simulation_budget=12,
    )
    doubled = {"simulation_budget": 24} if cure == "simulation" else {"budgets": {"data": 20}}
    result, again = (finished(it, seed, STAGES) for it in (problem, replace(problem, **doubled)))
    after = result.budgets.set_index("budget")["confidence_if_doubled"]
    share = result.uncertainty["share"][0 if cure == "simulation" else 1]
    return {
        "share": share,
        "advised": result.values["exactly"].idxmax() == (cure == "data")
        if result.confidence < 0.99
        else np.nan,
        "forecast": after[cure],
        "then claimed": again.confidence,
        "then right": again.best == means.argmax(),
    }
