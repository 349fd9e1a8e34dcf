"""Measure the false alarms and the power of the input diagnostics, on generated data.

Usage: python scripts/measure_diagnostics.py [SAMPLES]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import sba_ray as sba
from sba_ray.method.judge.diagnostics import diagnose

Draw = Callable[[np.random.Generator, int], Any]
SIZES = (10, 30, 100, 1000, 10_000, 100_000)


def autoregression(rng: np.random.Generator, n: int, r: float) -> Any:
    from scipy.signal import lfilter

    return lfilter([1], [1, -r], rng.normal(size=n + 100))[100:]


CLEAN: dict[str, tuple[sba.Family, Draw]] = {
    "Exponential": (sba.Exponential(), lambda g, n: g.exponential(3, n)),
    "Poisson, mean 5": (sba.Poisson(), lambda g, n: g.poisson(5, n)),
    "Poisson, mean 0.05": (sba.Poisson(), lambda g, n: g.poisson(0.05, n)),
    "Normal": (sba.Normal(), lambda g, n: g.normal(100, 2, n)),
    "LogNormal": (sba.LogNormal(), lambda g, n: g.lognormal(0, 1.5, n)),
    "Gamma": (sba.Gamma(), lambda g, n: g.gamma(0.5, 2, n)),
    "Bernoulli, p 0.3": (sba.Bernoulli(), lambda g, n: g.random(n) < 0.3),
    "Bernoulli, p 0.002": (sba.Bernoulli(), lambda g, n: g.random(n) < 0.002),
    "NegativeBinomial": (sba.NegativeBinomial(), lambda g, n: g.negative_binomial(2, 0.1, n)),
    "Categorical": (sba.Categorical("abc"), lambda g, n: g.choice([*"abc"], n, p=[0.6, 0.3, 0.1])),
    "MultivariateNormal": (sba.MultivariateNormal(), lambda g, n: g.normal(size=(n, 3)).cumsum(1)),
}
TRIVIAL: dict[str, tuple[sba.Family, Draw]] = {
    "Poisson, variance 1.1 × mean": (
        sba.Poisson(),
        lambda g, n: g.negative_binomial(50, 1 / 1.1, n),
    ),
    "Exponential, rounded": (sba.Exponential(), lambda g, n: g.exponential(5, n).round()),
    "Normal, correlation 0.03": (sba.Normal(), lambda g, n: autoregression(g, n, 0.03)),
}
FAULTY: dict[str, tuple[str, sba.Family, Draw]] = {
    "lognormal (σ 0.7) as Normal": ("fit", sba.Normal(), lambda g, n: g.lognormal(0, 0.7, n)),
    "gamma (shape 2) as Exponential": ("fit", sba.Exponential(), lambda g, n: g.gamma(2, 1, n)),
    "variance 2 × mean as Poisson": (
        "overdispersion",
        sba.Poisson(),
        lambda g, n: g.negative_binomial(5, 0.5, n),
    ),
    "mean steps by 1 sd": (
        "drift",
        sba.Normal(),
        lambda g, n: g.normal(np.arange(n) >= n / 2, 1),
    ),
    "correlation 0.5": ("serial correlation", sba.Normal(), lambda g, n: autoregression(g, n, 0.5)),
}


def row(name: str, family: sba.Family, draw: Draw, samples: int, kind: str | None = None) -> float:
    """Print the share of samples that are flagged at each size; return the slowest call's time."""
    rng, shares, slowest = np.random.default_rng(list(name.encode())), [], 0.0
    for n in SIZES:
        count, flagged = samples if n <= 1000 else max(samples // 10, 1), 0
        for _ in range(count):
            values = draw(rng, n)
            began = time.process_time()
            findings = diagnose(family, values)
            slowest = max(slowest, time.process_time() - began)
            flagged += any(kind in (None, finding.kind) for finding in findings)
        shares.append(f"{flagged / count:.1%}")
    print("|", " | ".join([name, *shares]), "|", flush=True)
    return slowest


def heading(title: str) -> None:
    print(f"\n| {title} |", " | ".join(f"n = {n:,}" for n in SIZES), "|")
    print("|---" * (len(SIZES) + 1) + "|")


def main(samples: int) -> None:
    times = []
    for title, cases in (("Clean data", CLEAN), ("Too small to matter", TRIVIAL)):
        heading(title)
        times += [row(name, family, draw, samples) for name, (family, draw) in cases.items()]
    heading("Fault")
    for name, (kind, family, draw) in FAULTY.items():
        times.append(row(f"{kind}: {name}", family, draw, max(samples // 4, 1), kind))
    print(f"\nSlowest call: {max(times):.2f} s of CPU")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
