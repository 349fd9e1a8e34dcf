"""Feeds a queue with the periods that `Arrivals` draws, and with the real ones.

python scripts/experiments/arrivals.py [FIRST_SEED]               generated logs
python scripts/experiments/arrivals.py calls.csv date time        a log of your own
"""

import heapq
import sys
from pathlib import Path

import numpy as np
import tables

import sba_ray as sba
from sba_ray.method.judge.diagnostics import diagnose

DAYS, LOGS = 40, 10
FAMILY = sba.Arrivals(1440)


def poisson(rng):
    return rng.uniform(480, 1080, rng.poisson(300))


def parties(rng):
    times = rng.uniform(480, 1080, rng.poisson(75))
    return np.repeat(times, 1 + rng.poisson(3, len(times)))


def appointments(rng):
    booked = np.arange(480, 1080, 10)
    return booked + rng.normal(0, 3, len(booked))


def surge(rng):
    return np.append(poisson(rng), rng.uniform(600, 900) + rng.random(rng.poisson(30)))


KINDS = [poisson, parties, appointments, surge]


def drawn(periods, each):
    """Equally many after each real period, which takes most of the chance out of the comparison."""
    periods, rng = FAMILY.convert(periods), np.random.default_rng(1)
    return [FAMILY.like(periods, at, rng) for at in range(len(periods)) for _ in range(each)]


def mean_wait(periods, service, servers=1):
    """Of all arrivals, first come first served, with a constant service time."""
    total = 0.0
    for times in periods:
        free = [0.0] * servers
        for time in times.tolist():
            start = max(time, free[0])
            heapq.heapreplace(free, start + service)
            total += start - time
    return total / sum(map(len, periods))


def generated(first=0):
    def row(kind):
        ratios, warned = [], 0
        for seed in range(int(first), int(first) + LOGS):
            rng = np.random.default_rng(seed)
            real = [np.sort(kind(rng)) for _ in range(DAYS)]
            made, gap = drawn(real, 15), 600 / np.mean(list(map(len, real)))
            ratios.append([mean_wait(made, at * gap) / mean_wait(real, at * gap) for at in loads])
            warned += any(it.kind == "queueing" for it in diagnose(FAMILY, real))
        spans = (f"{low:.2f} to {high:.2f}" for low, high in np.quantile(ratios, [0, 1], 0).T)
        return [kind.__name__, *spans, f"{warned} of {LOGS}"]

    loads = (0.5, 0.8, 0.95)
    tables.show("Drawn over real", ["log", *map(str, loads), "warned"], map(row, KINDS))


def own(path, *columns):
    real = sba.Table(Path(path).resolve(), columns, period="day", unit="minutes")(None)
    made = drawn(real, 100)
    print(f"{len(real)} days observed; {len({day.tobytes() for day in made}):,} distinct drawn")
    totals = [np.var(list(map(len, days))) for days in (made, real)]
    print(f"the daily total varies {totals[0] / totals[1]:.3f} times as much")
    for servers in (5, 7, 9):
        waits = [mean_wait(days, 3.0, servers) for days in (made, real)]
        print(f"{servers} servers, 3 minutes each: drawn {waits[0]:.4f}, real {waits[1]:.4f}")


if __name__ == "__main__":
    (own if len(sys.argv) > 2 else generated)(*sys.argv[1:])
