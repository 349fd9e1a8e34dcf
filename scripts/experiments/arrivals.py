"""Compares the days that `Arrivals` draws with those of a log.

python scripts/experiments/arrivals.py calls.csv date time
"""

import sys
from pathlib import Path

import numpy as np

import sba_ray as sba

DAYS = 4000


def main(path, *columns):
    table = sba.Table(Path(path).resolve(), columns, period="day", unit="minutes")
    observed, drawn = table(None), []
    problem = sba.Problem(
        designs=["any"],
        simulate=lambda design, rep: drawn.append(rep.draw("calls")) or 0,
        goal="min",
        inputs={"calls": sba.Input(sba.Arrivals(1440), history=observed)},
        simulation_budget=1,
        initial_replications=DAYS,
    )
    sba.run(problem, stages=0, seed=0, engine="serial")
    real, made = (
        np.array([np.histogram(day, 24, (0, 1440))[0] for day in days])
        for days in (observed, drawn)
    )
    busy = real.mean(axis=0) > real.mean() / 2
    misses = made.mean(axis=0)[busy] / real.mean(axis=0)[busy] - 1
    print(f"{len(real)} days observed and {len(made):,} drawn")
    print(f"the means of the {busy.sum()} busy hours are off by at most {abs(misses).max():.1%}")
    print(
        f"their variances: {made.var(axis=0)[busy].sum() / real.var(axis=0)[busy].sum():.3f} times"
    )
    print(f"that of the daily total: {made.sum(axis=1).var() / real.sum(axis=1).var():.3f} times")
    print(f"distinct days: {len({day.tobytes() for day in drawn}):,}")


if __name__ == "__main__":
    main(*sys.argv[1:])
