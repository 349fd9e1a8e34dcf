"""How a run that sets its own look-ahead fares, when times are lognormal with a median of 1 s."""

import time

import numpy as np

import sba_ray as sba
from benchmarks.clock import clocked
from benchmarks.engine import _cheap, _clocked

_SPACE = sba.Space(a=sba.Between(0, 1), b=sba.Between(0, 1))
_RUNS = 20


def _sleeper(design, rep):
    place = sum((it - 0.4) ** 2 for it in design.values()) if isinstance(design, dict) else design
    time.sleep(np.random.default_rng([rep.seed, int(1e9 * place)]).lognormal())
    return _cheap(place, rep) if place is design else place * rep.draw("x") + rep.rng.normal()


def on_ray(workers, budget, stages, searching=False):
    options = {"workers": workers, "budget": budget, "stages": stages, "lookahead": "auto"}
    run, times = _clocked(_sleeper, designs=_SPACE if searching else 10, **options)
    return (
        f"{'a search' if searching else 'a list'}, {workers} workers, {budget} a stage: "
        f"{run.busy_later:.1%} busy from the first minute until work runs out, "
        f"{run.simulating / run.seconds / workers:.1%} over all {run.seconds:.0f} s; "
        f"{times[stages // 3 :].mean() * 1e3:.2f} ms of the coordinator's time a replication"
    )


def pools():
    yield on_ray(32, 32, 80)
    yield on_ray(32, 64, 48, searching=True)
    yield on_ray(128, 256, 45)
    yield on_ray(128, 128, 100, searching=True)


def _close_contest(budget, seed):
    means = np.random.default_rng(seed).normal(0, 0.2, 20)
    return sba.Problem(
        designs=list("abcdefghijklmnopqrst"),
        simulate=lambda it, rep: (means + rep.rng.normal(0, 1, 20))[ord(it) - ord("a")],
        goal="min",
        simulation_budget=budget,
    )


def to_a_loss():
    """On a simulated clock, against no look-ahead. Times and replications are sums over runs."""
    for workers, budget, equal in ((32, 64, 0), (128, 128, 0), (128, 32, 0), (2, 9, 1)):
        totals, timing = np.zeros((2, 2)), {"duration": lambda _: 1.0} if equal else {}
        for seed in range(_RUNS):
            options = {"seed": seed, "stages": 2000, "loss": 0.005 * (1 + 4 * equal), **timing}
            for total, lookahead in zip(totals, ("auto", 0), strict=True):
                run = clocked(_close_contest(budget, seed), workers, lookahead=lookahead, **options)
                total += run.seconds, len(run.spans)
        seconds, replications = totals[0] / totals[1]
        yield (
            f"{workers} workers, {budget} a stage, {'equal' if equal else 'lognormal'} times: "
            f"{seconds:.2f} of the time, {replications:.2f} of the replications"
        )
